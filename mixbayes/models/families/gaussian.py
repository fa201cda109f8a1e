"""Normal errors."""

from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.families.response import Given, Response


class Gaussian(Family):
    """Variance sigma^2 / precision, where weights are the rows' precisions."""

    name, links, parameters = "gaussian", ("identity",), ("sigma",)
    has_spread = is_gaussian = True

    def read(self, given: Given) -> Response:
        rows = {"y": given.varying(given.numbers())}
        return Response(
            rows if given.weights is None else rows | {"precision": given.weights}, None
        )

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        sd = jnp.exp(point[1]) / jnp.sqrt(rows.get("precision", 1.0))
        numpyro.sample("y", dist.Normal(point[0], sd), obs=rows["y"])

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        variance, residual = self.variance(point, rows), rows["y"] - point[0]
        slope = residual / variance
        squares = slope * residual
        terms = [-0.5 * (squares + np.log(2 * np.pi * variance)), [slope, squares - 1]]
        if order > 1:
            terms.append([[-1 / variance, -2 * slope], [-2 * slope, -2 * squares]])
        return terms

    def variance(self, point: Point, rows: Rows) -> Array:
        return np.exp(2 * point[1]) / rows.get("precision", 1.0)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        return special.ndtr((y - point[0]) / np.sqrt(self.variance(point, rows)))

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return random.normal(point[0], np.sqrt(self.variance(point, rows)))
