"""Gaussian errors that are correlated along a series."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.covariances.correlation import Correlation
from mixbayes.models.errors.base import Part
from mixbayes.models.families.base import Point, Rows
from mixbayes.models.priors import Priors


@dataclass(frozen=True, eq=False)
class CorrelatedErrors(Part):
    """One term, with a column for each parameter of its `correlation`."""

    correlation: Correlation

    argument, name, needs = "correlation", "rho", "is_gaussian"

    @property
    def description(self) -> str:
        return self.correlation.description

    @property
    def labels(self) -> list[str]:
        return (
            [self.errors.names[j] for j in self.columns] if self.columns[1:].size else [self.name]
        )

    @property
    def start(self) -> Array:
        return self.correlation.start

    @property
    def is_one_sided(self) -> bool:
        return self.correlation.bounds[0] == 0

    def values(self, nuisance: Any, xp: Any = np) -> Any:
        rho = self.correlation.constrain(nuisance[..., self.columns], xp)
        return rho if rho.shape[-1] > 1 else rho[..., 0]

    def apply(self, point: Point, nuisance: Any, rows: Rows, xp: Any = np) -> Point:
        slopes, log_sd = self.correlation.autoregression(nuisance[self.columns], xp)
        sd = xp.exp(point[1]) / np.sqrt(rows.get("precision", 1.0))
        earlier = ((rows["y"] - point[0]) / sd)[self.correlation.earlier]
        return [point[0] + sd * (slopes * earlier).sum(axis=0), point[1] + log_sd]

    def is_within(self, codes: Array) -> bool:
        return self.correlation.times.is_within(codes)

    def contains(self, other: Part) -> bool:
        assert isinstance(other, CorrelatedErrors)
        ours, theirs = self.correlation, other.correlation
        is_same = np.array_equal(ours.times.previous, theirs.times.previous)
        return is_same and ours.contains(theirs)

    def declare(self, priors: Priors, nuisance: Array) -> None:
        correlation, (lower, upper) = self.correlation, self.correlation.bounds
        scale = correlation.constrain if self.name in priors.given else correlation.bounded
        start = scale(nuisance[self.columns]).squeeze().clip(lower + 0.01, upper - 0.01)
        start = np.where(np.abs(start) < 0.01, 0.01, start)
        priors.declare(self.name, "Uniform", (np.full(start.shape, lower), upper), start)

    def sample(self, priors: Priors, xp: Any) -> Any:
        correlation, values = self.correlation, xp.atleast_1d(priors.sample(self.name))
        scale = correlation.unconstrain if self.name in priors.given else correlation.unbounded
        return scale(values, xp)
