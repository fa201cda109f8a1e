"""Positive values whose logarithm is Gaussian."""

from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.families.gaussian import Gaussian
from mixbayes.models.families.response import Given, Response

_NORMAL = Gaussian("identity")


class Lognormal(Family):
    """The predictor is the mean of log y, which is the log of the median of y."""

    name, links, parameters = "lognormal", ("log",), ("sigma",)
    has_spread = True

    @property
    def underlying(self) -> Family:
        return _NORMAL

    def transform(self, y: Any, xp: Any = np) -> Any:
        return xp.log(y)

    def untransform(self, values: Array) -> Array:
        return np.exp(values)

    def read(self, given: Given) -> Response:
        y = given.numbers()
        given.require(self.name, y > 0, y, "positive numbers")
        return _NORMAL.read(given)

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        sd = jnp.exp(point[1]) / jnp.sqrt(rows.get("precision", 1.0))
        numpyro.sample("y", dist.LogNormal(point[0], sd), obs=rows["y"])

    def constant(self, rows: Rows) -> Array:
        return -np.log(rows["y"])

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        return _NORMAL.derivatives(point, rows | {"y": np.log(rows["y"])}, order)

    def mean(self, point: Point, rows: Rows) -> Array:
        return np.exp(point[0] + _NORMAL.variance(point, rows) / 2)

    def variance(self, point: Point, rows: Rows) -> Array:
        return np.expm1(_NORMAL.variance(point, rows)) * self.mean(point, rows) ** 2

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        with np.errstate(divide="ignore"):
            return _NORMAL.cdf(np.log(y), point, rows)

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return np.exp(_NORMAL.sample(point, rows, random))
