"""A free correlation for each pair of visits."""

from itertools import combinations
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.covariances.visits import PartialCorrelations


class UnstructuredVisits(PartialCorrelations):
    """A pair's partial correlation is given all the visits before both."""

    name, description, max_visits = "us", "errors with an unstructured correlation", 20
    is_ordered = False

    @property
    def places(self) -> Array:
        upper = np.triu(np.ones((self.n_visits,) * 2, int), 1)
        upper *= upper.cumsum().reshape(upper.shape)
        return upper + upper.T

    def labels(self, visits: list[str]) -> list[str]:
        return [f"{first},{second}" for first, second in combinations(visits, 2)]

    def constrain(self, theta: Any, xp: Any = np) -> Any:
        # Each entry of the Cholesky factor takes its share of what is left of its row's length.
        log_left = xp.tril(self.arrange(-xp.log(xp.cosh(theta)), xp), -1)
        root = xp.tril(self.arrange(xp.tanh(theta), xp)) * xp.exp(log_left.cumsum(-1) - log_left)
        return (root @ root.mT)[..., *np.triu_indices(self.n_visits, 1)]

    def unconstrain(self, rho: Any, xp: Any = np) -> Any:
        root = xp.linalg.cholesky(self.arrange(rho, xp))
        left = (root[..., ::-1] ** 2).cumsum(-1)[..., ::-1]
        first, second = np.triu_indices(self.n_visits, 1)
        return xp.arctanh(root[..., second, first] / xp.sqrt(left[..., second, first]))
