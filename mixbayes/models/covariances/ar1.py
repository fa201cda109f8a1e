"""The order of rows in time, for AR(1) errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array

_START = 0.3


@dataclass(frozen=True, eq=False)
class Serial:
    """Errors of one group have correlation rho^gap.

    The free parameter phi gives the correlation at the smallest gap: tanh(phi) where it may be
    negative, and tanh(phi^2) otherwise. So phi does not depend on the unit of time.
    """

    group_index: Array
    time: Array

    @cached_property
    def order(self) -> Array:
        """The rows by group, and in each by time."""
        step, same = np.diff(self.group_index), np.diff(self.time) > 0
        if ((step > 0) | ((step == 0) & same)).all():
            return np.arange(len(self.time))
        return np.lexsort((self.time, self.group_index))

    @cached_property
    def previous(self) -> Array:
        """The row before each row in its group, or -1."""
        order, previous = self.order, np.full(len(self.time), -1)
        follows = np.diff(self.group_index[order]) == 0
        previous[order[1:][follows]] = order[:-1][follows]
        return previous

    @cached_property
    def gap(self) -> Array:
        """The time since that row; infinite if there is none."""
        return np.where(self.previous < 0, np.inf, self.time - self.time[self.previous])

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        """The distinct gaps, and which each row has. A first row has the one past the last."""
        gaps = np.unique(self.gap[self.previous >= 0])
        return gaps, np.searchsorted(gaps, self.gap)

    @property
    def gap_index(self) -> Array:
        """Each row's place in `gap_correlation`."""
        return self._gaps[1]

    @cached_property
    def gap_counts(self) -> Array:
        """The number of rows at each of those places."""
        return np.bincount(self.gap_index)

    @cached_property
    def usual_gap(self) -> float:
        """The median gap."""
        counts = self.gap_counts[:-1]
        return float(self._gaps[0][np.searchsorted(counts.cumsum(), counts.sum() / 2)])

    @cached_property
    def is_signed(self) -> bool:
        """Whether rho may be negative: the gaps are whole numbers, and not all even."""
        gaps = self._gaps[0]
        return bool(np.allclose(gaps, gaps.round(), 0, 1e-9) and (gaps.round() % 2 == 1).any())

    @property
    def start(self) -> float:
        """The phi of a moderate correlation at the usual gap."""
        phi = np.arctanh(_START ** (self._gaps[0][0] / self.usual_gap))
        return float(phi if self.is_signed else np.sqrt(phi))

    def _base(self, phi: Array | float) -> tuple[Array, Array, Array]:
        """Return the size of the correlation at the smallest gap, and two derivatives in phi."""
        inner, slope, bend = (
            (np.abs(phi), np.sign(phi), 0) if self.is_signed else (phi**2, 2 * phi, 2)
        )
        size = np.tanh(inner)
        return size, (1 - size**2) * slope, (1 - size**2) * (bend - 2 * size * slope**2)

    def rho(self, phi: Array | float) -> Array:
        """Return the correlation at a gap of 1."""
        sign = np.sign(phi) if self.is_signed else 1
        return sign * self._base(phi)[0] ** (1 / self._gaps[0][0])

    def phi(self, rho: float) -> float:
        """Undo `rho`."""
        inner = np.arctanh(abs(rho) ** self._gaps[0][0])
        return float(np.sign(rho) * inner if self.is_signed else np.sqrt(inner))

    def gap_correlation(self, phi: float, order: int = 0) -> list[Array]:
        """Return the correlation at each distinct gap and then 0, with `order` derivatives."""
        gaps, (size, slope, bend) = self._gaps[0], self._base(phi or 1e-50)
        power = gaps / gaps[0]
        value = size**power * ((-1.0) ** gaps.round() if self.is_signed and phi < 0 else 1)
        first = power * value / size
        terms = [value, first * slope, first * (bend + (power - 1) * slope**2 / size)]
        return [np.append(term, 0.0) for term in terms[: order + 1]]

    def lag_correlation(self, phi: float, order: int = 0) -> list[Array]:
        """Return each row's correlation with the one before, and `order` derivatives in phi."""
        return [each[self.gap_index] for each in self.gap_correlation(phi, order)]

    def usual_slope(self, phi: float) -> float:
        """Return the derivative in phi of the correlation at the usual gap."""
        return float(self.gap_correlation(phi, 1)[1][self._gaps[0].searchsorted(self.usual_gap)])

    def correlate(self, noise: Array, phi: float) -> Array:
        """Turn independent standard normals into an AR(1) series of unit variance."""
        from scipy.linalg import solve_banded

        lag, series = self.lag_correlation(phi)[0][self.order], np.empty(len(noise))
        bands = np.array([np.ones(len(lag)), np.append(-lag[1:], 0)])
        series[self.order] = solve_banded((1, 0), bands, noise[self.order] * np.sqrt(1 - lag**2))
        return series
