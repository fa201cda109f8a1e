"""Our own designs, beside the named ones: weak effects, no effects, and very many candidates."""

import numpy as np

from mixbayes import simulation
from mixbayes.simulation import Design

RAGGED = [1, 2, 2, 3, 4, 5, 7, 10, 16, 30] * 6


def _design(n_fixed, effects, n_slopes, random_cov, group_sizes, **more):
    fixed = {f"x{k}": effects.get(k, 0.0) for k in range(1, n_fixed + 1)}
    return Design(
        fixed={"Intercept": 0.5, **fixed},
        random=["Intercept", *list(fixed)[:n_slopes]],
        random_cov=random_cov,
        group_sizes=group_sizes,
        **more,
    )


def _autoregressive(size, rho):
    return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


# In each weak design, x1 is strong, and x5 and x8 have a mean |t| of about 3.5 in the true model.
OWN = {
    "weak": _design(10, {1: 1, 5: 0.18, 8: -0.18}, 3, np.diag([1, 0.5]), [8] * 60),
    "weak_ragged": _design(10, {1: 1, 5: 0.175, 8: -0.175}, 3, np.diag([1, 0.15]), RAGGED),
    "weak_group_level": _design(
        10, {1: 1, 5: 0.18, 8: 0.49}, 3, np.diag([1, 0.5]), [8] * 60,
        group_level=["x7", "x8", "x9", "x10"],
    ),
    "weak_correlated": _design(
        10, {1: 1, 5: 0.19, 8: -0.19}, 3, np.diag([1, 0.5]), [8] * 60,
        covariate_corr=_autoregressive(10, 0.7),
    ),
    "null": _design(8, {}, 4, [], [8] * 50),
    "null_logit": _design(8, {}, 4, [], [10] * 50, family="bernoulli"),
    "wide": _design(2000, dict.fromkeys([1, 2, 100, 1000, 2000], 1.0), 29, np.eye(3), [5] * 200),
}  # fmt: skip


def design(name):
    return OWN[name] if name in OWN else simulation.design(name)
