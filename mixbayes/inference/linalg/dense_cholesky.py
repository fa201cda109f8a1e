"""A matrix so small that sparse bookkeeping would outlast the algebra."""

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array, cholesky, invert_lower
from mixbayes.inference.linalg.group_graph import Graph, Grouping
from mixbayes.inference.linalg.multifrontal_cholesky import Cholesky

_MAX_EFFECTS = 128


def is_small(grouping: Grouping, widths: tuple[int, ...]) -> bool:
    """Tell whether there are few enough effects, with so many in a group of each factor."""
    return 0 < sum(f.n_groups * q for f, q in zip(grouping.factors, widths)) <= _MAX_EFFECTS


def assemble(graph: Graph, widths: tuple[int, ...], blocks: list[Array]) -> Array:
    """Return the matrix with `blocks` on the edges of a graph. Only its lower triangle is whole."""
    size, places = graph.places(widths)
    matrix = np.zeros((size, size))
    for where, values in zip(places, blocks):
        matrix.put(where, values)
    return matrix.T


def whiten(matrix: Array) -> tuple[Array, float]:
    """Return W with W'W the inverse of I + `matrix`, which it overwrites, and log|I + `matrix`|."""
    matrix.flat[:: len(matrix) + 1] += 1
    lower = cholesky(matrix)
    return invert_lower(lower), 2 * float(np.log(lower.diagonal()).sum())


class DenseCholesky:
    """What `Cholesky` gives, from one matrix."""

    error = 0.0

    def __init__(self, graph: Graph, widths: tuple[int, ...], blocks: list[Array]) -> None:
        self._graph, self._widths, self._blocks = graph, widths, blocks
        self._whitener, self.log_determinant = whiten(assemble(graph, widths, blocks))

    def solve(self, right: Array) -> Array:
        """Return the inverse times the columns of `right`."""
        return self._whitener.T @ (self._whitener @ right)

    def inverse(self) -> list[Array]:
        """Return the blocks of the inverse that lie on the edges."""
        inverse = self._whitener.T.copy() @ self._whitener  # Else BLAS starts slow threads.
        return [inverse.take(where) for where in self._graph.places(self._widths)[1]]

    def root(self) -> list[sparse.csr_array]:
        """Return the sparse root, since a sampler multiplies by it many thousand times."""
        graph, widths = self._graph, self._widths
        return Cholesky(graph.plan(widths), graph.addresses(widths), self._blocks).root()
