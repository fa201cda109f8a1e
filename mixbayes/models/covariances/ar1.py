"""First-order autoregression, in discrete or continuous time."""

from functools import cached_property
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.covariances.correlation import Correlation

_START = 0.3


class AR1(Correlation):
    """Values of one series have correlation rho^gap.

    At the smallest gap it is tanh(theta) where rho may be negative, and tanh(theta^2) otherwise, so
    theta does not depend on the unit of time. With r a value's correlation with the one before and
    k = 1 / (1 - r^2), the precision has -r k beside the diagonal. On it stands 1, plus the k - 1 of
    the value and of the next one. The weights are that 1, and then k - 1 and -r k for each gap.
    """

    name, description = "ar1", "first-order autoregressive errors"

    @cached_property
    def _gap_index(self) -> Array:
        """Each row's gap, among the distinct ones. A first row has the one past the last."""
        return np.searchsorted(self.times.gaps, self.times.gap)

    @cached_property
    def _counts(self) -> Array:
        return np.bincount(self._gap_index)[:-1]

    @cached_property
    def _usual_gap(self) -> float:
        return self.times.gaps[np.searchsorted(self._counts.cumsum(), self._counts.sum() / 2)]

    @property
    def bounds(self) -> tuple[float, float]:
        return -float(self.times.is_signed), 1.0

    @property
    def start(self) -> Array:
        return self.unbounded(np.array([_START]))

    def constrain(self, theta: Any, xp: Any = np, gap: Any = 1.0) -> Any:
        size = xp.tanh(xp.abs(theta) if self.times.is_signed else theta**2)
        return (xp.sign(theta) if self.times.is_signed else 1) * size ** (gap / self.times.gaps[0])

    def unconstrain(self, rho: Any, xp: Any = np, gap: float = 1.0) -> Any:
        inner = xp.arctanh(xp.abs(rho) ** (self.times.gaps[0] / gap))
        return xp.sign(rho) * inner if self.times.is_signed else xp.sqrt(inner)

    def bounded(self, theta: Any, xp: Any = np) -> Any:
        """Take the correlation at the usual gap, so that no unit of time changes the prior."""
        return self.constrain(theta, xp, self._usual_gap)

    def unbounded(self, values: Any, xp: Any = np) -> Any:
        return self.unconstrain(values, xp, self._usual_gap)

    def _by_gap(self, theta: Any, xp: Any = np) -> Any:
        """Return the correlation at each distinct gap."""
        r = self.constrain(theta, xp, self.times.gaps)
        return xp.where(self.times.gaps.round() % 2, r, xp.abs(r)) if self.times.is_signed else r

    def _derivatives(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Return r at each distinct gap, its two derivatives, and k."""
        x, power = theta.item() or 1e-50, self.times.gaps / self.times.gaps[0]
        inner, slope, second = (
            (abs(x), np.sign(x), 0) if self.times.is_signed else (x * x, 2 * x, 2)
        )
        size, r = np.tanh(inner), self._by_gap(x)
        first = power * r * (1 - size**2) / size
        second += slope**2 * ((power - 1) * (1 - size**2) / size - 2 * size)
        return r, first * slope, first * second, 1 / (1 - r**2)

    def autoregression(self, theta: Any, xp: Any = np) -> tuple[Any, Any]:
        r = xp.append(self._by_gap(theta, xp), 0.0)[self._gap_index]
        return r[None], xp.log1p(-(r**2)) / 2

    def precision(self, theta: Array) -> tuple[float, Array]:
        r = self._by_gap(theta)
        if not np.isfinite(k := 1 / (1 - r**2)).all():
            raise np.linalg.LinAlgError("the values are perfectly correlated")
        return -float(self._counts @ np.log(k)), np.concatenate([[1.0], k - 1, -r * k])

    def precision_slopes(self, theta: Array) -> tuple[Array, Array]:
        r, slope, _, k = self._derivatives(theta)
        weights = np.concatenate([[0.0], 2 * r * k**2 * slope, -(1 + r**2) * k**2 * slope])
        return np.array([-2 * self._counts @ (r * slope * k)]), weights[None]

    def hessian(self, theta: Array, totals: Array) -> Array:
        (r, slope, second, k), (on, beside) = self._derivatives(theta), np.split(totals[1:], 2)
        total = on @ (2 * k**2 * ((1 + 3 * r**2) * k * slope**2 + r * second))
        total -= beside @ (k**2 * (2 * r * (3 + r**2) * k * slope**2 + (1 + r**2) * second))
        return np.array(
            [[total - 2 * self._counts @ (k * ((1 + r**2) * k * slope**2 + r * second))]]
        )

    def spread(self, weights: Array) -> tuple[Array, Array]:
        on, beside = (
            np.append(each, 0.0).take(self._gap_index) for each in np.split(weights[1:], 2)
        )
        return weights[0] + on + np.bincount(self.times.previous + 1, on, len(on) + 1)[1:], beside[
            None
        ]

    def collect(self, diagonal: Array, lags: Array) -> Array:
        by_row = diagonal + diagonal.take(self.times.previous), 2 * lags[0]
        by_gap = (np.bincount(self._gap_index, each)[:-1] for each in by_row)
        return np.concatenate([[diagonal.sum()], *by_gap])
