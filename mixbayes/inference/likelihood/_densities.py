"""The log-density of each row, and its derivatives in that row's predictors.

A row has K predictors: the linear predictor, and then each of the family's parameters. The
families here have only the first, and derivatives short enough to write out; the tests hold them
to their NumPyro definitions.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families._base import Family

SURE_STEP = 1e-4
"""A Newton step towards a mode that gains less is safe, and rounding could hide its gain."""


def is_mode(gain: float, previous: float) -> bool:
    """Tell whether a Newton step's gain is nil, or has stopped falling because of rounding."""
    return gain < 1e-16 or previous / 2 < gain < 1e-9


class Density(ABC):
    """Weighted log-densities of some rows of a problem."""

    constant = 0.0
    """The part of the total that does not depend on the predictors, if it is left out."""

    @abstractmethod
    def at_nodes(self, eta: Array, rows: slice) -> tuple[Array, Array]:
        """Return the value (n, S) and gradient (n, K, S) of `rows` at S points `eta` (n, K, S)."""

    @abstractmethod
    def curvature(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return the value (n,), gradient (n, K) and negative Hessian (n, K, K) at `eta` (n, K)."""

    @abstractmethod
    def third(self, eta: Array, against: Array) -> Array:
        """Return the gradient (n, K) of trace(Hessian `against`), for `against` (n, K, K)."""


def make_density(family: Family, data: dict[str, Array], weights: Array) -> Density:
    """Return the density of the rows in `data`."""
    if family.has_own_derivatives:
        return _WRITTEN_OUT[str(family.link)](data, weights)
    from mixbayes.inference.likelihood._autodiff import AutodiffDensity

    return AutodiffDensity(family, data, weights)


class _Scalar(Density):
    """A density of one predictor."""

    @abstractmethod
    def derivatives(self, eta: Array, rows: slice, order: int) -> list[Array]:
        """Return the value and the first `order` derivatives, each shaped like `eta` (n, S)."""

    def at_nodes(self, eta: Array, rows: slice) -> tuple[Array, Array]:
        value, slope = self.derivatives(eta[:, 0], rows, 1)
        return value, slope[:, None]

    def curvature(self, eta: Array) -> tuple[Array, Array, Array]:
        value, slope, second = self.derivatives(eta, slice(None), 2)
        return value[:, 0], slope, -second[:, None]

    def third(self, eta: Array, against: Array) -> Array:
        return self.derivatives(eta, slice(None), 3)[3] * against[:, 0]


class _Poisson(_Scalar):
    def __init__(self, data: dict[str, Array], weights: Array) -> None:
        self._weights, self._counts = weights[:, None], (weights * data["y"])[:, None]
        self.constant = -float(weights @ special.gammaln(data["y"] + 1))

    def derivatives(self, eta: Array, rows: slice, order: int) -> list[Array]:
        mean = np.exp(np.minimum(eta, 300))
        mean *= self._weights[rows]
        counts = self._counts[rows]
        return [counts * eta - mean, counts - mean, *([-mean] * (order - 1) if order > 1 else [])]


class _Binomial(_Scalar):
    def __init__(self, data: dict[str, Array], weights: Array) -> None:
        y, trials = data["y"], data["trials"]
        self._successes, self._trials = (weights * y)[:, None], (weights * trials)[:, None]
        ways = -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)
        self.constant = float(weights @ ways)


class _Logit(_Binomial):
    def derivatives(self, eta: Array, rows: slice, order: int) -> list[Array]:
        successes, trials = self._successes[rows], self._trials[rows]
        eta = np.minimum(eta, 700)
        odds = np.exp(eta)
        total = odds + 1
        p = np.divide(odds, total, out=odds)
        terms = [successes * eta - trials * np.log(total), successes - trials * p]
        if order > 1:
            terms.append(-trials * p / total)
        if order > 2:
            terms.append(terms[2] * (1 - 2 * p))
        return terms


class _Probit(_Binomial):
    def derivatives(self, eta: Array, rows: slice, order: int) -> list[Array]:
        successes, failures = self._successes[rows], self._trials[rows] - self._successes[rows]
        up, down = _log_normal_cdf(eta, order), _log_normal_cdf(-eta, order)
        return [successes * up[k] + (-1) ** k * failures * down[k] for k in range(order + 1)]


def _log_normal_cdf(x: Array, order: int) -> list[Array]:
    value = special.log_ndtr(x)
    ratio = np.exp(-0.5 * x**2 - value) / np.sqrt(2 * np.pi)
    if order == 1:
        return [value, ratio]
    second = -ratio * (x + ratio)
    return [value, ratio, second, -second * (x + 2 * ratio) - ratio]


class _Cloglog(_Binomial):
    def derivatives(self, eta: Array, rows: slice, order: int) -> list[Array]:
        successes, failures = self._successes[rows], self._trials[rows] - self._successes[rows]
        rate = np.exp(np.clip(eta, -300, 100))
        p = -np.expm1(-rate)
        first = rate * np.exp(-rate) / p
        terms = [np.log(p), first]
        if order > 1:
            second = first * (1 - rate - first)
            terms += [second, second * (1 - rate - 2 * first) - first * rate]
        return [successes * term - failures * rate for term in terms[: order + 1]]


_WRITTEN_OUT: dict[str, type[_Poisson | _Logit | _Probit | _Cloglog]] = {
    "log": _Poisson,
    "logit": _Logit,
    "probit": _Probit,
    "cloglog": _Cloglog,
}
