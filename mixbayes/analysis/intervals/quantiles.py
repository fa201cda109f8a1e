"""Quantiles of a new response, whose linear predictor is known only up to a normal error."""

from collections.abc import Callable

import numpy as np
from scipy import special

from mixbayes._arrays import Array, chunks
from mixbayes.models.families.base import INVERSE_LINKS, Family, Rows

Curve = Callable[[Array], Array]


def quantile(family: Family, point: list[Array], sd: Array, rows: Rows, p: float) -> Array:
    """Return the `p` quantile for each row; for a binomial, as a share of its trials."""
    known = np.flatnonzero(np.isfinite(sum([*point, *rows.values()], sd)))
    # The grid must be finer than the noise of a row, which a large count has little of.
    high, higher = ([point[0] + 2 * sd + step, *point[1:]] for step in (0, 1e-3))
    slope = (family.mean(higher, rows) - family.mean(high, rows)) / 1e-3
    sharpness = (sd * slope / np.sqrt(family.variance(high, rows).clip(1e-300)))[known]
    grid = np.linspace(-5, 5, int(np.clip(12 * sharpness.max(initial=0), 31, 1001)))
    weights, limits = special.softmax(-(grid**2) / 2), np.full(len(sd), np.nan)
    for part in (known[each] for each in chunks(len(known), len(grid), 2**18)):
        spread = [point[0][part] + grid[:, None] * sd[part], *(each[part] for each in point[1:])]
        own = {name: values[part] for name, values in rows.items()}
        search = _least_count if family.is_discrete else _least_value
        limits[part] = search(
            lambda y, spread=spread, own=own: weights @ family.cdf(y, spread, own) >= p,  # type: ignore[misc]
            point[0][part],
            INVERSE_LINKS[str(family.link)],
        )
    return limits / rows.get("trials", 1)


def _least_count(is_enough: Curve, eta: Array, link: Curve) -> Array:
    low, high = np.full(len(eta), -1.0), np.zeros(len(eta))
    while (short := ~is_enough(high) & (high < 2**50)).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
    while (high - low > 1).any():
        enough = is_enough(middle := np.ceil((low + high) / 2))
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def _least_value(is_enough: Curve, eta: Array, link: Curve) -> Array:
    """Bisect the logarithm of the distance from `eta`, so that the units do not matter."""
    side = np.where(is_enough(link(eta)), -1.0, 1.0)
    distance = np.zeros(len(eta))
    for step in 32 * 0.5 ** np.arange(28):
        with np.errstate(all="ignore"):
            is_past = is_enough(link(eta + side * np.exp(distance))) == (side > 0)
        distance += np.where(is_past, -step, step)
    return link(eta + side * np.exp(distance))
