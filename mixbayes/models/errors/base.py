"""What every part of an error structure declares."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.effects import Effects
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.priors import Priors


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """Some `terms` of a design's `errors`, which own their parameters.

    Those lie in the *nuisance* vector: a value for each column of `errors`, and then the family's
    unconstrained parameters. Functions with an argument `xp` run on NumPy or on JAX.
    """

    errors: Effects
    terms: tuple[int, ...]

    argument: ClassVar[str]
    """The argument of ``Model`` that declares it."""
    name: ClassVar[str]
    """What its `values` are reported as."""
    needs: ClassVar[str]
    """The flag of the underlying families that can have it."""

    @cached_property
    def columns(self) -> Array:
        """The places of its own parameters."""
        return self.errors.columns(self.terms)

    @property
    @abstractmethod
    def description(self) -> str:
        """What a paper would call it."""

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """The names of its `values`."""

    @property
    def start(self) -> Array:
        """Where its columns start when they enter a model, since 0 can be a trap."""
        return np.zeros(len(self.columns))

    @property
    def absent(self) -> Array:
        """The values of its columns in a model that lacks them."""
        return np.zeros(len(self.columns))

    @property
    def is_one_sided(self) -> bool:
        """Whether a model without it lies on the boundary of a model with it."""
        return False

    @classmethod
    def suits(cls, family: Family) -> bool:
        """Tell whether `family` can have this part."""
        return bool(getattr(family.underlying, cls.needs))

    @classmethod
    def extend(cls, family: Family) -> Family:
        """Return `family` as it is with this part."""
        return family

    @abstractmethod
    def values(self, nuisance: Any, xp: Any = np) -> Any:
        """Return its parameters as they are reported. `nuisance` is along the last axis."""

    @abstractmethod
    def apply(self, point: Point, nuisance: Any, rows: Rows, xp: Any = np) -> Point:
        """Return the rows' predictors under this part, given all earlier rows.

        The response in `rows` is on the scale of the underlying family.
        """

    @abstractmethod
    def contains(self, other: "Part") -> bool:
        """Tell whether a part of the same kind, on the same rows, is a special case of this."""

    @abstractmethod
    def declare(self, priors: Priors, nuisance: Array) -> None:
        """Declare its priors, given the estimates."""

    @abstractmethod
    def sample(self, priors: Priors, xp: Any) -> Any:
        """Draw the values of its columns."""

    def is_within(self, codes: Array) -> bool:
        """Tell whether it leaves independent the groups of rows that `codes` form."""
        return True

    def at_means(self, nuisance: Any) -> Any:
        """Return what it adds to the family's first parameter, at the covariates' means."""
        return 0.0
