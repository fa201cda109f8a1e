"""What a family of counts becomes without its zeros."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.families.response import Given, Response

# Below this predictor every count is 1, to any precision.
_LOWEST = -300.0


class Truncated(Family):
    """The counts of `parent`, given that they are positive. The predictor is the parent's."""

    parent: ClassVar[Family]

    links = ("log",)
    is_discrete = is_count = is_truncated = True

    def after_first(self, point: Point, chance: Array, random: np.random.Generator) -> Array:
        """Return the mean count that follows a first event, which comes at the quantile `chance`.

        A count is of the events of a process in one unit of time. It is positive if the first
        comes within that time, so a draw needs no rejection, however rare that is.
        """
        raise NotImplementedError

    def read(self, given: Given) -> Response:
        response = given.counts(self.name)
        y = response.rows["y"]
        need = (
            "counts from 1 (for a hurdle model, which has a part for the zeros, add "
            f"zero_inflation='~ 1'; or use family={self.parent.name!r})"
        )
        given.require(self.name, y > 0, y, need)
        return response

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        positive = rows["y"] > 0
        offset = np.broadcast_to(offset, positive.shape)[positive]
        return self.parent.initial({"y": rows["y"][positive] - 0.5}, offset)

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        return self.parent.constrain(free, xp)

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        return self.parent.unconstrain(params, xp)

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        """Mark a hurdle model's zeros at both ends, since they have no say in the predictor."""
        return rows["y"] <= 1, rows["y"] == 0

    def observe(self, point: Point, rows: Rows) -> None:
        import numpyro

        numpyro.factor("y", self.log_probability(point, rows))

    def log_probability(self, point: Point, rows: Rows) -> Any:
        """Return the log-density in JAX, from the parent's NumPyro definition."""
        import jax.numpy as jnp

        counts = self.parent.distribution(point, rows)
        zero = jnp.minimum(counts.log_prob(0 * rows["y"]), -1e-300)
        return counts.log_prob(rows["y"]) - jnp.log(-jnp.expm1(zero))

    def constant(self, rows: Rows) -> Array | float:
        return self.parent.constant(rows)

    def _at_zero(self, point: Point, order: int = 1) -> tuple[Point, list[Any]]:
        """Return a safe point, and there the parent's `derivatives` for a count of 0."""
        point = [np.maximum(point[0], _LOWEST), *point[1:]]
        return point, self.parent.derivatives(point, {"y": np.zeros(1)}, order)

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        point, (zero, at_zero, *bends) = self._at_zero(point, order)
        value, slopes, *rest = self.parent.derivatives(point, rows, order)
        positive = -np.expm1(zero)
        odds = np.exp(zero) / positive
        pulls = [odds * slope for slope in at_zero]
        value = np.where(rows["y"] > 0, value - np.log(positive), -np.inf)
        terms = [value, [slope + pull for slope, pull in zip(slopes, pulls)]]
        if order > 1:
            terms.append(
                [
                    [h + odds * b + pull * s / positive for h, b, s in zip(row, bend, at_zero)]
                    for row, bend, pull in zip(rest[0], bends[0], pulls)
                ]
            )
        return terms

    def _positive(self, point: Point) -> tuple[Point, Array]:
        """Return a safe point, and there the parent's chance of a positive count."""
        point, (zero, _) = self._at_zero(point)
        return point, -np.expm1(zero)

    def mean(self, point: Point, rows: Rows) -> Array:
        point, positive = self._positive(point)
        return self.parent.mean(point, rows) / positive

    def variance(self, point: Point, rows: Rows) -> Array:
        point, positive = self._positive(point)
        mean = self.parent.mean(point, rows)
        variance = self.parent.variance(point, rows) - mean**2 * (1 - positive) / positive
        return np.maximum(variance / positive, 1e-16)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        point, positive = self._positive(point)
        return np.where(y < 1, 0.0, 1 - self.above(y, point) / positive).clip(0)

    def above(self, y: Array, point: Point) -> Array:
        """Return the parent's chance of more than `y`, accurately even if it is tiny."""
        raise NotImplementedError

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        point, positive = self._positive(point)
        mean = self.after_first(point, positive * random.random(positive.shape), random)
        return 1 + random.poisson(mean.clip(0, 1e17))
