"""Penalties on the norms of groups of parameters, and the adaptive weights they can take."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array

_SCAD_A = 3.7
_MCP_A = 3.0


class Shape(NamedTuple):
    """A penalty phi(norm, lambda) and its derivative in the norm. `value` also suits JAX arrays."""

    value: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array], Array]
    concave: bool


def _scad(t: Array, level: Array) -> Array:
    t = t.clip(max=_SCAD_A * level)
    return level * t - (t - level).clip(min=0) ** 2 / (2 * (_SCAD_A - 1))


def _mcp(t: Array, level: Array) -> Array:
    t = t.clip(max=_MCP_A * level)
    return level * t - t**2 / (2 * _MCP_A)


_LASSO = Shape(lambda t, level: level * t, lambda t, level: level + 0 * t, concave=False)
SHAPES = {
    "alasso": _LASSO,
    "scad": Shape(
        _scad,
        lambda t, level: np.clip((_SCAD_A * level - t) / (_SCAD_A - 1), 0, level),
        concave=True,
    ),
    "lasso": _LASSO,
    "mcp": Shape(_mcp, lambda t, level: np.maximum(level - t / _MCP_A, 0), concave=True),
}


@dataclass(frozen=True, eq=False)
class Penalty:
    """``sum(scale * phi(norm of group g, levels[g]))``. A level of 0 leaves its group free."""

    owner: Array
    """The group of each parameter."""
    levels: Array
    shape: Shape = _LASSO
    scale: Array | float = 1.0
    traps: Array | None = None
    """The groups with no gradient at zero: once there, they stay."""

    def norms(self, theta: Array) -> Array:
        """Return the norm of each group."""
        return np.sqrt(np.bincount(self.owner, theta**2, len(self.levels)))

    def value(self, theta: Array) -> float:
        """Return the penalty."""
        return float((self.scale * self.shape.value(self.norms(theta), self.levels)).sum())

    def slopes(self, norms: Array) -> Array:
        """Return the penalty's derivative in each group's norm."""
        return self.scale * self.shape.slope(norms, self.levels)

    def linearised(self, theta: Array) -> "Penalty":
        """Return the group lasso that touches this penalty at `theta` (Zou and Li, 2008)."""
        return replace(self, levels=self.slopes(self.norms(theta)), shape=_LASSO, scale=1.0)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Return the gradient and Hessian of a group lasso; zero for groups that are zero."""
        norms = self.norms(theta)
        inverse = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)[self.owner]
        unit, slopes = theta * inverse, self.slopes(norms)[self.owner]
        across = np.eye(len(theta)) - np.outer(unit, unit) * (self.owner[:, None] == self.owner)
        return slopes * unit, (slopes * inverse)[:, None] * across


def adaptive_weights(norms: Array) -> Array:
    """Return 1 / norms, finite where a pilot estimate is zero."""
    return 1 / np.maximum(norms, 1e-8)


def ridge_estimate(estimate: Array, information: Array, shrunk: Array, n_obs: int) -> Array:
    """Shrink the `shrunk` coefficients of a quadratic fit by the ridge that BIC prefers.

    These are the pilot values of Pan (2016, section 2.4) for collinear covariates.
    """
    if not shrunk.any():
        return estimate
    free, result = ~shrunk, estimate.copy()
    regression = np.linalg.lstsq(information[free][:, free], information[free][:, shrunk])[0]
    partial = information[shrunk][:, shrunk] - information[shrunk][:, free] @ regression
    values, vectors = np.linalg.eigh(partial)
    values, rotated = values.clip(1e-12 * values.max()), vectors.T @ estimate[shrunk]
    kept = values / (values + np.geomspace(1e-6, 10, 71)[:, None] * values.mean())
    bic = ((1 - kept) ** 2 * values * rotated**2).sum(axis=1) + np.log(n_obs) * kept.sum(axis=1)
    result[shrunk] = vectors @ (kept[bic.argmin()] * rotated)
    return result
