"""The baseline hazard of one stratum, in pieces of time that include their right ends.

Either kind has a parameter for each piece, and reports the log of its mean hazard there.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.families.base import Rows

# A chance this small stands for none, and keeps its logarithm finite.
_NONE = 1e-100


class Terms(NamedTuple):
    """The baseline at each row's time, with derivatives in its parameters.

    The cumulative hazard's Hessian is diag(`bends`), plus the outer product of any `factors`.
    """

    log_hazard: Any
    cumulative: Any
    log_hazard_slopes: list[Any]
    cumulative_slopes: list[Any]
    log_hazard_bends: list[Any]
    bends: list[Any]
    factors: list[Any]


class PiecewiseConstant:
    """A hazard that is constant between `cuts`. Its parameters are the logs of those constants."""

    def __init__(self, cuts: Sequence[float]) -> None:
        self.edges = np.array([0.0, *cuts, np.inf])
        self.shift = np.ones(len(cuts) + 1)

    def place(self, time: Array, event: Array) -> Rows:
        """Put a time of 0 halfway to the next: an event with no time at risk has no bound."""
        return {"delay": np.where(time == 0, time[time > 0].min(initial=self.edges[1]) / 2, 0.0)}

    def log_hazards(self, free: Any, xp: Any = np) -> list[Any]:
        """Return the log of the mean hazard in each piece."""
        return list(free)

    def unconstrain(self, log_hazards: Any, xp: Any = np) -> list[Any]:
        """Undo `log_hazards`."""
        return list(log_hazards)

    def initial(self, rows: Rows, risk: Array) -> list[float]:
        """Return the parameters that suit rows of known relative `risk`."""
        terms = self.terms(0 * self.shift, rows)
        return [
            np.log(max(rows["event"] @ ends, 0.5) / max(spent @ risk, _NONE))
            for ends, spent in zip(terms.log_hazard_slopes, terms.cumulative_slopes)
        ]

    def terms(self, free: Any, rows: Rows, xp: Any = np) -> Terms:
        """Evaluate the baseline, with NumPy or JAX as `xp`."""
        time = rows["y"] + rows.get("delay", 0.0)
        parts, ends = self._parts(free, time, xp), _ends_in(time, self.edges)
        log_hazard = sum(each * level for each, level in zip(ends, free))
        return Terms(log_hazard, sum(parts), ends, parts, [0.0] * len(ends), parts, [])

    def _parts(self, free: Any, time: Any, xp: Any = np) -> list[Any]:
        return [
            xp.clip(time - start, 0, width) * xp.exp(level)
            for start, width, level in zip(self.edges, np.diff(self.edges), free)
        ]

    def cumulative(self, free: Any, time: Any) -> Array:
        """Return the cumulative hazard up to any time."""
        return sum(self._parts(free, time), np.zeros(1))

    def time_to(self, free: Any, cumulative: Array) -> Array:
        """Undo `cumulative`."""
        return _distance(cumulative, np.diff(self.edges), free)


class PiecewiseWeibull:
    """A hazard that takes its shape from the ranks of the times, as in a Cox model.

    The chance of an event by each of `times` is `shares`, for all rows together. On the clock
    log(-log(1 - share)), the log of the cumulative hazard is a line that bends at the `cuts` after
    the first. Its parameters are its value at the first cut and the logs of its slopes. After the
    last of `times` the hazard keeps the mean of its last piece.
    """

    def __init__(
        self, cuts: Sequence[float], times: Sequence[float], shares: Sequence[float]
    ) -> None:
        self._times, self._shares = np.array(times), np.array(shares)
        self._widths = np.diff([0.0, *cuts, times[-1]])
        self._knots = _clock(np.interp([*cuts, times[-1]], self._times, self._shares))
        self.shift = np.eye(len(cuts) + 1)[0]

    def place(self, time: Array, event: Array) -> Rows:
        """Return each row's clock, and the log of that clock's pace.

        As in Efron's approximation, tied events are halfway up the step that they make.
        """
        shares = np.append(0.0, self._shares)
        before, after = (shares[self._times.searchsorted(time, side)] for side in ("left", "right"))
        is_new = (event == 1) & (before == after)
        share = np.where(event == 1, (before + after) / 2, after)
        clock = _clock(np.where(is_new, self._share(time), share))
        # Within a piece, time is measured as if its events came at an even rate.
        rates = np.diff(np.exp(self._knots), prepend=0) / self._widths
        return {"clock": clock, "pace": np.log(rates)[self._knots[:-1].searchsorted(clock)] - clock}

    def log_hazards(self, free: Any, xp: Any = np) -> list[Any]:
        """Return the log of the mean hazard in each piece."""
        total, gains = free[0], [free[0]]
        for width, slope in zip(np.diff(self._knots), free[1:]):
            rise = width * xp.exp(slope)
            total = total + rise
            gains.append(total + xp.log(-xp.expm1(-rise)))
        return [gain - np.log(width) for gain, width in zip(gains, self._widths)]

    def unconstrain(self, log_hazards: Any, xp: Any = np) -> list[Any]:
        """Undo `log_hazards`."""
        total, *gains = (level + np.log(width) for level, width in zip(log_hazards, self._widths))
        free = [total]
        for width, gain in zip(np.diff(self._knots), gains):
            rise = xp.logaddexp(0.0, gain - total)
            total = total + rise
            free.append(xp.log(rise / width))
        return free

    def initial(self, rows: Rows, risk: Array) -> list[float]:
        """Return the parameters that suit rows of known relative `risk`."""
        expected = max(np.exp(rows["clock"] - self._knots[0]) @ risk, _NONE)
        return [np.log(max(rows["event"].sum(), 0.5) / expected), *0 * self.shift[1:]]

    def terms(self, free: Any, rows: Rows, xp: Any = np) -> Terms:
        """Evaluate the baseline, with NumPy or JAX as `xp`."""
        line, rises = self._line(free, rows["clock"], xp)
        ends, cumulative = _ends_in(rows["clock"], self._knots), xp.exp(xp.minimum(line, 300))
        log_hazard = line + rows["pace"] + sum(each * slope for each, slope in zip(ends, free[1:]))
        slopes, root = [cumulative * rise for rise in rises], xp.sqrt(cumulative)
        return Terms(
            log_hazard,
            cumulative,
            [1.0, *(rise + each for rise, each in zip(rises, ends))],
            [cumulative, *slopes],
            [0.0, *rises],
            [0.0, *slopes],
            [root, *(root * rise for rise in rises)],
        )

    def _line(self, free: Any, clock: Any, xp: Any = np) -> tuple[Any, list[Any]]:
        """Return the log of the cumulative hazard, and what each slope adds to it."""
        if len(self._knots) == 1:
            return free[0] + clock - self._knots[0], []
        rises = [
            xp.clip(clock - start, 0 if k else -np.inf, width) * xp.exp(slope)
            for k, (start, width, slope) in enumerate(
                zip(self._knots, np.diff(self._knots), free[1:])
            )
        ]
        return sum(rises, free[0]), rises

    def _share(self, time: Any) -> Array:
        return np.interp(time, np.append(0.0, self._times), np.append(0.0, self._shares))

    def cumulative(self, free: Any, time: Any) -> Array:
        """Return the cumulative hazard up to any time."""
        share = self._share(time)
        beyond = np.maximum(time - self._times[-1], 0) * np.exp(self.log_hazards(free)[-1])
        return (share > 0) * np.exp(self._line(free, _clock(share))[0]) + beyond

    def time_to(self, free: Any, cumulative: Array) -> Array:
        """Undo `cumulative`."""
        rise = np.log(np.maximum(cumulative, _NONE)) - free[0]
        early = np.minimum(rise, 0) / np.exp(free[1]) if len(free) > 1 else rise
        clock = self._knots[0] + early + _distance(rise, np.diff(self._knots), free[1:])
        share = -np.expm1(-np.exp(np.minimum(clock, self._knots[-1])))
        within = np.interp(share, np.append(0.0, self._shares), np.append(0.0, self._times))
        left = cumulative - self.cumulative(free, self._times[-1])
        beyond = self._times[-1] + left / np.exp(self.log_hazards(free)[-1])
        return np.where(left > 0, beyond, within)


Baseline = PiecewiseConstant | PiecewiseWeibull


def kaplan_meier(time: Array, event: Array, weights: Array) -> tuple[Array, Array]:
    """Return the times of events and of the end, and the chance of an event by each."""
    times, index = np.unique(time, return_inverse=True)
    events, at_risk = (
        np.bincount(index, weights * event),
        np.bincount(index, weights)[::-1].cumsum(),
    )
    shares = 1 - np.cumprod(1 - events / at_risk[::-1])
    kept = (events > 0) | (times == times[-1])
    # Like a plotting position, the last share stays under 1.
    return times[kept], shares[kept] * len(time) / (len(time) + 0.5)


def _clock(share: Array) -> Array:
    return np.log(-np.log1p(-np.maximum(share, _NONE)))


def _ends_in(x: Any, edges: Array) -> list[Any]:
    """Mark the piece that holds each value. The outer pieces have no outer limits."""
    inner = [-np.inf, *edges[1:-1], np.inf][: len(edges)]
    return [1.0 * ((x > start) & (x <= end)) for start, end in pairwise(inner)]


def _distance(total: Array, widths: Array, log_rates: Any) -> Array:
    """Return how far one must go through pieces with these rates to gather a total."""
    distance = 0.0 * total
    for width, level in zip(widths, log_rates):
        spent = np.clip(total / np.exp(level), 0, width)
        total, distance = total - spent * np.exp(level), distance + spent
    return distance
