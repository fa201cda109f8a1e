"""Successes out of trials whose probability varies from row to row."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.families.binomial import LINKS, Binomial
from mixbayes.models.families.response import Given, Response
from mixbayes.models.families.rising_factorial import log_rising

# Without overdispersion the precision would grow for ever.
_MAX_PRECISION = 1e8
# A tail of more counts than this is integrated, not summed.
_MAX_TERMS = 100


class BetaBinomial(Binomial):
    """The binomial's variance, times 1 + (trials - 1) / (1 + precision)."""

    name, parameters = "beta_binomial", ("precision",)
    bounds = MappingProxyType({"precision": (0.0, _MAX_PRECISION)})
    has_spread, limit = True, "binomial"

    def read(self, given: Given) -> Response:
        response = super().read(given)
        if response.rows["trials"].max() == 1:
            raise InputError(
                f"The {self.name} family needs rows of several trials, as in cbind(successes, "
                f"failures): single ones cannot be overdispersed. For {given.name!r}, use "
                "family='bernoulli'."
            )
        return response

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        return [*super().initial(rows, offset), 2.0]

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        return {"precision": 1 / (xp.exp(xp.minimum(-free[0], 100)) + 1 / _MAX_PRECISION)}

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        return [-xp.log(xp.maximum(1 / params["precision"] - 1 / _MAX_PRECISION, 1e-20))]

    def _sides(self, point: Point, order: int = 1) -> list[tuple[Array, list[Array]]]:
        """Return each of the beta's two shapes, and its log's derivatives in the predictor."""
        precision = self.constrain(point[1:])["precision"]
        sides = (LINKS[str(self.link)](point[0], np.array(y), np.ones(()), order) for y in (1, 0))
        return [(precision * np.exp(np.maximum(log, -500)), rest) for log, *rest in sides]

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro

        from mixbayes.models.families import distributions as dist

        precision = self.constrain(point[1:], jnp)["precision"]
        logs = dist.LOG_PROBABILITIES[str(self.link)](point[0])
        a, b = (precision * jnp.exp(jnp.maximum(log, -500)) for log in logs)
        numpyro.sample("y", dist.BetaBinomial(a, b, rows["trials"].astype(int)), obs=rows["y"])

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        precision, y = self.constrain(point[1:])["precision"], rows["y"]
        room = 1 - precision / _MAX_PRECISION
        value, by_precision, *rest = (-x for x in log_rising(precision, rows["trials"], order))
        slope, second, mixed, twice = 0.0, 0.0, 0.0, sum(rest)
        for (shape, link), count in zip(self._sides(point, order), (y, rows["trials"] - y)):
            rising = log_rising(shape, count, order)
            value, by_precision = value + rising[0], by_precision + rising[1]
            slope = slope + rising[1] * link[0]
            if order > 1:
                second = second + rising[2] * link[0] ** 2 + rising[1] * link[1]
                mixed, twice = mixed + rising[2] * link[0] * room, twice + rising[2]
        twice = (twice * room + by_precision * (room - 1)) * room
        return [value, [slope, by_precision * room], [[second, mixed], [mixed, twice]]][: order + 1]

    third_derivatives = Family.third_derivatives

    def variance(self, point: Point, rows: Rows) -> Array:
        precision = self.constrain(point[1:])["precision"]
        return super().variance(point, rows) * (precision + rows["trials"]) / (precision + 1)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        (a, _), (b, _) = self._sides(point)
        y, n, a, b = np.broadcast_arrays(np.floor(y), rows["trials"], a, b)
        found, low = np.ones(y.shape), (y < n) & (y <= _MAX_TERMS)
        high = (y < n) & ~low & (n - y <= _MAX_TERMS)
        middle = (y < n) & ~low & ~high
        found[low] = _summed(y[low], n[low], a[low], b[low])
        found[high] = 1 - _summed((n - y - 1)[high], n[high], b[high], a[high])
        found[middle] = _integrated(y[middle], n[middle], a[middle], b[middle])
        return found.clip(0, 1)

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        (a, _), (b, _) = self._sides(point)
        return random.binomial(rows["trials"].astype(int), random.beta(a, b))


def _summed(y: Array, n: Array, a: Array, b: Array) -> Array:
    """Add up the probabilities from 0 to `y`, which is under `n`."""
    log = log_rising(b, n, 1)[0] - log_rising(a + b, n, 1)[0]
    total = np.exp(log)
    for k in range(int(y.max(initial=0))):
        left = np.maximum(n - k, 1)
        log += np.log(left * (a + k) / ((k + 1) * (b + (left - 1))))
        total += np.exp(np.where(k < y, log, -np.inf))
    return total


def _integrated(y: Array, n: Array, a: Array, b: Array) -> Array:
    """Return the chance that a Beta(a, b) variable is under a Beta(y + 1, n - y) one.

    That is the chance of at most `y` successes. The narrower of the two is nearly normal on the
    logit scale, so Gauss-Hermite nodes average the other's distribution function over it.
    """
    is_narrow = 1 / a + 1 / b < 1 / (y + 1) + 1 / (n - y)
    c, d, *wide = np.where(is_narrow, [a, b, y + 1, n - y], [y + 1, n - y, a, b])
    nodes, weights = (x[:, None] for x in special.roots_hermitenorm(20))
    move, p = nodes * np.sqrt(1 / c + 1 / d), c / (c + d)
    weights = weights * np.exp(nodes**2 / 2 + c * move - (c + d) * np.log1p(p * np.expm1(move)))
    below = special.betainc(*wide, special.expit(np.log(c / d) + move))
    chance = np.average(below, axis=0, weights=weights)
    return np.where(is_narrow, 1 - chance, chance)
