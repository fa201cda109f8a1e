"""Our own designs, beside the named ones: weak effects, no effects, and very many candidates."""

import numpy as np
import pandas as pd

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
    "wide_random": _design(1000, {1: 1, 2: 1, 500: 1}, 1000, np.eye(3), [20] * 100),
}  # fmt: skip


def design(name):
    return OWN[name] if name in OWN else simulation.design(name)


def timing_design(n_groups, size, n_random, n_fixed=10, **more):
    """Three of the fixed candidates and three of the random ones are real."""
    sizes = [size] * n_groups if np.isscalar(size) else size
    cov = [[1, 0.4, 0], [0.4, 1, 0.2], [0, 0.2, 0.5]]
    return _design(n_fixed - 1, {1: 1, 2: 1}, n_random - 1, cov, sizes, **more)


def crossed(seed):
    """40 subjects by 32 items. x1 varies by subject and x2 by item; both have fixed effects."""
    random = np.random.default_rng(seed)
    subject, item = np.indices((40, 32)).reshape(2, -1)
    x = random.normal(size=(3, 1280))
    a, b = (
        random.normal(0, [[0.7], [0.4]], (2, 40))[:, subject],
        random.normal(0, [[0.5], [0.4]], (2, 32))[:, item],
    )
    y = a[0] + b[0] + (0.5 + a[1]) * x[0] + (0.5 + b[1]) * x[1] + random.normal(size=1280)
    data = pd.DataFrame(
        {"y": y, "subject": subject, "item": item, "x1": x[0], "x2": x[1], "x3": x[2]}
    )
    return "y ~ x1 + x2 + x3 + (x1 + x2 + x3 | subject) + (x1 + x2 + x3 | item)", data


def treatments(seed):
    """One treatment between groups and one within, of 3 to 8 levels. Return also which are real.

    There are 3 to 10 groups for each level between, and each group has every level within once or
    twice. Half the treatments have no effect, and the others have p-values near 0.001.
    """
    random = np.random.default_rng(seed)
    n_between, n_within = random.integers(3, 9, 2)
    per_level, repeats = random.integers(3, 11), random.integers(1, 3)
    n_groups, size = n_between * per_level, n_within * repeats
    g, row = np.indices((n_groups, size)).reshape(2, -1)
    x, noise = random.normal(size=(2, len(g)))
    y = 0.5 * x + random.normal(0, 0.8, n_groups)[g] + noise
    real = dict(zip(("between", "within"), random.random(2) < 0.5))
    levels = {"between": g % n_between, "within": row % n_within}
    variances = {"between": (0.64 + 1 / size) / per_level, "within": 1 / (n_groups * repeats)}
    for name, level in levels.items():
        effects = random.normal(size=level.max() + 1)
        effects = (effects - effects.mean()) / (effects.std() * len(effects) ** 0.5)
        y += real[name] * np.sqrt(random.uniform(10, 30) * variances[name]) * effects[level]
    data = pd.DataFrame(
        {name: np.char.add("level", level.astype(str)) for name, level in levels.items()}
    )
    return data.assign(y=y, x=x, g=g), real
