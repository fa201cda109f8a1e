"""First-order autoregression, in discrete or continuous time."""

from functools import cached_property
from typing import Any

import numpy as np

from mixbayes._arrays import Array, chunks
from mixbayes.models.covariances.correlation import Correlation

_START = 0.3
# Arithmetic on this many gaps at a time stays in the processor's cache.
_CACHED = 2**13


class AR1(Correlation):
    """Values of one series have correlation rho^gap.

    At the smallest gap it is tanh(theta) where rho may be negative, and tanh(theta^2) otherwise, so
    theta does not depend on the unit of time. With r a value's correlation with the one before and
    k = 1 / (1 - r^2), the precision has -r k beside the diagonal. On it stands 1, plus the k - 1 of
    the value and of the next one. The weights are that 1, and then k - 1 and -r k for each gap.
    """

    name, description = "ar1", "first-order autoregressive errors"

    @cached_property
    def _follows(self) -> Array:
        return self.times.previous >= 0

    @cached_property
    def _gaps_recur(self) -> bool:
        return bool(2 * len(self.times.gaps) <= np.count_nonzero(self._follows))

    @cached_property
    def _gaps(self) -> Array:
        """The distinct gaps. If few recur, each row's own, which need no search."""
        return self.times.gaps if self._gaps_recur else self.times.gap[self._follows]

    @cached_property
    def _gap_index(self) -> Array:
        """Each row's place among them. A first row has the one past the last."""
        if self._gaps_recur:
            return np.searchsorted(self._gaps, self.times.gap)
        return np.where(self._follows, self._follows.cumsum() - 1, len(self._gaps))

    @cached_property
    def _powers(self) -> Array:
        return self._gaps / self.times.gaps[0]

    @cached_property
    def _counts(self) -> Array:
        return np.bincount(self._gap_index)[:-1].astype(float)

    @cached_property
    def _usual_gap(self) -> float:
        return np.quantile(self.times.gap[self._follows], 0.5, method="lower")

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
        """Return the correlation at each gap."""
        r = self.constrain(theta, xp, self._gaps)
        return xp.where(self._gaps.round() % 2, r, xp.abs(r)) if self.times.is_signed else r

    def _derivatives(self, theta: Array) -> tuple[Array, float, float]:
        """Return r at each gap. At the smallest, return r'/r and r''/r."""
        x = theta.item() or 1e-50
        inner, slope, second = (
            (abs(x), np.sign(x), 0) if self.times.is_signed else (x * x, 2 * x, 2)
        )
        size = np.tanh(inner)
        rate = (1 - size**2) / size
        return self._by_gap(x), rate * slope, rate * (second - 2 * size * slope**2)

    def autoregression(self, theta: Any, xp: Any = np) -> tuple[Any, Any]:
        r = xp.append(self._by_gap(theta, xp), 0.0)[self._gap_index]
        return r[None], xp.log1p(-(r**2)) / 2

    def precision(self, theta: Array) -> tuple[float, Array]:
        r, weights = self._by_gap(theta), np.ones(1 + 2 * len(self._gaps))
        (on, beside), log_determinant = np.split(weights[1:], 2), 0.0
        for part in chunks(len(r), numbers=_CACHED):
            k = 1 / (1 - r[part] ** 2)
            on[part], beside[part] = k - 1, -r[part] * k
            log_determinant -= self._counts[part] @ np.log(k)
        if not np.isfinite(log_determinant):
            raise np.linalg.LinAlgError("the values are perfectly correlated")
        return float(log_determinant), weights

    def precision_slopes(self, theta: Array) -> tuple[Array, Array]:
        (by_gap, first, _), weights = self._derivatives(theta), np.zeros(1 + 2 * len(self._gaps))
        (on, beside), total = np.split(weights[1:], 2), 0.0
        for part in chunks(len(by_gap), numbers=_CACHED):
            r = by_gap[part]
            k = 1 / (1 - r**2)
            move = first * self._powers[part] * r * k
            on[part], beside[part] = 2 * r * move * k, (1 - 2 * k) * move
            total -= 2 * self._counts[part] @ (r * move)
        return np.array([total]), weights[None]

    def hessian(self, theta: Array, totals: Array) -> Array:
        (by_gap, first, second), total = self._derivatives(theta), 0.0
        on, beside = np.split(totals[1:], 2)
        for part in chunks(len(by_gap), numbers=_CACHED):
            r, power = by_gap[part], self._powers[part]
            k = 1 / (1 - r**2)
            # k times the square of r', k times r'', and k (1 + r^2).
            square = k * (first * power * r) ** 2
            bend, both = k * power * r * ((power - 1) * first**2 + second), 2 * k - 1
            total += 2 * on[part] @ (k * ((4 * k - 3) * square + r * bend))
            total -= beside[part] @ (2 * r * k * (4 * k - 1) * square + both * bend)
            total -= 2 * self._counts[part] @ (both * square + r * bend)
        return np.array([[total]])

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
