"""Ordered categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models import frames
from mixbayes.models.families.base import (
    INVERSE_LINKS,
    Family,
    Point,
    Rows,
)
from mixbayes.models.families.response import Given, Response
from mixbayes.models.labels import factorize, level_name

_MAX_LEVELS = 30
# A threshold this far out stands for infinity, and keeps the arithmetic finite.
_FAR = 1e4


@dataclass(frozen=True)
class Ordinal(Family):
    """P(y <= k) = F(threshold k - eta), for the logistic or the normal F.

    The unconstrained parameters are the first threshold and the logs of the steps to the others.
    """

    levels: tuple[str, ...] = ()

    name, links, parameters = "ordinal", ("logit", "probit"), ("thresholds",)
    is_discrete, has_intercept = True, False

    @property
    def n_free(self) -> int:
        return len(self.levels) - 1

    def learn(self, given: Given) -> Family:
        series = given.series()
        levels = [level_name(level) for level in factorize(series)[1]]
        if series.dtype == "category":
            declared = [level_name(level) for level in series.cat.categories]
            if empty := [level for level in declared if level not in levels]:
                raise InputError(
                    f"No row of {given.name!r} is in the category {listing(empty)}, so its "
                    "threshold cannot be estimated. Remove the empty category, or merge it."
                )
        elif len(levels) > 2 and not frames.is_numeric(series):
            raise InputError(
                f"The response {given.name!r} is text, which has no order. Give the order, as in "
                f"factor({given.name}, levels=c({listing(levels, 3)})), or use a Categorical."
            )
        if len(levels) > _MAX_LEVELS:
            raise InputError(
                f"The response {given.name!r} has {len(levels):,} categories; the limit is "
                f"{_MAX_LEVELS}. Merge some, or model it as a number."
            )
        return Ordinal(self.link, tuple(levels))

    def read(self, given: Given) -> Response:
        codes = factorize(given.series())[0].astype(float)
        return Response({"y": given.varying(codes)}, given.weights)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        counts = np.bincount(rows["y"].astype(int), minlength=len(self.levels)) + 0.5
        quantile = special.logit if self.link == "logit" else special.ndtri
        thresholds = quantile(counts.cumsum()[:-1] / counts.sum()) + np.mean(offset)
        return [0.0, *self.unconstrain({"thresholds": thresholds})]

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        steps = xp.broadcast_arrays(free[0], *(xp.exp(step) for step in free[1:]))
        return {"thresholds": xp.cumsum(xp.stack(steps, -1), -1)}

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        return [params["thresholds"][0], *xp.log(xp.diff(params["thresholds"], axis=0))]

    def supports(self) -> dict[str, Any]:
        from numpyro.distributions import constraints

        return {"thresholds": constraints.ordered_vector}

    def shift(self) -> Array:
        return -np.eye(self.n_free)[0]

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        return rows["y"] == 0, rows["y"] == self.n_free

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist
        from jax.scipy import special

        thresholds = self.constrain(point[1:], jnp)["thresholds"] - point[0][..., None]
        edges = jnp.pad(thresholds, ((0, 0), (1, 1)), constant_values=(-_FAR, _FAR))
        # Differences are taken in the tail where they lose no digits.
        side = jnp.where(edges[:, 1:] + edges[:, :-1] > 0, -1.0, 1.0)
        cdf = special.expit if self.link == "logit" else special.ndtr
        probs = side * (cdf(side * edges[:, 1:]) - cdf(side * edges[:, :-1])) + 1e-300
        numpyro.sample("y", dist.Categorical(probs), obs=rows["y"].astype(int))

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        y, steps = rows["y"], [np.exp(step) for step in point[2:]]
        # Each edge of the observed category, and its slope in each predictor.
        slopes = [[-1.0, 1.0, *(s * (k > j) for j, s in enumerate(steps))] for k in (y, y - 1)]
        upper, lower = (sum(each[2:], point[1]) - point[0] for each in slopes)
        upper, lower = np.where(y < self.n_free, upper, _FAR), np.where(y > 0, lower, -_FAR)
        value = self._log_between(lower, upper)
        (a, bend_a), (b, bend_b) = (self._density(edge, value) for edge in (upper, lower))
        gradient = [a * u - b * v for u, v in zip(*slopes)]
        if order == 1:
            return [value, gradient]
        hessian = [
            [bend_a * u * s - bend_b * v * t - g * h for s, t, h in zip(*slopes, gradient)]
            for u, v, g in zip(*slopes, gradient)
        ]
        for k in range(2, len(point)):
            hessian[k][k] = hessian[k][k] + gradient[k]
        return [value, gradient, hessian]

    def _log_between(self, lower: Array, upper: Array) -> Array:
        log_cdf = special.log_expit if self.link == "logit" else special.log_ndtr
        flip = lower + upper > 0
        high, low = log_cdf(np.where(flip, -lower, upper)), log_cdf(np.where(flip, -upper, lower))
        return high + np.log(-np.expm1(low - high))

    def _density(self, edge: Array, log_probability: Array) -> tuple[Array, Array]:
        """Return the density at an edge and its slope, over the category's probability."""
        if self.link == "logit":
            ratio = np.exp(2 * special.log_expit(edge) - edge - log_probability)
            return ratio, -ratio * np.tanh(edge / 2)
        ratio = np.exp(-0.5 * edge**2 - log_probability) / np.sqrt(2 * np.pi)
        return ratio, -ratio * edge

    def cumulative(self, point: Point) -> Array:
        """Return P(y <= k) for each threshold k, along a last axis."""
        thresholds = self.constrain(point[1:])["thresholds"]
        return INVERSE_LINKS[str(self.link)](thresholds - point[0][..., None])

    def _probabilities(self, point: Point) -> Array:
        return np.diff(self.cumulative(point), prepend=0, append=1)

    def mean(self, point: Point, rows: Rows) -> Array:
        """Return the expected position among the levels, from 0."""
        return (1 - self.cumulative(point)).sum(axis=-1)

    def variance(self, point: Point, rows: Rows) -> Array:
        distance = np.arange(len(self.levels)) - self.mean(point, rows)[..., None]
        return (self._probabilities(point) * distance**2).sum(axis=-1)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        below = np.arange(len(self.levels)) <= y[..., None]
        return (self._probabilities(point) * below).sum(axis=-1)

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return (random.random((*point[0].shape, 1)) > self.cumulative(point)).sum(axis=-1)

    def columns(self, name: str, rows: Rows) -> dict[str, Any]:
        return {name: pd.Categorical.from_codes(rows["y"].astype(int), pd.Index(self.levels), True)}

    def predict(self, point: Point, rows: Rows, times: Array | None) -> dict[Any, Array]:
        return dict(zip(self.levels, np.moveaxis(self._probabilities(point), -1, 0)))
