"""Any symmetric matrix with a fixed pattern, factorised as the groups of one factor would be."""

from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.inference.linalg.dense_cholesky import DenseCholesky, is_small
from mixbayes.inference.linalg.group_graph import Edges, Grouping
from mixbayes.inference.linalg.multifrontal_cholesky import Cholesky
from mixbayes.inference.linalg.precision import is_affordable


class _Nodes(NamedTuple):
    group_index: Array
    n_groups: int


class Pattern(Grouping):
    """The entries at some `keys`, each of which is row * `size` + column."""

    def __init__(self, size: int, keys: Array) -> None:
        super().__init__([_Nodes(np.arange(size), size)], size)
        keys, self.places = np.unique(keys, return_inverse=True)
        """Where each key lies among the entries."""
        self.rows, self.columns = np.divmod(keys, max(size, 1))
        self._edges[0, 0] = Edges(self.rows, self.columns, [])
        self._is_dense = is_small(self, (1,)) or 5 * len(keys) >= size**2
        if not self._is_dense and not is_affordable(self, (1,)):
            raise InputError(
                f"These {size:,} random effects are too closely linked to factorise. Drop a "
                "crossed factor, or use fewer levels."
            )

    def factorise(self, entries: Array) -> Cholesky | DenseCholesky:
        """Factorise the matrix with these `entries`."""
        graph, blocks = self.graph((1,)), [(entries - (self.rows == self.columns))[:, None, None]]
        if self._is_dense:
            return DenseCholesky(graph, (1,), blocks)
        return Cholesky(graph.plan((1,)), graph.addresses((1,)), blocks)
