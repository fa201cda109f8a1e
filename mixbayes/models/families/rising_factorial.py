"""The ratio of gamma functions that mixing a Poisson or a binomial distribution leaves."""

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import trigamma

# From here Stirling's series is good to 1e-11, and a difference of log-gammas is no better.
_LARGE = 1e3


def log_rising(a: Array, y: Array, order: int) -> list[Array]:
    """Return log(gamma(a + y) / gamma(a)), and its first `order` derivatives in log a."""
    # Taking out the first factor, a itself, keeps the derivatives exact for a tiny a.
    some = y > 0
    low, high = a + 1, a + np.maximum(y, 1)
    functions = (special.gammaln, special.digamma, trigamma)[: order + 1]
    terms = [function(high) - function(low) for function in functions]
    if np.any(is_large := a > _LARGE):
        series = _stirling(low, np.maximum(y - 1, 0))
        terms = [np.where(is_large, far, near) for far, near in zip(series, terms)]
    found = [terms[0] + some * np.log(a), a * terms[1] + some]
    return [*found, a * (terms[1] + a * terms[2])] if order > 1 else found


def _stirling(a: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the same, with two derivatives in a, as series in which nothing cancels."""
    log_ratio, u, v = np.log1p(y / a), 1 / a, 1 / (a + y)
    gap = y * u * v
    return (
        (a - 0.5) * log_ratio + y * (np.log(a + y) - 1) - gap / 12,
        log_ratio + gap * (0.5 + (u + v) / 12),
        -gap * (1 + (u + v) / 2 + (u * u + u * v + v * v) / 6),
    )
