"""Gaussian errors of unequal spread or with correlations: their precision and its derivatives."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.linalg.banded import Banded, Neighbours
from mixbayes.models.covariances.correlation import Correlation


class ErrorModel(NamedTuple):
    """The columns of the log of the spread, the rows' known precisions, and any correlation."""

    design: Array
    weights: Array | None
    correlation: Correlation | None
    neighbours: Neighbours | None

    def band(self, weights: Array, scale: Array | None) -> Banded:
        """Return the band that a correlation's `weights` give, with each row times `scale`."""
        assert self.correlation
        band = Banded(*self.correlation.spread(weights), self.neighbours)
        return band if scale is None else band.scaled(scale)


class Errors:
    """The errors' relative covariance R = S C S at `coef`, for diagonal S and a correlation C.

    With `as_weights`, a band is held as the correlation's weights, and moments as their totals.
    """

    def __init__(self, model: ErrorModel, coef: Array, as_weights: bool = False) -> None:
        self._model, self._as_weights = model, as_weights
        slopes, self._theta = np.split(coef, [model.design.shape[1]])
        self._scale = None if model.weights is None or as_weights else np.sqrt(model.weights)
        self.log_determinant = 0.0
        if len(slopes):
            log_sd = model.design @ slopes
            self._scale = np.exp(-log_sd) * (1 if self._scale is None else self._scale)
            self.log_determinant = 2 * float(log_sd.sum())
        if model.correlation:
            log_determinant, weights = model.correlation.precision(self._theta)
            self.log_determinant += log_determinant
            self.precision = self._band(weights)
        else:
            assert self._scale is not None
            self.precision = Banded(self._scale**2)

    def _band(self, weights: Array) -> Banded:
        return Banded(weights) if self._as_weights else self._model.band(weights, self._scale)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        correlation = self._model.correlation
        return correlation.precision_slopes(self._theta) if correlation else (np.zeros(0),) * 2

    @cached_property
    def changes(self) -> list[Banded]:
        """The derivative of the precision in each coefficient."""
        by_slope = [self.precision.scaled(-x, np.add) for x in self._model.design.T]
        return by_slope + [self._band(weights) for weights in self._slopes[1]]

    def derivatives(self, moments: Banded, order: int = 2) -> tuple[Array, Array]:
        """Differentiate log|R| + trace(R^-1 M), for the symmetric M whose band is `moments`."""
        design, correlation = self._model.design, self._model.correlation
        split, size = design.shape[1], len(self.changes)
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        if split:
            gradient[:split] = 2 * (1 - self.precision.row_traces(moments)) @ design
            for j, change in enumerate(self.changes if order > 1 else ()):
                hessian[j, :split] = hessian[:split, j] = -2 * change.row_traces(moments) @ design
        if correlation:
            moments = moments if self._scale is None else moments.scaled(self._scale)
            totals = moments.diagonal
            if moments.lags is not None:
                totals = correlation.collect(moments.diagonal, moments.lags)
            gradient[split:] = self._slopes[0] + self._slopes[1] @ totals
            hessian[split:, split:] = correlation.hessian(self._theta, totals) if order > 1 else 0
        return gradient, hessian
