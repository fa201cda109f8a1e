"""One grouping factor under an error structure: per-group sums, made anew from the rows."""

from itertools import pairwise

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.likelihood.gaussian.error_precision import ErrorModel
from mixbayes.inference.likelihood.gaussian.group_sums import GroupSums
from mixbayes.inference.likelihood.gaussian.sparse_system import SparseSums
from mixbayes.inference.linalg.banded import Banded

# A run of this many numbers stays in the processor's cache.
_RUN = 2**15


class RowSums:
    """The sums of one factor's groups under any band that stays within them.

    The rows are held by group and then in order of time, so that a lag is a shift. They are worked
    through in runs of whole groups.
    """

    def __init__(self, rows: SparseSums, model: ErrorModel) -> None:
        (factor,), (z,) = rows.random.grouping.factors, rows.random.compact
        self.model, self._q, index = model, z.shape[1], factor.group_index
        order = model.neighbours.order if model.neighbours else np.arange(len(index))
        order = order[np.argsort(index[order], kind="stable")]
        is_sorted = bool((np.diff(order) > 0).all())
        self._sizes = np.bincount(index, minlength=factor.n_groups)
        self._width, edges = self._q + rows.others.shape[1], np.append(0, self._sizes.cumsum())
        cuts = edges.searchsorted(np.arange(0, len(index), max(_RUN // self._width, 1024)))
        self._runs = []
        """Each run's groups, its rows, where its groups start, and its [Z W] by (column, row)."""
        for first, last in pairwise(np.unique([*cuts, factor.n_groups])):
            span = slice(edges[first], edges[last])
            own = span if is_sorted else order[span]
            both = np.empty((self._width, span.stop - span.start))
            both[: self._q], both[self._q :] = z[own].T, rows.others[own].T
            self._runs.append((slice(first, last), own, edges[first:last] - span.start, both))

    def sums(self, band: Banded) -> GroupSums:
        """Return the products of Z and W, with `band` between them."""
        q, m, w = self._q, len(self._sizes), self._width - self._q
        zz, zw, ww = np.empty((m, q, q)), np.empty((m, q, w)), np.zeros((w, w))
        for groups, rows, starts, both in self._runs:
            weighted = both * band.diagonal[rows]
            for lag, entries in enumerate(() if band.lags is None else band.lags[:, rows], 1):
                weighted[:, lag:] += both[:, :-lag] * entries[lag:]
                weighted[:, :-lag] += both[:, lag:] * entries[lag:]
            ww += both[q:] @ weighted[q:].T
            for i in range(q):
                sums = np.add.reduceat(both[i] * weighted[i:], starts, axis=1).T
                zz[groups, i, i:] = zz[groups, i:, i] = sums[:, : q - i]
                zw[groups, i] = sums[:, q - i :]
        return GroupSums(zz, zw, ww)

    def moments(self, cov: Array, effects: Array, columns: Array) -> Banded:
        """Return the band of Z `cov` Z' + FF', for F = W `columns` - Z `effects`."""
        q, neighbours = self._q, self.model.neighbours
        bands = np.empty((1 + len(neighbours.previous) if neighbours else 1, self._sizes.sum()))
        loadings = np.concatenate([cov, -effects], axis=2).transpose(1, 2, 0)
        for groups, rows, _, both in self._runs:
            left = np.zeros((loadings.shape[1], both.shape[1]))
            left[q:] = columns.T @ both[q:]
            for z, each in zip(both, loadings):
                left += z * each[:, groups].repeat(self._sizes[groups], axis=1)
            right, run = np.vstack([both[:q], left[q:]]), np.zeros((len(bands), both.shape[1]))
            for lag, entries in enumerate(run):
                np.einsum("cn,cn->n", left[:, lag:], right[:, : -lag or None], out=entries[lag:])
            bands[:, rows] = run
        return Banded(bands[0], bands[1:] if neighbours else None, neighbours)
