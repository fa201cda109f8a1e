"""What every covariance between the groups of a random term declares."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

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

    @cached_property
    def inverse(self) -> sparse.csc_array:
        """The inverse of K, at `theta`."""
        return sparse.csc_array((self.precision(self.theta)[0], self.edges))

    @cached_property
    def _factors(self) -> Any:
        return qdldl.Solver(sparse.triu(self.inverse, format="csc"), upper=True)

    def times(self, values: Array) -> Array:
        """Return K times a vector."""
        return self._factors.solve(values)

    def correlate(self, normals: Array) -> Array:
        """Give columns of standard normals the covariance K."""
        lower, diagonal, order = self._factors.factors()
        # These have the covariance of the inverse, LDL', which K then turns into its own.
        scaled = normals * np.sqrt(diagonal)[:, None]
        pulls = (scaled + lower @ scaled)[np.argsort(order)]
        return np.reshape([*map(self.times, pulls.T.copy())], pulls.T.shape).T

    @abstractmethod
    def plain(self) -> dict[str, Any]:
        """Return the arrays from which it can be built again."""

    def values(self, theta: Array) -> dict[str, Array]:
        """Return its parameters as they are reported. Each rises with its own entry of `theta`."""
        return {}
