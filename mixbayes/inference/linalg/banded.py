"""Symmetric matrices over the rows that tie each row only to its neighbours in some order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from mixbayes._arrays import Array


class Neighbours:
    """By (lag, row), the rows before and after each row. A row stands in for one that it lacks."""

    def __init__(self, order: Array, earlier: Array) -> None:
        self.order, rows = order, np.arange(len(order))
        self.previous = np.where(earlier < 0, rows, earlier)
        self.following = np.tile(rows, (len(earlier), 1))
        for following, before in zip(self.following, earlier):
            following[before[before >= 0]] = rows[before >= 0]
        self._is_followed = self.following != rows
        self._indices = np.vstack([self.previous, rows, self.following], dtype=np.int32).T.copy()
        self._starts = np.arange(0, self._indices.size + 1, self._indices.shape[1], dtype=np.int32)

    def matrix(self, diagonal: Array, lags: Array) -> sparse.csr_array:
        """Return a band as a sparse matrix."""
        above = [lag.take(rows) for lag, rows in zip(lags, self.following)] * self._is_followed
        values = np.column_stack([*lags, diagonal, *above]).ravel()
        return sparse.csr_array((values, self._indices.ravel(), self._starts), (len(diagonal),) * 2)


@dataclass(frozen=True, eq=False)
class Banded:
    """A symmetric matrix that is banded in the order of its `neighbours`, or diagonal."""

    diagonal: Array
    lags: Array | None = None
    """By (lag, row), each row's entry in the column of an earlier row."""
    neighbours: Neighbours | None = None

    @classmethod
    def of(cls, left: Array, right: Array, neighbours: Neighbours | None) -> "Banded":
        """Return the band of the symmetric matrix `left` `right`'."""
        diagonal = np.einsum("ij,ij->i", left, right)
        if neighbours is None:
            return cls(diagonal)
        lags = np.einsum("ij,lij->li", left, right.take(neighbours.previous, 0))
        return cls(diagonal, lags, neighbours)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The band as a sparse matrix."""
        if self.neighbours is None or self.lags is None:
            return sparse.diags_array(self.diagonal, format="csr")
        return self.neighbours.matrix(self.diagonal, self.lags)

    @cached_property
    def _is_identity(self) -> bool:
        return bool((self.diagonal == 1).all())

    def __matmul__(self, values: Array) -> Array:
        if self.neighbours and self.lags is not None and values.ndim == 1:
            # One product takes less time than laying out the matrix.
            previous = self.neighbours.previous
            above = np.bincount(previous.ravel(), (self.lags * values).ravel(), len(values))
            below = np.einsum("li,li->i", self.lags, values.take(previous))
            return self.diagonal * values + below + above
        if self.lags is not None:
            return self.matrix @ values
        return values if self._is_identity else (self.diagonal * values.T).T

    def solve(self, values: Array) -> Array:
        """Return the inverse times `values`, for a positive definite band."""
        if self.neighbours is None or self.lags is None:
            return (values.T / self.diagonal).T
        order, solution = self.neighbours.order, np.empty(values.shape)
        bands = np.vstack([self.lags[::-1], self.diagonal]).take(order, 1)
        solution[order] = solveh_banded(bands, values[order], check_finite=False)
        return solution

    def __add__(self, other: "Banded") -> "Banded":
        lags = None if self.lags is None else self.lags + other.lags
        return Banded(self.diagonal + other.diagonal, lags, self.neighbours)

    def scaled(self, values: Array, combine: np.ufunc = np.multiply) -> "Banded":
        """Multiply each entry by what `combine` makes of the `values` of its row and its column."""
        diagonal = self.diagonal * combine(values, values)
        if self.neighbours is None or self.lags is None:
            return Banded(diagonal)
        lags = self.lags * combine(values, values.take(self.neighbours.previous))
        return Banded(diagonal, lags, self.neighbours)

    def row_traces(self, other: "Banded") -> Array:
        """Return the diagonal of the product of two bands."""
        if self.neighbours is None or self.lags is None:
            return self.diagonal * other.diagonal
        lags = self.lags * other.lags
        above = np.bincount(self.neighbours.previous.ravel(), lags.ravel(), len(self.diagonal))
        return self.diagonal * other.diagonal + lags.sum(axis=0) + above
