"""The grouping factors of a user's model, and the covariance that it gives their effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models.numpyro.row_function import NUDGE, RowFunction


@dataclass(frozen=True, eq=False)
class RandomFactor:
    """The random sites that share their groups, probed on the `rows` that are used.

    At the `base` point every scale is 1. Elsewhere the standard effects z act as `root` times z
    would there, and FF' is then their covariance, in the units of `scales`.
    """

    function: RowFunction
    sites: tuple[str, ...]
    rows: Array
    base: Array

    @cached_property
    def places(self) -> Array:
        """Of its effects, in a point."""
        return np.concatenate([self.function.places[name] for name in self.sites])

    @cached_property
    def codes(self) -> Array:
        """The group of each row that is used."""
        return self.function.groups[self.sites[0]].codes[self.rows].clip(0)

    @property
    def scales(self) -> Array:
        """The effects that a z of 1 stands for, at the base point."""
        return self.function.references[2][self.places]

    def loadings(self, point: Array, rows: Array) -> Array:
        """Return the slopes of some rows' log-densities in the effects."""
        return self.function.at(point, rows)["slopes"][:, self.places]

    @cached_property
    def _pivots(self) -> tuple[Array, Array]:
        """A row for each effect, which together tell them apart, and their inverse loadings."""
        loadings = self.loadings(self.base, self.rows)
        unit = np.linalg.norm(loadings, axis=0).clip(1e-300)
        upper, order = linalg.qr((loadings / unit).T, mode="r", pivoting=True)
        if len(order) < len(unit) or abs(upper[-1, len(unit) - 1]) < 1e-11:
            raise InputError(
                f"The effects of {listing(self.sites)} cannot be told apart: one has no influence "
                "on the rows, or acts as the others do. Remove it."
            )
        return self.rows[order[: len(unit)]], np.linalg.inv(loadings[order[: len(unit)]])

    def roots(self, points: Array) -> Array:
        """Return F at each point. They may differ from the base only in covariance parameters."""
        (rows, inverse), size = self._pivots, len(self.places)
        loadings = self.loadings(np.repeat(points, size, axis=0), np.tile(rows, len(points)))
        return self.scales[:, None] * (inverse @ loadings.reshape(-1, size, size))

    def root(self, point: Any) -> Any:
        """Return F at one point, in JAX."""
        (rows, inverse), absent = self._pivots, np.zeros(len(self.base), bool)
        slopes = jax.vmap(jax.grad(self.function.log_density), (None, 0, None))
        return self.scales[:, None] * (
            inverse @ slopes(point + NUDGE, rows, absent)[:, self.places]
        )

    def pattern(self, point: Array, parameters: Array) -> Array | None:
        """Mark the free entries of the covariance, or return None if it has another form.

        That is so if the effects are not normal, or if their scales are known, shared or differ
        between groups. `point` is the base, with the covariance's `parameters` moved at random.
        """
        if self.function.is_not_normal[self.places].any():
            return None
        steps = 1e-4 * np.eye(len(point))[parameters]
        roots = self.roots(np.vstack([point, point + steps, point - steps]))
        seen, expected = (
            self.loadings(point, self.rows),
            self.loadings(self.base, self.rows) / self.scales,
        )
        if (np.abs(seen - expected @ roots[0]) > 1e-7 * np.abs(seen).max(axis=0)).any():
            return None
        sd = np.linalg.norm(roots[0], axis=1)
        covariances = roots @ roots.mT / np.outer(sd, sd)
        blocks = csgraph.connected_components(np.abs(covariances[0]) > 1e-7)[1]
        pattern = blocks[:, None] == blocks
        up, down = np.split(covariances[1:, np.tril(pattern)], 2)
        is_free = len(parameters) and np.linalg.matrix_rank(up - down, 1e-8) == up.shape[1]
        return pattern if is_free else None

    def moved_by(self, point: Array, parameters: Array) -> Array:
        """Return those of some `parameters` that change the covariance at `point`."""
        roots = self.roots(np.vstack([point, point + 0.1 * np.eye(len(point))[parameters]]))
        sd = np.linalg.norm(roots[0], axis=1, keepdims=True)
        return parameters[np.abs((roots[1:] - roots[0]) / sd).max(axis=(1, 2), initial=0) > 1e-7]


def random_factors(function: RowFunction, rows: Array, base: Array) -> list[RandomFactor]:
    """Gather the random sites by their groups."""
    by_groups: dict[bytes, list[str]] = {}
    for name, each in function.groups.items():
        by_groups.setdefault(each.codes[rows].tobytes(), []).append(name)
    return [RandomFactor(function, tuple(sites), rows, base) for sites in by_groups.values()]
