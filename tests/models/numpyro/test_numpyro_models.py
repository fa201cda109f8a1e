import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_same, grouped, shared
from numpyro.distributions import constraints

import mixbayes as mb


def poisson(eta, y):
    numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)


def bernoulli(eta, y):
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=y)


def normal(eta, y):
    noise = numpyro.param("noise", 1.0, constraint=constraints.positive)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(eta, noise), obs=y)


@pytest.fixture(scope="module")
def twins():
    return [
        mb.Model("count ~ x1 + x2 + x3 + (1 + x1 | g)", grouped(), family)
        for family in (poisson, "poisson")
    ]


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            {"method": "mcem", "criterion": name, "n_lambdas": 3}
            for name in ("bic", "icq", "icq_aic")
        ),
    ],
    ids=str,
)
def test_a_users_poisson_gives_the_built_in_result(twins, options, data):
    ours, built_in = (mb.select(model, **options) for model in twins)
    assert_same(ours, built_in, rtol=1e-3)
    np.testing.assert_allclose(ours.fixed_se, built_in.fixed_se, rtol=1e-3)
    # The two start apart, so sampled fits can end on samples of different sizes.
    error = np.hypot(*(each.diagnostics.get("mc_error", 0) for each in (ours, built_in)))
    rtol = max(1e-3, 3 * error * ours.fixed_se.max())
    np.testing.assert_allclose(ours.predict(data), built_in.predict(), rtol=rtol)


def test_numpyros_own_bernoulli_survives_a_start_at_zero(data):
    assert_same(
        *(mb.fit(mb.Model("binary ~ 0 + x2 + (1 | g)", data, f)) for f in (bernoulli, "bernoulli")),
        rtol=1e-4,
    )


@pytest.mark.parametrize("bars", ["(1 + x1 | g)", "(1 | g) + (1 | f:h)"])
def test_extra_parameters_are_estimated(data, bars):
    data["y"] = 250 + 40 * data.y
    ours, exact = (
        mb.fit(mb.Model(f"y ~ x1 + x2 + {bars}", data, family)) for family in (normal, None)
    )
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-4)
    assert ours.family_params == {"noise": pytest.approx(exact.sigma, rel=1e-4)}
    assert ours.sigma is None


def test_a_vector_parameter(data):
    def ordinal(eta, y):
        cuts = numpyro.param("cuts", jnp.array([-1.0, 1.0]), constraint=constraints.ordered_vector)
        numpyro.sample("y", dist.OrderedLogistic(eta, cuts), obs=y.astype(int))

    latent = data.y + np.random.default_rng(0).logistic(size=len(data))
    result = mb.fit(
        mb.Model("z ~ 0 + x1 + x2 + (1 | g)", data.assign(z=np.digitize(latent, [0, 2])), ordinal)
    )
    assert np.diff(result.family_params["cuts"]) == pytest.approx(1.7, abs=0.4)
    assert result.predict().between(0, 2).all()
    assert result.to_arviz(draws=10).posterior.cuts.shape == (4, 10, 2)


def no_site(eta, y):
    numpyro.sample("y", dist.Normal(eta))


def two_sites(eta, y):
    poisson(eta, y)
    numpyro.sample("again", dist.Normal(eta), obs=y)


def broadcast(eta, y):
    numpyro.sample("y", dist.Normal(eta[:, None]), obs=y)


def mismatch(eta, y):
    numpyro.sample("y", dist.Normal(eta[:5]), obs=y)


def discrete(eta, y):
    poisson(eta * numpyro.sample("z", dist.Bernoulli(0.5)), y)


def latent(eta, y):
    poisson(eta + numpyro.sample("z", dist.Normal()), y)


def infinite(eta, y):
    numpyro.sample("y", dist.LogNormal(eta), obs=y)


def mixing(eta, y):
    numpyro.sample("y", dist.Normal(eta + y.mean()), obs=y)


@pytest.mark.parametrize(
    ("family", "rule"),
    [
        (no_site, "exactly one observed site"),
        (two_sites, "exactly one observed site"),
        (broadcast, "wrong shape"),
        (mismatch, "shape"),
        (discrete, "discrete latent"),
        (latent, "numpyro.param"),
        (infinite, "not finite at the start"),
        (mixing, "each row on its own"),
    ],
)
def test_a_function_that_breaks_a_rule_is_told_which(data, family, rule):
    with pytest.raises(mb.InputError, match=rule):
        mb.Model("count ~ x1 + (1 | g)", data, family)


def one_compartment(Dose, Time, conc):
    lKe, lKa, lCl = (
        numpyro.param("lKe", -2.0),
        numpyro.param("lKa", 0.0),
        numpyro.param("lCl", -3.0),
    )
    sigma = numpyro.param("sigma", 1.0, constraint=constraints.positive)
    ke, ka = jnp.exp(lKe), jnp.exp(lKa)
    mean = Dose * jnp.exp(lKe + lKa - lCl) * (jnp.exp(-ke * Time) - jnp.exp(-ka * Time)) / (ka - ke)
    numpyro.sample("conc", dist.Normal(mean, sigma), obs=conc)


@pytest.fixture(scope="module")
def theophylline():
    names = ["lKe", "lKa", "lCl"]
    return mb.Model.from_numpyro(
        one_compartment,
        shared("theoph"),
        groups="Subject",
        fixed=names,
        random=names,
        correlated=False,
    )


@pytest.mark.parametrize("method", ["auto", "mcem"])
def test_theophylline_agrees_with_nlme(theophylline, method):
    result = mb.select(theophylline, method)
    assert result.converged
    assert result.selected_random == {"Subject": ["lKa", "lCl"]}
    np.testing.assert_allclose(result.fixed, [-2.455, 0.466, -3.227], atol=0.05)
    np.testing.assert_allclose(
        np.sqrt(np.diag(result.refit().random_cov["Subject"])), [0, 0.644, 0.167], atol=0.03
    )
    assert result.family_params["sigma"] == pytest.approx(0.709, abs=0.02)
    np.testing.assert_allclose(
        result.predict(shared("theoph").drop(columns="conc")), result.predict()
    )


def in_full(x1, x3, g, y):
    mean, slope, other = (numpyro.param(name, 0.0) for name in ("mean", "slope", "other"))
    with numpyro.plate("groups", 40):
        level = numpyro.sample("level", dist.Normal(mean, 1))
        tilt = numpyro.sample("tilt", dist.Normal(0, 1))
    normal(level[g] + (slope + tilt[g]) * x1 + other * x3, y)


@pytest.fixture(scope="module")
def linear():
    return mb.Model.from_numpyro(
        in_full, grouped(), groups="g", fixed=["mean", "slope", "other"], random=["level", "tilt"]
    )


def test_a_linear_model_written_with_plates_is_the_linear_model(linear, data):
    ours, exact = mb.fit(linear), mb.fit(mb.Model("y ~ x1 + x3 + (1 + x1 | g)", data))
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-5)
    np.testing.assert_allclose(ours.random_cov["g"], exact.random_cov["g"], atol=1e-4)
    np.testing.assert_allclose(
        ours.predict(data.assign(g=data.g + 20)),
        exact.predict(data.assign(g=data.g + 20)),
        atol=1e-4,
    )
    exported = ours.to_arviz(
        "nuts", draws=150, warmup=200, log_likelihood=True, posterior_predictive=True
    )
    np.testing.assert_allclose(
        exported.posterior.fixed.mean(("chain", "draw")), exact.fixed, atol=0.1
    )


@pytest.mark.parametrize("criterion", ["icq", "re"])
def test_a_model_in_full_works_under_the_other_criteria(linear, criterion):
    result = mb.select(linear, "mcem", criterion=criterion, n_lambdas=3, keep="mean")
    assert result.converged
    assert result.selected_random == {"g": ["level", "tilt"]}
    assert result.fixed["slope"] == pytest.approx(1, abs=0.3)


def test_rules_for_named_effects(data):
    def model(x1, y):
        slope = numpyro.param("slope", 1.0)
        numpyro.param("idle", 1.0)
        normal(slope * x1, y)

    for options, message in [
        ({"fixed": ["slop"], "random": ["slop"]}, "Did you mean 'slope'"),
        ({"fixed": ["slope"], "random": ["slope"]}, "'idle' does not affect"),
        ({"fixed": ["noise"], "random": ["noise"]}, "unconstrained"),
        ({"random": ["slope"]}, "Add it to fixed"),
        ({"fixed": ["slope"]}, "at least one random effect"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            mb.Model.from_numpyro(model, data, groups="g", **options)
