"""Gaussian errors of unequal spread or serial correlation: their precision, and its derivatives."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.linalg.tridiagonal import Chain, Tridiagonal
from mixbayes.inference.problem import Problem
from mixbayes.models.design import DISPERSION

Spread = Callable[[float, Array, Array], Tridiagonal]
"""Makes a band of a constant diagonal, and of what each distinct gap adds on and beside it."""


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

    def band(self, scale: Array | None, base: float, excess: Array, lag: Array) -> Tridiagonal:
        """Spread values by gap over the rows, and give each row its precision `scale`."""
        assert self.serial and self.chain
        diagonal, lag = excess.take(self.serial.gap_index), lag.take(self.serial.gap_index)
        diagonal += self.chain.of_following(diagonal) + base
        if scale is not None:
            diagonal *= scale
            lag *= np.sqrt(scale * scale.take(self.chain.previous))
        return Tridiagonal(diagonal, lag, self.chain)


class Errors:
    """The errors' relative covariance R = S C S at `coef`, for diagonal S and an AR(1) C.

    With r a row's correlation with the one before and k = 1 / (1 - r^2), C^-1 has -r k in that
    row's place. Its diagonal is 1, plus the k - 1 of the row and of the next one.
    """

    def __init__(self, model: ErrorModel, coef: Array, spread: Spread | None = None) -> None:
        self._model, n_slopes = model, model.design.shape[1]
        scale, self.log_determinant = model.weights, 0.0
        if n_slopes:
            log_sd = model.design @ coef[:n_slopes]
            scale = np.exp(-2 * log_sd) * (1 if scale is None else scale)
            self.log_determinant = 2 * float(log_sd.sum())
        if model.serial is None:
            assert scale is not None
            self.precision = Tridiagonal(scale)
            return
        self._spread = spread or partial(model.band, scale)
        self._lags = model.serial.gap_correlation(coef[-1], 2)
        self._counts, r = model.serial.gap_counts, self._lags[0]
        self._k = k = 1 / (1 - r**2)
        if not np.isfinite(k).all():
            raise np.linalg.LinAlgError("the errors are perfectly correlated")
        self.log_determinant -= float(self._counts @ np.log(k))
        self.precision = self._spread(1.0, k - 1, -r * k)

    @cached_property
    def changes(self) -> list[Tridiagonal]:
        """The derivative of the precision in each coefficient."""
        model, diagonal, lag = self._model, self.precision.diagonal, self.precision.lag
        changes = [
            Tridiagonal(
                -2 * x * diagonal, None if lag is None else -model.pairs[:, j] * lag, model.chain
            )
            for j, x in enumerate(model.design.T)
        ]
        if model.serial:
            (r, slope, _), k = self._lags, self._k
            changes.append(self._spread(0.0, 2 * r * k**2 * slope, -(1 + r**2) * k**2 * slope))
        return changes

    def gradient(self, moments: Tridiagonal) -> Array:
        """Differentiate log|R| + trace(R^-1 M), for the symmetric M whose band is `moments`."""
        own = 2 * self._model.design.sum(axis=0)
        if self._model.serial:
            own = np.append(own, -2 * self._counts @ (self._lags[0] * self._lags[1] * self._k))
        return own + np.array([change.trace_with(moments) for change in self.changes])

    def hessian(self, moments: Tridiagonal) -> Array:
        """Differentiate the same twice."""
        model, hessian = self._model, np.zeros((len(self.changes),) * 2)
        if n_slopes := model.design.shape[1]:
            for j, change in enumerate(self.changes):
                hessian[j, :n_slopes] = -2 * (change.diagonal * moments.diagonal) @ model.design
                if change.lag is not None:
                    hessian[j, :n_slopes] -= 2 * (change.lag * moments.lag) @ model.pairs
        if model.serial:
            (r, slope, bend), k = self._lags, self._k
            excess = 2 * k**2 * ((1 + 3 * r**2) * k * slope**2 + r * bend)
            lag = -(k**2) * (2 * r * (3 + r**2) * k * slope**2 + (1 + r**2) * bend)
            own = -2 * self._counts @ (k * ((1 + r**2) * k * slope**2 + r * bend))
            hessian[-1, -1] = own + self._spread(0.0, excess, lag).trace_with(moments)
            hessian[:, -1] = hessian[-1]
        return hessian
