"""The derivatives of a user's NumPyro family, by automatic differentiation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixbayes._arrays import Array, chunks
from mixbayes._compile import jit
from mixbayes.inference.likelihood.laplace.density import Density
from mixbayes.models.families.base import Family
from mixbayes.models.numpyro.row_model import Row, RowModel, row_model

# Calls are padded to a fixed shape, so that each function is compiled once for a family.
_ROWS, _NODES = 1024, 8


@partial(jit, static_argnums=0)
def _at_nodes(model: RowModel, rows: Row, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    one_row = jax.vmap(jax.value_and_grad(model.log_density), (1, None), (0, 1))
    return jax.vmap(one_row)(points, rows)


@partial(jit, static_argnums=0)
def _curvature(model: RowModel, rows: Row, points: jax.Array) -> tuple[jax.Array, ...]:
    def one_row(point: jax.Array, row: Row) -> tuple[jax.Array, ...]:
        both = partial(jax.value_and_grad(model.log_density), row=row)
        (value, gradient), linear = jax.linearize(both, point)
        return value, gradient, -jax.vmap(linear)(jnp.eye(len(point)))[1]

    return jax.vmap(one_row)(points, rows)


def _pad(array: Array, length: int, axis: int = 0) -> Array:
    """Repeat the last entry up to `length`: a masked NaN would still poison a gradient."""
    return array.take(np.arange(length), axis, mode="clip")


class AutodiffDensity(Density):
    """A density that is given as a NumPyro model."""

    def __init__(self, family: Family, data: dict[str, Array], weights: Array) -> None:
        self._model, self._data, self._weights = row_model(family, data), data, weights

    def _map(
        self, function: Callable[..., Any], rows: Array | slice, *arrays: Array
    ) -> list[Array]:
        data = {name: values[rows] for name, values in self._data.items()}
        weights, results = self._weights[rows], []
        with jax.enable_x64(True):
            for part in chunks(len(weights), 1, _ROWS):
                padded = jax.tree.map(lambda a, part=part: _pad(a[part], _ROWS), (data, *arrays))
                results.append(function(self._model, *padded))
        joined = (np.concatenate(each)[: len(weights)] for each in zip(*results))
        return [(values.T * weights).T for values in joined]

    def at_nodes(self, eta: Array, rows: slice) -> tuple[Array, Array]:
        """Return values and gradients; a node outside the model's domain gets no weight."""
        n_nodes = eta.shape[2]
        # Few rows with many nodes would be mostly padding, so fold nodes into rows.
        copies = -(-n_nodes // _NODES)
        folded = _pad(eta, copies * _NODES, 2).reshape(len(eta), -1, copies, _NODES)
        points = folded.transpose(0, 2, 1, 3).reshape(len(eta) * copies, -1, _NODES)
        index = np.arange(len(self._weights))[rows].repeat(copies)
        value, slope = self._map(_at_nodes, index, points)
        value = value.reshape(len(eta), -1)[:, :n_nodes]
        slope = slope.reshape(len(eta), copies, -1, _NODES).transpose(0, 2, 1, 3)
        slope = slope.reshape(len(eta), eta.shape[1], -1)[:, :, :n_nodes]
        valid = np.isfinite(value) & np.isfinite(slope).all(axis=1)
        return np.where(valid, value, -1e100), np.where(valid[:, None], slope, 0)

    def curvature(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return values, gradients and negative Hessians."""
        value, slope, curvature = self._map(_curvature, slice(None), eta)
        return value, slope, curvature

    def third(self, eta: Array, against: Array) -> Array:
        """Return the contracted third derivatives, by central differences.

        They are good to eight digits, and compiling the exact ones takes longer than a whole fit.
        """
        curvature = np.abs(np.einsum("nkk->nk", self.curvature(eta)[2])).mean(axis=0)
        steps = 1e-4 / np.maximum(np.sqrt(curvature), 1 / (1 + np.abs(eta).mean(axis=0)))
        third = np.empty(eta.shape)
        for k, step in enumerate(np.diag(steps)):
            change = self.curvature(eta - step)[2] - self.curvature(eta + step)[2]
            third[:, k] = np.einsum("nkl,nkl->n", change, against) / (2 * steps[k])
        return third
