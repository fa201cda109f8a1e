"""Random effects of variance 1, whose scale the family's own parameters give."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.covariances.diagonal import Diagonal


class Known(Diagonal):
    """The identity, with no parameter."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.free = self.free[0][:0], self.free[1][:0]

    @property
    def df(self) -> int:
        """Each effect brings its scale into the model."""
        return self.size

    def root(self, theta: Array) -> Array:
        return np.eye(self.size)
