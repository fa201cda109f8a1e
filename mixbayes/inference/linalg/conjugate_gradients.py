"""Where fill-in defeats a factorisation: conjugate gradients, and a stochastic log-determinant.

The leaves are eliminated exactly. What is left, S, is never formed. It is scaled to a unit
diagonal, and log|S| is the mean of z' log(S) z over fixed vectors z of random signs, each by
Lanczos quadrature. The inverse is estimated as the derivative of that same mean, so that the
likelihood and its gradient agree and Newton's method converges as it does without the noise.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from mixbayes._arrays import Array, chunks, inverse_root, log_determinant, product
from mixbayes._errors import InputError
from mixbayes.inference.linalg.group_graph import Graph, Pair

TOLERANCE = 1e-3
"""The least gain in a stochastic log-likelihood that is worth a step: 0.03 standard errors."""
_PROBES, _MIN_PROBES, _MAX_STEPS = 32, 8, 2000
# Relative residuals. The log-determinant's error is of the order of the square of its own.
_SOLVE_TOLERANCE, _LANCZOS_TOLERANCE = 1e-10, 1e-5
# The derivative of z' log(S) z in S is a matrix whose eigenvalues fall very fast.
_RANK = 3


class Iterations:
    """I + M, for M given as the blocks of a graph's edges, with `widths` effects to a group."""

    def __init__(self, graph: Graph, widths: tuple[int, ...], blocks: list[Array]) -> None:
        self._graph, self._widths, self._blocks = graph, widths, dict(zip(graph.pairs, blocks))
        sizes = [factor.n_groups * q for factor, q in zip(graph.grouping.factors, widths)]
        self._spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes))]
        self._others = [k for k in graph.factors if k != graph.leaf]
        self._whitener = np.zeros((0, 1, 1))
        self._is_leaf = np.zeros(sum(sizes), bool)
        between = sparse.csr_array((0, sum(sizes)))
        if (k := graph.leaf) is not None:
            self._is_leaf[self._spans[k]] = True
            self._whitener = inverse_root(self._blocks[k, k] + np.eye(widths[k]))
            between = sparse.hstack([self._matrix(k, j) for j in self._others], format="csr")
        rest = sparse.block_array(
            [[self._matrix(i, j) for j in self._others] for i in self._others], format="csr"
        )
        diagonal = 1 + rest.diagonal() - (between**2).sum(axis=0)
        if not (diagonal > 0).all():
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        self._scale = diagonal**-0.5
        scale = sparse.diags_array(self._scale)
        self._between, self._rest = between @ scale, scale @ rest @ scale + scale @ scale

    def _oriented(self, k: int, j: int) -> tuple[Array, Array, Array]:
        """Return the groups and the blocks of the edges from factor `k` to factor `j`."""
        pair = (min(k, j), max(k, j))
        (left, right, _), blocks = self._graph.grouping.edges(*pair), self._blocks[pair]
        return (left, right, blocks) if k <= j else (right, left, blocks.mT)

    def _matrix(self, k: int, j: int) -> sparse.csr_array:
        """Return one part of M, whitened on the left for the leaves."""
        left, right, blocks = self._oriented(k, j)
        if k == self._graph.leaf:
            blocks = product(self._whitener[left], blocks)
        _, a, b = blocks.shape
        rows = (a * left[:, None] + np.arange(a))[:, :, None]
        columns = (b * right[:, None] + np.arange(b))[:, None, :]
        values, *places = (each.ravel() for each in np.broadcast_arrays(blocks, rows, columns))
        shape = [span.stop - span.start for span in (self._spans[k], self._spans[j])]
        return sparse.csr_array((values, tuple(places)), shape=tuple(shape))

    def _schur(self, x: Array) -> Array:
        return self._rest @ x - self._between.T @ (self._between @ x)

    def _gradients(self, right: Array, tolerance: float) -> Iterator[tuple[Array, ...]]:
        """Yield each step's residual, its square, direction and length, for all columns."""
        residual = direction = right
        square = np.einsum("ij,ij->j", right, right)
        enough = tolerance**2 * square
        for _ in range(_MAX_STEPS):
            if not (going := square > enough).any():
                return
            image = self._schur(direction)
            curvature = np.where(going, np.einsum("ij,ij->j", direction, image), np.inf)
            if not (curvature > 0).all():
                raise np.linalg.LinAlgError("Matrix is not positive definite")
            yield residual, square, direction, square / curvature
            residual = residual - square / curvature * image
            square, before = np.einsum("ij,ij->j", residual, residual), square
            direction = residual + square / np.where(going, before, np.inf) * direction
        raise np.linalg.LinAlgError("conjugate gradients did not converge")

    def _whiten(self, whitener: Array, x: Array) -> Array:
        return product(whitener, x.reshape(*whitener.shape[:2], x.shape[1])).reshape(x.shape)

    def _complete(self, leaves: Array | float, rest: Array) -> Array:
        """Substitute back into the leaves, and undo the scaling."""
        x = np.empty((len(self._is_leaf), rest.shape[1]))
        x[self._is_leaf] = self._whiten(self._whitener.mT, leaves - self._between @ rest)
        x[~self._is_leaf] = self._scale[:, None] * rest
        return x

    def solve(self, right: Array) -> Array:
        """Return the inverse times the columns of `right`."""
        leaves = self._whiten(self._whitener, right[self._is_leaf])
        reduced = self._scale[:, None] * right[~self._is_leaf] - self._between.T @ leaves
        rest = np.zeros(reduced.shape)
        for _, _, direction, length in self._gradients(reduced, _SOLVE_TOLERANCE):
            rest += length * direction
        return self._complete(leaves, rest)

    def _probes(self) -> Iterator[Array]:
        """Yield signs for one column of one factor at a time, and zeros elsewhere.

        Kept apart like this, a small variance does not drown in the noise of a large one.
        """
        count = max(_MIN_PROBES, _PROBES // sum(self._widths[k] for k in self._others))
        for k in self._others:
            signs, q = self._graph.grouping.signs(k, _PROBES)[:, :count], self._widths[k]
            for column in range(q):
                probes = np.zeros((len(self._is_leaf), count))
                probes[self._spans[k]][column::q] = signs
                yield probes[~self._is_leaf]

    def _lanczos(self, probes: Array) -> Iterator[tuple[float, Array]]:
        """Yield z' log(S) z for each probe, and F such that FF' is its derivative in S."""
        steps = [
            (residual.T.astype(np.float32, order="C"), square, length)
            for residual, square, _, length in self._gradients(probes, _LANCZOS_TOLERANCE)
        ]
        for j in range(probes.shape[1]):
            taken = [
                (basis[j], square[j], length[j]) for basis, square, length in steps if length[j]
            ]
            basis, square, length = map(np.array, zip(*taken))
            ratio = square[1:] / square[:-1]
            diagonal = 1 / length + np.append(0, ratio / length[:-1])
            values, vectors = eigh_tridiagonal(diagonal, -np.sqrt(ratio) / length[:-1])
            weights, logs = vectors[0] * np.sqrt(square[0]), np.log(values)
            # Divided differences of the logarithm, in a form that is safe where values meet.
            half = np.abs(logs[:, None] - logs) / 2 + 1e-100
            slopes = half / np.sinh(half) / np.sqrt(np.outer(values, values))
            sizes, shapes = np.linalg.eigh(slopes * np.outer(weights, weights))
            root = np.zeros((len(values), _RANK))
            root[:, : len(values)] = (shapes * np.sqrt(sizes.clip(0)))[:, ::-1][:, :_RANK]
            yield weights**2 @ logs, basis.T @ (vectors @ root / np.sqrt(square)[:, None])

    @cached_property
    def _sample(self) -> tuple[Array, list[Array]]:
        """Each probe's estimate of the scaled log|S|, and the parts of a root of its inverse."""
        estimates, roots = [], []
        for probes in self._probes():
            parts = chunks(probes.shape[1], len(probes), 2**19)
            values, root = zip(*(each for part in parts for each in self._lanczos(probes[:, part])))
            estimates.append(values)
            roots.append(np.hstack(root) / np.sqrt(len(values)))
        return np.sum(estimates, axis=0), roots

    @property
    def log_determinant(self) -> float:
        """The estimate of log|I + M|."""
        exact = log_determinant(self._whitener) - 2 * np.log(self._scale).sum()
        return float(exact + self._sample[0].mean())

    @property
    def error(self) -> float:
        """The standard error of `log_determinant`."""
        return float(np.sqrt(self._sample[0].var(ddof=1) / len(self._sample[0])))

    def inverse(self) -> list[Array]:
        """Estimate the blocks of the inverse that lie where those of M do."""
        graph, blocks = self._graph, {pair: 0 * each for pair, each in self._blocks.items()}
        # The scaling is exact, and so gives back what the sample misses of diag(S^-1 S) = 1.
        missed = np.ones(len(self._scale))
        for root in self._sample[1]:
            missed -= np.einsum("ij,ij->i", root, self._schur(root))
            x = self._by_factor(self._complete(0.0, root))
            for (k, j), block in blocks.items():
                left, right, _ = graph.grouping.edges(k, j)
                for part in chunks(len(left), x[k][0].size + x[j][0].size, 2**16):
                    block[part] += x[k].take(left[part], 0) @ x[j].take(right[part], 0).mT
        extra = np.zeros((len(self._is_leaf), 1))
        extra[~self._is_leaf, 0] = missed * self._scale**2
        self._add_diagonal(blocks, self._by_factor(extra))
        return list(blocks.values())

    def _by_factor(self, x: Array) -> dict[int, Array]:
        return {
            k: x[self._spans[k]].reshape(-1, self._widths[k], x.shape[1])
            for k in self._graph.factors
        }

    def _add_diagonal(self, blocks: dict[Pair, Array], extra: dict[int, Array]) -> None:
        """Add the leaves' own inverse, and all that a diagonal matrix adds to it through S^-1."""
        for j in self._others:
            left, right, _ = self._graph.grouping.edges(j, j)
            blocks[j, j][left == right] += extra[j] * np.eye(self._widths[j])
        if (k := self._graph.leaf) is not None:
            inverse = product(self._whitener.mT, self._whitener)
            blocks[k, k] += inverse
            for j in self._others:
                left, right, between = self._oriented(k, j)
                regression = product(inverse[left], between)
                scaled = regression * extra[j][right].mT
                blocks[min(k, j), max(k, j)] -= scaled if k < j else scaled.mT
                np.add.at(blocks[k, k], left, product(scaled, regression.mT))

    def root(self) -> list[sparse.csr_array]:
        """Refuse: there is no factor."""
        raise InputError(
            f"These {len(self._is_leaf):,} crossed random effects are too many to factorise, "
            "which sampling them needs. Use method='auto'."
        )
