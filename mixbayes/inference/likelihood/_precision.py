"""Several grouping factors: eliminate the largest block by block, and factorise what is left.

What is left is dense for crossed factors. For nested ones it falls into small blocks, and is
kept sparse.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mixbayes._arrays import Array, apply, chunks, inverse_root, log_diagonal, outer
from mixbayes._limits import check_memory
from mixbayes.models._design import Factor

Matrix = Any
"""A dense or a sparse array."""


class Grouping:
    """The grouping factors of a design, as sparse operators."""

    def __init__(self, factors: tuple[Factor, ...], n_rows: int) -> None:
        self.factors, self.n_rows = factors, n_rows
        ones = [np.ones((n_rows, 1))] * len(factors)
        self._members = [self.expand({k: column}).T.tocsr() for k, column in enumerate(ones)]
        self._counts = np.zeros((1, 0))
        if factors:
            links = self.expand(dict(enumerate(ones)))
            n_parts, part = connected_components(links.T @ links, directed=False)
            by_factor = np.split(part, np.cumsum([factor.n_groups for factor in factors])[:-1])
            self._counts = np.column_stack([np.bincount(p, minlength=n_parts) for p in by_factor])

    def check_size(self, widths: list[int]) -> None:
        """Refuse random effects per group that would not fit in memory."""
        sizes = self._counts * np.array(widths, float)
        if sizes.size:
            left = sizes.sum(axis=1) - sizes[:, sizes.sum(axis=0).argmax()]
            check_memory(
                5 * (left**2).sum(),
                f"With {int(sizes.sum()):,} random effects, of which {int(left.max()):,} stay "
                "linked once the largest factor is eliminated, this design",
                "Drop a crossed factor or some of its slopes.",
            )

    def expand(self, columns: dict[int, Array]) -> sparse.csr_array:
        """Spread compact columns of some factors over their groups, side by side."""
        indices, width = [np.zeros((self.n_rows, 0), int)], 0
        for k, block in columns.items():
            factor, q = self.factors[k], block.shape[1]
            indices.append(width + q * factor.group_index[:, None] + np.arange(q))
            width += q * factor.n_groups
        values = np.hstack([indices[0], *columns.values()], dtype=float)
        starts = values.shape[1] * np.arange(self.n_rows + 1)
        return sparse.csr_array(
            (values.ravel(), np.hstack(indices).ravel(), starts), shape=(self.n_rows, width)
        )

    def group_sum(self, k: int, values: Array) -> Array:
        """Add up `values` within each group of factor `k`."""
        sums = self._members[k] @ values.reshape(self.n_rows, values.size // self.n_rows)
        return sums.reshape(len(sums), *values.shape[1:])


class Precision:
    """H = I + U'WU, for random effects that load on the rows through U."""

    def __init__(self, grouping: Grouping, loadings: list[Array], weights: Array) -> None:
        self.grouping, self.weights = grouping, weights
        self._shapes = [(f.n_groups, u.shape[1]) for f, u in zip(grouping.factors, loadings)]
        grouping.check_size([q for _, q in self._shapes])
        rest, first = dict(enumerate(loadings)), {}
        self._first, self.log_determinant = -1, 0.0
        if loadings:
            self._first = k = int(np.argmax([m * q for m, q in self._shapes]))
            u = rest.pop(k)
            blocks = grouping.group_sum(k, outer(u * weights[:, None], u)) + np.eye(u.shape[1])
            self._whitener = inverse_root(blocks)
            self.log_determinant = -2 * float(log_diagonal(self._whitener).sum())
            first = {k: apply(self._whitener[grouping.factors[k].group_index], u)}
        # After whitening, H is [[I, E], [E', I + U2'WU2]].
        self._u1, self._u2 = grouping.expand(first), grouping.expand(rest)
        self._t1, self._t2 = self._u1.T.tocsr(), self._u2.T.tocsr()
        weighted = grouping.expand({k: u * weights[:, None] for k, u in rest.items()})
        self._e = _compact(self._t1 @ weighted)
        self._inverse, log_determinant = _invert_shifted(
            _difference(self._t2 @ weighted, self._e.T @ self._e)
        )
        self.log_determinant += log_determinant

    def _solve(self, first: Array, rest: Array) -> tuple[Array, Array]:
        rest = self._inverse @ (rest - self._e.T @ first)
        return first - self._e @ rest, rest

    def solve(self, right: list[Array]) -> list[Array]:
        """Return H^-1 times a vector that is given, and returned, factor by factor."""
        if not right:
            return []
        k = self._first
        others = [np.zeros(0), *(part.ravel() for j, part in enumerate(right) if j != k)]
        first, rest = self._solve(apply(self._whitener, right[k]).ravel(), np.concatenate(others))
        parts = np.split(rest, np.cumsum([len(part) for part in others[:-1]]))[1:]
        parts.insert(k, apply(self._whitener.mT, first.reshape(self._shapes[k])))
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes)]

    def smooth(self, values: Array) -> Array:
        """Return U H^-1 U' values."""
        first, rest = self._solve(self._t1 @ values, self._t2 @ values)
        return self._u1 @ first + self._u2 @ rest

    def group_blocks(self, k: int, columns: Array) -> Array:
        """Return Z'V^-1 Z for each group of factor `k`, with Z `columns` and V = W^-1 + UU'."""
        weighted = columns * self.weights[:, None]
        plain = self.grouping.group_sum(k, outer(weighted, columns))
        if not columns.shape[1]:
            return plain
        spread = self.grouping.expand({k: weighted})
        return plain - self._blocks(self._t1 @ spread, self._t2 @ spread, columns.shape[1])

    def leverages(self) -> Array:
        """Return the diagonal of U H^-1 U'."""
        return self._blocks(self._t1, self._t2, 1)[:, 0, 0]

    def _blocks(self, first: Matrix, rest: Matrix, q: int) -> Array:
        """Return the q-by-q diagonal blocks of T'H^-1 T, for T = [first; rest]."""
        n_blocks = first.shape[1] // q
        width = 1 if sparse.issparse(self._inverse) else q * len(self._inverse)
        blocks = []
        for part in chunks(n_blocks, width, 2**23):
            span = slice(q * part.start, q * part.stop)
            top = _compact(first[:, span])
            reduced = _difference(rest[:, span], self._e.T @ top)
            solved = self._inverse @ reduced
            blocks.append(_diagonal_blocks(top, top, q) + _diagonal_blocks(reduced, solved, q))
        return np.concatenate(blocks)


def _compact(matrix: Matrix) -> Matrix:
    """Make a sparse matrix dense if that is quicker to work with."""
    size = matrix.shape[0] * matrix.shape[1]
    if sparse.issparse(matrix) and (size <= 50_000 or matrix.nnz > 0.1 * size):
        return matrix.toarray()
    return matrix


def _difference(left: sparse.csr_array, right: Matrix) -> Matrix:
    right = _compact(right)
    return _compact(left - right) if sparse.issparse(right) else left.toarray() - right


def _diagonal_blocks(left: Matrix, right: Matrix, q: int) -> Array:
    n_blocks = left.shape[1] // q
    if not sparse.issparse(left) and not sparse.issparse(right):
        shape = (len(left), n_blocks, q)
        return left.reshape(shape).transpose(1, 2, 0) @ right.reshape(shape).transpose(1, 0, 2)
    blocks = np.empty((n_blocks, q, q))
    for a, b in zip(*np.tril_indices(q)):
        blocks[:, a, b] = blocks[:, b, a] = (left[:, a::q] * right[:, b::q]).sum(axis=0)
    return blocks


def _invert_shifted(matrix: Matrix) -> tuple[Matrix, float]:
    """Return the inverse and log-determinant of I + `matrix`, by independent blocks if sparse."""
    size = matrix.shape[0]
    if sparse.issparse(matrix):
        n_parts, part = connected_components(matrix, directed=False)
        if np.bincount(part).max() < size / 2:
            return _invert_blocks(matrix.tocoo(), part, n_parts)
        matrix = matrix.toarray()
    half = _invert_lower(np.linalg.cholesky(matrix + np.eye(size)))
    return half.T @ half, -2 * float(np.log(half.diagonal()).sum())


def _invert_lower(lower: Array) -> Array:
    """Invert by halves. SciPy's routine runs in a second BLAS, whose threads fight NumPy's."""
    cut = len(lower) // 2
    if cut < 32:
        return np.linalg.inv(lower)
    top, bottom = _invert_lower(lower[:cut, :cut]), _invert_lower(lower[cut:, cut:])
    corner = -bottom @ lower[cut:, :cut] @ top
    return np.block([[top, np.zeros(corner.T.shape)], [corner, bottom]])


def _invert_blocks(matrix: sparse.coo_array, part: Array, n_parts: int) -> tuple[Matrix, float]:
    sizes = np.bincount(part, minlength=n_parts)[part]
    order = np.lexsort((part, sizes))
    place, log_determinant, pieces = np.empty(len(part), int), 0.0, []
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        place[members.ravel()] = np.arange(members.size)
        inside = sizes[matrix.row] == size
        rows, columns = place[matrix.row[inside]], place[matrix.col[inside]]
        blocks = np.tile(np.eye(size), (len(members), 1, 1))
        blocks[rows // size, rows % size, columns % size] += matrix.data[inside]
        half = inverse_root(blocks)
        log_determinant -= 2 * float(log_diagonal(half).sum())
        pieces.append((half.mT @ half, members.repeat(size, 1), np.tile(members, size)))
    values, rows, columns = (np.concatenate(each, axis=None) for each in zip(*pieces))
    return sparse.csr_array((values, (rows, columns)), shape=matrix.shape), log_determinant
