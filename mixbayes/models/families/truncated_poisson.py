"""Poisson counts without zeros."""

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import Point
from mixbayes.models.families.poisson import Poisson
from mixbayes.models.families.truncated import Truncated


class TruncatedPoisson(Truncated):
    """The predictor is the log of the mean that the counts would have with their zeros."""

    name, parent = "truncated_poisson", Poisson("log")

    def above(self, y: Array, point: Point) -> Array:
        return special.gammainc(y + 1, np.exp(point[0]))

    def after_first(self, point: Point, chance: Array, random: np.random.Generator) -> Array:
        return np.exp(np.minimum(point[0], 40)) + np.log1p(-chance)
