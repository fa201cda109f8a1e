"""Gaussian errors of unequal spread or serial correlation: their precision, and its derivatives."""

from functools import cached_property

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference._problem import Problem
from mixbayes.inference.likelihood._band import Band, Chain
from mixbayes.models._design import DISPERSION


class ErrorModel:
    """Some of a problem's error `columns`: those of the dispersion, then any correlation's."""

    def __init__(self, problem: Problem, columns: Array, chain: Chain | None) -> None:
        spread = np.isin(columns, problem.design.errors.of_part(DISPERSION))
        self.design, self.weights = problem.E(columns[spread]), problem.rows.get("precision")
        self.serial, self.chain = (None, None) if spread.all() else (problem.design.serial, chain)

    @cached_property
    def pairs(self) -> Array:
        """The dispersion's design of each row, plus that of the row before."""
        assert self.chain
        return self.design + self.design.take(self.chain.previous, axis=0)


class Errors:
    """The errors' relative covariance R = S C S at `coef`, for diagonal S and an AR(1) C.

    With r a row's correlation with the one before and k = 1 / (1 - r^2), C^-1 has -r k in that
    row's place. Its diagonal is 1, plus the k - 1 of the row and of the next one.
    """

    def __init__(self, model: ErrorModel, coef: Array) -> None:
        self._model, n_slopes = model, model.design.shape[1]
        self._scale, self.log_determinant = model.weights, 0.0
        if n_slopes:
            log_sd = model.design @ coef[:n_slopes]
            self._scale = np.exp(-2 * log_sd) * (1 if model.weights is None else model.weights)
            self.log_determinant = 2 * float(log_sd.sum())
        if model.serial is None:
            assert self._scale is not None
            self.precision = Band(self._scale)
            return
        self._lags = model.serial.gap_correlation(coef[-1], 2)
        self._counts, r = model.serial.gap_counts, self._lags[0]
        self._k = k = 1 / (1 - r**2)
        if not np.isfinite(k).all():
            raise np.linalg.LinAlgError("the errors are perfectly correlated")
        self.log_determinant -= float(self._counts @ np.log(k))
        self.precision = self._band(k - 1, -r * k, 1.0)

    @cached_property
    def _lag_scale(self) -> Array:
        assert self._model.chain and self._scale is not None
        return np.sqrt(self._scale * self._scale.take(self._model.chain.previous))

    def _band(self, excess: Array, lag: Array, base: float = 0.0) -> Band:
        """Spread C^-1, or one of its derivatives, from the distinct gaps to the rows."""
        serial, chain = self._model.serial, self._model.chain
        assert serial and chain
        diagonal, lag = excess.take(serial.gap_index), lag.take(serial.gap_index)
        diagonal += chain.of_following(diagonal) + base
        if self._scale is None:
            return Band(diagonal, lag, chain)
        return Band(diagonal * self._scale, lag * self._lag_scale, chain)

    @cached_property
    def changes(self) -> list[Band]:
        """The derivative of the precision in each coefficient."""
        model, (diagonal, lag) = self._model, (self.precision.diagonal, self.precision.lag)
        if lag is None:
            return [Band(-2 * x * diagonal) for x in model.design.T]
        (r, slope, _), k = self._lags, self._k
        return [
            *(
                Band(-2 * x * diagonal, -model.pairs[:, j] * lag, model.chain)
                for j, x in enumerate(model.design.T)
            ),
            self._band(2 * r * k**2 * slope, -(1 + r**2) * k**2 * slope),
        ]

    def gradient(self, moments: Band) -> Array:
        """Differentiate log|R| + trace(R^-1 M), for the symmetric M whose band is `moments`."""
        own = 2 * self._model.design.sum(axis=0)
        if self._model.serial:
            own = np.append(own, -2 * self._counts @ (self._lags[0] * self._lags[1] * self._k))
        return own + [change.trace_with(moments) for change in self.changes]

    def hessian(self, moments: Band) -> Array:
        """Differentiate the same twice."""
        model, precision = self._model, self.precision
        hessian = np.zeros((len(self.changes),) * 2)
        if n_slopes := model.design.shape[1]:
            for j, change in enumerate(self.changes):
                hessian[j, :n_slopes] = -2 * (change.diagonal * moments.diagonal) @ model.design
                if change.lag is not None:
                    hessian[j, :n_slopes] -= 2 * (change.lag * moments.lag) @ model.pairs
        if precision.lag is not None:
            (r, slope, bend), k = self._lags, self._k
            excess = 2 * k**2 * ((1 + 3 * r**2) * k * slope**2 + r * bend)
            lag = -(k**2) * (2 * r * (3 + r**2) * k * slope**2 + (1 + r**2) * bend)
            own = -2 * self._counts @ (k * ((1 + r**2) * k * slope**2 + r * bend))
            hessian[-1, -1] = own + self._band(excess, lag).trace_with(moments)
            hessian[:, -1] = hessian[-1]
        return hessian
