"""The linear model with several factors and few effects in all."""

from functools import cached_property

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.linalg.dense_cholesky import whiten


class DenseSums:
    """A linear model as Z'QZ, Z'QW and W'QW, over all effects. It needs the rows no more."""

    def __init__(self, shapes: list[tuple[int, int]], zz: Array, zw: Array, ww: Array) -> None:
        self.zz, self.zw, self.ww = np.where(zz == 0, zz.T, zz), zw, ww
        ends = np.cumsum([m * q for m, q in shapes]).tolist()
        self.effects = [
            np.arange(end - m * q, end).reshape(m, q) for end, (m, q) in zip(ends, shapes)
        ]
        """For each factor, the number of each effect of each group."""
        self.own = [len(zz) * each[:, :, None] + each[:, None] for each in self.effects]
        """Where each group's own block lies in a flattened matrix like `zz`."""

    def system(self, roots: list[Array]) -> "DenseSystem":
        """Factorise V for one covariance root per factor."""
        return DenseSystem(self, roots)


class DenseSystem:
    """What GroupSystem gives for one factor, with all the data as a single group."""

    def __init__(self, sums: DenseSums, roots: list[Array]) -> None:
        self._sums, loadings = sums, np.zeros(sums.zz.shape)
        for own, root in zip(sums.own, roots):
            loadings.ravel()[own[:, :, : root.shape[1]]] = root
        self._loaded = loadings.T @ sums.zz
        self._whitener, self.log_determinant = whiten(self._loaded @ loadings)
        self._whitened = self._whitener @ (loadings.T @ sums.zw)
        self.gram = sums.ww - self._whitened.T @ self._whitened

    @cached_property
    def _marginal(self) -> tuple[Array, Array]:
        half = self._whitener @ self._loaded
        return self._sums.zz - half.T.copy() @ half, self._sums.zw - half.T @ self._whitened

    def projections(self) -> list[tuple[Array, Array]]:
        """Return Z'V^-1 Z and Z'V^-1 W for each group of each factor."""
        (zz, zw), sums = self._marginal, self._sums
        return [(zz.take(own), zw.take(each, 0)) for own, each in zip(sums.own, sums.effects)]

    def products(self, variates: list[Array]) -> Array:
        """Return (Z t)'V^-1 (Z t), given t for each group of each factor."""
        start, spread = 0, np.zeros((len(self._loaded), sum(t.shape[2] for t in variates)))
        for effects, t in zip(self._sums.effects, variates):
            spread[effects, start : (start := start + t.shape[2])] = t
        return spread.T @ self._marginal[0] @ spread
