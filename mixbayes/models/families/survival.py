"""Times to an event, some of them censored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning, InputError
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.families.baseline_hazard import (
    Baseline,
    PiecewiseConstant,
    PiecewiseWeibull,
    Terms,
    kaplan_meier,
)
from mixbayes.models.families.response import Given, Response

_N_PIECES, _MAX_PIECES, _MAX_IN_STRATA = 8, 50, 100
# Strata share this many pieces, since each is one more predictor of every row.
_SHARED_PIECES, _MIN_PIECES = 12, 4
_EVENTS_A_PIECE = 5


class Knots(list[float]):
    """The cuts of a default baseline. Given back as ``cuts``, they make the same model."""

    def __repr__(self) -> str:
        return f"Knots({list(self)})"


@dataclass(frozen=True)
class Survival(Family):
    """Proportional hazards, with a baseline for each stratum.

    With `curves`, each baseline is the `PiecewiseWeibull` that they describe. Without, it is
    constant between `cuts`. A third column of the response, a categorical, gives the strata.
    """

    cuts: tuple[float, ...] = ()
    strata: tuple[str, ...] = ()
    curves: tuple[tuple[tuple[float, ...], ...], ...] = ()

    name, links, parameters = "survival", ("log",), ("log_hazard",)
    has_intercept = False

    @cached_property
    def _baselines(self) -> list[Baseline]:
        if self.curves:
            return [PiecewiseWeibull(*curve) for curve in self.curves]
        return [PiecewiseConstant(self.cuts)] * max(len(self.strata), 1)

    @property
    def n_free(self) -> int:
        return sum(len(baseline.shift) for baseline in self._baselines)

    @property
    def cuts_option(self) -> list[float] | None:
        """The ``cuts`` that give this model again."""
        if not self.curves:
            return list(self.cuts)
        return None if self.strata and not self.cuts else Knots(self.cuts)

    @property
    def cuts_by_stratum(self) -> dict[str, tuple[float, ...]]:
        """The cuts that a reader of ``log_hazard`` cannot know from the call."""
        if not self.curves:
            return dict.fromkeys(self.strata, self.cuts)
        return {name: curve[0] for name, curve in zip(self.strata or [""], self.curves)}

    def learn(self, given: Given) -> Family:
        rows = self._observed(given).rows
        strata = tuple(given.series(2).cat.categories) if given.values[2:] else ()
        cuts = None if given.cuts is None else read_times("cuts", given.cuts)
        if cuts is not None and (len(cuts) >= _MAX_PIECES or (np.diff(cuts, prepend=0) <= 0).any()):
            raise InputError(
                f"cuts must be under {_MAX_PIECES} positive times in rising order, without the "
                f"start at 0; got {given.cuts!r}."
            )
        n_pieces = np.clip(_SHARED_PIECES // max(len(strata), 1), _MIN_PIECES, _N_PIECES)
        n_pieces = n_pieces if cuts is None else len(cuts) + 1
        if len(strata) * n_pieces > _MAX_IN_STRATA:
            raise InputError(
                f"{len(strata)} strata with {n_pieces} pieces each are over the limit of "
                f"{_MAX_IN_STRATA} pieces. Merge some, or give them a random intercept instead."
            )
        weights, curves = np.ones(len(rows["y"])) if given.weights is None else given.weights, []
        for k, where in enumerate([f" of the stratum {name!r}" for name in strata] or [""]):
            own = _members(rows, k)
            time, event = rows["y"][own], rows["event"][own]
            if not event.any() or not time.any():
                raise InputError(
                    f"The rows{where} have {'only times of 0' if event.any() else 'no events'}, so "
                    "their hazard cannot be estimated. Drop them, or merge them with others."
                )
            times = time[event == 1]
            ends = _equal_cuts(times, weights[own][event == 1], n_pieces) if cuts is None else cuts
            _check_events(ends, times, where)
            curve = (ends, *kaplan_meier(time, event, weights[own]))
            curves.append(tuple(tuple(each.tolist()) for each in curve))
        family = Survival(self.link, () if strata and cuts is None else curves[0][0], strata)
        is_constant = cuts is not None and not isinstance(given.cuts, Knots)
        return family if is_constant else replace(family, curves=tuple(curves))

    def read(self, given: Given) -> Response:
        response = self._observed(given)
        return replace(response, rows=self._placed(response.rows))

    def _observed(self, given: Given) -> Response:
        time = given.numbers()
        given.require(self.name, time >= 0, time, "times that are positive or 0")
        event, success = given.two_levels(1) or (given.numbers(1, binary=True), None)
        if success in ("True", "False"):
            event, success = given.series(1).to_numpy(float), None
        elif success is None and event.max() == 2 and np.isin(event, (1, 2)).all():
            event, success = event - 1, "2"
        need = "an event code of two values: 1 for an event and 0 for none, or 2 and 1"
        given.require(self.name, np.isin(event, (0, 1)), event, need)
        if not event.any():
            raise InputError(f"The response {given.name!r} has no events: every time is censored.")
        notes = [DataWarning(f"In {given.name!r}, the code {success!r} is taken as the event.")]
        rows = {"y": time, "event": event}
        if given.values[2:]:
            rows["stratum"] = given.series(2).cat.codes.to_numpy(float)
        return Response(rows, given.weights, None, tuple(notes * bool(success)))

    def _placed(self, rows: Rows) -> Rows:
        """Add what the baselines need to know of each row."""
        added: Rows = {}
        for k, baseline in enumerate(self._baselines):
            own = _members(rows, k)
            for name, values in baseline.place(rows["y"][own], rows["event"][own]).items():
                added.setdefault(name, np.zeros(len(own)))[own] = values
        return rows | added

    def _split(self, free: Any) -> Iterator[tuple[Baseline, list[Any]]]:
        """Give each baseline its own parameters."""
        rest = iter(free)
        return ((baseline, [next(rest) for _ in baseline.shift]) for baseline in self._baselines)

    def _centred(self, point: Point) -> tuple[Any, Iterator[tuple[Baseline, list[Any]]]]:
        """Move the baselines' level into the predictor, where large covariates cancel it."""
        free = [x - point[1] if moves else x for x, moves in zip(point[1:], self.shift())]
        return point[0] + point[1], self._split(free)

    def _terms(self, point: Point, rows: Rows, xp: Any = np) -> tuple[Any, list[tuple[Any, Terms]]]:
        """Return the centred predictor, and for each stratum its rows and its baseline there."""
        eta, baselines = self._centred(point)
        return eta, [
            (1.0 * (rows["stratum"] == k) if self.strata else 1.0, baseline.terms(free, rows, xp))
            for k, (baseline, free) in enumerate(baselines)
        ]

    def _by_stratum(self, point: Point, rows: Rows, value: Callable[..., Array]) -> Array:
        """Give each row `value(baseline, parameters, risk)` of its stratum, or NaN without one."""
        eta, baselines = self._centred(point)
        values = [value(baseline, free, np.exp(eta)) for baseline, free in baselines]
        if not self.strata:
            return values[0]
        return np.select([rows["stratum"] == k for k in range(len(values))], values, np.nan)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        start, risk = [0.0], np.exp(offset + 0 * rows["y"])
        for k, baseline in enumerate(self._baselines):
            own = _members(rows, k)
            start += baseline.initial({name: x[own] for name, x in rows.items()}, risk[own])
        return start

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        levels = [x for baseline, own in self._split(free) for x in baseline.log_hazards(own, xp)]
        return {"log_hazard": xp.stack(levels, -1)}

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        pairs = self._split(params["log_hazard"])
        return [x for baseline, own in pairs for x in baseline.unconstrain(own, xp)]

    def supports(self) -> dict[str, Any]:
        from numpyro.distributions import constraints

        return {"log_hazard": constraints.real_vector}

    def shift(self) -> Array:
        return np.concatenate([baseline.shift for baseline in self._baselines])

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        return rows["event"] == 0, np.zeros(len(rows["y"]), bool)

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro

        numpyro.factor("y", _density(*self._terms(point, rows, jnp), rows["event"], jnp)[0])

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        (eta, strata), event = self._terms(point, rows), rows["event"]
        value, total, risk = _density(eta, strata, event)
        slopes, top, hessian = [event - total], [-total], list[list[Any]]()
        for own, terms in strata:
            first, events = len(top), own * event
            parts = [risk * (-own * slope) for slope in terms.cumulative_slopes]
            slopes += [events * slope + part for slope, part in zip(terms.log_hazard_slopes, parts)]
            top += parts
            for j, part in enumerate(parts if order > 1 else ()):
                row: list[Any] = [part, *[0.0] * self.n_free]
                if terms.factors:
                    scaled = -own * risk * terms.factors[j]
                    row[first : len(top)] = [scaled * factor for factor in terms.factors]
                row[first + j] += events * terms.log_hazard_bends[j] - own * risk * terms.bends[j]
                hessian.append(row)
        return [value, slopes, [top, *hessian]][: order + 1]

    def leading(self, point: Point, rows: Rows) -> tuple[Array, Array, Array]:
        value, total, _ = _density(*self._terms(point, rows), rows["event"])
        return value, rows["event"] - total, -total

    def third_derivatives(self, point: Point, rows: Rows) -> list[Array]:
        eta, strata = self._terms(point, rows)
        _, total, risk = _density(eta, strata, rows["event"])
        return [-total, *(-own * risk * x for own, each in strata for x in each.cumulative_slopes)]

    def observed(self, rows: Rows) -> Array:
        """Return the events, so that residuals are martingale residuals."""
        return rows["event"]

    def mean(self, point: Point, rows: Rows) -> Array:
        """Return the number of events expected in each row's time."""
        return _density(*self._terms(point, rows), rows["event"])[1]

    def variance(self, point: Point, rows: Rows) -> Array:
        return self.mean(point, rows)

    def _cumulative(self, time: Any, point: Point, rows: Rows) -> Array:
        return self._by_stratum(point, rows, lambda b, free, risk: risk * b.cumulative(free, time))

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        return -np.expm1(-self._cumulative(y, point, rows))

    def bracket(self, point: Point, rows: Rows) -> tuple[Array, Array]:
        lower = -np.expm1(-self.mean(point, rows))
        return lower, np.where(rows["event"] == 1, lower, 1.0)

    def time_to(self, expected: Array, point: Point, rows: Rows) -> Array:
        """Return the time by which each row expects so many events."""
        return self._by_stratum(point, rows, lambda b, free, risk: b.time_to(free, expected / risk))

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return self.time_to(random.exponential(size=point[0].shape), point, rows)

    def redraw(self, point: Point, rows: Rows, random: np.random.Generator) -> Rows:
        limit = np.empty(len(rows["y"]))
        for k in range(len(self._baselines)):
            own = _members(rows, k)
            limit[own] = _censoring_times(rows["y"][own], rows["event"][own], random)
        time = self.sample(point, rows, random)
        return self._placed(rows | {"y": np.minimum(time, limit), "event": 1.0 * (time <= limit)})

    def columns(self, name: str, rows: Rows) -> dict[str, Any]:
        return {"time": rows["y"], "event": rows["event"].astype(int)}

    def predict(self, point: Point, rows: Rows, times: Array | None) -> Array | dict[Any, Array]:
        if times is None:
            return np.exp(point[0])
        return {time: np.exp(-self._cumulative(time, point, rows)) for time in times.tolist()}


def _members(rows: Rows, k: int) -> Array:
    """Mark the rows of a stratum."""
    return rows.get("stratum", 0 * rows["y"]) == k


def _density(
    eta: Any, strata: list[tuple[Any, Terms]], event: Any, xp: Any = np
) -> tuple[Any, Any, Any]:
    """Return each row's log-density, cumulative hazard and relative risk."""
    risk = xp.exp(xp.minimum(eta, 300))
    total = risk * sum(own * terms.cumulative for own, terms in strata)
    return event * (eta + sum(own * terms.log_hazard for own, terms in strata)) - total, total, risk


def _equal_cuts(times: Array, weights: Array, n_pieces: int) -> Array:
    """Cut at the times of events, which leaves no piece empty, however many are tied."""
    n_pieces = min(n_pieces, len(times) // _EVENTS_A_PIECE)
    shares = np.arange(1, n_pieces) / max(n_pieces, 1)
    cuts = np.unique(np.quantile(times, shares, method="inverted_cdf", weights=weights))
    return cuts[(cuts > 0) & (cuts < times.max())]


def _check_events(cuts: Array, times: Array, where: str) -> None:
    events, edges = np.bincount(cuts.searchsorted(times), minlength=len(cuts) + 1), [0, *cuts]
    for k in np.flatnonzero(events == 0):
        end = f"up to {cuts[k]:g}" if k < len(cuts) else "onwards"
        raise InputError(
            f"There are no events in the piece from {edges[k]:g} {end}{where}, so its hazard "
            "cannot be estimated. Remove one of its cuts."
        )


def _censoring_times(time: Array, event: Array, random: np.random.Generator) -> Array:
    """Keep the censoring times that were seen; draw the others by reverse Kaplan-Meier."""
    order = np.lexsort((-event, time))
    ends, censored = time[order], event[order] == 0
    followed = np.cumprod(1 - censored / np.arange(len(order), 0, -1))
    beyond = np.searchsorted(-followed, -followed * random.random(len(order)), "right")
    limit = np.empty(len(order))
    limit[order] = np.where(censored, ends, ends[np.minimum(beyond, len(order) - 1)])
    return limit


def read_times(option: str, values: Any) -> Array:
    """Check one or more times that the user gave."""
    try:
        times = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        times = np.full(1, np.nan)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"{option} must be a list of finite times from 0 up; got {values!r}.")
    return times
