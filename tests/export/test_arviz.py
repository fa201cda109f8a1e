"""The ArviZ workflow. CI runs this file under ArviZ 0.x and 1.x."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import METHODS, crossed, grouped, matrix
from matplotlib import pyplot
from scipy import stats

import mixbayes as mb

pytestmark = pytest.mark.arviz
DRAW = ("chain", "draw")
IS_OLD = az.__version__.startswith("0.")


def plot_ppc(exported, group="posterior"):
    if IS_OLD:
        return az.plot_ppc(exported, group=group, num_pp_samples=5)
    return az.plot_ppc_dist(exported, group=f"{group}_predictive", num_samples=5)


@pytest.fixture(scope="module")
def fitted():
    return mb.fit(mb.Model("y ~ x1 + x2 + (1 + x1 | g)", grouped()))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def exercise(exported, path):
    assert "fixed[Intercept]" in az.summary(exported, var_names=["fixed"]).index
    az.plot_trace(exported, var_names=["fixed"])
    az.plot_forest(exported, var_names=["fixed"])
    plot_ppc(exported)
    assert pyplot.get_fignums()
    exported.to_netcdf(path)
    back = az.from_netcdf(path)
    for group in ("posterior", "path", "observed_data", "constant_data", "log_likelihood"):
        for name, values in exported[group].data_vars.items():
            np.testing.assert_array_equal(back[group][name], values)
    assert back.posterior.attrs == exported.posterior.attrs


@pytest.mark.parametrize("method", METHODS)
def test_every_method_exports_labelled_draws_that_say_what_they_are(data, method, tmp_path):
    data["g"] = "id/" + data.g.astype(str)
    result = mb.select(mb.Model("y ~ x1 + I(x2/2) + x3 + (1 + x1 | g)", data), method)
    exported = result.to_arviz(draws=50, posterior_predictive=True, log_likelihood=True)
    posterior = exported.posterior
    assert posterior.attrs["description"].startswith("Not a posterior sample")
    assert list(posterior.fixed_term.values) == result.selected_fixed
    assert list(posterior.g_level.values) == list(result.random_effects["g"].index)
    np.testing.assert_allclose(
        posterior.fixed.std(DRAW), result.fixed_se[result.selected_fixed], rtol=0.25
    )
    np.testing.assert_allclose(posterior.random_g.mean(DRAW), result.random_effects["g"], atol=0.15)
    np.testing.assert_allclose(exported["path"].criterion, result.path.criterion)
    exercise(exported, tmp_path / "result.nc")


def test_monte_carlo_em_exports_its_chains(epilepsy_mcem, tmp_path):
    exported = epilepsy_mcem.to_arviz(posterior_predictive=True, log_likelihood=True)
    chains = exported.e_step
    assert dict(chains.random_subject.sizes) == {
        "chain": 4,
        "draw": 256,
        "subject_level": 59,
        "subject_term": 2,
    }
    np.testing.assert_allclose(
        chains.random_subject.mean(DRAW), epilepsy_mcem.random_effects["subject"], atol=0.08
    )
    assert chains.acceptance_rate.dims == (*DRAW, "subject_level")
    assert exported.sample_stats.acceptance_rate.mean() > 0.8
    assert len(az.summary(exported)) > 118
    az.plot_trace(exported, var_names=["sd_subject"])
    exercise(exported, tmp_path / "result.nc")


def test_log_likelihood_and_predictions_are_conditional_on_each_draw(data):
    result = mb.fit(mb.Model("y ~ x1 + offset(x2) + (1 | g)", data, weights="w"))
    exported = result.to_arviz(draws=100, posterior_predictive=True, log_likelihood=True)
    draws = exported.posterior
    mean = (
        draws.fixed.values @ matrix(data, "x1").T
        + draws.random_g.values[:, :, data.g, 0]
        + data.x2.values
    )
    sd = draws.sigma.values[..., None] / np.sqrt(data.w.values)
    np.testing.assert_allclose(exported.log_likelihood.y, stats.norm.logpdf(data.y, mean, sd))
    standard = (exported.posterior_predictive.y.values - mean) / sd
    assert stats.kstest(standard.ravel(), "norm").pvalue > 0.001


def test_nuts_matches_the_fit_and_feeds_loo_and_compare(data, tmp_path):
    data["y"] *= 1e-8
    exports = {}
    for name, random in {"slope": "(1 + x1 | g)", "intercept": "(1 | g)"}.items():
        result = mb.fit(mb.Model(f"y ~ x1 + x2 + {random}", data))
        exports[name] = exported = result.to_arviz(
            "nuts", draws=250, warmup=250, log_likelihood=True, posterior_predictive=True
        )
        posterior = exported.posterior
        assert posterior.attrs["draws"] == "posterior"
        assert (abs(posterior.fixed.mean(DRAW).values - result.fixed) < 0.4 * result.fixed_se).all()
        np.testing.assert_allclose(
            posterior.sd_g.mean(DRAW) ** 2, np.diag(result.random_cov["g"]), rtol=0.3
        )
        assert {"diverging", "energy", "lp", "n_steps"} <= set(exported.sample_stats.data_vars)
    assert az.loo(exports["slope"]).n_data_points == len(data)
    assert az.compare(exports).index[0] == "slope"
    exercise(exports["slope"], tmp_path / "result.nc")


@pytest.mark.parametrize("method", ["approximate", "nuts"])
def test_several_factors(method, tmp_path):
    chains = 3 if method == "nuts" else None
    data = crossed(0, 12, 10).assign(half=lambda d: d.item % 2)
    result = mb.fit(
        mb.Model("binary ~ x1 + (1 | subject/half) + (1 + x2 | item)", data, "bernoulli")
    )
    exported = result.to_arviz(
        method, draws=300, warmup=100, chains=chains, log_likelihood=True, posterior_predictive=True
    )
    assert (abs(exported.posterior.fixed.mean(DRAW).values - result.fixed) < result.fixed_se).all()
    assert exported.posterior["random_subject:half"].shape == (chains or 4, 300, 24, 1)
    assert list(exported.posterior.item_pair.values) == ["Intercept, x2"]
    exercise(exported, tmp_path / "result.nc")


def test_stability_exports_its_resamples(model, tmp_path):
    stability = mb.stability(model, n_resamples=8)
    exported = stability.to_arviz()
    np.testing.assert_allclose(exported.posterior.selected.mean(DRAW), stability.frequency)
    assert exported.posterior.attrs["draws"] == "selection_bootstrap"
    exported.to_netcdf(tmp_path / "stability.nc")
    assert len(az.summary(exported, var_names="fixed", kind="stats")) == 4


def test_any_name_is_allowed(data, tmp_path):
    data = data.assign(sigma=data.x1, sd=data.x2, chain=data.h, fixed=data.g)[:120]
    result = mb.fit(mb.Model("y ~ sigma + sd + (1 | fixed) + (1 | chain)", data))
    exported = result.to_arviz(draws=20)
    assert list(exported.posterior.fixed_term.values) == ["Intercept", "sigma", "sd"]
    np.testing.assert_allclose(exported.posterior.fixed.mean(DRAW), result.fixed, atol=0.1)
    assert exported.posterior.sigma.shape == (4, 20)
    exported.to_netcdf(tmp_path / "result.nc")


def test_observed_and_predicted_values_share_a_scale_and_a_type(data):
    def logged(eta, y):
        spread = numpyro.param("chain", 1.0, constraint=dist.constraints.positive)
        numpyro.sample("y", dist.Normal(eta, spread), obs=jax.numpy.log(y))

    with pytest.warns(mb.DataWarning, match="observes a transform of 'positive'"):
        model = mb.Model("positive ~ x1 + (1 | g)", data, logged)
    exported = mb.fit(model, "laplace").to_arviz(draws=10, posterior_predictive=True)
    np.testing.assert_allclose(exported.observed_data.y, np.log(data.positive))
    assert float(exported.posterior.chain_.mean()) == pytest.approx(0.8, abs=0.15)
    counts = mb.fit(mb.Model("count ~ x1 + (1 | g)", data, "poisson"))
    exported = counts.to_arviz(draws=10, posterior_predictive=True)
    assert exported.observed_data.y.dtype.kind == exported.posterior_predictive.y.dtype.kind == "i"


def test_the_prior_has_the_posteriors_names_and_the_given_priors(fitted, data, tmp_path):
    priors = {"Intercept": dist.Normal(3, 1), "x1": dist.Normal(1, 0.5), "sd": dist.Exponential(2)}
    exported = fitted.to_arviz(prior=True, priors=priors, posterior_predictive=True)
    prior = exported.prior
    assert prior.attrs["draws"] == "prior"
    assert prior.coords.equals(exported.posterior.coords)
    assert list(prior.data_vars) == list(exported.posterior.data_vars)
    mean = prior.fixed.values @ matrix(data, "x1", "x2").T
    mean += (prior.random_g.values[:, :, data.g] * matrix(data, "x1")).sum(axis=3)
    for values, expected in [
        (prior.fixed[..., 0], stats.norm(3, 1)),
        (prior.fixed[..., 1], stats.norm(1, 0.5)),
        (prior.fixed[..., 2], stats.norm(0, 2.5 * data.y.std() / data.x2.std())),
        (prior.sd_g, stats.expon(0, 0.5)),
        (prior.corr_g, stats.beta(2, 2, -1, 2)),
        (prior.sigma, stats.halfnorm(0, 2.5 * data.y.std())),
        ((prior.random_g / prior.sd_g)[..., 1], stats.norm()),
        (((exported.prior_predictive.y - mean) / prior.sigma)[..., :20], stats.norm()),
    ]:
        assert stats.kstest(values.values.ravel(), expected.cdf).pvalue > 0.001
    exported.to_netcdf(tmp_path / "result.nc")
    few = exported.isel(draw=slice(25), missing_dims="ignore")
    plot_ppc(few, "prior")
    if IS_OLD:
        az.plot_dist_comparison(few, var_names=["sigma"])
        az.plot_lm("y", few, x="x1", num_samples=5)
    else:
        az.plot_prior_posterior(few, var_names=["sigma"])
        az.plot_lm(few, x="x1", y="y")
    assert len(pyplot.get_fignums()) == 3


def test_a_vague_prior_gives_counts_that_can_be_held(data):
    result = mb.fit(mb.Model("count ~ 0 + x1 + (1 | g)", data.assign(x1=data.x1 + 1), "poisson"))
    exported = result.to_arviz(draws=10, prior=True, priors={"x1": dist.Normal(0, 1000)})
    assert exported.prior_predictive.y.min() == 0
    assert exported.prior_predictive.y.max() == pytest.approx(np.exp(25), rel=1e-3)


def test_loo_leaves_out_groups(fitted, data):
    results = {"slope": fitted, "intercept": mb.fit(mb.Model("y ~ x1 + x2 + (1 | g)", data))}
    exports = {k: each.to_arviz(draws=50, log_likelihood="group") for k, each in results.items()}
    assert az.loo(exports["slope"]).n_data_points == 40
    assert az.compare(exports).index[0] == "slope"


def test_constant_data_holds_the_covariates_of_the_rows_used(data, tmp_path):
    data = data.assign(
        obs=data.x2 > 0, f=data.f.astype("category"), x1=data.x1.mask(data.index < 3)
    )
    data = data.astype({"x3": "float16", "obs": "boolean"})
    model = mb.Model("log(positive) ~ I(x1^2) + x3 + obs + f + (1 | g)", data)
    exported = mb.fit(model).to_arviz(draws=4)
    constant = exported.constant_data
    assert set(constant.data_vars) == {"x1", "x3", "obs_", "f", "g"}
    for name, values in constant.data_vars.items():
        assert list(values.values) == list(data[name.rstrip("_")][3:])
    exported.to_netcdf(tmp_path / "result.nc")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 2}, "only to method='nuts'"),
        ({"target_accept_prob": 0.95}, "only to method='nuts'"),
        ({"priors": {"x1": dist.Normal()}}, "or with prior=True"),
        ({"method": "nuts", "chains": 0}, "chains must be"),
        ({"method": "nuts", "target_accept_prob": 1}, "between 0 and 1"),
        ({"log_likelihood": "g"}, "or 'group'"),
        ({"prior": "yes"}, "True or False"),
        (
            {"prior": True, "priors": {"x1": dist.ImproperUniform(dist.constraints.real, (), ())}},
            "improper",
        ),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(fitted, options, message):
    with pytest.raises(mb.InputError, match=message):
        fitted.to_arviz(**options)
