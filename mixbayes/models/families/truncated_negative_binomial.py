"""Overdispersed counts without zeros."""

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import Point
from mixbayes.models.families.negative_binomial import NegativeBinomial
from mixbayes.models.families.truncated import Truncated


class TruncatedNegativeBinomial(Truncated):
    """The predictor and the shape are those that the counts would have with their zeros."""

    name, parent = "truncated_negative_binomial", NegativeBinomial("log")
    parameters, bounds = parent.parameters, parent.bounds
    has_spread, limit = True, "truncated_poisson"

    def unbounded(self, free: Array) -> str | None:
        if self.constrain(free)["shape"] > 1e-3:
            return None
        return (
            "The shape is next to 0, where the truncated negative binomial becomes a logarithmic "
            "series. Only the intercept less the log of the shape is then identified, so neither "
            "means anything alone. The other coefficients and the predictions hold."
        )

    def above(self, y: Array, point: Point) -> Array:
        shape = self.constrain(point[1:])["shape"]
        return special.betainc(y + 1, shape, special.expit(point[0] - np.log(shape)))

    def after_first(self, point: Point, chance: Array, random: np.random.Generator) -> Array:
        shape, mean = self.constrain(point[1:])["shape"], np.exp(np.minimum(point[0], 40))
        time = shape / mean * np.expm1(-np.log1p(-chance) / shape)
        # The first event, and the wait for it, update the gamma distribution of the rate.
        return random.gamma(shape + 1, 1 / (shape / mean + time)) * (1 - time)
