"""Checks of counts whose density has a curvature that follows the response."""

import numpy as np
import pandas as pd
from helpers import caught

import mixbayes as mb


def checked(family, intercept, spread, seed, series=0.0, outlier=0.0):
    """Check a fit to counts with a latent AR(1) series of this size, and one shifted group."""
    random, (g, t) = np.random.default_rng(seed), np.indices((60, 8)).reshape(2, -1)
    x, latent = random.normal(size=len(g)), random.normal(size=(60, 8))
    for j in range(1, 8):
        latent[:, j] = 0.7 * latent[:, j - 1] + 0.714 * latent[:, j]
    effects = random.normal(0, 0.6, 60) + outlier * (np.arange(60) == 3)
    mean = np.exp(intercept + 0.5 * x + effects[g] + series * latent.ravel())
    shape = mean / spread if family == "nbinom1" else spread
    y = random.poisson(random.gamma(shape, mean / shape))
    data = pd.DataFrame({"y": y, "x": x, "t": t, "g": g})
    data = data[data.y > 0] if "truncated" in family else data
    return caught(mb.fit, mb.Model("y ~ x + t + (1 | g)", data, family), "laplace")[0].check()


def statistics(check, n_fits, *args, **faults):
    return np.array([checked(*args, seed, **faults).statistic[check] for seed in range(n_fits)])


def test_a_small_shape_is_not_taken_for_serial_correlation():
    z = statistics("serial_correlation", 12, "negative_binomial", 1.5, 0.67)
    assert abs(z.mean()) < 0.75
    assert statistics("serial_correlation", 4, "negative_binomial", 1.5, 4, series=0.8).mean() > 3


def test_sparse_counts_have_no_outlying_group_unless_one_is_planted():
    assert statistics("outlying_groups", 30, "nbinom1", -1.5, 3).max() < 4
    assert statistics("outlying_groups", 4, "nbinom1", -1.5, 3, outlier=5).min() > 3.5


def test_zeros_are_not_checked_where_there_can_be_none():
    assert "zero_inflation" not in checked("truncated_negative_binomial", 1, 2, 0).index
    assert "zero_inflation" in checked("negative_binomial", 1, 2, 0).index
