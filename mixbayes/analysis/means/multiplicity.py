"""Adjustments of p-values and intervals for a family of comparisons among some means."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.analysis.tests.degrees_of_freedom import f_tail, t_critical, t_tail

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "sidak", "scheffe", "fdr", "none")


def adjust(
    method: str, statistic: Array, df: Array, cov: Array, n_means: int, level: float
) -> tuple[Array, Array]:
    """Return adjusted p-values, and how many standard errors the intervals reach each way.

    `cov` is the comparisons' covariance, which only Dunnett's method reads. Holm's and the false
    discovery rate have no intervals of their own, and take Bonferroni's.
    """
    n, tail, plain = len(statistic), 1 - level, t_tail(statistic, df)
    if method == "none" or n == 1:
        return plain, t_critical(tail, df)
    if method == "sidak":
        return -special.expm1(n * special.log1p(-plain)), t_critical(1 - level ** (1 / n), df)
    if method in ("holm", "bonferroni", "fdr"):
        return stepwise(method, plain), t_critical(tail / n, df)

    def family_tail(size: Array, df: Array) -> Array:
        if method == "scheffe":
            return f_tail(size**2 / (n_means - 1), n_means - 1, df)
        largest = _largest_pair(n_means) if method == "tukey" else normal_tail
        return (
            _studentise(largest, size, df).clip(t_tail(size, df), n * t_tail(size, df)).clip(0, 1)
        )

    from scipy.optimize.elementwise import find_root

    if method == "dunnett":
        normal_tail = _largest_against_control(cov)
    ends = t_critical(tail, df), n_means * t_critical(tail / n, df)
    critical = find_root(lambda size, df: family_tail(size, df) - tail, ends, args=(df,)).x
    return family_tail(np.abs(statistic), df), critical


def stepwise(method: str, plain: Array) -> Array:
    """Adjust p-values by Bonferroni's method, Holm's, or Benjamini and Hochberg's ("fdr")."""
    n, order = len(plain), np.argsort(plain)
    rank, adjusted = np.arange(1, n + 1), n * plain
    if method == "holm":
        adjusted[order] = np.maximum.accumulate((n + 1 - rank) * plain[order])
    elif method == "fdr":
        adjusted[order] = np.minimum.accumulate((n / rank * plain[order])[::-1])[::-1]
    return adjusted.clip(0, 1)


_SIZES = np.linspace(0, 26, 521)


def _tabulated(tails: Array) -> Callable[[Array], Array]:
    """Interpolate a tail probability that is known at `_SIZES`, and negligible beyond."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(_SIZES, np.log(tails))
    return lambda size: np.exp(spline(size.clip(0, _SIZES[-1]))) * (size < _SIZES[-1])


@functools.lru_cache(8)
def _largest_pair(n_means: int) -> Callable[[Array], Array]:
    """Return the tail of the largest standardised difference among independent normal means."""
    width = np.sqrt(2) * _SIZES[:, None]
    top = width / 2 + np.linspace(-9, 9, 181)
    # Given the largest mean, the chance that another lies more than `width` below it.
    far = -special.expm1(
        (n_means - 1) * special.log1p(-special.ndtr(top - width) / special.ndtr(top))
    )
    density = np.exp((n_means - 1) * special.log_ndtr(top) - top**2 / 2) / np.sqrt(2 * np.pi)
    return _tabulated(n_means * np.trapezoid(density * far, top))


def _largest_against_control(cov: Array) -> Callable[[Array], Array]:
    """Return the tail of the largest of correlated normals, by one common factor (Hsu, 1992).

    That is exact where the means are independent or equally correlated, whatever their variances.
    """
    sd = np.sqrt(cov.diagonal())
    correlation = cov / np.outer(sd, sd)
    for _ in range(200):
        values, vectors = np.linalg.eigh(correlation)
        loadings = (np.sqrt(values[-1]) * np.abs(vectors[:, -1])).clip(0, 0.999)
        np.fill_diagonal(correlation, loadings**2)
    common, size = np.linspace(-30, 30, 1201), _SIZES[:, None]
    inside = np.zeros((len(_SIZES), len(common)))
    for loading in loadings:
        ends = (np.array([loading * common, -loading * common])[:, None] - size) / np.sqrt(
            1 - loading**2
        )
        inside += special.log1p(-special.ndtr(ends).sum(axis=0).clip(0, 1))
    density = np.exp(-(common**2) / 2) / np.sqrt(2 * np.pi)
    return _tabulated(np.trapezoid(-special.expm1(inside) * density, common))


def _studentise(normal_tail: Callable[[Array], Array], size: Array, df: Array) -> Array:
    """Average a normal tail over an estimated standard deviation s, by a grid in log s."""
    size, df = size[..., None], np.minimum(df, 1e9)[..., None]
    grid = np.linspace(-30, 12, 281) / np.sqrt(2 * df)

    def density(log_s: Array) -> Array:
        return np.exp(df * (log_s - special.expm1(2 * log_s).clip(max=1e9) / 2))

    # A far tail comes from small s, so the grid follows it there.
    log_s = grid - np.log1p(size**2 / df) / 2
    return (density(log_s) * normal_tail(size * np.exp(log_s))).sum(-1) / density(grid).sum(-1)
