"""What every covariance between the groups of a random term declares."""

from abc import abstractmethod
from typing import Any

from mixbayes._arrays import Array
from mixbayes.models.covariances.base import Covariance


class Between(Covariance):
    """A matrix K over groups, given by the entries of its inverse that are not 0."""

    theta: Array
    """Its unconstrained parameters: where a fit starts, or in a result where it ended."""

    @property
    def variance(self) -> float:
        """The usual entry on its diagonal."""
        return 1.0

    @property
    def n_parameters(self) -> int:
        return len(self.theta)

    @property
    @abstractmethod
    def edges(self) -> tuple[Array, Array]:
        """The row and the column of each entry, in both triangles."""

    @abstractmethod
    def precision(self, theta: Array) -> tuple[Array, float]:
        """Return those entries, and log|K|."""

    @abstractmethod
    def plain(self) -> dict[str, Any]:
        """Return the arrays from which it can be built again."""

    def values(self) -> dict[str, Array]:
        """Return its parameters as they are reported."""
        return {}
