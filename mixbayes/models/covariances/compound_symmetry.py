"""One correlation between any two values of a series."""

from functools import cached_property
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.covariances.visits import VisitCorrelation


class CompoundSymmetry(VisitCorrelation):
    """Theta is the log of the ratio of the matrix's two eigenvalues.

    Unlike a random intercept, it allows a negative correlation, down to -1 / (m - 1) for m visits.
    """

    name, description = "cs", "errors with compound symmetry"
    is_ordered = False

    @cached_property
    def visit(self) -> Array:
        """Count the rows of each series, since their times make no difference."""
        order, count = self.times.order, np.arange(len(self.times.time))
        first = np.maximum.accumulate(count * (self.times.previous[order] < 0))
        return (count - first)[np.argsort(order)]

    @cached_property
    def n_visits(self) -> int:
        return self._limited(int(self.visit.max()) + 1)

    @property
    def bounds(self) -> tuple[float, float]:
        return -1 / (self.n_visits - 1), 1.0

    def constrain(self, theta: Any, xp: Any = np) -> Any:
        return 1 - self.n_visits / (xp.exp(theta) + self.n_visits - 1)

    def unconstrain(self, rho: Any, xp: Any = np) -> Any:
        return xp.log1p((self.n_visits - 1) * rho) - xp.log1p(-rho)

    def matrix(self, theta: Any, xp: Any = np) -> Any:
        return xp.where(np.eye(self.n_visits), 1.0, self.constrain(theta, xp)[..., None])
