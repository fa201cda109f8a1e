"""The covariance of score statistics, once the variance parameters have been estimated."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import (
    Array,
    apply,
    chunks,
    inverse_root,
    outer,
    summed_kronecker,
    summed_products,
)

# Leaving out some variances only makes a test more cautious, and their cost is the fourth power.
_MAX_EFFECTS = 12


class Links(NamedTuple):
    """A symmetric matrix that links rows to others of their group. No row is twice on one side."""

    rows: Array
    partners: Array
    entries: Array


class Scores(NamedTuple):
    """Scores and their variances."""

    value: Array
    variance: Array
    """0 where the fitted parameters leave nothing to test."""

    @property
    def z(self) -> Array:
        """The standardised scores."""
        return self.value / np.sqrt(np.where(self.variance > 0, self.variance, np.inf))

    @property
    def estimate(self) -> Array:
        """The multiple of A that one Newton step would add."""
        return 2 * self.value / np.where(self.variance > 0, self.variance, np.inf)

    def given(self, fitted: Array, information: Array, cross: Array) -> "Scores":
        """Regress out the `fitted` scores, with which these have the covariances `cross`."""
        scale = np.sqrt(np.maximum(information.diagonal(), 1e-100))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        root = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]) / scale[:, None]
        slopes = cross @ root
        variance = self.variance - (slopes**2).sum(axis=1)
        value = self.value - slopes @ (fitted @ root)
        return Scores(value, np.where(variance > 1e-6 * self.variance, variance, 0))


class Covariance:
    """The covariance of whitened `errors` within groups, whose effects have the loadings U.

    `fixed` is F, where FF' is what estimating the coefficients takes from it. `add_up` sums the
    rows of an array by `group_index`. `is_only` says that no other factor has effects.
    """

    def __init__(
        self,
        errors: Array,
        fixed: Array,
        U: Array,
        group_index: Array,
        add_up: Callable[[Array], Array],
        is_only: bool,
    ) -> None:
        self._errors, self._fixed, self._sum, self._is_only = errors, fixed, add_up, is_only
        identity = np.eye(U.shape[1])
        self._W = inverse_root(add_up(outer(U, U)) + identity)
        self._T = apply(self._W[group_index], U)
        self._leverage = np.einsum("nq,nq->n", self._T, self._T)
        # The fitted variances and covariances: A = U_a U_b' within each group.
        self._pairs = a, b = np.tril_indices(min(U.shape[1], _MAX_EFFECTS))
        known = identity - self._W.mT @ self._W
        squares = -known.sum(axis=0)
        both = np.column_stack([errors, fixed])
        for part in chunks(both.shape[1], U.size):
            sums = add_up(outer(U, both[:, part]))
            squares += np.einsum("gaj,gbj->ab", sums, sums)
        self._scores = squares[a, b]
        top = known[:, :_MAX_EFFECTS, :_MAX_EFFECTS]
        products = summed_kronecker(top, top).reshape((top.shape[1],) * 4)[a, b]
        self._information = products[:, a, b] + products[:, b, a]

    def _blocks(self, diagonals: Array) -> Array:
        """Return T'AT for diagonal matrices A, by group, pair of effects and matrix."""
        products = outer(self._T, self._T).reshape(len(diagonals), -1)
        return self._sum(outer(products, diagonals))

    def _with_effects(self, blocks: Array) -> Array:
        """Return the covariances with the scores of the random effects' variances."""
        (n_groups, size, _), (a, b) = self._W.shape, self._pairs
        turn = self._W[:, :, None, a] * self._W[:, None, :, b]
        return 2 * summed_products(blocks, turn.reshape(n_groups, size**2, len(a)))

    def _among(self, left: Array, left_blocks: Array, right: Array, right_blocks: Array) -> Array:
        weighted = right * (1 - 2 * self._leverage)[:, None]
        return 2 * (left.T @ weighted + summed_products(left_blocks, right_blocks))

    def _fitted(self, diagonals: Array) -> tuple[Array, Array]:
        """Return the blocks of fitted diagonal matrices, and the information of all fitted ones."""
        blocks = self._blocks(diagonals)
        own, cross = self._among(diagonals, blocks, diagonals, blocks), self._with_effects(blocks)
        return blocks, np.vstack([np.hstack([own, cross]), np.hstack([cross.T, self._information])])

    def between(self, rows: Array, partners: Array) -> Array:
        """Return the covariances of some rows' errors with those of others in their groups."""
        fitted = np.hstack([self._T, self._fixed])
        return -np.einsum("nq,nq->n", fitted[rows], fitted[partners])

    def diagonal(self, excess: Array, tested: Array, fitted: Array) -> Scores:
        """Test the diagonal matrices in the columns of `tested`, given those in `fitted`.

        `excess` is each row's score for its own variance, like e^2 less its expectation.
        """
        known, information = self._fitted(fitted)
        variance, cross = [], []
        for part in chunks(tested.shape[1], self._T.size * self._T.shape[1]):
            x = tested[:, part]
            blocks = self._blocks(x)
            variance.append(2 * ((1 - 2 * self._leverage) @ x**2 + (blocks**2).sum(axis=(0, 1))))
            among = self._among(x, blocks, fitted, known)
            cross.append(np.hstack([among, self._with_effects(blocks)]))
        # `excess` allows for every factor, and with that allowance the variances' scores are zero.
        scores = np.append(excess @ fitted, self._scores * self._is_only)
        own = Scores(excess @ tested, np.concatenate(variance))
        return own.given(scores, information, np.vstack(cross))

    def pairs(self, tested: Sequence[Links], fitted: Array) -> Scores:
        """Test matrices with no diagonal, given the diagonal ones in `fitted`."""
        T, both = self._T, np.column_stack([self._errors, self._fixed])
        known, information = self._fitted(fitted)
        value, variance, along, sums = [], [], [], []
        for rows, partners, entries in tested:
            moved = np.zeros(T.shape)
            moved[rows] = entries[:, None] * T[partners]
            moved[partners] += entries[:, None] * T[rows]
            sums.append(self._sum(outer(T, moved)).reshape(len(self._W), -1))
            diagonal = np.einsum("nq,nq->n", T, moved)
            value.append(2 * (entries @ (both[rows] * both[partners])).sum() + diagonal.sum())
            variance.append(4 * (entries @ entries - np.vdot(moved, moved)))
            along.append(diagonal @ fitted)
        blocks = np.stack(sums, axis=-1)
        among = 2 * summed_products(blocks, known) - 4 * np.array(along)
        excess = (both**2).sum(axis=1) + self._leverage - 1
        own = Scores(np.array(value), np.array(variance) + 2 * (blocks**2).sum(axis=(0, 1)))
        cross = np.hstack([among, self._with_effects(blocks)])
        return own.given(np.append(excess @ fitted, self._scores), information, cross)
