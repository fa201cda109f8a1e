"""The log-density of each row, and its derivatives in that row's predictors.

A row has K predictors: the linear predictor, and then each of the family's parameters. Built-in
families write their derivatives out, and the tests hold those to their NumPyro definitions.
"""

from collections.abc import Callable

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.likelihood.laplace.density import Density
from mixbayes.models.families.base import Family

SURE_STEP = 1e-4
"""A Newton step towards a mode that gains less is safe, and rounding could hide its gain."""


def is_mode(gain: float, previous: float) -> bool:
    """Tell whether a Newton step's gain is nil, or has stopped falling because of rounding."""
    return gain < 1e-16 or previous / 2 < gain < 1e-9


def make_density(family: Family, data: dict[str, Array], weights: Array) -> Density:
    """Return the density of the rows in `data`."""
    if family.is_built_in:
        return FamilyDensity(family, data, weights)
    from mixbayes.inference.likelihood.laplace.autodiff_density import AutodiffDensity

    return AutodiffDensity(family, data, weights)


class FamilyDensity(Density):
    """The density of a built-in family. Random effects move only its first predictor."""

    def __init__(self, family: Family, data: dict[str, Array], weights: Array) -> None:
        self._family, self._data = family, data
        self._weights = None if (weights == 1).all() else weights
        self.constant = float((weights * family.constant(data)).sum())

    def _weigh(self, values: Array, rows: slice = slice(None)) -> Array:
        if self._weights is not None:
            np.multiply(values.T, self._weights[rows], values.T)
        return values

    def at_nodes(self, eta: Array, rows: slice) -> tuple[Array, Array]:
        # The other predictors are the same at every node, so their special functions run once.
        point = [eta[:, 0], *eta[:, 1:, :1].swapaxes(0, 1)]
        data = {name: values[rows, None] for name, values in self._data.items()}
        value, slopes = self._family.derivatives(point, data, 1)
        return self._weigh(value, rows), self._weigh(_gather(slopes, value.shape), rows)

    def curvature(self, eta: Array) -> tuple[Array, Array, Array]:
        value, slopes, hessian = self._family.derivatives(self._point(eta), self._data, 2)
        second = -_gather([entry for row in hessian for entry in row], value.shape)
        slope, second = _gather(slopes, value.shape), second.reshape(*eta.shape, -1)
        return self._weigh(value), self._weigh(slope), self._weigh(second)

    def along(self, base: Array, count: int) -> Callable[[Array], tuple[Array, Array, Array]]:
        first, *others = self._point(base)

        def moved(moves: Array) -> tuple[Array, Array, Array]:
            value, slope, second = self._family.leading([first + moves[:, 0], *others], self._data)
            weights = self._weigh(np.negative(second, out=np.empty(len(value))))
            return self._weigh(value), self._weigh(slope)[:, None], weights[:, None, None]

        return moved

    def expected(self, eta: Array) -> tuple[Array, Array] | None:
        if (terms := self._family.information(self._point(eta))) is None:
            return None
        entries = [entry for row in terms[0] for entry in row]
        second = -_gather(entries, eta.shape[:1]).reshape(*eta.shape, -1)
        return self._weigh(second), self._weigh(_gather(terms[1], eta.shape[:1]))

    def third(self, eta: Array, against: Array) -> Array:
        third = _gather(self._family.third_derivatives(self._point(eta), self._data), eta.shape[:1])
        return self._weigh(third * against[:, 0, :1])

    def _point(self, eta: Array) -> list[Array]:
        """Split the predictors. A parameter that all rows share stays one number."""
        first, *others = (eta[:, k] for k in range(eta.shape[1]))
        return [first, *(x if np.count_nonzero(x != x[0]) else x[:1] for x in others)]


def _gather(entries: list[Array], shape: tuple[int, ...]) -> Array:
    """Stack arrays that broadcast to `shape` along a second axis."""
    if len(entries) == 1:
        return entries[0][:, None]
    stacked = np.empty((shape[0], len(entries), *shape[1:]))
    for k, entry in enumerate(entries):
        stacked[:, k] = entry
    return stacked
