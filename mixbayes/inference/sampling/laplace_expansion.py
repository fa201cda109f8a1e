"""Several grouping factors: all random effects about their joint mode, and what Laplace misses.

With u standard normal, the first predictor is X beta + U u. Points are written u = mode + C v,
where C C' is the inverse of the curvature H at the mode.
"""

from collections.abc import Iterator

import numpy as np

from mixbayes._arrays import Array, chunks
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.sparse_system import SparseRows
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.linalg.precision import Precision


class Expansion:
    """The joint density of the rows and the random effects, at one estimate."""

    def __init__(
        self, likelihood: SparseLaplace, rows: SparseRows, layout: Layout, theta: Array
    ) -> None:
        problem, (coef, roots) = likelihood.problem, layout.split(theta)
        self._layout, self._density = layout, likelihood.density(layout.family)
        self._X = likelihood.fixed_design(layout.coef, np.arange(problem.n_obs))
        grouping, Z = rows.grouping, rows.random(layout)
        self._sums = [grouping.expand({k: z}).T.tocsr() for k, z in enumerate(Z)]
        loadings = [z @ root for z, root in zip(Z, roots)]
        self.loadings = grouping.expand(dict(enumerate(loadings)))

        projections = likelihood.working_model(layout, coef, roots).projections
        modes = [projection.residual @ root for projection, root in zip(projections, roots)]
        self._shapes, self.mode = [u.shape for u in modes], np.concatenate(modes, axis=None)
        self.eta = self._X @ coef
        self.eta[:, 0] += self.loadings @ self.mode
        self.eta[:, 0] += 0.0 if problem.offset is None else problem.offset
        value, self._slope, weights = self._density.curvature(self.eta)
        self._peak, self._weights = value.sum() - 0.5 * self.mode @ self.mode, weights[:, :, 0]
        first = np.zeros(weights.shape)
        first[:, 0, 0] = 1
        self._third = self._density.third(self.eta, first)
        self.root = Precision(grouping, loadings, weights[:, 0, 0]).root()
        """Sparse matrices whose product is C."""

    def by_factor(self, vectors: Array) -> list[Array]:
        """Cut vectors over all effects, by (effect, draw), into (group, dimension, draw)."""
        parts = np.split(vectors, np.cumsum([m * d for m, d in self._shapes])[:-1])
        return [part.reshape(*shape, vectors.shape[1]) for part, shape in zip(parts, self._shapes)]

    def spread(self, v: Array) -> Array:
        """Return C v."""
        for matrix in self.root[::-1]:
            v = matrix @ v
        return v

    def _solve(self, right: Array) -> Array:
        for matrix in self.root:
            right = matrix.T @ right
        return self.spread(right)

    def _visit(self, v: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield C v, U C v, the log ratios and the rows' slopes, for a few points at a time."""
        for part in chunks(v.shape[1], self.eta.size, max(2**17, 8 * self.eta.size)):
            away = self.spread(v[:, part])
            moved = self.loadings @ away
            points = self.eta[:, :, None].repeat(away.shape[1], axis=2)
            points[:, 0] += moved
            value, slopes = self._density.at_nodes(points, slice(None))
            squares = ((self.mode[:, None] + away) ** 2 - v[:, part] ** 2).sum(axis=0)
            yield away, moved, value.sum(axis=0) - 0.5 * squares - self._peak, slopes

    def log_ratios(self, v: Array) -> Array:
        """Return the log of the joint density over its normal approximation, at each point."""
        return np.concatenate([ratios for _, _, ratios, _ in self._visit(v)])

    def corrections(self, v: Array) -> tuple[Array, Array]:
        """Return the log ratios, and each point's estimate of the true score less Laplace's.

        The estimate is the complete-data score plus a term of mean zero (Stein's identity), which
        moves the point along with the mode and with H. It vanishes if the rows are Gaussian.
        """
        U, weight, at_mode = self.loadings, self._weights[:, :1], self._slope[:, :1]
        all_ratios, corrections = [], []
        for away, moved, ratios, slopes in self._visit(v):
            pull = U.T @ slopes[:, 0] - self.mode[:, None] - away
            back = self._solve(pull)
            returned = U @ back
            third_order = -0.5 * self._third[:, :, None] * (returned * moved)[:, None]
            shift = self._solve(pull - U.T @ third_order[:, 0])
            missed = slopes - self._slope[:, :, None] - third_order
            missed -= self._weights[:, :, None] * (U @ shift)[:, None]
            by_root = self._by_root(missed[:, 0], self.mode[:, None])
            by_root += self._by_root(slopes[:, 0] - 0.5 * weight * returned, away)
            by_root += self._by_root(at_mode, shift) - self._by_root(0.5 * weight * moved, back)
            corrections.append(
                np.hstack([np.tensordot(missed, self._X, ([0, 1], [0, 1])), by_root])
            )
            all_ratios.append(ratios)
        return np.concatenate(all_ratios), np.vstack(corrections)

    def _by_root(self, by_row: Array, effects: Array) -> Array:
        """Differentiate by_row' U effects in the Cholesky entries, for each draw."""
        entries = []
        for block, sums, u in zip(self._layout.blocks, self._sums, self.by_factor(effects)):
            scores = (sums @ by_row).reshape(len(u), block.size, by_row.shape[1])
            products = scores.transpose(2, 1, 0) @ u.transpose(2, 0, 1)
            entries.append(np.array([*map(block.covariance.gradient, products)]))
        return np.hstack(entries)
