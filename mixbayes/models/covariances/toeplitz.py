"""One correlation for each distance between visits."""

from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.covariances.visits import PartialCorrelations


class Toeplitz(PartialCorrelations):
    """Lags count places among the visits. The partial correlations are the autoregression's."""

    name, description, max_visits = "toep", "errors with a Toeplitz correlation", 50

    @property
    def places(self) -> Array:
        return np.abs(np.subtract.outer(*[np.arange(self.n_visits)] * 2))

    def labels(self, visits: list[str]) -> list[str]:
        return [f"lag {lag}" for lag in range(1, self.n_visits)]

    def constrain(self, theta: Any, xp: Any = np) -> Any:
        # Durbin and Levinson's recursion. The slopes run from the furthest lag to the nearest.
        partials = xp.tanh(theta)
        rho = slopes = partials[..., :0]
        for k in range(self.n_parameters):
            new = partials[..., k : k + 1]
            left = xp.prod(1 - partials[..., :k] ** 2, axis=-1, keepdims=True)
            rho = xp.concatenate([rho, (slopes * rho).sum(-1, keepdims=True) + new * left], -1)
            slopes = xp.concatenate([new, slopes - new * slopes[..., ::-1]], -1)
        return rho

    def unconstrain(self, rho: Any, xp: Any = np) -> Any:
        whitener = xp.linalg.inv(xp.linalg.cholesky(self.arrange(rho, xp)))
        return xp.arctanh(-whitener[..., 1:, 0] / whitener.diagonal(0, -2, -1)[..., 1:])
