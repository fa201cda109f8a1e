"""The lognormal, NB1, beta-binomial and truncated families, against SciPy's densities and R."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, caught, reference, shared
from scipy import signal, special, stats

import mixbayes as mb
from mixbayes.models.families import FAMILIES
from mixbayes.models.rows import log_densities
from mixbayes.simulation import simulate

PARENTS = {
    "lognormal": lambda eta, sigma, n: stats.lognorm(sigma, scale=np.exp(eta)),
    "nbinom1": lambda eta, phi, n: stats.nbinom(np.exp(eta) / phi, 1 / (1 + phi)),
    "beta_binomial": lambda eta, k, n: stats.betabinom(n, *(k * special.expit([eta, -eta]))),
    "truncated_poisson": lambda eta, _, n: stats.poisson(np.exp(eta)),
    "truncated_negative_binomial": lambda eta, k, n: stats.nbinom(k, k / (k + np.exp(eta))),
}
CASES = [*((name, False) for name in PARENTS), *((name, True) for name in list(PARENTS)[3:])]
each_case = pytest.mark.parametrize(("family", "hurdle"), CASES)


def study(family, hurdle=False):
    """x has an effect on the mean, z on any hurdle, and f on neither."""
    random, g = np.random.default_rng(3), np.repeat(np.arange(25), 8)
    x, z = random.normal(size=(2, len(g)))
    n, eta = random.integers(1, 15, len(g)), 0.7 + 0.6 * x + random.normal(0, 0.6, 25)[g]
    parent = PARENTS[family](eta, 0.5 if family == "lognormal" else 2.0, n)
    y = parent.ppf(random.uniform(parent.cdf(0) * ("truncated" in family), 1, len(g)))
    y *= random.random(len(g)) > hurdle * special.expit(1.2 * z - 1)
    return pd.DataFrame({"y": y, "x": x, "z": z, "n": n, "g": g, "f": np.tile([*"ab"], 100)})


def model_of(data, family, hurdle=False, right="x + (1 | g)", **options):
    left = "cbind(y, n - y)" if family == "beta_binomial" else "y"
    options = {"zero_inflation": "~ z" if hurdle else None} | options
    return mb.Model(f"{left} ~ {right}", data, family, **options)


def log_density_and_mean(result, data, effects):
    family, eta = result.model.family, result.fixed.iloc[0] + result.fixed["x"] * data.x.to_numpy()
    y, n, spread = data.y.to_numpy(), data.n.to_numpy(), [*result.family_params.values(), None][0]
    parent = PARENTS[family](eta + effects, spread, n)
    if family == "lognormal":
        return parent.logpdf(y), parent.mean()
    if "truncated" not in family:
        return parent.logpmf(y), parent.mean() / (n if family == "beta_binomial" else 1)
    logit = result.zero_inflation
    zero = 0 if logit is None else special.expit(logit.iloc[0] + logit.iloc[1] * data.z.to_numpy())
    scale = (1 - zero) / parent.sf(0)
    return np.log(np.where(y > 0, scale * parent.pmf(y), zero)), scale * parent.mean()


@each_case
def test_the_likelihood_and_the_means_are_scipys_also_after_saving(family, hurdle, tmp_path):
    data = study(family, hurdle)
    mb.fit(model_of(data, family, hurdle)).save(tmp_path / "fit.mixbayes")
    result, grid = mb.load(tmp_path / "fit.mixbayes"), np.linspace(-5, 5, 101)[:, None]
    rows = log_density_and_mean(result, data, grid * result.random_cov["g"].iloc[0, 0] ** 0.5)[0]
    groups = rows.reshape(len(grid), 25, 8).sum(axis=2) + special.log_softmax(-(grid**2) / 2)
    assert result.loglik == pytest.approx(special.logsumexp(groups, axis=0).sum(), abs=0.01)
    mean = log_density_and_mean(result, data, result.random_effects["g"].to_numpy()[data.g, 0])[1]
    np.testing.assert_allclose(result.predict(), mean)
    np.testing.assert_allclose(result.predict(data, trust_formula=True), mean)


@each_case
def test_a_selection_finds_the_terms_in_any_order_and_raises_no_alarm(family, hurdle):
    data, right = study(family, hurdle), "x + z + f + (1 | g)"
    result = mb.select(model_of(data, family, hurdle, right))
    assert result.selected_fixed == ["Intercept", "x"]
    assert result.model_options.get("zero_inflation") == ("~ z" if hurdle else None)
    assert not result.check().flagged.any()
    assert stats.kstest(result.residuals("quantile"), "norm").pvalue > 0.01
    moved = data[::-1].assign(z=50 + 10 * data.z)
    assert_same(mb.select(model_of(moved, family, hurdle, right)), result, 1e-4)


@pytest.mark.parametrize("name", [name for name in PARENTS if name != "truncated_poisson"])
def test_fits_match_glmmtmb(name):
    (case,) = (c for c in reference("extensions") if c["kind"] == "family" and c["family"] == name)
    zeros = case.get("zero_inflation")
    model = mb.Model(case["formula"], shared(case["data"]), name, zero_inflation=zeros)
    result = caught(mb.fit, model, "laplace")[0]
    assert result.loglik == pytest.approx(case["loglik"], abs=1e-3)
    np.testing.assert_allclose(result.fixed, list(case["fixed"].values()), atol=1e-3)
    np.testing.assert_allclose(result.fixed_se, list(case["fixed_se"].values()), rtol=5e-3)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("dispersion", [None, "~ z"])
def test_the_lognormal_is_the_gaussian_model_of_the_log(reml, dispersion):
    data, right = study("lognormal"), "x + f + offset(z / 9) + (1 | g)"
    ours, theirs = (
        mb.fit(model_of(each, family, right=right, dispersion=dispersion), reml=reml)
        for each, family in ((data, "lognormal"), (data.assign(y=np.log(data.y)), "gaussian"))
    )
    assert ours.loglik == pytest.approx(theirs.loglik - np.log(data.y).sum())
    for read in (
        lambda r: r.table(df="kenward_roger" if reml else "satterthwaite"),
        lambda r: r.table(se="robust"),
        lambda r: [*r.r2, r.icc, r.sigma],
        lambda r: r.residuals("quantile"),
    ):
        np.testing.assert_allclose(read(ours), read(theirs), rtol=1e-6, atol=1e-9)
    limits = (r.predict_interval(data, kind="observation").iloc[:, 1:] for r in (ours, theirs))
    np.testing.assert_allclose(np.log(next(limits)), next(limits), atol=1e-9)
    log_sigma = np.log(ours.sigma) + (ours.dispersion["z"] * data.z if dispersion else 0)
    mean = np.exp(theirs.predict() + np.exp(2 * log_sigma) / 2)
    np.testing.assert_allclose(ours.predict(data), mean)


def serial_pair(call, correlation="ar1(t | g)"):
    """Return weighted series, and `call` of the lognormal model and of the Gaussian of the log."""
    data = study("lognormal").assign(t=np.tile(np.arange(8), 25))
    noise = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(25, 8))).ravel()
    data["y"] = np.exp(0.6 * data.x + np.sin(data.g) + noise / np.sqrt(data.n))
    options = {"right": "x + z + (1 | g)", "weights": "n", "correlation": correlation}
    cases = (data, "lognormal"), (data.assign(y=np.log(data.y)), "gaussian")
    return data, *(call(model_of(*case, **options)) for case in cases)


@pytest.mark.parametrize(
    ("call", "correlation"), [(mb.select, "ar1(t | g)"), (mb.fit, "toep(t | g)"), (mb.fit, None)]
)
def test_the_lognormal_has_the_weights_and_correlations_of_the_log(call, correlation, tmp_path):
    data, ours, theirs = serial_pair(call, correlation)
    ours.save(tmp_path / "fit.mixbayes")
    assert ("rho" in ours.family_params) == bool(correlation)
    assert ours.loglik == pytest.approx(theirs.loglik - np.log(data.y).sum())
    for read in (
        lambda r: r.table(se="robust"),
        lambda r: [*r.r2, r.icc, r.sigma],
        lambda r: r.residuals("quantile"),
        lambda r: r.check()[["statistic", "p_value"]],
    ):
        np.testing.assert_allclose(read(ours), read(theirs), rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(np.log(simulate(ours, seed=1).y), simulate(theirs, seed=1).y)
    limits = (r.predict_interval(data, kind="observation").iloc[:, 1:] for r in (ours, theirs))
    np.testing.assert_allclose(np.log(next(limits)), next(limits), atol=1e-8)
    mean = np.exp(theirs.predict() + theirs.sigma**2 / data.n / 2)
    loaded = mb.load(tmp_path / "fit.mixbayes").predict(data, trust_formula=True)
    for each in (ours.predict(), loaded, ours.predict_interval(data).iloc[:, 0]):
        np.testing.assert_allclose(each, mean)
    with pytest.raises(mb.InputError, match="mean of a new observation depends on its weights"):
        ours.predict(data.drop(columns="n"))
    at = {"x": [0, 1]}
    typical = theirs.means("x", at=at).estimate + theirs.sigma**2 * (1 / data.n).mean() / 2
    np.testing.assert_allclose(ours.means("x", at=at, scale="response").estimate, np.exp(typical))


def test_a_correlated_lognormal_has_the_densities_and_draws_of_the_log():
    import jax
    from numpyro import handlers

    def site(result, *y):
        return handlers.trace(handlers.seed(result.numpyro_model(), 0)).get_trace(*y)["y"]

    data, *results = serial_pair(mb.fit)
    ours, theirs = (
        log_densities(r._record.spec, data.x.to_numpy(), r._record.estimates.nuisance)
        for r in results
    )
    np.testing.assert_allclose(ours, theirs - np.log(data.y), rtol=1e-6)
    with jax.enable_x64(True):
        ours, theirs = (s["fn"].log_prob(s["value"]) for s in map(site, results))
        np.testing.assert_allclose(ours, theirs - np.log(data.y.to_numpy()), rtol=1e-5)
        ours, theirs = (site(r, None)["value"] for r in results)
        np.testing.assert_allclose(np.log(ours), theirs, atol=1e-5)


def test_nbinom1_with_a_model_for_phi_has_scipys_likelihood():
    data = study("nbinom1")
    result = mb.fit(model_of(data, "nbinom1", right="x", dispersion="~ z"))
    eta, log_phi = (
        b.iloc[0] + b.iloc[1] * x for b, x in ((result.fixed, data.x), (result.dispersion, data.z))
    )
    rows = PARENTS["nbinom1"](eta, np.exp(log_phi), None).logpmf(data.y)
    assert result.loglik == pytest.approx(rows.sum(), abs=1e-3)


def test_a_hurdle_model_is_a_logit_model_beside_a_truncated_one():
    data = study("truncated_poisson", True)
    both = mb.fit(model_of(data, "truncated_poisson", True))
    counts = mb.fit(model_of(data.query("y > 0"), "truncated_poisson"))
    zeros = mb.fit(model_of(data.assign(y=data.y == 0), "bernoulli", right="z"))
    assert both.loglik == pytest.approx(counts.loglik + zeros.loglik, abs=1e-3)
    np.testing.assert_allclose(both.zero_inflation, zeros.fixed, atol=1e-4)
    np.testing.assert_allclose(*(r.table(se="robust").se for r in (both, counts)), rtol=0.01)
    assert "Hurdle: the logit" in both.summary()


def test_a_hurdle_stays_however_few_the_zeros():
    data = study("truncated_poisson")
    data.loc[0, "y"] = 0
    model = model_of(data, "truncated_poisson", zero_inflation="~ 1")
    for result in (mb.select(model), mb.average(model).select()):
        assert special.expit(result.zero_inflation.iloc[0]) == pytest.approx(1 / 200, rel=1e-3)


def test_a_level_of_only_zeros_is_named_as_unbounded():
    data = study("truncated_poisson", True)
    data.loc[data.f == "b", "y"] = 0
    said = caught(mb.fit, model_of(data, "truncated_poisson", zero_inflation="~ f"))[1]
    assert "estimated as 0 or 1" in said


def test_a_shape_that_runs_to_zero_gives_the_logarithmic_series_and_a_warning():
    y = stats.zipf(2.5).ppf(np.linspace(0.001, 0.999, 200))
    result, said = caught(mb.fit, mb.Model("y ~ 1", {"y": y}, "truncated_negative_binomial"))
    assert "logarithmic series" in said
    p = special.expit(result.fixed.iloc[0] - np.log(result.family_params["shape"]))
    assert result.loglik == pytest.approx(stats.logser(p).logpmf(y).sum(), abs=1e-3)
    np.testing.assert_allclose(result.predict(), y.mean(), rtol=1e-3)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("poisson", "nbinom1"),
        ("binomial", "beta_binomial"),
        ("truncated_poisson", "truncated_negative_binomial"),
    ],
)
def test_no_overdispersion_is_tested_on_the_boundary(small, large):
    data = study(large)
    formula = model_of(data, large).formula
    a, b = (mb.fit(mb.Model(formula, data, family)) for family in (small, large))
    expected = stats.chi2.sf(2 * (b.loglik - a.loglik), 1) / 2
    assert mb.anova(a, b).p_value.iloc[1] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("precision", [0.5, 30, 1e5])
def test_the_beta_binomial_holds_for_many_trials(precision):
    family, n, y = FAMILIES["beta_binomial"]("logit"), 1000, np.arange(0.0, 1001, 25)
    point = family.point(np.full(len(y), -0.4), family.unconstrain({"precision": precision}))
    rows, exact = {"y": y, "trials": n + 0 * y}, PARENTS["beta_binomial"](-0.4, precision, n)
    np.testing.assert_allclose(family.log_density(point, rows), exact.logpmf(y), atol=1e-7)
    np.testing.assert_allclose(family.cdf(y, point, rows), exact.cdf(y), atol=1e-6)


def test_numpyro_draws_a_hurdle_models_zeros_and_counts():
    import jax
    from numpyro.distributions import Normal
    from numpyro.infer import Predictive

    result = mb.fit(model_of(study("truncated_poisson", True), "truncated_poisson", True))
    priors = {"zero_inflation~1": 0.0, "zero_inflation~z": 0.0, "Intercept": -30.0}
    with jax.enable_x64(True):
        model = result.numpyro_model({name: Normal(x, 1e-3) for name, x in priors.items()})
        y = np.asarray(Predictive(model, num_samples=10)(jax.random.key(0))["y"])
    assert (y == 0).mean() == pytest.approx(0.5, abs=0.04)
    assert (y == 1).mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("left", "family", "options", "message"),
    [
        ("count", "lognormal", {}, "positive numbers"),
        ("positive", "gamma", {"correlation": "ar1(x2 | g)"}, "for .*gaussian.*lognormal"),
        ("positive", "nbinom1", {}, "whole numbers"),
        ("binary", "beta_binomial", {}, "several trials"),
        ("count", "truncated_poisson", {}, "add zero_inflation='~ 1'"),
        ("trials", "truncated_poisson", {"zero_inflation": "~ 1"}, "no zeros"),
        ("binary", "truncated_poisson", {"zero_inflation": "~ 1"}, "only 0s and 1s"),
    ],
)
def test_what_does_not_suit_is_explained(data, left, family, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(f"{left} ~ x1 + (1 | g)", data, family, **options)
