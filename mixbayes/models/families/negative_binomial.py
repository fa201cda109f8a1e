"""Overdispersed counts."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import (
    Family,
    Point,
    Rows,
    log_mean_rate,
    trigamma,
)
from mixbayes.models.families.response import Given, Response

# Without overdispersion the shape would grow until rounding swamps the density.
_MAX_SHAPE = 1e5


class NegativeBinomial(Family):
    """Variance mu + mu^2 / shape, with the log link."""

    name, links, parameters = "negative_binomial", ("log",), ("shape",)
    bounds = MappingProxyType({"shape": (0.0, _MAX_SHAPE)})
    has_spread = is_discrete = is_count = True
    limit = "poisson"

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
        room, (value, slope, p, q, softplus) = 1 - shape / _MAX_SHAPE, _kernel(point[0], y, shape)
        rising = _log_rising(shape, y, order)
        by_shape = (rising[1] - softplus) * shape - slope
        terms = [value + rising[0], [slope, by_shape * room]]
        if order > 1:
            twice = rising[2] * shape**2 + shape * p**2 + y * q**2
            twice = (twice * room + by_shape * (2 * room - 1)) * room
            mixed = p * slope * room
            terms.append([[-(y + shape) * p * q, mixed], [mixed, twice]])
        return terms

    def leading(self, point: Point, rows: Rows) -> tuple[Array, Array, Array]:
        shape = self._shape(point)
        value, slope, p, q, _ = _kernel(point[0], rows["y"], shape)
        return value, slope, -(rows["y"] + shape) * p * q

    def third_derivatives(self, point: Point, rows: Rows) -> list[Array]:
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


def _kernel(eta: Array, y: Array, shape: Array) -> tuple[Array, ...]:
    """Return the part of the log-density that has `eta`, its slope, p, 1 - p and -log(1 - p)."""
    logit = np.minimum(eta - np.log(shape), 300)
    odds = np.exp(logit)
    q, softplus = 1 / (1 + odds), np.log1p(odds)
    p = odds * q
    return y * logit - (y + shape) * softplus, y * q - shape * p, p, q, softplus


def _log_rising(shape: Array, y: Array, order: int) -> Sequence[Array]:
    """Return log(gamma(shape + y) / gamma(shape)), and `order` derivatives in the shape."""
    if np.size(shape) == 1 and (top := int(np.max(y))) < np.size(y):
        # The rows share a few counts, so a table of running sums replaces the special functions.
        factors, terms = np.arange(top) + np.ravel(shape), np.zeros((3, top + 1))
        terms[:, 1:] = np.log(factors), 1 / factors, -1 / factors**2
        return list(terms[: order + 1].cumsum(axis=1).take(y.astype(int), axis=1))
    functions = (special.gammaln, special.digamma, trigamma)[: order + 1]
    return [function(y + shape) - function(shape) for function in functions]
