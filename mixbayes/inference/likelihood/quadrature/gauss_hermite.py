"""Rules for integrating over one group's random effects, once they have been whitened."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from mixbayes._arrays import Array

_ORDERS = (3, 5, 7, 11, 15, 21, 31, 45, 63, 91, 127)
_MAX_GRID = 70_000
_MAX_GRID_DIMENSION = 5
_SOBOL_POWERS = (7, 9, 11, 13)


class Rule(NamedTuple):
    """The integral of h(v) / (2 pi)^(q / 2) is about sum(exp(log_weights) h(signs * nodes)).

    The leading axis of each array is the group, or has length 1 where all groups share it.
    """

    nodes: Array
    log_weights: Array
    signs: Array | None = None

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.nodes.shape[2]

    def part(self, groups: slice, nodes: slice) -> tuple[Array, Array]:
        """Return some nodes and log-weights of some groups."""
        own = groups if len(self.nodes) > 1 else slice(None)
        points = self.nodes[own, :, nodes]
        if self.signs is not None:
            points = points * self.signs[groups]
        return points, self.log_weights[own, nodes]


def rule_sizes(dimension: int) -> list[int]:
    """Return the sizes of ever finer rules: nodes per axis, or powers of two in many dimensions."""
    if dimension > _MAX_GRID_DIMENSION:
        return list(_SOBOL_POWERS)
    return [order for order in _ORDERS if 7 <= order**dimension <= _MAX_GRID]


def make_rule(dimension: int, size: int, rank: Array) -> Rule:
    """Return the rule of one size. `rank` orders the groups in a way that ignores their labels."""
    if dimension <= _MAX_GRID_DIMENSION:
        return _gauss_hermite(dimension, size)
    # Each group mirrors the points its own way, so that the groups' errors do not add up.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(rank), dimension, 1))
    return _sobol(dimension, size)._replace(signs=signs[rank])


@functools.lru_cache(maxsize=32)
def _gauss_hermite(dimension: int, order: int) -> Rule:
    points, weights = special.roots_hermitenorm(order)
    index = np.indices((order,) * dimension).reshape(dimension, -1)
    nodes, log_weights = points[index], np.log(weights / weights.sum())[index].sum(axis=0)
    if dimension > 1:
        # The far corners of the grid carry no mass.
        near = (nodes**2).sum(axis=0) <= 1.5 * points.max() ** 2 + 2 * dimension + 6
        nodes, log_weights = nodes[:, near], log_weights[near]
    return Rule(nodes[None], (log_weights + 0.5 * (nodes**2).sum(axis=0))[None])


@functools.lru_cache(maxsize=8)
def _sobol(dimension: int, power: int) -> Rule:
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(dimension, rng=0).random_base2(power).T + 2.0**-31)
    # With exactly the normal's mean and covariance, a nearly normal integrand has little error.
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    nodes = np.hstack([half, -half])
    return Rule(nodes[None], 0.5 * (nodes**2).sum(axis=0)[None] - np.log(nodes.shape[1]))
