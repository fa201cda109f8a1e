"""Smooths in means, draws, resamples, averages and Monte Carlo EM."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import linalg, stats

import mixbayes as mb
from mixbayes.inference.averaging.priors import Priors
from mixbayes.inference.selection.auto.moves import Moves
from mixbayes.results.restore import restore
from tests.helpers import matrix
from tests.models.terms.test_smooth import DATA

pytestmark = pytest.mark.filterwarnings("ignore::mixbayes.MixbayesWarning")

# Two curves of related covariates, one of them between groups, so that all effects covary.
TWO = DATA.assign(v=np.linspace(-2, 2, 30)[DATA.g])
TWO = TWO.assign(x=0.5 * TWO.x + 0.7 * TWO.v)
TWO = TWO.assign(y=TWO.y - np.sin(2 * DATA.x) + np.sin(2 * TWO.x) + TWO.v**2)
CANDIDATES = mb.Model("y ~ s(x) + s(z) + w + (1 | g)", DATA)


@pytest.fixture(scope="module")
def result():
    return mb.fit(mb.Model("y ~ s(x) + s(v) + (1 | g)", TWO))


def dense(result):
    """Return the columns of the lines, wiggles and groups, and their posterior covariance."""
    record = result._record
    curves = [smooth.effects.matrix for smooth in record.spec.design.smooths.values()]
    W = np.hstack([matrix(TWO, "x", "v"), *curves, np.eye(30)[TWO.g]])
    between, *sds = (each.root[0, 0] for each in record.estimates.random)
    prior = np.repeat([np.inf, *sds, between], [3, 8, 8, 30]) ** -2.0
    return W, np.linalg.inv(W.T @ W / result.sigma**2 + np.diag(prior))


def test_means_and_contrasts_match_dense_algebra(result):
    (W, cov), rows = dense(result), TWO.iloc[[3, 50]]
    for k, row in rows.iterrows():
        mean = result.means("x", at={"x": row.x, "v": row.v}).iloc[0]
        assert mean.estimate == pytest.approx(result.predict(random_effects=False)[k])
        assert mean.se**2 == pytest.approx(W[k, :19] @ cov[:19, :19] @ W[k, :19], rel=0.02)
    a = (W[3] - W[50]) * np.isin(np.arange(49), [2, *range(11, 19)])
    contrast = result.contrasts("v", at={"v": rows.v.to_numpy()}).iloc[0]
    assert contrast.se**2 == pytest.approx(a @ cov @ a, rel=0.02)
    assert 20 < contrast.df < 45


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ s(x, by=f) + s(z) + (1 | g)", {"family": "poisson"}),
        ("count ~ s(x) + f + (1 | g)", {"family": "poisson", "zero_inflation": "~ 1"}),
        ("y ~ s(x, z) + f + (1 | g)", {"dispersion": "~ f"}),
    ],
)
def test_means_agree_with_prediction_intervals(formula, options):
    fit, at = mb.fit(mb.Model(formula, DATA, **options)), {"x": 0.7, "z": -1.0}
    means = fit.means("f", at={name: at[name] for name in at if name in formula}, scale="response")
    band = fit.predict_interval(pd.DataFrame({"f": ["a", "b"], **at}), random_effects=False)
    np.testing.assert_allclose(means[list(band)], band, rtol=0.01, atol=0.01)


def test_approximate_draws_are_joint_and_keep_the_curves(result):
    idata, (W, cov) = result.to_arviz(draws=1000, log_likelihood=True), dense(result)
    names = "fixed", "wiggles_s(x)", "wiggles_s(v)", "random_g"
    draws = np.hstack([idata.posterior[name].values.reshape(4000, -1) for name in names])
    eta, sigma = draws @ W.T, idata.posterior["sigma"].values.reshape(-1, 1)
    np.testing.assert_allclose(eta.mean(axis=0), result.predict(), atol=0.03)
    np.testing.assert_allclose(eta.var(axis=0), np.diag(W @ cov @ W.T), rtol=0.2)
    expected = stats.norm.logpdf(TWO.y, eta, sigma)
    np.testing.assert_allclose(idata.log_likelihood["y"].values.reshape(eta.shape), expected)
    assert list(idata.path["random_term"].values) == ["1|g"]


def test_a_group_s_likelihood_is_given_the_curves(result):
    idata, W = result.to_arviz(draws=4, log_likelihood="group"), dense(result)[0][TWO.g == 0, :19]
    draw = idata.posterior.isel(chain=0, draw=0)
    mean = W @ np.hstack([draw[name] for name in ("fixed", "wiggles_s(x)", "wiggles_s(v)")])
    cov = draw["sd_g"].item() ** 2 + draw["sigma"].item() ** 2 * np.eye(10)
    expected = stats.multivariate_normal.logpdf(TWO.y[TWO.g == 0], mean, cov)
    assert idata.log_likelihood["y"].values[0, 0, 0] == pytest.approx(expected)


def test_the_numpyro_model_has_the_curves_in_its_mean(result):
    with jax.enable_x64(True):
        sites = handlers.trace(handlers.seed(result.numpyro_model(), 0)).get_trace()
        names = "fixed", "wiggles_s(x)", "wiggles_s(v)", "random_g"
        eta = dense(result)[0] @ np.concatenate([np.ravel(sites[name]["value"]) for name in names])
        (y,) = (site for site in sites.values() if site.get("is_observed"))
        expected = stats.norm.logpdf(TWO.y, eta, sites["sigma"]["value"])
        np.testing.assert_allclose(y["fn"].log_prob(y["value"]), expected)


def test_nuts_agrees_with_the_band():
    fit = mb.fit(mb.Model("y ~ s(x)", DATA))
    idata = fit.to_arviz("nuts", draws=200, warmup=100, prior=True)
    W = np.hstack([matrix(DATA, "x"), fit._record.spec.design.factors[0].effects.matrix])
    draws = np.hstack(
        [idata.posterior[n].values.reshape(800, -1) for n in ("fixed", "wiggles_s(x)")]
    )
    band, limits = fit.predict_interval(), np.quantile(draws @ W.T, [0.025, 0.975], axis=0)
    np.testing.assert_allclose(limits.T, band[["lower", "upper"]], atol=0.12)
    standard = idata.prior["wiggles_s(x)"] / idata.prior["sd_s(x)"]
    assert standard.std().item() == pytest.approx(1, abs=0.05)


def test_stability_counts_curves_and_resamples_groups():
    found = mb.stability(CANDIDATES, n_resamples=4)
    assert found.group == "g" and list(found.random_intervals.index) == ["1|g"]
    assert found.frequency["s(x)"] == 1 > found.frequency["s(z)"]
    with pytest.raises(mb.InputError, match="group"):
        mb.stability(CANDIDATES, group="s(x)")


def test_average_weighs_curves_and_predicts_with_them():
    average = mb.average(CANDIDATES)
    assert average.fixed_probability["s(x)"] > 0.99 and average.fixed_probability["s(z)"] < 0.2
    assert list(average.random_probability) == ["g"]
    np.testing.assert_allclose(average.predict(DATA), mb.select(CANDIDATES).predict(), atol=0.1)


def test_a_curve_s_probability_matches_direct_integration():
    data = DATA[:60].assign(y=lambda d: 0.6 * d.y + d.w)
    model = mb.Model("y ~ s(x)", data)
    record = mb.fit(model)._record
    likelihood, layout, _ = restore(record)
    chosen = mb.select(model, keep="x")._record.structure
    priors = Priors(likelihood, Moves(record.spec, chosen, False), likelihood.fit(chosen))
    (mean, whitener), sds = priors.normal_part(layout), np.geomspace(1e-6, 1e4, 400)
    density = np.exp(priors.log_density(layout, np.column_stack([mean + 0 * sds, sds])))
    density /= stats.norm.pdf(0) * whitener.item()
    assert np.trapezoid(density, sds) == pytest.approx(1, abs=0.002)

    # A flat prior on the line leaves the likelihood of the contrasts that are free of it.
    free = linalg.null_space(matrix(data, "x").T).T
    B = free @ record.spec.design.factors[0].effects.matrix
    (values, axes), logs = np.linalg.eigh(B @ B.T), np.linspace(-1, 1, 81)
    y = axes.T @ free @ data.y / likelihood.problem.y_scale

    def evidence(sd):
        spreads = np.sqrt(np.exp(2 * logs)[:, None] + sd**2 * values.clip(0))
        prior = stats.norm.pdf(logs, mean.item(), 1 / whitener.item())
        return stats.norm.pdf(y, 0, spreads).prod(axis=1) @ prior

    odds = np.trapezoid(density * [*map(evidence, sds)], sds) / evidence(0)
    found = mb.average(model, keep="x", prior={"s(x)": 0.5}).fixed_probability["s(x)"]
    assert 0.1 < found < 0.9 and found == pytest.approx(odds / (1 + odds), abs=0.04)


def test_mcem_fits_and_selects_curves():
    assert mb.select(CANDIDATES, "mcem").formula == "y ~ x + z + s(x) + (1 | g)"
    model = mb.Model("count ~ s(x) + (1 | g)", DATA, family="poisson")
    sampled, laplace = mb.fit(model, "mcem", mc_tolerance=0.2), mb.fit(model)
    assert sampled.converged
    np.testing.assert_allclose(sampled.fixed, laplace.fixed, atol=0.02)
    sds = (
        [abs(each.root[0, 0]) for each in f._record.estimates.random] for f in (sampled, laplace)
    )
    np.testing.assert_allclose(*sds, rtol=0.05)
    assert sampled.to_arviz(draws=4).posterior["wiggles_s(x)"].shape == (4, 4, 8)
