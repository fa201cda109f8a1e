import numpy as np
import pytest
from helpers import gradient, grouped, reference, shared
from scipy import stats

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure

DATA = grouped(1, 14, 5, ragged=True)
DATA["visit"] = np.random.default_rng(0).integers(1, 4, len(DATA)).cumsum()
DATA = DATA.assign(day=DATA.visit + DATA.w / 3, site=DATA.g // 3).sample(frac=1, random_state=0)
BARS = [
    "",
    "+ (1 + x1 | g)",
    "+ (1 | site)",
    "+ (1 | site/g)",
    "+ (x1 | h)",
    "+ (x1 | g) + (1 | h)",
]
ERRORS = [
    {"correlation": "ar1(visit | g)"},
    {"dispersion": "~ x3 + f"},
    {"correlation": "ar1(day | g)", "dispersion": "~ x3"},
    {"correlation": "cs(visit | g:f)", "dispersion": "~ x3"},
]


def dense_covariance(problem, layout, theta):
    """Return the errors' covariance and the whole, from their definitions."""
    (coef, lowers), serial = layout.split(theta), layout.correlation
    slopes = coef[len(layout.fixed) : -1 - bool(serial)]
    sd = np.exp(coef[-1] + problem.E(np.arange(len(slopes))) @ slopes)
    sd, correlation = sd / np.sqrt(problem.rows["precision"]), np.eye(problem.n_obs)
    if serial:
        codes, time = serial.times.group_index, serial.times.time
        gaps = np.abs(time[:, None] - time)
        powers = gaps if serial.name == "ar1" else gaps > 0
        correlation = (codes[:, None] == codes) * serial.constrain(coef[-2]) ** powers
    errors = whole = correlation * np.outer(sd, sd)
    for k, (factor, block, lower) in enumerate(zip(problem.design.factors, layout.blocks, lowers)):
        U = problem.Z(k) @ block.basis @ lower
        whole = whole + U @ U.T * (factor.group_index[:, None] == factor.group_index)
    return errors, whole


def setting(bars, errors, reml=False):
    problem = Problem(mb.Model(f"y ~ x1 + x2 {bars}", DATA, weights="w", **errors)._spec)
    layout = Layout(problem, Structure.full(problem.design))
    theta = np.random.default_rng(0).uniform(0.2, 0.7, layout.size)
    if errors == ERRORS[0] and reml:
        theta[3] *= -1
    return GaussianLikelihood(problem, reml), layout, theta


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("bars", BARS)
def test_likelihood_and_projections_match_dense_algebra(bars, errors):
    likelihood, layout, theta = setting(bars, errors)
    problem = likelihood.problem
    (R, V), X, y = dense_covariance(problem, layout, theta), problem.X(), problem.rows["y"]
    expected = stats.multivariate_normal(X @ theta[:3], V).logpdf(y)
    assert -likelihood.objective(layout)(theta)[0] == pytest.approx(expected, abs=1e-9)
    inverse, residual = np.linalg.inv(V), y - X @ theta[:3]
    np.testing.assert_allclose(likelihood.solve(layout, theta, X), inverse @ X, atol=1e-10)
    np.testing.assert_allclose(likelihood.error_times(layout, theta, X), R @ X, atol=1e-10)
    score, information, projections = likelihood.working_model(layout, *layout.split(theta))
    np.testing.assert_allclose(score[:3], X.T @ inverse @ residual)
    np.testing.assert_allclose(information[:3, :3], X.T @ inverse @ X)
    for k, (factor, found) in enumerate(zip(problem.design.factors, projections)):
        members = factor.group_index == np.arange(factor.n_groups)[:, None]
        Zt = (problem.Z(k) @ layout.blocks[k].basis).T * members[:, None]
        np.testing.assert_allclose(found.random, Zt @ inverse @ Zt.mT, atol=1e-9)
        np.testing.assert_allclose(found.fixed[:, :, :3], Zt @ inverse @ X, atol=1e-9)
        np.testing.assert_allclose(found.residual, Zt @ inverse @ residual, atol=1e-9)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("bars", BARS)
def test_derivatives_match_finite_differences(bars, errors, reml):
    likelihood, layout, theta = setting(bars, errors, reml)
    objective = likelihood.objective(layout)
    slope, hessian = objective(theta)[1]()
    np.testing.assert_allclose(slope, gradient(lambda x: objective(x)[0], theta), atol=1e-5)
    if bars in BARS[1:3]:
        assert likelihood.exact_hessian
    if likelihood.exact_hessian:
        expected = gradient(lambda x: objective(x)[1]()[0], theta)
        np.testing.assert_allclose(hessian, expected, atol=1e-4)


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("bars", BARS)
def test_fit_ends_at_a_maximum_of_the_dense_likelihood(bars, errors):
    likelihood, layout, _ = setting(bars, errors)
    problem, fit = likelihood.problem, likelihood.fit(layout.structure)

    def loglik(theta):
        V, residual = (
            dense_covariance(problem, layout, theta)[1],
            problem.rows["y"] - problem.X() @ theta[:3],
        )
        return -(np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(V, residual)) / 2

    theta = layout.pack(fit.params)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(theta) + problem.log_jacobian, abs=1e-8)
    assert np.abs(gradient(loglik, theta)).max() < 1e-3


def test_row_order_and_units_do_not_matter():
    formula, options = "y ~ x1 + (1 | g) + (1 | h)", ERRORS[2]
    first = mb.fit(mb.Model(formula, DATA, **options))
    changed = DATA.sort_values("x2").assign(day=7 * DATA.day + 2000, x3=100 * DATA.x3 - 40)
    second = mb.fit(mb.Model(formula, changed, **options))
    assert second.loglik == pytest.approx(first.loglik, abs=1e-7)
    np.testing.assert_allclose(second.fixed, first.fixed, atol=1e-5)


@pytest.mark.parametrize("name", ["ovary", "sleepstudy", "orthodont", "dietox"])
def test_fits_match_nlme(name):
    data, found = shared(name), reference("structures")
    (fit,) = (each for each in found if each["data"] == name and each["by"] == "nlme")
    options = {key: fit.get(key) for key in ("correlation", "dispersion")}
    result = mb.fit(mb.Model(fit["formula"], data, **options), reml=fit["estimator"] == "REML")
    expected, se = (np.array(list(fit[key].values())) for key in ("fixed", "fixed_se"))
    assert result.converged
    assert result.loglik == pytest.approx(fit["loglik"], abs=1e-3)
    assert (np.abs(result.fixed - expected) < 0.01 * se).all()
    np.testing.assert_allclose(np.sqrt(np.diag(result.fixed_cov)), se, rtol=0.025)
    assert result.sigma == pytest.approx(fit["sigma"], rel=1e-3)
    assert result.family_params.get("rho") == pytest.approx(fit.get("rho"), abs=1e-3)


@pytest.mark.parametrize("ordered", [False, True])
def test_many_uneven_gaps_match_the_density_of_each_series(ordered):
    """The rows and the gaps are too many for one run."""
    random, (m, size) = np.random.default_rng(2), (1500, 7)
    data = grouped(3, m, size).assign(t=random.uniform(0.2, 1.5, (m, size)).cumsum(axis=1).ravel())
    rows = data if ordered else data.sample(frac=1, random_state=0)
    problem = Problem(mb.Model("y ~ x1 + (x1 | g)", rows, correlation="ar1(t | g)")._spec)
    layout = Layout(problem, Structure.full(problem.design))
    theta = random.uniform(0.3, 0.7, layout.size)
    (coef, (lower,)), by_group = layout.split(theta), rows.index.argsort().reshape(m, size)
    time, U = rows.t.to_numpy()[by_group], (problem.Z(0) @ layout.blocks[0].basis @ lower)[by_group]
    C = layout.correlation.constrain(coef[-2]) ** np.abs(time[:, None] - time[:, :, None])
    V, e = (
        np.exp(2 * coef[-1]) * C + U @ U.mT,
        (problem.rows["y"] - problem.X() @ coef[:2])[by_group],
    )
    deviance = np.linalg.slogdet(2 * np.pi * V)[1].sum() + np.vdot(
        e, np.linalg.solve(V, e[..., None])
    )
    objective = GaussianLikelihood(problem).objective(layout)
    assert objective(theta)[0] == pytest.approx(deviance / 2, rel=1e-11)
    slope, hessian = objective(theta)[1]()
    np.testing.assert_allclose(slope, gradient(lambda x: objective(x)[0], theta), 1e-5)
    np.testing.assert_allclose(hessian, gradient(lambda x: objective(x)[1]()[0], theta), 1e-5, 1e-2)
