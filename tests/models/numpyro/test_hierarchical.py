"""Hierarchical NumPyro models, written as for NUTS, against formulas and direct integration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import caught, gradient, grouped
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import mixbayes as mb

DATA = grouped(2, 30, 8)
DATA = DATA.assign(site=DATA.g // 3, level=DATA.g % 4, kind=pd.factorize(DATA.f, sort=True)[0])
G, X1, X2, X3, Y = (DATA[name].to_numpy() for name in ("g", "x1", "x2", "x3", "y"))
X = np.column_stack([np.ones(len(G)), X1, X2, X3])
NORMAL, SCALE = dist.Normal(0.0, 5.0), dist.HalfNormal(2.0)


def columns(*names, **more):
    return {name: DATA[name].to_numpy() for name in names} | more


def centred(g, x1, x3, y=None):
    mu_a, mu_b, c = (sample(name, NORMAL) for name in ("mu_a", "mu_b", "c"))
    sd_a, precision = sample("sd_a", dist.Uniform(0, 100)), sample("precision", dist.Gamma(1, 1))
    with numpyro.plate("groups", len(np.unique(g))):
        a = sample("a", dist.Normal(mu_a, sd_a))
        b = sample("b", dist.Normal(mu_b, precision**-0.5))
    mean, sigma = a[g] + b[g] * x1 + c * np.tanh(x3), sample("sigma", SCALE)
    with numpyro.plate("rows", len(g)):
        sample("obs", dist.Normal(mean, sigma), obs=y)


def cholesky(X, g, count=None):
    beta = sample("beta", NORMAL.expand([4]).to_event(1))
    tau, L = sample("tau", SCALE.expand([3])), sample("L", dist.LKJCholesky(3, 2.0))
    z = sample("z", dist.Normal().expand([3, 30]))
    u = numpyro.deterministic("u", (jnp.diag(tau) @ L @ z).T)
    rate = jnp.exp(X @ beta + jnp.einsum("nk,nk->n", X[:, [0, 3, 1]], u[g]))
    sample("count", dist.Poisson(rate), obs=count)


def nested(g, site_of_group, level_of_group, x1, y):
    mu, gamma, sd, sd_top = (
        sample("mu", NORMAL),
        sample("gamma", NORMAL),
        sample("sd", SCALE),
        sample("sd_top", SCALE),
    )
    with handlers.scope(prefix="top"), numpyro.plate("sites", 10):
        top = sample("a", dist.Normal(mu, sd_top))
    with handlers.reparam(config={"a": LocScaleReparam()}), numpyro.plate("groups", 30):
        a = sample("a", dist.Normal(top[site_of_group] + gamma * level_of_group, sd))
    sample("y", dist.Normal(a[g] + sample("b", NORMAL) * x1, sample("sigma", SCALE)), obs=y)


def horseshoe(X, g, h, kind, trials, successes):
    local = sample("local", dist.HalfCauchy(jnp.ones(3)))
    beta = numpyro.deterministic(
        "beta", sample("all", SCALE) * local * sample("raw", dist.Normal(jnp.zeros(3)))
    )
    u = sample("u", dist.Normal(0, jnp.exp(sample("log_tau", NORMAL))), sample_shape=(30,))
    v = sample("v", dist.Normal(), sample_shape=(h.max() + 1,)) * sample("omega", SCALE)
    eta = sample("alpha", NORMAL, sample_shape=(3,))[kind] + X[:, 1:] @ beta + u[g] + v[h]
    sample("k", dist.Binomial(trials, probs=jax.scipy.special.ndtr(eta)), obs=successes)


def wide(x, y, seen):
    a, b, tau, shape = (
        sample("a", NORMAL),
        sample("b", NORMAL),
        sample("tau", SCALE),
        sample("shape", SCALE),
    )
    u = sample("u", dist.Normal(0, tau).expand([30, 1]))
    with handlers.mask(mask=seen):
        sample("y", dist.NegativeBinomial2(2 * jnp.exp(a + u + b * x), shape), obs=y)


SEEN = np.arange(len(G)) % 7 > 0
TABLES = {
    "x": X1.reshape(30, 8),
    "y": np.where(SEEN, DATA["count"], 0).reshape(30, 8),
    "seen": SEEN.reshape(30, 8),
}
LEVELS = {"site_of_group": np.arange(30) // 3, "level_of_group": np.arange(30) % 4}
GLMMS = {
    "centred": (
        (centred, columns("g", "x1", "x3", "y"), ["mu_a", "mu_b", "c"], ["a", "b"]),
        ("y ~ x1 + tanh(x3) + (x1 || g)", DATA),
    ),
    "cholesky": (
        (cholesky, columns("g", "count", X=X), ["beta"], ["u"]),
        ("count ~ x1 + x2 + x3 + (x3 + x1 | g)", DATA, "poisson"),
    ),
    "nested": (
        (nested, columns("g", "x1", "y", **LEVELS), ["mu", "gamma", "b"], ["top/a", "a"]),
        ("y ~ level + x1 + (1 | site) + (1 | g)", DATA),
    ),
    "horseshoe": (
        (horseshoe, columns("g", "h", "kind", "trials", "successes", X=X), ["beta"], ["u", "v"]),
        (
            "cbind(successes, trials - successes) ~ 0 + x1 + x2 + x3 + f + (1 | g) + (1 | h)",
            DATA,
            "binomial",
            "probit",
        ),
    ),
    "wide": (
        (wide, TABLES, ["a", "b"], ["u"]),
        ("count ~ x1 + offset(log(2 + 0 * x1)) + (1 | g)", DATA[SEEN], "negative_binomial"),
    ),
}


def build(fn, data, fixed, random, **options):
    return mb.Model.from_numpyro(fn, data, fixed=fixed, random=random, **options)


@functools.cache
def model_of(name):
    return build(*GLMMS[name][0])


@functools.cache
def selected(name):
    return mb.select(model_of(name))


@pytest.mark.parametrize("name", GLMMS)
def test_a_glmm_has_its_formulas_fit(name):
    ours, theirs = mb.fit(model_of(name)), mb.fit(mb.Model(*GLMMS[name][1]))
    assert (ours.model.family, ours.model.link, ours.n_obs) == (
        theirs.model.family,
        theirs.model.link,
        theirs.n_obs,
    )
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    np.testing.assert_allclose(ours.fixed, theirs.fixed, atol=1e-3)
    for key in ("random_cov", "random_effects"):
        for a, b in zip(getattr(ours, key).values(), getattr(theirs, key).values(), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-3)
    trials = DATA.trials if name == "horseshoe" else 1
    np.testing.assert_allclose(ours.predict(), trials * theirs.predict(), 1e-3, 1e-3)


@pytest.mark.parametrize("name", ["centred", "cholesky", "nested"])
def test_a_glmm_has_its_formulas_selection(name):
    ours, theirs = selected(name), mb.select(mb.Model(*GLMMS[name][1]))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-4)
    assert list(ours.fixed == 0) == list(theirs.fixed == 0)


def test_other_sites_are_reported_under_their_own_names():
    result = selected("centred")
    (sd_a, sd_b), params = np.sqrt(np.diag(result.random_cov["g"])), result.family_params
    assert params == pytest.approx(
        {"sd_a": sd_a, "precision": sd_b**-2, "sigma": result.sigma}, 1e-5
    )
    result = selected("cholesky")
    assert result.selected_random == {"g": ["u[0]", "u[2]"]}
    root = result.family_params["tau"][:, None] * result.family_params["L"]
    np.testing.assert_allclose(root @ root.T, result.random_cov["g"], atol=1e-5)
    assert list(selected("horseshoe").family_params) == ["log_tau", "omega", "alpha"]


def test_prediction_takes_new_arguments():
    result, theirs = selected("centred"), mb.select(mb.Model(*GLMMS["centred"][1]))
    new = pd.DataFrame({"g": [7, 7, 99], "x1": [0.5, -1.0, 2.0], "x3": 0.0}, list("abc"))
    np.testing.assert_allclose(
        result.predict({k: new[k].to_numpy() for k in new}), theirs.predict(new), 1e-4
    )
    plain = result.predict(new, random_effects=False)
    np.testing.assert_allclose(plain, theirs.predict(new, random_effects=False), 1e-4)
    assert list(plain.index) == list("abc")


def test_frames_labels_and_row_order():
    frame = DATA.assign(g="group " + (29 - DATA.g).astype(str)).sample(frac=1, random_state=0)
    result = mb.select(build(centred, frame, *GLMMS["centred"][0][2:], groups="g"), keep="1|g")
    assert result.loglik == pytest.approx(selected("centred").loglik)
    effects = result.random_effects["g"].loc["group 29"]
    np.testing.assert_allclose(effects, selected("centred").random_effects["g"].loc[0], 1e-4)
    np.testing.assert_allclose(result.predict(frame.head(3)), result.predict().head(3))
    model = build(*GLMMS["cholesky"][0], labels={"beta": ["one", "a", "b", "c"], "u": list("pqr")})
    assert (model.fixed_terms[1], model.random_terms) == (
        "beta[a]",
        {"g": ["u[p]", "u[q]", "u[r]"]},
    )


@pytest.mark.parametrize("name", ["centred", "cholesky", "horseshoe"])
def test_the_selected_model_is_the_function_with_zeros(name):
    result = selected(name)
    draws = Predictive(result.numpyro_model(), num_samples=20)(jax.random.key(0))
    if name == "centred":
        assert not draws["c"].any() and draws["mu_b"].all()
        assert draws["obs"].std(axis=0).all()
    else:
        np.testing.assert_array_equal(
            draws["beta"].any(axis=0), result.fixed.filter(like="beta") != 0
        )
    if name == "cholesky":
        assert list(np.abs(draws["u"]).max(axis=(0, 1)) > 1e-12) == [True, False, True]
    sites = handlers.trace(handlers.seed(result.numpyro_model(), 0)).get_trace()
    assert any(site.get("is_observed") for site in sites.values())


def test_a_saved_result_keeps_its_numbers(tmp_path):
    selected("centred").save(tmp_path / "saved")
    back = mb.load(tmp_path / "saved")
    assert back.summary() == selected("centred").summary()
    assert back.predict().equals(selected("centred").predict())
    for needs_code in (back.numpyro_model, lambda: back.predict(DATA)):
        with pytest.raises(mb.InputError, match="holds"):
            needs_code()


def frailty(g, x1, count):
    a, b, k = sample("a", NORMAL), sample("b", NORMAL), sample("k", dist.Gamma(2, 1))
    u = sample("u", dist.Gamma(k, k).expand([30]))
    sample("y", dist.Poisson(u[g] * jnp.exp(a + b * x1)), obs=count)


def frailty_loglik(a, b, k):
    rate, y = np.exp(a + b * X1), DATA["count"].to_numpy()
    n, total = np.bincount(G, y), np.bincount(G, rate)
    by_group = (
        special.gammaln(k + n) - special.gammaln(k) + k * np.log(k) - (k + n) * np.log(k + total)
    )
    return by_group.sum() + (y * np.log(rate) - special.gammaln(y + 1)).sum()


def one_scale(g, x1, y):
    a, b, tau, sigma = (
        sample("a", NORMAL),
        sample("b", NORMAL),
        sample("tau", SCALE),
        sample("sigma", SCALE),
    )
    u = sample("u", dist.Normal(0, tau).expand([30, 2]))
    numpyro.factor("y", dist.Normal(a + u[g, 0] + (b + u[g, 1]) * x1, sigma).log_prob(y).sum())


def one_scale_loglik(a, b, tau, sigma):
    cov = (G[:, None] == G) * tau**2 * (1 + 9 * np.outer(X1, X1)) + sigma**2 * np.eye(len(G))
    return stats.multivariate_normal(a + b * 3 * X1, cov).logpdf(Y)


def censored(g, x1, y):
    a, b, tau, sigma = (
        sample("a", NORMAL),
        sample("b", NORMAL),
        sample("tau", SCALE),
        sample("sigma", SCALE),
    )
    mean = sample("u", dist.Normal(a, tau).expand([30]))[g] + b * x1
    sample("y", dist.Normal(mean, sigma).mask(y > 0), obs=y)
    numpyro.factor("below", jnp.where(y > 0, 0, jax.scipy.stats.norm.logcdf(-mean / sigma)))


def censored_loglik(a, b, tau, sigma):
    nodes = np.linspace(-7, 7, 281)
    fn = stats.norm((a + b * X1)[:, None] + tau * nodes, sigma)
    by_row = np.where(Y[:, None] > 0, fn.logpdf(Y[:, None]), fn.logcdf(0))
    weights = special.softmax(-(nodes**2) / 2)
    return special.logsumexp(by_row.reshape(30, 8, -1).sum(axis=1), axis=1, b=weights).sum()


OTHERS = {
    "frailty": (frailty, columns("g", "x1", "count"), frailty_loglik),
    "one_scale": (one_scale, columns("g", "y", x1=3 * X1), one_scale_loglik),
    "censored": (censored, columns("g", "x1", "y"), censored_loglik),
}


@functools.cache
def fitted(name):
    return mb.fit(build(*OTHERS[name][:2], ["a", "b"], ["u"]))


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_model_is_at_the_maximum_of_its_own_likelihood(name):
    result, loglik = fitted(name), OTHERS[name][2]
    estimates = np.array([*result.fixed, *result.family_params.values()])
    assert result.converged
    assert result.loglik == pytest.approx(loglik(*estimates), abs=0.01)
    slopes = gradient(lambda x: loglik(*x), estimates)
    assert np.abs(slopes * estimates).max() < 0.05
    assert result.aic == pytest.approx(2 * len(estimates) - 2 * result.loglik)
    if "tau" in result.family_params:
        np.testing.assert_allclose(
            np.diag(result.random_cov["g"]), result.family_params["tau"] ** 2, 1e-5
        )


def test_effects_that_are_not_normal_can_be_dropped():
    counts = np.random.default_rng(0).poisson(np.exp(0.5 + X1 / 2))
    result = mb.select(build(frailty, columns("g", "x1", count=counts), ["a", "b"], ["u"]))
    plain = mb.fit(mb.Model("y ~ x1", DATA.assign(y=counts), "poisson"))
    assert result.selected_random == {"g": []}
    assert (result.loglik, result.aic) == pytest.approx((plain.loglik, plain.aic))
    np.testing.assert_allclose(result.predict(), plain.predict(), 1e-4)


def variant(change):
    def model(g, x1, y):
        a, b = (
            sample("a", NORMAL),
            sample("b", dist.HalfNormal(1.0) if change == "sign" else NORMAL),
        )
        u = sample("u", dist.Normal(0, sample("tau", SCALE)).expand([30]))
        mean = a + (u - u.mean() if change == "centring" else u)[g] - b * x1
        if change == "discrete":
            mean += sample("switch", dist.Bernoulli(0.5))
        if change == "scan":
            scan(
                lambda before, row: (sample("y", dist.Normal(row[0] + before), obs=row[1]), None),
                0.0,
                (mean, y),
            )
        if change == "running":
            mean = jnp.cumsum(mean)
        if change == "tie":
            numpyro.factor("total", dist.Normal().log_prob(u.sum()))
        with numpyro.plate("rows", len(y), 10 if change == "subsample" else None):
            sample("obs", dist.Normal(mean, 1.0), obs=y)

    return model


@pytest.mark.parametrize(
    "change, said",
    [
        ("discrete", "'switch' is a discrete.*sum it out"),
        ("scan", "'y' is inside a scan"),
        ("subsample", "'rows' subsamples.*Remove"),
        ("running", "'obs' cannot be read one at a time"),
        ("centring", "'u' must have a value for each group"),
        ("tie", "'total'.*tie the groups"),
    ],
)
def test_what_cannot_be_read_is_named(change, said):
    with pytest.raises(mb.InputError, match=said):
        build(variant(change), columns("g", "x1", "y"), ["a", "b"], ["u"])


def test_codes_that_overrun_their_plate_are_refused():
    with pytest.raises(mb.InputError, match=r"'g' run up to 30.*0 to 29"):
        build(variant(""), columns("x1", "y", g=G + 1), ["a", "b"], ["u"])


def test_an_estimate_outside_its_priors_support_is_named():
    model = build(variant("sign"), columns("g", "x1", "y"), ["a", "b"], ["u"])
    assert "'b' lie outside" in caught(mb.fit, model)[1]


def by_hand(fn, data):
    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(fn), num_warmup=400, num_samples=2500, progress_bar=False)
        mcmc.run(jax.random.key(0), **{name: value.copy() for name, value in data.items()})
    return jax.device_get(mcmc.get_samples())


@pytest.mark.arviz
@pytest.mark.parametrize("name", ["centred", "frailty"])
def test_nuts_has_the_posterior_of_plain_nuts(name):
    result = fitted(name) if name in OTHERS else mb.fit(model_of(name))
    theirs = by_hand(*(OTHERS[name] if name in OTHERS else GLMMS[name][0])[:2])
    idata = result.to_arviz("nuts", draws=400, warmup=200, log_likelihood=True)
    assert set(idata.posterior.data_vars) == set(theirs)
    assert not idata.sample_stats["diverging"].any() and idata.sample_stats["n_steps"].mean() < 16
    for site, draws in theirs.items():
        ours, sd = idata.posterior[site].values, draws.std(axis=0)
        assert np.abs((ours.mean(axis=(0, 1)) - draws.mean(axis=0)) / sd).max() < 0.2, site
        np.testing.assert_allclose(ours.std(axis=(0, 1)), sd, rtol=0.2)
    if name == "centred":
        draw = {site: x.values[1, 2] for site, x in idata.posterior.data_vars.items()}
        mean = draw["a"][G] + draw["b"][G] * X1 + draw["c"] * np.tanh(X3)
        expected = stats.norm(mean, draw["sigma"]).logpdf(Y)
        np.testing.assert_allclose(idata.log_likelihood["obs"][1, 2], expected)


@pytest.mark.arviz
def test_nuts_holds_the_dropped_terms_at_zero():
    result = selected("cholesky")
    idata = result.to_arviz("nuts", draws=100, warmup=100, chains=2, log_likelihood="group")
    beta, u = (idata.posterior[name].values for name in ("beta", "u"))
    assert list(beta.any(axis=(0, 1))) == list(result.fixed != 0)
    assert list(u.any(axis=(0, 1, 2))) == [True, False, True]
    assert beta.mean(axis=(0, 1)) == pytest.approx(result.fixed.values, abs=0.06)
    assert 0 < result.loglik - idata.log_likelihood["count"].sum("g_level").mean() < 8


@pytest.mark.arviz
def test_every_group_has_the_functions_own_names(tmp_path):
    result = selected("centred")
    idata = result.to_arviz(prior=True, posterior_predictive=True)
    assert idata.posterior["a"].dims == ("chain", "draw", "groups")
    assert float(idata.posterior["sd_a"].median()) == pytest.approx(
        result.family_params["sd_a"], rel=0.05
    )
    assert float(idata.prior["sd_a"].mean()) == pytest.approx(50, rel=0.07)
    assert not idata.prior["c"].any() and idata.prior_predictive["obs"].std() > 20
    new = idata.posterior_predictive["obs"].mean(["chain", "draw"])
    np.testing.assert_allclose(new, result.predict(), atol=0.2)
    np.testing.assert_array_equal(idata.observed_data["obs"], Y)
    assert set(idata.constant_data.data_vars) == {"g", "x1", "x3"}
    idata.to_netcdf(tmp_path / "draws.nc")


@pytest.mark.arviz
def test_a_likelihood_by_group_has_the_functions_own_effects():
    result = fitted("frailty")
    idata = result.to_arviz(draws=10, log_likelihood="group")
    draw = [float(idata.posterior[site][0, 3]) for site in "abk"]
    total = float(idata.log_likelihood["y"][0, 3].sum())
    assert total == pytest.approx(frailty_loglik(*draw), abs=0.02)


def test_arrays_around_the_function_stay_usable_in_single_precision():
    codes = G.copy()

    def model(y):
        u = sample("u", dist.Normal(sample("a", NORMAL), sample("tau", SCALE)).expand([30]))
        sample("y", dist.Normal(u[codes], sample("sigma", SCALE)), obs=y)

    def use():
        return jax.jit(lambda key: Predictive(model, num_samples=1)(key, None))(jax.random.key(0))

    before = use()
    result = mb.fit(build(model, {"y": Y}, ["a"], ["u"]))
    assert result.loglik == pytest.approx(mb.fit(mb.Model("y ~ (1 | g)", DATA)).loglik)
    np.testing.assert_array_equal(use()["y"], before["y"])


def test_checks_name_arguments_and_not_coefficients():
    data = columns("g", "x1", "x3", y=Y + 2 * X1**2)
    result = caught(mb.fit, build(centred, data, *GLMMS["centred"][0][2:]))[0]
    assert result.check().loc["curvature", "term"] == "x1"
