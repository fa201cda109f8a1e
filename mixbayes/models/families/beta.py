"""Proportions that are not counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import (
    Family,
    Point,
    Rows,
    trigamma,
)
from mixbayes.models.families.response import Given, Response


class Beta(Family):
    """Variance mu (1 - mu) / (1 + precision), with the logit link."""

    name, links, parameters = "beta", ("logit",), ("precision",)
    has_spread = True

    def read(self, given: Given) -> Response:
        y = given.numbers()
        need = (
            "proportions strictly between 0 and 1 (for counts out of trials use family='binomial'; "
            "otherwise move exact 0s and 1s inwards, as by (y (n - 1) + 0.5) / n for n rows)"
        )
        given.require(self.name, (y > 0) & (y < 1), y, need)
        return Response({"y": given.varying(y)}, given.weights)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        mean = rows["y"].mean()
        precision = mean * (1 - mean) / rows["y"].var() - 1
        return [special.logit(mean) - np.mean(offset), np.log(max(precision, 0.1))]

    def _shapes(self, point: Point) -> tuple[Array, Array]:
        precision, eta = np.exp(point[1]), np.clip(point[0], -100, 100)
        return precision * special.expit(eta), precision * special.expit(-eta)

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        a, b = (jnp.exp(point[1] - jnp.logaddexp(0.0, eta)) for eta in (-point[0], point[0]))
        numpyro.sample("y", dist.Beta(a, b), obs=rows["y"])

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        (a, b), precision = self._shapes(point), np.exp(point[1])
        up, down = np.log(rows["y"]), np.log1p(-rows["y"])
        value = special.gammaln(precision) - special.gammaln(a) - special.gammaln(b)
        by_a, by_b = up - special.digamma(a), down - special.digamma(b)
        rate = a * b / precision
        slope = rate * (by_a - by_b)
        by_precision = a * by_a + b * by_b + precision * special.digamma(precision)
        terms = [value + (a - 1) * up + (b - 1) * down, [slope, by_precision]]
        if order > 1:
            in_a, in_b = trigamma(a), trigamma(b)
            second = (b - a) / precision * slope - rate**2 * (in_a + in_b)
            mixed = slope - rate * (a * in_a - b * in_b)
            twice = by_precision + precision**2 * trigamma(precision) - a**2 * in_a - b**2 * in_b
            terms.append([[second, mixed], [mixed, twice]])
        return terms

    def variance(self, point: Point, rows: Rows) -> Array:
        mean = special.expit(point[0])
        return mean * (1 - mean) / (1 + np.exp(point[1]))

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        return special.betainc(*self._shapes(point), y)

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return np.clip(random.beta(*self._shapes(point)), 1e-300, 1 - 1e-16)
