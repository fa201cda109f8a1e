"""Uncorrelated random effects."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.covariances.unstructured import Unstructured


class Diagonal(Unstructured):
    """Theta is the standard deviations, up to their signs."""

    def __init__(self, size: int) -> None:
        super().__init__(np.eye(size, dtype=bool))

    def nearest(self, root: Array) -> Array:
        return np.diag(np.linalg.norm(root, axis=1))

    def write(self, terms: str, group: str) -> str:
        return f"({terms} {'||' if self.size > 1 else '|'} {group})"
