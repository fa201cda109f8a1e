"""Symmetric matrices over the rows that tie each row only to its neighbours in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from mixbayes._arrays import Array
from mixbayes.models.covariances.ar1 import Serial


class Chain:
    """The rows' neighbours in their series. A row at an end stands in for the missing one."""

    def __init__(self, serial: Serial) -> None:
        self.order, rows, linked = serial.order, np.arange(len(serial.order)), serial.previous >= 0
        self.previous, self.following = np.where(linked, serial.previous, rows), rows.copy()
        self.following[self.previous[linked]] = rows[linked]
        self._is_followed = self.following != rows
        self._indices = np.stack([self.previous, rows, self.following], axis=1, dtype=np.int32)
        self._starts = np.arange(0, self._indices.size + 1, 3, dtype=np.int32)

    def of_following(self, values: Array) -> Array:
        """Return the value of each row's successor, or 0."""
        return values.take(self.following) * self._is_followed

    def matrix(self, diagonal: Array, lag: Array) -> sparse.csr_array:
        """Return a band as a sparse matrix."""
        values = np.column_stack([lag, diagonal, self.of_following(lag)]).ravel()
        return sparse.csr_array((values, self._indices.ravel(), self._starts), (len(lag),) * 2)


@dataclass(frozen=True, eq=False)
class Tridiagonal:
    """A symmetric matrix that is tridiagonal in the order of time, or diagonal."""

    diagonal: Array
    lag: Array | None = None
    """Each row's entry in the column of the previous row."""
    chain: Chain | None = None

    @classmethod
    def of(cls, left: Array, right: Array, chain: Chain | None) -> "Tridiagonal":
        """Return the band of the symmetric matrix `left` `right`'."""
        diagonal = np.einsum("ij,ij->i", left, right)
        if chain is None:
            return cls(diagonal)
        return cls(diagonal, np.einsum("ij,ij->i", left, right.take(chain.previous, 0)), chain)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The band as a sparse matrix."""
        if self.chain is None or self.lag is None:
            return sparse.diags_array(self.diagonal, format="csr")
        return self.chain.matrix(self.diagonal, self.lag)

    @cached_property
    def _is_identity(self) -> bool:
        return bool((self.diagonal == 1).all())

    def __matmul__(self, values: Array) -> Array:
        if self.lag is not None:
            return self.matrix @ values
        return values if self._is_identity else (self.diagonal * values.T).T

    def solve(self, values: Array) -> Array:
        """Return the inverse times `values`, for a positive definite band."""
        if self.chain is None or self.lag is None:
            return (values.T / self.diagonal).T
        order, solution = self.chain.order, np.empty(values.shape)
        bands = np.array([self.lag[order], self.diagonal[order]])
        solution[order] = solveh_banded(bands, values[order], check_finite=False)
        return solution

    def __add__(self, other: "Tridiagonal") -> "Tridiagonal":
        lag = None if self.lag is None else self.lag + other.lag
        return Tridiagonal(self.diagonal + other.diagonal, lag, self.chain)

    def trace_with(self, other: "Tridiagonal") -> float:
        """Return the trace of the product of two bands."""
        lags = 0.0 if self.lag is None else self.lag @ other.lag
        return float(self.diagonal @ other.diagonal + 2 * lags)
