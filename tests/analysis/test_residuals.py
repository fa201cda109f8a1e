"""Residuals against SciPy's distributions, and what they must not depend on."""

import numpy as np
import pytest
from helpers import grouped
from scipy import stats

import mixbayes as mb
from mixbayes.analysis.residuals import residuals


def fitted(response, data, **options):
    return mb.fit(mb.Model(f"{response} ~ x1 + x2 + (1 + x1 | g)", data, **options), "laplace")


def test_gaussian_residuals_use_the_weights(data):
    result = fitted("y", data, weights="w")
    plain = data.y - result.predict()
    np.testing.assert_allclose(residuals(result._record), plain, atol=1e-10)
    for kind in ("pearson", "quantile"):
        scaled = plain * np.sqrt(data.w) / result.sigma
        np.testing.assert_allclose(residuals(result._record, kind), scaled, atol=1e-10)


def test_gamma_quantile_residuals(data):
    result = fitted("positive", data, family="gamma")
    shape = result.family_params["shape"]
    expected = stats.norm.ppf(stats.gamma.cdf(data.positive, shape, scale=result.predict() / shape))
    np.testing.assert_allclose(residuals(result._record, "quantile"), expected, atol=1e-8)


def test_a_count_is_drawn_evenly_within_its_step(data):
    result = fitted("count", data, family="poisson")
    counts = stats.poisson(result.predict())
    drawn = stats.norm.cdf(residuals(result._record, "quantile"))
    within = (drawn - counts.cdf(data["count"] - 1)) / counts.pmf(data["count"])
    assert 0 <= within.min() < within.max() <= 1
    assert stats.kstest(within, "uniform").pvalue > 0.01
    assert (residuals(result._record, "quantile", 1) != residuals(result._record, "quantile")).all()


def test_quantile_residuals_ignore_order_labels_and_units():
    data = grouped(ragged=True)
    other = data.sample(frac=1, random_state=0).assign(g=lambda d: -d.g, x2=lambda d: 5 + 9 * d.x2)
    first, second = (residuals(fitted("binary", d)._record, "quantile") for d in (data, other))
    np.testing.assert_allclose(first[other.index], second, atol=1e-4)


def test_an_unknown_kind_is_refused(data):
    with pytest.raises(mb.InputError, match="kind must be one of"):
        residuals(fitted("y", data)._record, "deviance")
