"""The bias-reduced sandwich of a linear mixed model, and its degrees of freedom.

The sources are Bell and McCaffrey (2002) and Pustejovsky and Tipton (2018). The rows have unit
noise, so a cluster's covariance is V = I + ZZ'. All that matters lies in the span of its columns,
so a cluster is first reduced to no more rows than it has columns.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes._limits import check_memory

# A direction in which a cluster has this little residual variance is fitted by it alone.
_EXACT_FIT = 1e-9
# A variance is not estimated if more than a tenth of it comes from such directions.
_LEAST_SEEN = 0.9
_MAX_OPERATIONS, _CHUNK = 1e12, 2**21


class Sandwich:
    """Generalised least squares of `y` on `X`, with a ridge `penalty` on each column.

    A row of `Z` holds its loadings on the standard effects of its own cluster. A penalty counts as
    one more row, whose variance is known.

    Attributes
    ----------
    information, bread : array
        X'V^-1 X plus the penalty, and its inverse.
    influence : array
        Each cluster's part in the error of the coefficients. Their squares sum to CR2.
    correction : array
        What the adjustment for leverage added to `influence`.
    """

    def __init__(self, X: Array, y: Array, Z: Array, codes: Array, penalty: Array) -> None:
        members, spreads, whitened = zip(*_whitened(np.column_stack([X, y]), Z, codes))
        p, every = X.shape[1], np.vstack([each.reshape(-1, each.shape[2]) for each in whitened])
        prior = np.eye(p, p + 1) * np.sqrt(penalty)[:, None]
        upper = np.asarray(np.linalg.qr(np.vstack([every, prior]), mode="r"))
        self._root = root = linalg.solve_triangular(upper[:p, :p], np.eye(p))
        self.information, self.bread = upper[:p, :p].T @ upper[:p, :p], root @ root.T
        self._known = root.T @ (penalty[:, None] * root)
        self._expected, adjusted = self._known.copy(), []
        for spread, each in zip(spreads, whitened):
            T, seen = _adjusted(each[..., :p] @ root, spread)
            adjusted.append(T.reshape(-1, p))
            self._expected += seen.reshape(-1, p).T @ seen.reshape(-1, p)
        owner = np.concatenate([m.repeat(s.shape[1]) for m, s in zip(members, spreads)])
        self._sum = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        self._Q, self._T = every[:, :p] @ root, np.vstack(adjusted)
        residuals = (every[:, p] - self._Q @ upper[:p, p])[:, None]
        self.influence = self._sum @ (self._T * residuals) @ root.T
        self.correction = self._sum @ ((self._T - self._Q) * residuals) @ root.T

    def is_seen(self, rows: Array) -> Array:
        """Tell for each combination whether the residuals can show its variance."""
        rows = rows @ self._root
        return np.vecdot(rows @ self._expected, rows) >= _LEAST_SEEN * np.vecdot(rows, rows)

    def df(self, rows: Array) -> float:
        """Match a Wishart distribution to the estimated covariance of some combinations.

        For one, these are Satterthwaite's degrees of freedom. Clusters i and j contribute scores
        whose covariance is ``own[i] * (i == j) - f[i]' f[j]``.
        """
        rows, (q, p), m = rows @ self._root, rows.shape, self._sum.shape[0]
        if not rows.any():
            return np.inf
        if q > m and not self._known.any():
            return np.nan
        values, vectors = np.linalg.eigh(rows @ self._expected @ rows.T)
        unit = np.linalg.qr(rows.T)[0]
        if np.linalg.eigvalsh(unit.T @ self._expected @ unit)[0] < _LEAST_SEEN:
            return np.nan
        check_memory(3.0 * m * q * p, "This robust test", "Use se='model'.")
        if float(min(m, p) * q) ** 2 * max(m, p) > _MAX_OPERATIONS:
            raise InputError(f"A robust test of {q} columns would take too long. Use se='model'.")
        t = self._T @ (rows.T @ vectors / np.sqrt(values))
        own, f = (np.stack([self._sum @ (x * s[:, None]) for s in t.T], 2) for x in (t, self._Q))
        total, taken = _over_pairs(f), f.mT @ f
        for sign, each in ((1, own - taken), (-1, taken)):
            total += sign * (np.sum(each**2) + np.sum(np.einsum("iss->i", each) ** 2))
        return float(q * (q + 1) / total) if total > 0 else np.inf


def _over_pairs(f: Array) -> float:
    """Sum tr(F F) + tr(F)^2 over all pairs of clusters, where F is ``f[i]' f[j]``."""
    m, p, q = f.shape
    # The sums over pairs of clusters are the same as those over pairs of columns.
    flat = (f if m < p else f.transpose(1, 0, 2)).transpose(0, 2, 1).reshape(-1, max(m, p))
    n, total = min(m, p), 0.0
    step = max(1, _CHUNK // (n * q * q))
    for start in range(0, n, step):
        pairs = flat[start * q : (start + step) * q] @ flat[start * q :].T
        pairs = pairs.reshape(-1, q, n - start, q)
        traces = (
            np.einsum("isjs->ij", pairs) ** 2 if m < p else np.einsum("isjt,isjt->ij", pairs, pairs)
        )
        sums = (np.einsum("isjt,itjs->ij", pairs, pairs) + traces).sum(axis=0)
        total += sums[:step].sum() + 2 * sums[step:].sum()
    return total


def _whitened(columns: Array, Z: Array, codes: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield clusters of like size, the eigenvalues of their V, and `columns` over its root."""
    sizes, order = np.bincount(codes), codes.argsort(kind="stable")
    starts, kinds = sizes.cumsum() - sizes, np.ceil(2 * np.log2(sizes))
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        places = np.arange(sizes[members].max())
        is_real = (places < sizes[members, None])[..., None]
        rows = order[np.minimum(starts[members, None] + places, len(order) - 1)]
        loadings = Z[rows] * is_real
        loadings = loadings[..., loadings.any(axis=(0, 1))]
        stack, r = np.concatenate([loadings, columns[rows] * is_real], 2), loadings.shape[2]
        if stack.shape[1] > stack.shape[2]:
            stack = np.asarray(np.linalg.qr(stack, mode="r"))
        values, vectors = np.linalg.eigh(stack[..., :r] @ stack[..., :r].mT)
        spread = 1 + values.clip(0)
        yield members, spread, vectors.mT @ stack[..., r:] / np.sqrt(spread)[..., None]


def _adjusted(Q: Array, spread: Array) -> tuple[Array, Array]:
    """Return the columns whose products with the residuals have the variance Q'Q, and its root.

    The residuals have covariance S = I - QQ'. Any rotation after the inverse root of S would undo
    that; this is the one that makes the adjustment of the unwhitened residuals symmetric.
    """
    values, vectors = np.linalg.eigh(np.eye(Q.shape[1]) - Q @ Q.mT)
    is_left = values > _EXACT_FIT
    roots = np.sqrt(np.where(is_left, values, 0))
    left, _, right = np.linalg.svd(spread[..., None] * vectors * roots[:, None])
    seen = right.mT @ (left.mT @ Q) * is_left[..., None]
    return vectors @ (seen / np.where(is_left, roots, 1)[..., None]), seen
