"""Independent effects that share one variance."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.covariances.diagonal import Diagonal


class ScaledIdentity(Diagonal):
    """Theta is the one standard deviation: the first entry of L, which the others repeat."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.free = self.free[0][:1], self.free[1][:1]

    @property
    def directions(self) -> Array:
        return np.eye(self.size)[None][: self.n_parameters]

    def root(self, theta: Array) -> Array:
        return np.eye(self.size) * np.sum(theta)

    def gradient(self, by_root: Array) -> Array:
        return np.full(self.n_parameters, by_root.trace())

    def curvature(self, G: Array) -> Array:
        return np.full((self.n_parameters,) * 2, G.trace())

    def nearest(self, root: Array) -> Array:
        return np.eye(self.size) * np.linalg.norm(root) / np.sqrt(max(self.size, 1))

    def write(self, terms: str, group: str) -> str:
        return terms
