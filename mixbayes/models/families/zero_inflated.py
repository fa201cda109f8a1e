"""Extra zeros, on top of any family of counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import (
    Family,
    Point,
    Rows,
)
from mixbayes.models.families.response import Given, Response


@dataclass(frozen=True)
class Inflated(Family):
    """A mixture of zero and `base`. Its last predictor is the logit of zero."""

    base: Family

    is_discrete = is_count = True

    def __post_init__(self) -> None:
        for name in ("name", "parameters", "has_spread"):
            object.__setattr__(self, name, getattr(self.base, name))

    @property
    def n_predictors(self) -> int:
        return self.base.n_predictors + 1

    @property
    def plain(self) -> Family:
        return self.base

    def point(self, eta: Any, free: Any, xp: Any = np) -> list[Any]:
        """Give no row an extra zero. Their own linear model then sets the last predictor."""
        return self.base.point(eta, [*free, -np.inf], xp)

    def read(self, given: Given) -> Response:
        return self.base.read(given)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        return self.base.initial(rows, offset)

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        return self.base.constrain(free, xp)

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        return self.base.unconstrain(params, xp)

    def supports(self) -> dict[str, Any]:
        return self.base.supports()

    def extremes(self, rows: Rows) -> tuple[Array, Array] | None:
        return self.base.extremes(rows)

    def share(self, point: Point) -> Array:
        """Return each row's probability of an extra zero."""
        return special.expit(point[-1])

    def observe(self, point: Point, rows: Rows) -> None:
        import numpyro
        import numpyro.distributions as dist

        counts = self.base.distribution(point[:-1], rows)
        mixture = dist.ZeroInflatedDistribution(counts, gate_logits=point[-1])
        numpyro.sample("y", mixture, obs=rows["y"])

    def constant(self, rows: Rows) -> Array | float:
        return self.base.constant(rows)

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        value, slopes, *rest = self.base.derivatives(point[:-1], rows, order)
        logit, share = point[-1], self.share(point)
        mixed = np.where(rows["y"] == 0, np.logaddexp(logit, value), value)
        counted = np.exp(value - mixed)  # The chance that the row is no extra zero, given y.
        terms = [
            mixed + special.log_expit(-logit),
            [*(counted * slope for slope in slopes), 1 - counted - share],
        ]
        if order > 1:
            doubt = counted * (1 - counted)
            last = [-doubt * slope for slope in slopes]
            hessian = [
                [*(counted * h - edge * slope for h, slope in zip(row, slopes)), edge]
                for row, edge in zip(rest[0], last)
            ]
            terms.append([*hessian, [*last, doubt - share * (1 - share)]])
        return terms

    def mean(self, point: Point, rows: Rows) -> Array:
        return (1 - self.share(point)) * self.base.mean(point[:-1], rows)

    def variance(self, point: Point, rows: Rows) -> Array:
        share, mean = self.share(point), self.base.mean(point[:-1], rows)
        return (1 - share) * (self.base.variance(point[:-1], rows) + share * mean**2)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        share = self.share(point)
        return share + (1 - share) * self.base.cdf(y, point[:-1], rows)

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        counts = self.base.sample(point[:-1], rows, random)
        return counts * (random.random(counts.shape) >= self.share(point))
