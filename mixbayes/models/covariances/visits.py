"""Correlations that are given as one small matrix over the visits, any of which may be missed."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes._limits import MAX_VISITS, check_memory
from mixbayes.models.covariances.correlation import Correlation

_STEP = 1e-4


class VisitCorrelation(Correlation):
    """A subclass gives `matrix`, and all else follows from that.

    Series with the same visits share a *pattern*. The weights are each pattern's inverse matrix,
    with zeros for the visits that it lacks.
    """

    spans_intercept = True
    max_visits: ClassVar[int] = MAX_VISITS

    @abstractmethod
    def matrix(self, theta: Any, xp: Any = np) -> Any:
        """Return the correlations of all visits, for each theta along the last axis."""

    @cached_property
    def visit(self) -> Array:
        """Each row's place in `matrix`."""
        return self.times.visits.searchsorted(self.times.time)

    @cached_property
    def n_visits(self) -> int:
        """The size of `matrix`."""
        return self._limited(len(self.times.visits))

    def _limited(self, count: int) -> int:
        if count > self.max_visits:
            raise InputError(
                f"A {self.name} correlation over {count:,} visits is beyond the limit of "
                f"{self.max_visits}. Number the visits that the groups share, or use ar1."
            )
        return count

    @cached_property
    def _patterns(self) -> tuple[Array, Array, Array]:
        """For each pattern its pairs of visits and its number of series; each row's pattern."""
        series = np.unique(self.times.group_index, return_inverse=True)[1]
        seen = np.zeros((series.max() + 1, self.n_visits), bool)
        seen[series, self.visit] = True
        seen, index, counts = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
        check_memory(
            3 * (seen.size + len(series)) * self.n_visits * (self.n_parameters + 5),
            f"A {self.name} correlation over {self.n_visits} visits",
            "Use fewer visits, or ar1.",
        )
        return seen[:, :, None] & seen[:, None], counts, index.ravel()[series]

    @property
    def bandwidth(self) -> int:
        return int(self._patterns[0].sum(axis=2).max()) - 1

    @cached_property
    def _cells(self) -> Array:
        """By (lag from 0, row), the place among the weights; past the end if there is no row."""
        (pairs, _, pattern), size = self._patterns, self.n_visits
        others = np.vstack([np.arange(len(pattern)), self.earlier])
        return np.where(
            others < 0, pairs.size, (pattern * size + self.visit) * size + self.visit[others]
        )

    def _whiteners(self, theta: Any, xp: Any = np) -> Any:
        """Return the inverse Cholesky factor of each pattern's matrix."""
        matrices = xp.where(self._patterns[0], self.matrix(theta, xp), np.eye(self.n_visits))
        return xp.linalg.inv(xp.linalg.cholesky(matrices))

    def _inverses(self, theta: Array) -> Array:
        return (whiteners := self._whiteners(theta)).mT @ whiteners * self._patterns[0]

    def _slopes(self, theta: Array) -> Array:
        """Differentiate `matrix` in each entry of theta."""
        theta, steps = theta[..., None, :], _STEP * np.eye(self.n_parameters)
        return (self.matrix(theta + steps) - self.matrix(theta - steps)) / (2 * _STEP)

    def autoregression(self, theta: Any, xp: Any = np) -> tuple[Any, Any]:
        cells = xp.append(self._whiteners(theta, xp), 0.0)[self._cells]
        return -cells[1:] / cells[0], -xp.log(cells[0])

    def precision(self, theta: Array) -> tuple[float, Array]:
        by_pattern = np.log(self._whiteners(theta).diagonal(0, 1, 2)).sum(axis=1)
        return -2 * float(self._patterns[1] @ by_pattern), self._inverses(theta).ravel()

    def precision_slopes(self, theta: Array) -> tuple[Array, Array]:
        inverses = self._inverses(theta)
        relative = inverses @ self._slopes(theta)[:, None]
        traces = relative.trace(axis1=2, axis2=3) @ self._patterns[1]
        return traces, -(relative @ inverses).reshape(self.n_parameters, -1)

    def hessian(self, theta: Array, totals: Array) -> Array:
        inverses, count = self._inverses(theta), self.n_parameters
        seen = inverses @ totals.reshape(inverses.shape)
        usual = self._patterns[1][:, None, None] * np.eye(self.n_visits)
        relative = inverses @ self._slopes(theta)[:, None]
        partner = (relative @ (2 * seen - usual)).mT
        steps = _STEP * np.eye(count)
        second = (self._slopes(theta + steps) - self._slopes(theta - steps)) / (2 * _STEP)
        through_matrix = np.tensordot(second, ((usual - seen) @ inverses).sum(axis=0))
        return through_matrix + relative.reshape(count, -1) @ partner.reshape(count, -1).T

    def spread(self, weights: Array) -> tuple[Array, Array]:
        cells = np.append(weights, 0.0).take(self._cells)
        return cells[0], cells[1:]

    def collect(self, diagonal: Array, lags: Array) -> Array:
        pairs, values = self._patterns[0], np.vstack([diagonal / 2, lags])
        lower = np.bincount(self._cells.ravel(), values.ravel(), pairs.size + 1)[:-1]
        return (lower.reshape(pairs.shape) + lower.reshape(pairs.shape).mT).ravel()


class PartialCorrelations(VisitCorrelation):
    """Several correlations, each at its `places` in the matrix.

    Theta is Fisher's z of as many partial correlations, so any theta gives a valid matrix.
    """

    @property
    @abstractmethod
    def places(self) -> Array:
        """For each pair of visits, the number of its correlation, from 1; 0 on the diagonal."""

    @cached_property
    def n_parameters(self) -> int:
        return int(self.places.max())

    @property
    def start(self) -> Array:
        return self.unconstrain(super().start)

    def arrange(self, values: Any, xp: Any = np) -> Any:
        """Put `values` in their `places`, with ones on the diagonal."""
        return xp.where(self.places == 0, 1.0, values[..., self.places - 1])

    def matrix(self, theta: Any, xp: Any = np) -> Any:
        return self.arrange(self.constrain(theta, xp), xp)

    def bounded(self, theta: Any, xp: Any = np) -> Any:
        return xp.tanh(theta)

    def unbounded(self, values: Any, xp: Any = np) -> Any:
        return xp.arctanh(values)

    def unidentified(self) -> Array:
        seen = self.places[self._patterns[0].any(axis=0)]
        return np.setdiff1d(np.arange(self.n_parameters), seen - 1)

    def contains(self, other: Correlation) -> bool:
        """Tell whether the pairs of rows that share a correlation here do so in `other` too."""
        theta, rows = np.cos(np.arange(other.n_parameters)) / 2, np.arange(len(self.visit))
        rank = (self.earlier >= 0).sum(axis=0)
        # One unit vector for each place in a series gives the roots of all series at once.
        root = np.array(
            [other.correlate(theta, 1.0 * (rank == k)) for k in range(rank.max() + 1)]
        ).T
        pairs = [(rows[before >= 0], before[before >= 0]) for before in self.earlier]
        places = np.concatenate([self.places[self.visit[a], self.visit[b]] for a, b in pairs])
        theirs = np.concatenate([(root[a] * root[b]).sum(axis=1) for a, b in pairs])
        shared = np.zeros(self.n_parameters + 1)
        shared[places] = theirs
        return np.allclose(shared[places], theirs, 1e-7, 1e-12)
