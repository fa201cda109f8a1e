"""A covariance with a free variance for each effect, and a free correlation for each pair."""

from functools import cached_property
from typing import Any

import numpy as np

from mixbayes._arrays import Array, lower_root, submatrix
from mixbayes.models.covariances.base import Covariance
from mixbayes.models.priors import Priors


class Unstructured(Covariance):
    """LL', where theta is the free entries of the lower triangular L, which has `rank` columns.

    `pattern` marks the pairs that may correlate. They form blocks, as in ``(a | g) + (0 + b | g)``.
    """

    def __init__(self, pattern: Array, rank: int | None = None) -> None:
        self.pattern, self.size, self.rank = pattern, len(pattern), rank or len(pattern)
        rows, columns = pattern[:, : self.rank].nonzero()
        self.free = rows[rows >= columns], columns[rows >= columns]
        """The row and the column of each free entry."""

    @property
    def n_parameters(self) -> int:
        return len(self.free[0])

    @property
    def df(self) -> int:
        """How many parameters a criterion counts for it."""
        return self.n_parameters

    @cached_property
    def same_column(self) -> Array:
        """Which pairs of free entries share a column of L."""
        return self.free[1][:, None] == self.free[1]

    def root(self, theta: Array) -> Array:
        """Return L."""
        lower = np.zeros((self.size, self.rank))
        lower[self.free] = theta
        return lower

    @property
    def units(self) -> Array:
        """The derivative of L in each parameter."""
        units = [self.root(unit) for unit in np.eye(self.n_parameters)]
        return np.reshape(units, (self.n_parameters, self.size, self.rank))

    @property
    def directions(self) -> Array:
        """Matrices U whose products UU' span the covariances that it can be."""
        rows, columns = np.nonzero(np.tril(self.pattern))
        return np.maximum(np.eye(self.size)[rows], np.eye(self.size)[columns])[:, :, None]

    def gradient(self, by_root: Array) -> Array:
        """Turn a gradient in L into one in theta."""
        return by_root[self.free]

    def curvature(self, G: Array) -> Array:
        """Return the Hessian of trace(G LL') / 2 in theta."""
        return submatrix(G, self.free[0]) * self.same_column

    def nearest(self, root: Array) -> Array:
        """Return the L whose covariance is nearest to that of any `root`."""
        if np.count_nonzero(self.pattern) == self.pattern.size:
            return lower_root(root)
        lower = np.zeros((self.size, self.size))
        for members in np.unique(self.pattern, axis=0):
            lower[np.ix_(members, members)] = lower_root(root[members])
        return lower

    def write(self, terms: str, group: str) -> str:
        """Write a random term that has this covariance."""
        return f"({terms} | {group})"

    def declare(self, priors: Priors, group: str, names: list[str], directions: Array) -> None:
        """Declare the priors of the correlations. `directions` is a root of their estimate."""
        for key, members in self._blocks(group, names).items():
            priors.declare(key, "LKJCholesky", (len(members), 2.0), np.eye(len(members)))

    def sample(self, priors: Priors, group: str, names: list[str], xp: Any) -> Any:
        """Draw a root of the correlation matrix."""
        root = xp.eye(self.size)
        for key, members in self._blocks(group, names).items():
            root = root.at[np.ix_(members, members)].set(priors.sample(key))
        return root

    def _blocks(self, group: str, names: list[str]) -> dict[str, Array]:
        blocks = dict.fromkeys(tuple(np.flatnonzero(row)) for row in self.pattern if row.sum() > 1)
        return {f"corr({names[b[0]] if len(blocks) > 1 else group})": np.array(b) for b in blocks}
