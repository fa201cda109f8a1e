"""The check for serial correlation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.checks.finding import Cure, Finding, significant
from mixbayes.analysis.checks.score_covariance import Links
from mixbayes.analysis.checks.variables import Covariate
from mixbayes.analysis.checks.working_residuals import Working
from mixbayes.models.errors import CorrelatedErrors
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.linked import LatentTerm
from mixbayes.models.time_order import TimeOrder

_LEAST_PAIRS, _MAX_LAG = 10, 10
# A column whose values recur from group to group is this much likelier to be the time.
_SCHEDULED = 10.0
# Correlations over visits are left free up to this many visits, given two groups for each.
_MAX_VISITS = 8


class _Series(NamedTuple):
    """One way to put each group's rows in order."""

    factor: RandomTerm
    time: Covariate
    serial: TimeOrder
    prior: float


def serial_correlation(working: Working) -> Finding | None:
    """Test the correlation of neighbours, for each column that could be the time in a group."""
    is_gaussian, squares = working.family.underlying.is_gaussian, working.errors**2
    fitted = working.spread if is_gaussian else np.zeros((working.n_obs, 0))
    found, z, rho = [], [], []
    if any(isinstance(working.design.factors[k], LatentTerm) for k in working.active):
        # Predicting a latent term leaves neighbouring residuals negatively correlated.
        return None
    for k in working.design.groupings:
        if not (candidates := list(_series(working, k))):
            continue
        links, units = zip(*(_links(working, each.serial) for each in candidates))
        scores = working.covariance(k).pairs(links, fitted)
        for j in np.flatnonzero(scores.variance):
            # Unequal or excess spread widens the statistic without any correlation.
            rows, before, entries = links[j]
            seen, usual = (entries**2 @ (x[rows] * x[before]) for x in (squares, working.free))
            found.append(candidates[j])
            z.append(scores.z[j] / np.sqrt(max(seen / usual, 1.0)))
            rho.append(scores.estimate[j] * units[j] / max(squares.sum() / working.free.sum(), 1))
    if not found:
        return None
    # Other factors, or a family's own shape, can leave neighbours a little negatively correlated.
    exact = is_gaussian and len(working.active) < 2
    sides = [2 if exact and each.prior > 1 and each.serial.is_signed else 1 for each in found]
    (best, *_), p_value = significant(np.array(z), sides, np.array([each.prior for each in found]))
    (factor, time, serial, _), size = found[best], float(np.clip(rho[best], -0.9, 0.9))
    return Finding(
        time.name,
        z[best],
        p_value,
        abs(size),
        f"Within {factor.name}, errors that are neighbours in {time.name} are correlated",
        _cures(working, factor, time),
        f'try more terms in {time.name}, fixed or random, and test with se="robust"',
        max((1 + size) / (1 - size), 1.0),
        series=(working.design.factors.index(factor), serial),
    )


def _cures(working: Working, factor: RandomTerm, time: Covariate) -> tuple[Cure, ...]:
    """Offer AR(1) errors and, over a few visits, freer ones; for counts, a latent series."""
    series, n_visits = f"({time.source} | {':'.join(factor.product)})", len(np.unique(time.values))
    if not CorrelatedErrors.suits(working.family):
        # With a binary or a continuous response, the data hardly tell such a series from the noise.
        is_count = working.family.is_count or np.median(working.rows.get("trials", 1)) > 1
        return (Cure.of(formula=f"ar1{series}"),) * bool(is_count)
    is_short, cures = 2 < n_visits <= _MAX_VISITS, [Cure.of(correlation=f"ar1{series}")]
    # An effect of each row is a nugget: noise of measurement on top of the series.
    nugget = f"(1 | {':'.join([*factor.product, time.source])})"
    if working.design.correlated(working.record.structure.errors):
        cures = [Cure.of(formula=nugget), *[Cure.of(correlation=f"toep{series}")] * is_short]
    elif n_visits > 2 * factor.sizes.max():
        # At irregular times, the closest pairs rule out a series that has no nugget.
        cures.append(Cure.of(correlation=f"ar1{series}", formula=nugget))
    if is_short and n_visits * (n_visits - 1) <= factor.n_groups:
        cures.append(Cure.of(correlation=f"us{series}", dispersion=f"factor({time.source})"))
    return tuple(cures)


def _series(working: Working, k: int) -> Iterator[_Series]:
    """Order factor `k`'s groups by each column that never repeats within one."""
    factors, n_obs = working.design.factors, working.n_obs
    factor = factors[k]
    if n_obs - factor.n_groups < _LEAST_PAIRS:
        return
    for inner in (factors[j] for j in working.active):
        # The series then belong to the finer groups, whose effects would mimic a correlation.
        if factor.n_groups < inner.n_groups <= n_obs / 2 and inner.is_within(factor):
            return
    for time in working.times:
        n_times = len(np.unique(time.values))
        if n_times >= factor.sizes.max():
            serial = TimeOrder(factor.group_index, time.values)
            if serial.gap.min() > 0:
                yield _Series(factor, time, serial, _SCHEDULED if 2 * n_times <= n_obs else 1.0)


def _links(working: Working, serial: TimeOrder) -> tuple[Links, float]:
    """Link each row to the one before. Return also the weight of a link at the usual gap."""
    rows = np.flatnonzero(serial.previous >= 0)
    before, gap = serial.previous[rows], serial.gap[rows]
    entries: Array = 0.5 ** (gap / np.median(gap) - 1)
    if working.family.underlying.is_gaussian:
        return Links(rows, before, entries), 1.0
    # The correlation is then in the predictor. The largest counts must not dominate.
    # The root of its weight turns an error back into a score, whose mean is 0 as long as nothing
    # else that multiplies it follows the response.
    family, weights = working.family, working.weights
    limit = np.median(weights)
    if family.is_discrete:
        expected = working.expected(lambda point: family.expected_weights(point, working.rows))
        limit = np.median(expected) + expected
    scale = np.sqrt(weights / limit)
    both = scale[rows] * scale[before]
    return Links(rows, before, entries * both), float(both.mean())


def autocorrelations(working: Working, k: int, serial: TimeOrder) -> Array:
    """Return by lag the residuals' correlation, the one that fitting induces, and the pairs."""
    squares, covariance, lags = working.errors**2, working.covariance(k), []
    rows = before = np.arange(working.n_obs)
    for _ in range(_MAX_LAG):
        before = serial.previous[before]
        rows, before = rows[before >= 0], before[before >= 0]
        if len(rows) < _LEAST_PAIRS:
            break
        seen, usual = (np.sqrt(x[rows].sum() * x[before].sum()) for x in (squares, working.free))
        products = working.errors[rows] @ working.errors[before]
        lags.append([products / seen, covariance.between(rows, before).sum() / usual, len(rows)])
    return np.array(lags).T
