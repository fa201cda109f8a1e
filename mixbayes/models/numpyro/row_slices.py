"""One row's share of a function that is written for all rows at once.

Starting from an output, each operation is asked which elements of its operands a row needs. An
*index* holds those, by row, as places in the flattened array; -1 is a place that does not matter.
The walk ends at constants and inputs. It shows which group's effects each row reads, and it leaves
a function of one row that costs no more than that row's share.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from mixbayes._arrays import Array
from mixbayes._compile import jit
from mixbayes.models.numpyro.graph import Node, ancestors, evaluate

Slice = Callable[["Row"], Any]

# Operations that only move elements about, and how many leading operands hold those elements.
_MOVES: dict[str, int | None] = dict.fromkeys(["concatenate", "stack"])
_MOVES |= dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"], 1)
_MOVES |= dict.fromkeys(["slice", "dynamic_slice", "gather", "split", "unstack", "copy"], 1)
_MOVES |= {"pad": 2, "dynamic_update_slice": 2}
_REDUCTIONS: dict[str, Any] = {"reduce_sum": jnp.sum, "reduce_max": jnp.max, "reduce_min": jnp.min}
_REDUCTIONS |= {"reduce_prod": jnp.prod, "reduce_and": jnp.all, "reduce_or": jnp.any}
_ELEMENTWISE = """
abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt
ceil clamp convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter
not or polygamma pow regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square
stop_gradient sub tan tanh xor zeta
acospi asinpi atan2pi atanpi bitcast_convert_type cospi eq_to exp2m1 fma fmuladd le_to log2 log2p1
lt_to one_minus_square polynomial reduce_precision shift_left
shift_right_arithmetic shift_right_logical sinpi tanpi"""
# The most elements that all rows together may need of one array.
_MAX_ELEMENTS = 2**27
_SMALL = 64


class MixedRowsError(Exception):
    """A row's value cannot be told apart from those of the other rows."""


class Row:
    """One row being evaluated. `inputs` has each whole input, or one group's share of an effect."""

    def __init__(self, number: Any, inputs: Mapping[str, Any]) -> None:
        self.number, self.inputs, self.known = number, inputs, dict[Any, Any]()

    def of(self, values: Array) -> Any:
        """Return this row's entry of a table."""
        is_shared = np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True)
        return jnp.asarray(values[0]) if is_shared else jnp.asarray(values)[self.number]


class RowSlicer:
    """Slices the `outputs` of a graph, whose inputs named in `effects` vary by group."""

    def __init__(self, outputs: Sequence[Node], effects: Collection[str]) -> None:
        self._effects, self._slices = frozenset(effects), dict[Any, Slice]()
        self.needed: dict[str, list[Array]] = {name: [] for name in effects}
        """The indices with which each effect is read."""
        self.columns: dict[str, Array] = {}
        """To be set before a row is evaluated: each element's place among its group's."""
        nodes = [node for node in ancestors(outputs) if node.sources]
        constants = [x for node in nodes for x in node.operands if not x.sources]
        constants += [node for node in outputs if not node.sources]
        moves = [node for node in nodes if _moved(node) and not self._is_small(node)]
        # One compiled call is far quicker than an eager one for each operation.
        values, maps = jit(lambda: (evaluate(constants, {}), [*map(_origins, moves)]), 0)()
        for node, value in zip(constants, values):
            node.value = np.asarray(value)
        self._origins = {node: np.asarray(each).ravel() for node, each in zip(moves, maps)}

    def _is_small(self, node: Node) -> bool:
        return node.size <= _SMALL and not node.sources & self._effects

    def slice(self, node: Node, index: Array) -> Slice:
        """Return a function that gives one row's elements of `node`."""
        key = node, index.shape, hash(index.tobytes())
        if key not in self._slices:
            if index.size > _MAX_ELEMENTS:
                raise MixedRowsError("every row reads a whole array")
            self._slices[key] = partial(_once, key, self._slice(node, index))
        return self._slices[key]

    def _slice(self, node: Node, index: Array) -> Slice:
        operation, safe = node.operation, index.clip(0)
        if not node.sources:
            table = np.where(index < 0, node.value.flat[index.max()], node.value.ravel()[safe])
            return lambda row: row.of(table)
        is_effect = bool(node.sources & self._effects)
        if is_effect and not operation:
            self.needed[name := next(iter(node.sources))].append(index)
            return lambda row: row.inputs[name][row.of(self.columns[name][safe])]
        # What is small, or the same for all rows, is worked out whole.
        if self._is_small(node) or (not is_effect and (index == index[0]).all()):
            return self._whole(node, safe)
        if node in self._origins:
            return self._move(node, np.where(index < 0, -1, self._origins[node][safe]))
        if operation in _ELEMENTWISE.split():
            parts = [self._broadcast(each, node.shape, index) for each in node.operands]
            return lambda row: node.apply(*(part(row) for part in parts))
        if operation in _REDUCTIONS:
            part = self._along(node.operands[0], node.equation.params["axes"], index)
            return lambda row: _REDUCTIONS[operation](part(row), axis=-1)
        if operation == "dot_general":
            return self._dot(node, index)
        if is_effect:
            raise MixedRowsError(f"the random effects pass through the operation {operation!r}")
        return self._whole(node, safe)

    def _whole(self, node: Node, index: Array) -> Slice:
        whole = partial(_once, node, lambda row: evaluate([node], row.inputs)[0].ravel())
        return lambda row: whole(row)[row.of(index)]

    def _broadcast(self, node: Node, shape: tuple[int, ...], index: Array) -> Slice:
        if node.shape != shape:
            places = np.broadcast_to(np.arange(node.size).reshape(node.shape), shape)
            index = np.where(index < 0, -1, places.flat[index.clip(0)])
        return self.slice(node, index)

    def _move(self, node: Node, origins: Array) -> Slice:
        """Take each element from the operand that it came from."""
        parts, start = [], 0
        for each in _moved(node):
            own = (start <= origins) & (origins < (start := start + each.size))
            if own.any():
                parts.append(
                    (own, self.slice(each, np.where(own, origins - start + each.size, -1)))
                )
        if (origins < -1).any():
            raise MixedRowsError("an index lies outside its array")

        def chosen(row: Row) -> Any:
            value = parts[0][1](row) if parts else jnp.zeros(origins.shape[1:], node.dtype)
            for own, part in parts[1:]:
                value = jnp.where(row.of(own), part(row), value)
            return value

        return chosen

    def _along(
        self, node: Node, axes: Sequence[int], index: Array, first: Sequence[int] = ()
    ) -> Slice:
        """Slice with all of `axes` as a last axis. `index` counts `first` and then the others."""
        rest = [axis for axis in range(len(node.shape)) if axis not in (*axes, *first)]
        places = np.arange(node.size).reshape(node.shape).transpose([*first, *rest, *axes])
        places = places.reshape(-1, int(np.prod([node.shape[axis] for axis in axes])))
        if index.size * places.shape[1] > _MAX_ELEMENTS:
            raise MixedRowsError("every row reads a whole array")
        return self.slice(node, np.where(index[..., None] < 0, -1, places[index.clip(0)]))

    def _dot(self, node: Node, index: Array) -> Slice:
        summed, shared = node.equation.params["dimension_numbers"]
        sizes = [
            int(np.prod([n for axis, n in enumerate(x.shape) if axis not in (*own, *batch)]))
            for x, own, batch in zip(node.operands, summed, shared)
        ]
        batch, *places = np.unravel_index(index.clip(0), (node.size // np.prod(sizes), *sizes))
        indices = [np.where(index < 0, -1, batch * n + place) for n, place in zip(sizes, places)]
        left, right = (partial(self._along, *each) for each in zip(node.operands, summed))
        parts = left(indices[0], shared[0]), right(indices[1], shared[1])
        return lambda row: (parts[0](row) * parts[1](row)).sum(axis=-1).astype(node.dtype)


def _once(key: Any, compute: Slice, row: Row) -> Any:
    if key not in row.known:
        row.known[key] = compute(row)
    return row.known[key]


def _moved(node: Node) -> Sequence[Node]:
    """Return the operands whose elements `node` rearranges in a way that the data alone fix."""
    if node.operation == "scatter":
        return () if node.operands[1].sources else node.operands[::2]
    count = _MOVES.get(node.operation, 0)
    held = node.operands[:count]
    return () if any(each.sources for each in node.operands[len(held) :]) else held


def _origins(node: Node) -> Any:
    """Return where each element comes from, among all the moved operands' elements in turn."""
    held, operands, start = _moved(node), [], 0
    for k, each in enumerate(node.operands):
        if each in held and (node.operation != "scatter" or k != 1):
            operands.append(
                jnp.arange(start, start := start + each.size, dtype=float).reshape(each.shape)
            )
        else:
            operands += evaluate([each], {})
    return jnp.nan_to_num(node.apply(*operands), nan=-2).astype(int)
