"""The free parameters of a structure, as one vector."""

from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from mixbayes._arrays import Array, cholesky, identity, invert_lower, lower_root, submatrix
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.design import Structure, free_entries


class Block:
    """One factor's covariance under a structure: basis L L' basis', with L lower triangular.

    L has only `rank` columns.
    """

    def __init__(
        self, columns: Array, pattern: Array, gram: Array, whiten: bool, rank: int | None = None
    ) -> None:
        self.columns, self.pattern, self.size = columns, pattern, len(columns)
        self.rank = rank or self.size
        self.free = free_entries(pattern, rank)
        self._inverse = identity(self.size)
        if whiten:
            # Orthonormal columns give the same fit, and stay well conditioned for years near 2000.
            within = submatrix(gram, columns) * pattern + 1e-13 * self._inverse
            self._inverse = cholesky(within).T
        self.basis = np.zeros((len(gram), self.size))
        self.basis[columns] = invert_lower(self._inverse.T).T

    @cached_property
    def same_column(self) -> Array:
        """Which pairs of free entries share a column of L."""
        return self.free[1][:, None] == self.free[1]

    def lower(self, entries: Array) -> Array:
        """Return L from its free entries."""
        lower = np.zeros((self.size, self.rank))
        lower[self.free] = entries
        return lower

    def entries(self, root: Array, floor: Array | None) -> Array:
        """Return the free entries that come nearest to `root`, with no pivot under `floor`."""
        local = self._inverse @ root[self.columns]
        if np.count_nonzero(self.pattern) < self.pattern.size:
            lower = np.zeros((self.size, self.size))
            for members in np.unique(self.pattern, axis=0):
                lower[np.ix_(members, members)] = lower_root(local[members])
        elif self.rank < min(local.shape):
            left, sizes, _ = np.linalg.svd(local, full_matrices=False)
            lower = lower_root(left[:, : self.rank] * sizes[: self.rank])
        else:
            lower = lower_root(local)
        if floor is not None:
            np.fill_diagonal(lower, np.maximum(lower.diagonal(), floor[self.columns]))
        return lower[self.free]


class Layout:
    """The free parameters of a structure as one vector: coefficients, then Cholesky entries."""

    def __init__(self, problem: Problem, structure: Structure, whiten: bool = True) -> None:
        design = problem.design
        self.structure, self._n_coef = structure, problem.n_coef
        self.fixed = design.fixed.columns(structure.fixed)
        self.errors = design.errors.columns(structure.errors)
        self._error_start = problem.error_start[self.errors]
        free = np.arange(problem.first_free, problem.n_coef)
        self.coef = np.concatenate([self.fixed, problem.n_fixed + self.errors, free])
        self.blocks = [
            Block(
                factor.effects.columns(kept),
                structure.pattern(design, k),
                gram,
                whiten,
                structure.rank(design, k),
            )
            for k, (factor, kept, gram) in enumerate(
                zip(design.factors, structure.random, problem.z_grams)
            )
        ]
        self.n_coef = len(self.coef)
        ends = [*accumulate((len(block.free[0]) for block in self.blocks), initial=0)]
        self._spans = [(block, slice(*pair)) for block, pair in zip(self.blocks, pairwise(ends))]
        self.n_covariance = ends[-1]
        self.size = self.n_coef + self.n_covariance

    def spans(self) -> list[tuple[Block, slice]]:
        """Pair each block with the place of its entries among all Cholesky entries."""
        return self._spans

    def lowers(self, entries: Array) -> list[Array]:
        """Return each factor's L from the Cholesky entries."""
        return [block.lower(entries[span]) for block, span in self.spans()]

    def split(self, theta: Array) -> tuple[Array, list[Array]]:
        """Return the coefficients and each factor's L."""
        return theta[: self.n_coef], self.lowers(theta[self.n_coef :])

    def pack(self, params: Params, floors: list[Array] | None = None) -> Array:
        """Return the vector nearest to `params`. `floors` lift pivots off the trap at zero."""
        entries = [
            block.entries(root, floors[k] if floors else None)
            for k, (block, root) in enumerate(zip(self.blocks, params.roots))
        ]
        theta = np.concatenate([params.coef[self.coef], *entries])
        if len(self.errors):
            errors = theta[len(self.fixed) :][: len(self.errors)]
            np.copyto(errors, self._error_start, where=errors == 0)
        return theta

    def unpack(self, theta: Array) -> Params:
        """Return the estimates that a vector stands for."""
        values, lowers = self.split(theta)
        coef = np.zeros(self._n_coef)
        coef[self.coef] = values
        return Params(coef, tuple(block.basis @ L for block, L in zip(self.blocks, lowers)))
