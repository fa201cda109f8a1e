"""The precision of random effects given the data, where their prior precision is not diagonal."""

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array, chunks
from mixbayes.inference.linalg.group_graph import Grouping
from mixbayes.inference.linalg.sparse_pattern import Pattern


class LinkedPrecision:
    """H = Q + U'WU. Each factor has a sparse precision between its groups, or None for I."""

    def __init__(
        self,
        grouping: Grouping,
        loadings: list[Array],
        weights: Array,
        between: list[sparse.csc_array | None],
    ) -> None:
        self.U = U = grouping.expand(dict(enumerate(loadings)))
        blocks = [
            sparse.kron(sparse.eye_array(f.n_groups) if q is None else q, np.eye(z.shape[1]), "coo")
            for f, z, q in zip(grouping.factors, loadings, between)
            if z.shape[1]
        ]
        prior, size = sparse.block_diag(blocks, "coo"), U.shape[1]
        own = U.indices.reshape(len(weights), -1).astype(np.int64)
        keys = prior.row.astype(np.int64) * size + prior.col, own[:, :, None] * size + own[:, None]
        pattern, self._rows = Pattern(size, np.concatenate(keys, axis=None)), np.hstack(loadings)
        by_row = (weights[:, None] * self._rows)[:, :, None] * self._rows[:, None]
        self._solver = pattern.factorise(np.bincount(pattern.places, np.append(prior.data, by_row)))
        self._places = pattern.places[prior.nnz :].reshape(by_row.shape)

    def smooth(self, values: Array) -> Array:
        """Return U H^-1 U' values."""
        return self.U @ self._solver.solve(self.U.T @ values)

    def leverages(self) -> Array:
        """Return the diagonal of U H^-1 U'."""
        inverse = self._solver.inverse()[0].ravel()[self._places]
        return np.einsum("nab,na,nb->n", inverse, self._rows, self._rows)

    def variances(self, rows: sparse.csr_array) -> Array:
        """Return the diagonal of A H^-1 A', for any `rows` A."""
        parts = (rows[part].toarray().T for part in chunks(rows.shape[0], rows.shape[1], 2**22))
        return np.concatenate([np.vecdot(a.T, self._solver.solve(a).T) for a in parts])
