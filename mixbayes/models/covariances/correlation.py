"""What every correlation along a series declares."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from mixbayes._arrays import Array
from mixbayes.models.covariances.base import Covariance
from mixbayes.models.time_order import TimeOrder


@dataclass(frozen=True, eq=False)
class Correlation(Covariance):
    """The correlation matrix C of values at some `times`. A theta of 0 is independence.

    The inverse of C is banded in the order of time, and linear in a vector of *weights*. Functions
    with an argument `xp` run on NumPy or on JAX.
    """

    times: TimeOrder

    name: ClassVar[str]
    """As it is written in ``correlation=``."""
    description: ClassVar[str]
    """What a paper would call errors that have it."""
    spans_intercept: ClassVar[bool] = False
    """Whether it can take the place of a random intercept for each series."""
    is_ordered: ClassVar[bool] = True
    """Whether the order of the times changes the fit."""

    @property
    def n_parameters(self) -> int:
        return 1

    @property
    def bandwidth(self) -> int:
        """How many earlier values a value depends on."""
        return 1

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of `bounded`, on which the default prior is uniform."""
        return -1.0, 1.0

    @property
    def start(self) -> Array:
        """The theta to start a fit from."""
        return np.full(self.n_parameters, 0.3)

    def labels(self, visits: list[str]) -> list[str]:
        """Name its correlations, given the names of the distinct times."""
        return [""]

    def unidentified(self) -> Array:
        """Return the correlations that no two rows have."""
        return np.zeros(0, int)

    @abstractmethod
    def constrain(self, theta: Any, xp: Any = np) -> Any:
        """Return the correlations that are reported as ``rho``. Theta is along the last axis."""

    @abstractmethod
    def unconstrain(self, rho: Any, xp: Any = np) -> Any:
        """Undo `constrain`."""

    def bounded(self, theta: Any, xp: Any = np) -> Any:
        """Map each entry of theta by itself to within `bounds`."""
        return self.constrain(theta, xp)

    def unbounded(self, values: Any, xp: Any = np) -> Any:
        """Undo `bounded`."""
        return self.unconstrain(values, xp)

    def log_prior(self, theta: Array) -> Array:
        """Return the log-density of the default prior, for each row of `theta`."""
        slopes = (self.bounded(theta + 1e-6) - self.bounded(theta - 1e-6)) / 2e-6
        return np.log(np.abs(slopes) / np.ptp(self.bounds) + 1e-300).sum(axis=-1)

    @abstractmethod
    def autoregression(self, theta: Any, xp: Any = np) -> tuple[Any, Any]:
        """Regress each value on its `earlier` ones. Return the slopes and the log residual SD."""

    @abstractmethod
    def precision(self, theta: Array) -> tuple[float, Array]:
        """Return log|C|, and the weights of the inverse of C."""

    @abstractmethod
    def precision_slopes(self, theta: Array) -> tuple[Array, Array]:
        """Differentiate `precision` in each entry of theta."""

    @abstractmethod
    def hessian(self, theta: Array, totals: Array) -> Array:
        """Differentiate log|C| + weights . `totals` twice."""

    @abstractmethod
    def spread(self, weights: Array) -> tuple[Array, Array]:
        """Return the diagonal, and the entries beside it by (lag, row), that `weights` give."""

    @abstractmethod
    def collect(self, diagonal: Array, lags: Array) -> Array:
        """Return the totals for which trace(spread(weights) M) is weights . totals, given M."""

    def contains(self, other: "Correlation") -> bool:
        """Tell whether `other`, whose rows are in the same order, is a special case of this."""
        ours, theirs = (
            np.nan_to_num(c.times.gap / c.times.gaps[0], posinf=0) for c in (self, other)
        )
        return type(other) is type(self) and np.allclose(ours, theirs)

    @cached_property
    def earlier(self) -> Array:
        """By (lag, row), the rows that each row depends on, or -1."""
        return self.times.earlier(self.bandwidth)

    def innovations(self, theta: Array, values: Array) -> Array:
        """Take the correlation out of a vector, or out of the columns of a matrix."""
        slopes, log_sd = self.autoregression(theta)
        expected = (values.T[..., self.earlier] * slopes).sum(axis=-2)
        return ((values.T - expected) * np.exp(-log_sd)).T

    def whitener(self, theta: Array) -> sparse.sparray:
        """Return `innovations` as a matrix."""
        (slopes, log_sd), has = self.autoregression(theta), self.earlier >= 0
        n, cells = len(log_sd), (has.nonzero()[1], self.earlier[has])
        lags = sparse.csr_array((slopes[has], cells), (n, n))
        return sparse.diags_array(np.exp(-log_sd)) @ (sparse.eye_array(n) - lags)

    def correlate(self, theta: Array, noise: Array) -> Array:
        """Undo `innovations`, for a vector."""
        (slopes, log_sd), order = self.autoregression(theta), self.times.order
        bands = [np.roll(-each[order], -lag) for lag, each in enumerate(slopes, start=1)]
        matrix, values = np.array([np.ones(len(order)), *bands]), np.empty(len(order))
        values[order] = solve_banded((len(bands), 0), matrix, (noise * np.exp(log_sd))[order])
        return values
