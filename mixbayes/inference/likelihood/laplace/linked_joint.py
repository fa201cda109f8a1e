"""The joint density of the rows and of standard effects u, whose prior precision Q is sparse."""

from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array, product, summed_products, times
from mixbayes.inference.likelihood.laplace.family_density import SURE_STEP, Density
from mixbayes.inference.linalg.precision import Columns
from mixbayes.inference.linalg.sparse_pattern import Pattern
from mixbayes.models.covariances.between import Between

_STEP = 1e-5


class Mode(NamedTuple):
    """The most likely effects, with H = Q + U'WU factorised there."""

    value: float
    """The Laplace approximation to the negative log-likelihood."""
    shape: Array
    U: sparse.csr_array
    u: Array
    eta: Array
    slope: Array
    weights: Array
    prior: sparse.csr_array
    solver: Any


class LinkedJoint:
    """Each factor has `ranks` effects in a group. The *shape* holds the parameters of Q."""

    def __init__(
        self,
        density: Density,
        X: Array,
        Z: Columns,
        offset: Array | float,
        between: list[Between | None],
        ranks: tuple[int, ...],
    ) -> None:
        self.density, self.X, self.Z, self._offset = density, X, Z, offset
        self._between = [each if rank else None for each, rank in zip(between, ranks)]
        self.standard = Columns(Z.grouping, [np.ones((len(X), rank)) for rank in ranks])
        """It lays out u."""
        *firsts, size = accumulate((m * q for m, q in self.standard.shapes), initial=0)
        edges = [np.zeros((2, 0), int)]
        for first, (m, rank), each in zip(firsts, self.standard.shapes, self._between):
            pairs = np.array(each.edges if each else [np.arange(m)] * 2)
            edges.append((first + rank * pairs[:, :, None] + np.arange(rank)).reshape(2, -1))
        self._edges, self._ranks, self._u = np.hstack(edges), ranks, np.zeros(size)
        own = self.standard.transposed.indices.reshape(len(X), sum(ranks)).astype(np.int64)
        keys = self._edges[0] * size + self._edges[1], own[:, :, None] * size + own[:, None]
        self._pattern = Pattern(size, np.concatenate(keys, axis=None))
        self._in_prior, in_rows = np.split(self._pattern.places, [len(keys[0])])
        self._in_rows = in_rows.reshape(keys[1].shape)
        self._prior = lru_cache(8)(self._prior_at)
        self._kept: tuple[Array, Any] | None = None

    @cached_property
    def ends(self) -> list[int]:
        """Where each factor's parameters end in the shape."""
        return list(accumulate(each.n_parameters if each else 0 for each in self._between))

    def _prior_at(self, shape: tuple[float, ...]) -> tuple[Array, float]:
        """Return the entries of Q, and minus its log-determinant."""
        entries, total = [np.zeros(0)], 0.0
        thetas = np.split(np.array(shape), self.ends)
        for each, theta, (m, rank) in zip(self._between, thetas, self.standard.shapes):
            values, log_determinant = each.precision(theta) if each else (np.ones(m), 0.0)
            entries.append(np.repeat(values, rank))
            total += rank * log_determinant
        return np.concatenate(entries), total

    def _factorise(self, prior: Array, U: sparse.csr_array, weights: Array) -> Any:
        loadings, count = U.data.reshape(self._in_rows.shape[:2]), len(self._pattern.rows)
        by_row = (loadings * weights[:, None])[:, :, None] * loadings[:, None]
        entries = np.bincount(self._in_prior, prior, count)
        entries = entries + np.bincount(self._in_rows.ravel(), by_row.ravel(), count)
        # A Gaussian model has the same matrix at every step to the mode.
        if self._kept is None or not np.array_equal(entries, self._kept[0]):
            self._kept = entries, self._pattern.factorise(entries) if count else _NoEffects()
        return self._kept[1]

    def mode(self, coef: Array, roots: list[Array], shape: Array) -> Mode:
        """Find the most likely effects by Newton's method, from the last ones found."""
        U = self.Z.grouping.expand({k: z @ roots[k] for k, z in enumerate(self.Z.compact)})
        (entries, log_determinant), base = self._prior(tuple(shape)), times(self.X, coef)
        prior = sparse.csr_array((entries, tuple(self._edges)), (len(self._u),) * 2)

        def at(u: Array) -> tuple[float, Array, Array, Array, Array]:
            eta = base.copy()
            eta[:, 0] += self._offset + U @ u
            value, slope, weights = self.density.curvature(eta)
            return value.sum() - u @ (prior @ u) / 2, u, eta, slope, weights

        found, gain = at(self._u), np.inf
        found = found if found[0] >= (zero := at(0 * self._u))[0] else zero
        for _ in range(100):
            height, u, eta, slope, weights = found
            if not np.isfinite(height):
                break
            try:
                solver, is_concave = self._factorise(entries, U, weights[:, 0, 0]), True
            except np.linalg.LinAlgError:
                solver, is_concave = self._factorise(entries, U, np.abs(weights[:, 0, 0])), False
            step = solver.solve((pull := U.T @ slope[:, 0] - prior @ u)[:, None])[:, 0]
            previous, gain = gain, pull @ step
            if is_concave and (gain < 1e-15 or previous / 2 < gain < 1e-7):
                self._u, volume = u, (solver.log_determinant + log_determinant) / 2
                value = volume - height - self.density.constant
                return Mode(value, shape, U, u, eta, slope, weights, prior, solver)
            for length in 0.3 ** np.arange(40):
                if (found := at(u + length * step))[0] >= height or gain <= SURE_STEP:
                    break
        raise np.linalg.LinAlgError("the random effects have no mode here")

    def variances(self, mode: Mode) -> list[Array]:
        """Return the covariance of each group's standard effects, given the data."""
        pattern, size = self._pattern, len(mode.u)
        inverse = sparse.csr_array(
            (self._inverse(mode), (pattern.rows, pattern.columns)), (size, size)
        )
        blocks = []
        for places in self.standard.split(np.arange(size)):
            rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None])
            values = inverse[rows.ravel(), columns.ravel()] if rows.size else np.zeros(0)
            blocks.append(np.reshape(values, rows.shape))
        return blocks

    def _inverse(self, mode: Mode) -> Array:
        return mode.solver.inverse()[0].ravel()

    def linearise(self, mode: Mode) -> tuple[Array, Array]:
        """Return the coefficients' information, and how u falls with each of them."""
        weighted = product(mode.weights, self.X)
        moves = mode.solver.solve(projected := mode.U.T @ weighted[:, 0])
        return summed_products(self.X, weighted) - projected.T @ moves, moves

    def gradient(self, mode: Mode) -> tuple[Array, list[Array], Array]:
        """Differentiate the value in the coefficients, in each root and in the shape."""
        inverse, loadings = self._inverse(mode), mode.U.data.reshape(self._in_rows.shape[:2])
        reach = np.einsum("nab,nb->na", inverse[self._in_rows], loadings)
        leverage, slope = np.zeros(mode.weights.shape), mode.slope[:, 0]
        leverage[:, 0, 0] = np.vecdot(reach, loadings)
        # The curvature depends on the predictors, and the mode on all parameters.
        by_eta = mode.slope + self.density.third(mode.eta, leverage) / 2
        shift = mode.solver.solve((mode.U.T @ by_eta[:, 0] - mode.prior @ mode.u)[:, None])[:, 0]
        by_eta -= mode.weights[:, :, 0] * (mode.U @ shift)[:, None]
        reaches = np.split(reach * mode.weights[:, :1, 0], np.cumsum(self._ranks), axis=1)
        parts = zip(self.Z.project(by_eta[:, 0]), self.Z.project(slope), self.Z.compact, reaches)
        by_root = [
            z.T @ near - totals.T @ u - residuals.T @ moved
            for (totals, residuals, z, near), u, moved in zip(
                parts, *map(self.standard.split, (mode.u, shift))
            )
        ]
        (rows, columns), by_shape = self._edges, []
        seen = inverse[self._in_prior] + (mode.u + 2 * shift)[rows] * mode.u[columns]
        for step in _STEP * np.eye(len(mode.shape)):
            up, down = (self._prior(tuple(mode.shape + move)) for move in (step, -step))
            by_shape.append((seen @ (up[0] - down[0]) + up[1] - down[1]) / (4 * _STEP))
        return -np.einsum("nk,nkp->p", by_eta, self.X), by_root, np.array(by_shape)


class _NoEffects:
    """The factorisation of an empty matrix."""

    log_determinant = 0.0

    def solve(self, right: Array) -> Array:
        return right

    def inverse(self) -> list[Array]:
        return [np.zeros(0)]
