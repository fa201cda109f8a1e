"""The advice on a skewed response names only families that could have produced it."""

import numpy as np
import pytest
from helpers import caught

import mixbayes as mb

RANDOM = np.random.default_rng(0)
SCORE = RANDOM.binomial(4, 0.2, 600)


@pytest.mark.parametrize(
    ("y", "family", "named", "unnamed"),
    [
        (SCORE, None, "ordinal", "negative_binomial"),
        (SCORE + 1, None, "ordinal", "gamma"),
        (4 - SCORE, None, "ordinal", "negative_binomial"),
        (SCORE / 4, None, "ordinal", "binomial"),
        (5 - SCORE, "gamma", "ordinal", "log("),
        (1 * (SCORE > 1), "gaussian", "bernoulli", "ordinal"),
        (RANDOM.negative_binomial(1, 0.2, 600), None, "negative_binomial", "ordinal"),
        (RANDOM.negative_binomial(1, 0.6, 600), None, 'negative_binomial" if', "gamma"),
    ],
)
def test_advice_suits_the_values(y, family, named, unnamed):
    data = {"y": y, "x": np.cos(np.arange(600)), "g": np.arange(600) // 6}
    cures = caught(mb.fit, mb.Model("y ~ x + (1 | g)", data, family))[0].check()["cure"]
    assert named in cures["skewness"] and unnamed not in cures["skewness"]
    assert ("student_t" in cures["heavy_tails"]) == (len(set(y)) > 11)
