"""The free parameters of a structure, as one vector."""

from itertools import accumulate, pairwise

import numpy as np

from mixbayes._arrays import Array, cholesky, identity, invert_lower, submatrix
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.covariances.unstructured import Unstructured
from mixbayes.models.design import Structure


class Block:
    """One factor's `covariance` LL' in a `basis` of its kept `columns`."""

    def __init__(self, columns: Array, covariance: Unstructured, gram: Array, whiten: bool) -> None:
        self.columns, self.covariance, self.size = columns, covariance, len(columns)
        self.pattern, self.rank, self.free = covariance.pattern, covariance.rank, covariance.free
        self._inverse = identity(self.size)
        if whiten:
            # Orthonormal columns give the same fit, and stay well conditioned for years near 2000.
            within = submatrix(gram, columns) * self.pattern + 1e-13 * self._inverse
            self._inverse = cholesky(within).T
        self.basis = np.zeros((len(gram), self.size))
        self.basis[columns] = invert_lower(self._inverse.T).T

    def entries(self, root: Array, floor: Array | None) -> Array:
        """Return the free entries that come nearest to `root`, with no pivot under `floor`."""
        lower = self.covariance.nearest(self._inverse @ root[self.columns])
        if floor is not None:
            np.fill_diagonal(lower, np.maximum(lower.diagonal(), floor[self.columns]))
        return lower[self.free]


class Layout:
    """The free parameters of a structure as one vector: coefficients, then Cholesky entries."""

    def __init__(self, problem: Problem, structure: Structure, whiten: bool = True) -> None:
        design = problem.design
        self.structure, self.whiten, self._n_coef = structure, whiten, problem.n_coef
        self.fixed = design.fixed.columns(structure.fixed)
        self.errors = design.errors.columns(structure.errors)
        self.parts = design.parts(structure.errors)
        self.family = problem.family_of(self.parts)
        if absent := structure.dropped_standard(design):
            self.family = self.family.without(absent)
        self.correlation = next((p.correlation for p in design.correlated(structure.errors)), None)
        self._error_start = problem.error_start[self.errors]
        free = np.arange(problem.first_free, problem.n_coef)
        self.coef = np.concatenate([self.fixed, problem.n_fixed + self.errors, free])
        self.blocks = [
            Block(
                factor.effects.columns(kept),
                structure.covariance(design, k),
                gram,
                whiten and not (factor.is_standard or factor.is_smooth),
            )
            for k, (factor, kept, gram) in enumerate(
                zip(design.factors, structure.random, problem.z_grams)
            )
        ]
        self.n_coef = len(self.coef)
        ends = [*accumulate((block.covariance.n_parameters for block in self.blocks), initial=0)]
        self._spans = [(block, slice(*pair)) for block, pair in zip(self.blocks, pairwise(ends))]
        self.n_covariance = ends[-1]
        self.size = self.n_coef + self.n_covariance

    def spans(self) -> list[tuple[Block, slice]]:
        """Pair each block with the place of its entries among all Cholesky entries."""
        return self._spans

    def lowers(self, entries: Array) -> list[Array]:
        """Return each factor's L from the Cholesky entries."""
        return [block.covariance.root(entries[span]) for block, span in self.spans()]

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
