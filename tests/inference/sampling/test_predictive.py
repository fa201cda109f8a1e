"""`Predictive` on a result's NumPyro model draws new responses."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy import stats

import mixbayes as mb


def predict(model):
    """Return draws with the population parameters at their estimates."""
    bayesian = mb.fit(model).numpyro_model()
    held = {k: np.broadcast_to(x, (200, *np.shape(x))) for k, x in bayesian.start.items()}
    return jax.device_get(Predictive(bayesian, held, parallel=True)(jax.random.key(0)))


def predictor(draws, data):
    fixed = draws["fixed"]
    return fixed[:, :1] + fixed[:, 1:] * data.x1.to_numpy() + draws["random_g"][:, data.g, 0]


def test_counts_are_drawn_around_their_means(data):
    draws = predict(mb.Model("count ~ x1 + (1 | g)", data, "poisson"))
    mean = np.exp(predictor(draws, data))
    residuals = (draws["y"] - mean) / np.sqrt(mean)
    np.testing.assert_allclose([residuals.mean(), residuals.var()], [0, 1], atol=0.03)


def test_serial_errors_are_drawn_in_series(data):
    data["t"] = data.groupby("g").cumcount()
    data["y"] = data.x1 + data.groupby("g").x3.cumsum()
    draws = predict(mb.Model("y ~ x1 + (1 | g)", data, correlation="ar1(t | g)"))
    errors = ((draws["y"] - predictor(draws, data)) / draws["sigma"][:, None]).reshape(-1, 8)
    rho = draws["rho"].mean()
    assert rho > 0.5
    expected = rho ** abs(np.arange(8) - np.arange(8)[:, None])
    np.testing.assert_allclose(np.cov(errors.T), expected, atol=0.06)


def test_survival_times_and_events_are_drawn(data):
    random = np.random.default_rng(0)
    times = random.exponential(np.exp(-data.x1 - random.normal(size=40)[data.g] / 2))
    data = data.assign(time=times.clip(max=2), event=1 * (times < 2))
    draws = predict(mb.Model("Surv(time, event) ~ x1 + (1 | g)", data, cuts=[1]))
    assert draws["event"].mean() == pytest.approx(data.event.mean(), abs=0.04)
    assert draws["y"].std(axis=0).mean() > 0.3
    assert stats.ks_2samp(draws["y"].ravel(), data.time).statistic < 0.07
