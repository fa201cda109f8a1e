"""A model on the standard scale that every method works in, and its parameter vectors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array, chunks, lower_root
from mixbayes.models._build import Specification
from mixbayes.models._design import Structure


@dataclass(frozen=True, eq=False)
class Params:
    """Estimates over all candidates, on the standard scale. What is dropped is exactly 0."""

    coef: Array
    """The fixed coefficients, then the family's unconstrained parameters (Gaussian: log sigma)."""
    roots: tuple[Array, ...]
    """For each grouping factor, F with FF' the covariance of its random effects."""


class Problem:
    """Scales the columns, and a response with the identity link, to unit size.

    Fixed columns are centred if there is an intercept to absorb that. Random columns are not,
    because a variance of zero would no longer mean the same.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec, self.design, self.family = spec, spec.design, spec.family
        design, intercept = self.design, self.design.fixed.intercept
        self.n_obs, self.n_fixed = design.fixed.matrix.shape
        self.x_center = np.zeros(self.n_fixed)
        if intercept is not None:
            self.x_center = design.fixed.matrix.mean(axis=0)
            self.x_center[intercept] = 0
        self.x_scale = _root_mean_square(design.fixed.matrix, self.x_center)
        if intercept is not None:
            self.x_scale[intercept] = design.fixed.matrix[0, intercept]
        self.z_scales = [_root_mean_square(f.effects.matrix, 0.0) for f in design.factors]

        self.rows, self.offset = dict(design.rows), design.offset
        self.y_center, self.y_scale, self.mean_precision = 0.0, 1.0, 1.0
        if self.family.link == "identity":
            y = design.y if self.offset is None else design.y - self.offset
            self.y_center = 0.0 if intercept is None else float(y.mean())
            self.y_scale = float(_root_mean_square(y[:, None], self.y_center)[0]) or 1.0
            self.rows["y"], self.offset = (y - self.y_center) / self.y_scale, None
        if "precision" in self.rows:
            self.mean_precision = float(self.rows["precision"].mean())
            self.rows["precision"] = self.rows["precision"] / self.mean_precision
        self.weights = np.broadcast_to(
            1.0 if design.weights is None else design.weights, self.n_obs
        )
        self.log_jacobian = -float(self.weights.sum() * np.log(self.y_scale))
        """What to add to a log-likelihood on the standard scale to get the user's."""

    def X(self, rows: Array | slice = slice(None), columns: Array | slice = slice(None)) -> Array:
        """Return part of the standardised fixed design."""
        matrix = self.design.fixed.matrix[rows][:, columns]
        return (matrix - self.x_center[columns]) / self.x_scale[columns]

    def Z(self, k: int, rows: Array | slice = slice(None)) -> Array:
        """Return rows of factor `k`'s scaled random design."""
        return self.design.factors[k].effects.matrix[rows] / self.z_scales[k]

    @cached_property
    def z_grams(self) -> list[Array]:
        """The mean products of each factor's scaled columns, within each predictor."""
        grams = []
        for factor, scale in zip(self.design.factors, self.z_scales):
            matrix, slots = factor.effects.matrix, factor.effects.slots
            products = matrix.T @ matrix / np.outer(scale, scale) / self.n_obs
            grams.append(products * (slots[:, None] == slots))
        return grams

    @cached_property
    def group_rank(self) -> Array:
        """An order of the first factor's groups, for random numbers to follow."""
        return self.design.group_rank(0)

    @cached_property
    def family_start(self) -> Array:
        """Starting values of the family's unconstrained parameters."""
        if self.family.is_gaussian:
            return np.zeros(1)
        if self.family.has_own_derivatives:
            return np.zeros(0)
        from mixbayes.models._row_model import row_model

        return row_model(self.family, self.rows).start

    @property
    def sigma_scale(self) -> float:
        """The user's Gaussian sigma, per unit of the standard one."""
        return self.y_scale * self.mean_precision**0.5

    @property
    def n_coef(self) -> int:
        """The length of `Params.coef`."""
        return self.n_fixed + len(self.family_start)

    def to_user(self, columns: Array) -> Array:
        """Return the linear part of the map from standard to the user's coefficients."""
        matrix = np.diag(self.y_scale / self.x_scale[columns])
        for row in np.flatnonzero(columns == self.design.fixed.intercept):
            shift = self.x_center[columns] @ matrix
            matrix[row] -= shift / self.x_scale[columns[row]]
        return matrix

    def user_coef(self, coef: Array) -> Array:
        """Return the fixed coefficients in the user's units."""
        user = coef[: self.n_fixed] * self.y_scale / self.x_scale
        if (intercept := self.design.fixed.intercept) is not None:
            user[intercept] += (self.y_center - self.x_center @ user) / self.x_scale[intercept]
        return user

    def user_root(self, k: int, root: Array) -> Array:
        """Return a covariance root of factor `k` in the user's units."""
        return root * (self.y_scale / self.z_scales[k])[:, None]

    def support(self, params: Params, keep: Structure) -> Structure:
        """Return the terms that are not zero in `params`, or are kept regardless."""
        random = tuple(
            factor.effects.terms_of(np.count_nonzero(root, axis=1)) | kept
            for factor, root, kept in zip(self.design.factors, params.roots, keep.random)
        )
        fixed = self.design.fixed.terms_of(params.coef[: self.n_fixed] != 0) | keep.fixed
        return Structure(fixed, random, (True,) * len(random))


def _root_mean_square(matrix: Array, center: Array | float) -> Array:
    total = np.zeros(matrix.shape[1])
    for rows in chunks(*matrix.shape):
        block = matrix[rows] - center
        total += np.einsum("ij,ij->j", block, block)
    return np.sqrt(total / len(matrix))


class Block:
    """One factor's covariance under a structure: basis L L' basis', with L lower triangular."""

    def __init__(self, columns: Array, pattern: Array, gram: Array, whiten: bool) -> None:
        self.columns, self.pattern, self.size = columns, pattern, len(columns)
        self.free = np.nonzero(np.tril(pattern))
        self._inverse = np.eye(self.size)
        if whiten:
            # Orthonormal columns give the same fit, and stay well conditioned for years near 2000.
            within = gram[columns][:, columns] * pattern + 1e-13 * self._inverse
            self._inverse = np.linalg.cholesky(within).T
        self.basis = np.zeros((len(gram), self.size))
        self.basis[columns] = np.linalg.inv(self._inverse)

    def lower(self, entries: Array) -> Array:
        """Return L from its free entries."""
        lower = np.zeros((self.size, self.size))
        lower[self.free] = entries
        return lower

    def entries(self, root: Array, floor: Array | None) -> Array:
        """Return the free entries that come nearest to `root`, with no pivot under `floor`."""
        local = self._inverse @ root[self.columns]
        if not self.pattern.all():
            lower = np.zeros((self.size, self.size))
            for members in np.unique(self.pattern, axis=0):
                lower[np.ix_(members, members)] = lower_root(local[members])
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
        self.coef = np.concatenate([self.fixed, np.arange(problem.n_fixed, problem.n_coef)])
        self.blocks = [
            Block(factor.effects.columns(kept), structure.pattern(design, k), gram, whiten)
            for k, (factor, kept, gram) in enumerate(
                zip(design.factors, structure.random, problem.z_grams)
            )
        ]
        self.n_coef = len(self.coef)
        self.n_covariance = sum(len(block.free[0]) for block in self.blocks)
        self.size = self.n_coef + self.n_covariance

    def spans(self) -> Iterator[tuple[Block, slice]]:
        """Pair each block with the place of its entries among all Cholesky entries."""
        start = 0
        for block in self.blocks:
            yield block, slice(start, start := start + len(block.free[0]))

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
        return np.concatenate([params.coef[self.coef], *entries])

    def unpack(self, theta: Array) -> Params:
        """Return the estimates that a vector stands for."""
        values, lowers = self.split(theta)
        coef = np.zeros(self._n_coef)
        coef[self.coef] = values
        return Params(coef, tuple(block.basis @ L for block, L in zip(self.blocks, lowers)))
