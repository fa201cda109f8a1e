"""Positive, skewed values."""

from collections.abc import Sequence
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


class Gamma(Family):
    """Variance mu^2 / shape, with the log link."""

    name, links, parameters = "gamma", ("log",), ("shape",)
    has_spread = True

    def read(self, given: Given) -> Response:
        y = given.numbers()
        given.require(self.name, y > 0, y, "positive numbers")
        return Response({"y": given.varying(y)}, given.weights)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        return [log_mean_rate(rows, offset), 0.0]

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        values = dist.Gamma(jnp.exp(point[1]), jnp.exp(point[1] - point[0]))
        numpyro.sample("y", values, obs=rows["y"])

    def constant(self, rows: Rows) -> Array:
        return -np.log(rows["y"])

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        shape, log_ratio = np.exp(point[1]), np.minimum(np.log(rows["y"]) - point[0], 300)
        ratio = np.exp(log_ratio)
        kernel, slope = shape * (point[1] + log_ratio - ratio), shape * (ratio - 1)
        by_shape = kernel + shape * (1 - special.digamma(shape))
        terms = [kernel - special.gammaln(shape), [slope, by_shape]]
        if order > 1:
            twice = by_shape + shape - shape**2 * trigamma(shape)
            terms.append([[-shape * ratio, slope], [slope, twice]])
        return terms

    def variance(self, point: Point, rows: Rows) -> Array:
        return np.exp(2 * point[0] - point[1])

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        return special.gammainc(np.exp(point[1]), y * np.exp(point[1] - point[0]))

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return np.maximum(random.gamma(np.exp(point[1]), np.exp(point[0] - point[1])), 1e-300)
