"""Times to an event, some of them censored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning, InputError
from mixbayes.models.families.base import (
    Family,
    Point,
    Rows,
)
from mixbayes.models.families.response import Given, Response

_N_PIECES, _MAX_PIECES = 8, 50


@dataclass(frozen=True)
class Survival(Family):
    """Proportional hazards, constant between `cuts`. A piece includes its right end."""

    cuts: tuple[float, ...] = ()

    name, links, parameters = "survival", ("log",), ("log_hazard",)
    has_intercept = False

    @property
    def n_free(self) -> int:
        return len(self.cuts) + 1

    def learn(self, given: Given) -> Family:
        rows = self.read(given).rows
        times = rows["y"][rows["event"] == 1]
        if given.cuts is None:
            # Cuts at event times leave no piece empty, however many times are tied.
            shares = np.arange(1, _N_PIECES) / _N_PIECES
            cuts = np.unique(np.quantile(times, shares, method="inverted_cdf"))
            return Survival(self.link, tuple(cuts[cuts < times.max()].tolist()))
        cuts = read_times("cuts", given.cuts)
        if len(cuts) >= _MAX_PIECES or (np.diff(cuts, prepend=0) <= 0).any():
            raise InputError(
                f"cuts must be under {_MAX_PIECES} positive times in rising order, without the "
                f"start at 0; got {given.cuts!r}."
            )
        events, edges = np.bincount(cuts.searchsorted(times), minlength=len(cuts) + 1), [0, *cuts]
        for k in np.flatnonzero(events == 0):
            end = f"up to {cuts[k]:g}" if k < len(cuts) else "onwards"
            raise InputError(
                f"There are no events in the piece from {edges[k]:g} {end}, so its hazard cannot "
                "be estimated. Remove one of its cuts."
            )
        return Survival(self.link, tuple(cuts.tolist()))

    def read(self, given: Given) -> Response:
        time = given.numbers()
        given.require(self.name, time > 0, time, "times that are positive")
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
        return Response(
            {"y": time, "event": event}, given.weights, None, tuple(notes * bool(success))
        )

    def _pieces(self, time: Any, xp: Any = np) -> list[tuple[Any, Any]]:
        """Return for each piece the time spent in it, and whether `time` ends in it."""
        return [
            (xp.clip(time - start, 0, end - start), (time > start) & (time <= end))
            for start, end in zip((0.0, *self.cuts), (*self.cuts, np.inf))
        ]

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        rates = (
            max(rows["event"] @ ends, 0.5) / max((spent * np.exp(offset)).sum(), 1e-100)
            for spent, ends in self._pieces(rows["y"])
        )
        return [0.0, *np.log(list(rates))]

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        return {"log_hazard": xp.stack(list(free), -1)}

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        return list(params["log_hazard"])

    def supports(self) -> dict[str, Any]:
        from numpyro.distributions import constraints

        return {"log_hazard": constraints.real_vector}

    def shift(self) -> Array:
        return np.ones(self.n_free)

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        return rows["event"] == 0, np.zeros(len(rows["y"]), bool)

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro

        pieces = list(zip(self._pieces(rows["y"], jnp), point[1:]))
        log_hazard = point[0] + sum(ends * level for (_, ends), level in pieces)
        cumulative = jnp.exp(point[0]) * sum(spent * jnp.exp(level) for (spent, _), level in pieces)
        numpyro.factor("y", rows["event"] * log_hazard - cumulative)

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        risk, event = np.exp(np.minimum(point[0], 300)), rows["event"]
        pieces = list(zip(self._pieces(rows["y"]), point[1:]))
        baseline = [spent * np.exp(level) for (spent, _), level in pieces]
        total, parts = risk * sum(baseline), [risk * each for each in baseline]
        value = event * (point[0] + sum(ends * level for (_, ends), level in pieces)) - total
        slopes = [event * ends - part for ((_, ends), _), part in zip(pieces, parts)]
        terms = [value, [event - total, *slopes]]
        if order > 1:
            top = [-total, *(-part for part in parts)]
            free = range(1, len(top))
            terms.append([top, *([top[j], *(top[j] if j == k else 0 for k in free)] for j in free)])
        return terms

    def _cumulative(self, time: Any, point: Point) -> Array:
        pieces = zip(self._pieces(time), point[1:])
        return sum((spent * np.exp(point[0] + level) for (spent, _), level in pieces), np.zeros(1))

    def observed(self, rows: Rows) -> Array:
        """Return the events, so that residuals are martingale residuals."""
        return rows["event"]

    def mean(self, point: Point, rows: Rows) -> Array:
        """Return the number of events expected in each row's time."""
        return self._cumulative(rows["y"], point)

    def variance(self, point: Point, rows: Rows) -> Array:
        return self.mean(point, rows)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        return -np.expm1(-self._cumulative(y, point))

    def bracket(self, point: Point, rows: Rows) -> tuple[Array, Array]:
        lower = self.cdf(rows["y"], point, rows)
        return lower, np.where(rows["event"] == 1, lower, 1.0)

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        left, time = random.exponential(size=point[0].shape), np.zeros(point[0].shape)
        for width, level in zip(np.diff([0.0, *self.cuts, np.inf]), point[1:]):
            hazard = np.exp(point[0] + level)
            spent = np.clip(left / hazard, 0, width)
            left, time = left - spent * hazard, time + spent
        return time

    def redraw(self, point: Point, rows: Rows, random: np.random.Generator) -> Rows:
        """Keep the censoring times that were seen; draw the others by reverse Kaplan-Meier."""
        order = np.lexsort((-rows["event"], rows["y"]))
        ends, censored = rows["y"][order], rows["event"][order] == 0
        followed = np.cumprod(1 - censored / np.arange(len(order), 0, -1))
        beyond = np.searchsorted(-followed, -followed * random.random(len(order)), "right")
        limit = np.empty(len(order))
        limit[order] = np.where(censored, ends, ends[np.minimum(beyond, len(order) - 1)])
        time = self.sample(point, rows, random)
        return {"y": np.minimum(time, limit), "event": (time <= limit).astype(float)}

    def columns(self, name: str, rows: Rows) -> dict[str, Any]:
        return {"time": rows["y"], "event": rows["event"].astype(int)}

    def predict(self, point: Point, rows: Rows, times: Array | None) -> Array | dict[Any, Array]:
        if times is None:
            return np.exp(point[0])
        return {time: np.exp(-self._cumulative(time, point)) for time in times.tolist()}


def read_times(option: str, values: Any) -> Array:
    """Check one or more times that the user gave."""
    try:
        times = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        times = np.full(1, np.nan)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"{option} must be a list of finite times from 0 up; got {values!r}.")
    return times
