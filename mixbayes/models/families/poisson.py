"""Counts whose variance is their mean."""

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
)
from mixbayes.models.families.response import Given, Response


class Poisson(Family):
    """With the log link."""

    name, links = "poisson", ("log",)
    is_discrete = is_count = True

    def read(self, given: Given) -> Response:
        return given.counts(self.name)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        return [log_mean_rate(rows, offset)]

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        numpyro.sample("y", dist.Poisson(jnp.exp(point[0])), obs=rows["y"])

    def constant(self, rows: Rows) -> Array:
        return -special.gammaln(rows["y"] + 1)

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        mean = np.exp(np.minimum(point[0], 300))
        terms = [rows["y"] * point[0] - mean, [rows["y"] - mean]]
        return [*terms, [[-mean]]] if order > 1 else terms

    def third_derivatives(self, point: Point, rows: Rows) -> list[Array]:
        return [-np.exp(np.minimum(point[0], 300))]

    def variance(self, point: Point, rows: Rows) -> Array:
        return np.exp(point[0])

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        return special.gammaincc(y + 1, np.exp(point[0]))

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return random.poisson(np.exp(np.minimum(point[0], 40)))
