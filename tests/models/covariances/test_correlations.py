"""Every registered correlation, against dense algebra and through every use of a result."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import caught, gradient, grouped
from scipy import stats

import mixbayes as mb
from mixbayes.models.covariances import CORRELATIONS
from mixbayes.models.time_order import TimeOrder

each_kind = pytest.mark.parametrize("name", CORRELATIONS)


def visits(name, n_groups=60, seed=0):
    """Five visits with some missed, in no order. The errors have that correlation, of about 0.6."""
    random = np.random.default_rng(seed)
    data = grouped(seed, n_groups, 5).assign(t=np.tile(np.arange(5), n_groups))
    data = data.sample(frac=0.85, random_state=seed)
    correlation = CORRELATIONS[name](TimeOrder(data.g.to_numpy(), 1.0 * data.t.to_numpy()))
    theta = correlation.unconstrain(0.6 - 0.01 * np.arange(correlation.n_parameters))
    noise = correlation.correlate(theta, random.normal(size=len(data)))
    return data.assign(y=1 + data.x1 + noise), correlation, theta


def dense(correlation, theta):
    """Return the correlation matrix, from the covariance of correlated unit vectors."""
    root = np.array([correlation.correlate(theta, e) for e in np.eye(len(correlation.times.time))])
    return root.T @ root


def banded(correlation, weights):
    diagonal, lags = correlation.spread(weights)
    lower = np.zeros((len(diagonal),) * 2)
    for rows, lag in zip(correlation.earlier, lags):
        lower[np.flatnonzero(rows >= 0), rows[rows >= 0]] = lag[rows >= 0]
    return np.diag(diagonal) + lower + lower.T


@each_kind
def test_all_forms_of_a_correlation_agree(name):
    _, correlation, theta = visits(name, 8)
    C, (log_determinant, weights) = dense(correlation, theta), correlation.precision(theta)
    np.testing.assert_allclose(C.diagonal(), 1)
    np.testing.assert_allclose(banded(correlation, weights) @ C, np.eye(len(C)), atol=1e-12)
    assert log_determinant == pytest.approx(np.linalg.slogdet(C)[1])
    white = correlation.innovations(theta, correlation.innovations(theta, C).T)
    np.testing.assert_allclose(white, np.eye(len(C)), atol=1e-12)
    np.testing.assert_allclose(dense(correlation, 0 * theta), np.eye(len(C)), atol=1e-12)
    np.testing.assert_allclose(correlation.unconstrain(correlation.constrain(theta)), theta)
    with jax.enable_x64(True):
        in_jax = correlation.autoregression(jax.numpy.array(theta), jax.numpy)
    for ours, theirs in zip(correlation.autoregression(theta), in_jax):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@each_kind
def test_derivatives_of_a_correlation(name):
    _, correlation, theta = visits(name, 8)
    M = np.cov(np.random.default_rng(0).normal(size=(len(correlation.times.time), 3)))
    totals = correlation.collect(M.diagonal(), M[np.arange(len(M)), correlation.earlier])

    def value(x):
        C = dense(correlation, x)
        return np.linalg.slogdet(C)[1] + np.trace(np.linalg.solve(C, M))

    def slope(x):
        own, weights = correlation.precision_slopes(x)
        return own + weights @ totals

    np.testing.assert_allclose(slope(theta), gradient(value, theta), atol=1e-5)
    np.testing.assert_allclose(
        correlation.hessian(theta, totals), gradient(slope, theta), atol=1e-4
    )


@pytest.mark.parametrize("rho", [0.5, -0.15])
def test_compound_symmetry_is_the_maximum_of_its_dense_likelihood(rho):
    data = visits("cs")[0]
    same = np.equal.outer(data.g.to_numpy(), data.g.to_numpy()) - np.eye(len(data))
    data["y"] = stats.multivariate_normal(data.x1, np.eye(len(data)) + rho * same).rvs(
        random_state=1
    )
    result = mb.fit(mb.Model("y ~ x1", data, correlation="cs(t | g)"))

    def loglik(x):
        cov = x[2] ** 2 * (np.eye(len(data)) + x[3] * same)
        return stats.multivariate_normal(x[0] + x[1] * data.x1, cov).logpdf(data.y)

    estimates = np.array([*result.fixed, result.sigma, result.family_params["rho"]])
    assert result.loglik == pytest.approx(loglik(estimates))
    assert np.abs(gradient(loglik, estimates)).max() < 1e-2
    assert estimates[3] == pytest.approx(rho, abs=0.1)


def test_positive_compound_symmetry_is_a_random_intercept():
    data = visits("cs")[0]
    ours = mb.fit(mb.Model("y ~ x1 + x2", data, correlation="cs(t | g)"), reml=True)
    theirs = mb.fit(mb.Model("y ~ x1 + x2 + (1 | g)", data), reml=True)
    assert ours.family_params["rho"] == pytest.approx(theirs.icc, abs=1e-5)
    pd.testing.assert_frame_equal(ours.table(), theirs.table(), rtol=2e-3)
    assert "not identified" in caught(mb.Model, "y ~ (1 | g)", data, correlation="cs(t | g)")[1]


@each_kind
@pytest.mark.arviz
def test_a_correlation_is_selected_exported_and_saved(name, tmp_path):
    data, term = visits(name)[0], f"{name}(t | g)"
    model = mb.Model("y ~ x1 + x2 + (0 + x1 | g)", data, correlation=term)
    result = mb.select(model)
    assert (result.formula, result.model_options["correlation"]) == ("y ~ x1", term)
    assert mb.select(model, "mcem").model_options["correlation"] == term
    assert mb.average(model).error_probability[term] > 0.99
    independent = mb.Model(model.formula, data.assign(y=data.x1 + data.x3), correlation=term)
    assert mb.select(independent).model_options["correlation"] is None

    rho, limits = np.ravel(result.family_params["rho"]), result.confint().filter(like="rho", axis=0)
    assert ((limits.lower < rho) & (rho < limits.upper)).all()
    draws = result.to_arviz(draws=50, posterior_predictive=True, log_likelihood=True)
    np.testing.assert_allclose(draws.posterior.rho.mean(("chain", "draw")), rho, atol=0.03)
    total = draws.log_likelihood.y.sum("obs")
    assert result.loglik - 12 < total.mean() < total.max() < result.loglik

    result.save(tmp_path / "saved")
    back = mb.load(tmp_path / "saved")
    assert back.summary() == result.summary()
    assert back.refit().loglik == pytest.approx(result.loglik)
    assert not back.check().flagged.any()
