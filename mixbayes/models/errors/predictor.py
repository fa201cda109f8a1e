"""A linear model for one parameter of the family, as the fixed terms are for its mean."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mixbayes._arrays import Array, coordinates
from mixbayes.models.errors.base import Part
from mixbayes.models.families.base import Point, Rows
from mixbayes.models.priors import WIDTH, Priors


class Predictor(Part):
    """Each row's value of the parameter is an intercept plus the slopes times the row's columns."""

    slot: ClassVar[int]
    """The parameter's place among a row's predictors."""
    owns_intercept: ClassVar[bool]
    """Whether its first term is the intercept. Otherwise the family's first parameter is."""
    moves_mean: ClassVar[bool]
    prior_sd: ClassVar[float]
    """Of a standardised coefficient, in an average over models."""

    @property
    @abstractmethod
    def heading(self) -> str:
        """For its table, with the name of the family's first parameter in the braces."""

    @cached_property
    def places(self) -> Array:
        """Of the intercept and the slopes, in the nuisance vector."""
        return (
            self.columns if self.owns_intercept else np.append(len(self.errors.names), self.columns)
        )

    @cached_property
    def matrix(self) -> Array:
        """The columns of the slopes."""
        return self.errors.matrix[:, self.places[1:]]

    @property
    def labels(self) -> list[str]:
        """The names of its `values`."""
        start = len(self.column_name(""))
        return ["Intercept", *(self.errors.names[j][start:] for j in self.places[1:])]

    @classmethod
    def column_name(cls, name: str) -> str:
        """Name one of its terms or columns, as ``keep`` would."""
        return f"{cls.argument}~{name}"

    def values(self, nuisance: Any, xp: Any = np) -> Any:
        return nuisance[..., self.places]

    def apply(self, point: Point, nuisance: Any, rows: Rows, xp: Any = np) -> Point:
        point = list(point)
        point[self.slot] = nuisance[self.places[0]] + self.matrix @ nuisance[self.places[1:]]
        return point

    def contains(self, other: Part) -> bool:
        assert isinstance(other, Predictor)
        return coordinates(other.matrix, np.insert(self.matrix, 0, 1, axis=1)) is not None

    def declare(self, priors: Priors, nuisance: Array) -> None:
        for j, x in zip(self.places[1:], self.matrix.T):
            width = WIDTH / x.std()
            priors.declare(self.errors.names[j], "Normal", (0.0, width), nuisance[j], width / 10)

    def sample(self, priors: Priors, xp: Any) -> Any:
        return xp.array([priors.sample(self.errors.names[j]) for j in self.columns])

    def unbounded(self, nuisance: Array) -> str | None:
        """Return a warning if the estimates run to infinity."""
        return None
