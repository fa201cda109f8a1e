"""Overdispersed counts whose variance is in proportion to their mean."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import Family, Point, Rows, log_mean_rate
from mixbayes.models.families.response import Given, Response
from mixbayes.models.families.rising_factorial import log_rising

# Without overdispersion phi would fall for ever.
_MIN_PHI = 1e-6


class NegativeBinomial1(Family):
    """Variance mu (1 + phi), with the log link: a negative binomial of shape mu / phi."""

    name, links, parameters = "nbinom1", ("log",), ("phi",)
    bounds = MappingProxyType({"phi": (_MIN_PHI, np.inf)})
    has_spread = is_discrete = is_count = True
    limit = "poisson"

    def read(self, given: Given) -> Response:
        return given.counts(self.name)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        # The terms will explain some of the variance, so start halfway to all of it.
        excess = rows["y"].var() / rows["y"].mean() - 1
        return [log_mean_rate(rows, offset), np.log(max(excess, 1.0)) / 2]

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        return {"phi": _MIN_PHI + xp.exp(xp.minimum(free[0], 100))}

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        return [xp.log(xp.maximum(params["phi"] - _MIN_PHI, 1e-20))]

    def _shape_and_phi(self, point: Point, xp: Any = np) -> tuple[Array, Array]:
        phi = self.constrain(point[1:], xp)["phi"]
        return xp.exp(xp.clip(point[0], -300, 100)) / phi, phi

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        shape, phi = self._shape_and_phi(point, jnp)
        numpyro.sample("y", dist.NegativeBinomialLogits(shape, jnp.log(phi)), obs=rows["y"])

    def constant(self, rows: Rows) -> Array:
        return -special.gammaln(rows["y"] + 1)

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        y, (shape, phi) = rows["y"], self._shape_and_phi(point)
        rising, softplus = log_rising(shape, y, order), np.log1p(phi)
        p, room = phi / (1 + phi), 1 - _MIN_PHI / phi
        slope = rising[1] - shape * softplus
        by_phi = y / (1 + phi) - shape * p - slope
        terms = [rising[0] + y * np.log(p) - shape * softplus, [slope, by_phi * room]]
        if order > 1:
            second = rising[2] - shape * softplus
            mixed = -second - shape * p
            twice = shape * p**2 - y * p / (1 + phi) - mixed
            twice = (twice * room + by_phi * (1 - room)) * room
            terms.append([[second, mixed * room], [mixed * room, twice]])
        return terms

    def variance(self, point: Point, rows: Rows) -> Array:
        return np.exp(point[0]) * (1 + self.constrain(point[1:])["phi"])

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        shape, phi = self._shape_and_phi(point)
        return special.betainc(shape, y + 1, 1 / (1 + phi))

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return random.poisson(np.minimum(random.gamma(*self._shape_and_phi(point)), 1e17))
