"""Overdispersed counts."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families._base import (
    Family,
    Point,
    Rows,
    log_mean_rate,
    trigamma,
)
from mixbayes.models.families._response import Given, Response

# Without overdispersion the shape would grow until rounding swamps the density.
_MAX_SHAPE = 1e5


class NegativeBinomial(Family):
    """Variance mu + mu^2 / shape, with the log link."""

    name, links, parameters = "negative_binomial", ("log",), ("shape",)
    bounds = MappingProxyType({"shape": (0.0, _MAX_SHAPE)})
    has_spread = is_discrete = is_count = True

    def read(self, given: Given) -> Response:
        return given.counts(self.name)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        return [log_mean_rate(rows, offset), 0.0]

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        return {"shape": xp.exp(-xp.logaddexp(-free[0], -np.log(_MAX_SHAPE)))}

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        return [-xp.log(xp.maximum(1 / params["shape"] - 1 / _MAX_SHAPE, 1e-20))]

    def _shape(self, point: Point) -> Array:
        return self.constrain(point[1:])["shape"]

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        shape = self.constrain(point[1:], jnp)["shape"]
        counts = dist.NegativeBinomialLogits(shape, point[0] - jnp.log(shape))
        numpyro.sample("y", counts, obs=rows["y"])

    def constant(self, rows: Rows) -> Array:
        return -special.gammaln(rows["y"] + 1)

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        y, shape = rows["y"], self._shape(point)
        room, total = 1 - shape / _MAX_SHAPE, y + shape
        logit = np.minimum(point[0] - np.log(shape), 300)
        odds = np.exp(logit)
        q, softplus = 1 / (1 + odds), np.log1p(odds)
        p = odds * q
        value = special.gammaln(total) - special.gammaln(shape) + y * logit - total * softplus
        slope = y * q - shape * p
        by_shape = (special.digamma(total) - special.digamma(shape) - softplus) * shape - slope
        terms = [value, [slope, by_shape * room]]
        if order > 1:
            twice = (trigamma(total) - trigamma(shape)) * shape**2 + shape * p**2 + y * q**2
            twice = (twice * room + by_shape * (2 * room - 1)) * room
            mixed = p * slope * room
            terms.append([[-total * p * q, mixed], [mixed, twice]])
        return terms

    def bend(self, point: Point, rows: Rows) -> list[Array]:
        shape = self._shape(point)
        p = special.expit(point[0] - np.log(shape))
        third = (rows["y"] + shape) * p * (1 - p) * (2 * p - 1)
        return [third, (third + shape * p * (1 - p)) * (shape / _MAX_SHAPE - 1)]

    def variance(self, point: Point, rows: Rows) -> Array:
        mean = np.exp(point[0])
        return mean + mean**2 / self._shape(point)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        shape = self._shape(point)
        return special.betainc(shape, y + 1, special.expit(np.log(shape) - point[0]))

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        shape = self._shape(point)
        return random.poisson(np.minimum(random.gamma(shape, np.exp(point[0]) / shape), 1e17))
