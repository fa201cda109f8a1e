import numpy as np
import pytest
from helpers import METHODS, caught

import mixbayes as mb


@pytest.mark.parametrize(
    ("bars", "named"),
    [
        (
            "(f | g) + (1 | g:f)",
            "(Intercept | g:f) is not identified apart from (Intercept + f | g)",
        ),
        ("(1 | g) + (0 + f | g)", "(Intercept | g) is not identified apart from (f | g)"),
        ("(1 | g) + (0 + f || g)", ""),
        ("(1 | g) + (1 | g:f)", ""),
        ("(x1 + x2 | g) + (1 | g:f)", ""),
    ],
)
def test_variances_that_only_their_sum_identifies_are_named(data, bars, named):
    _, said = caught(mb.Model, f"y ~ f + {bars}", data)
    assert named in said
    assert bool(said) == bool(named)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "student_t"])
def test_a_continuous_response_constant_within_groups_is_refused(data, family):
    with pytest.raises(mb.InputError, match="constant within every group of 'g'"):
        mb.Model("z ~ x1 + (x1 | g)", data.assign(z=2 + np.sin(data.g)), family)


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_binary_response_constant_within_groups_is_explained(data, method):
    model, said = caught(mb.Model, "z ~ x1 + (1 | g)", data[:96].assign(z=data.g % 2), "bernoulli")
    assert "constant within every group of 'g'" in said
    assert not mb.fit(model, method, **{"max_iter": 5} if method == "mcem" else {}).converged
