"""Random effects that a few latent factors drive."""

from typing import Any

import numpy as np

from mixbayes._arrays import Array, lower_root
from mixbayes.models.covariances.unstructured import Unstructured
from mixbayes.models.priors import Priors


class ReducedRank(Unstructured):
    """L has fewer columns than rows."""

    def nearest(self, root: Array) -> Array:
        if self.rank < root.shape[1]:
            left, sizes, _ = np.linalg.svd(root, full_matrices=False)
            root = left[:, : self.rank] * sizes[: self.rank]
        return lower_root(root)

    def write(self, terms: str, group: str) -> str:
        return f"rr({terms} | {group}, d={self.rank})"

    def declare(self, priors: Priors, group: str, names: list[str], directions: Array) -> None:
        # Normal loadings, scaled to unit length, are directions with no preferred one.
        priors.declare(f"loadings({group})", "Normal", (0 * directions, 1.0), directions + 1e-3)

    def sample(self, priors: Priors, group: str, names: list[str], xp: Any) -> Any:
        loadings = priors.sample(f"loadings({group})")
        return loadings / xp.linalg.norm(loadings, axis=1, keepdims=True)
