"""A JAX function as a graph of array operations, with the data folded into constants."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

# Operations that only call another function, and the parameter that holds it.
_CALLS = dict.fromkeys(["jit", "pjit", "remat2", "checkpoint"], "jaxpr")
_CALLS |= dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr")


@dataclass(eq=False)
class Node:
    """An array: an input, a constant, or one result of an operation on other nodes."""

    shape: tuple[int, ...]
    dtype: Any
    sources: frozenset[str] = frozenset()
    """The inputs that it depends on."""
    equation: Any = None
    operands: Sequence["Node"] = ()
    position: int = 0
    """Which of the operation's results it is."""
    value: Any = field(default=None, repr=False)
    """Known for constants, once they have been folded."""

    @property
    def size(self) -> int:
        """The number of its elements."""
        return int(np.prod(self.shape))

    @property
    def operation(self) -> str:
        """The name of its JAX primitive; empty for an input or a constant."""
        return self.equation.primitive.name if self.equation else ""

    def apply(self, *operands: Any) -> Any:
        """Run its operation on some arrays."""
        primitive = self.equation.primitive
        results = primitive.bind(*operands, **self.equation.params)
        return results[self.position] if primitive.multiple_results else results


def trace(function: Callable[[dict[str, Any]], Any], shapes: Mapping[str, tuple[int, ...]]) -> Any:
    """Return what `function` returns for inputs of these `shapes`, with nodes for its arrays."""
    inputs = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.items()}
    closed, results = jax.make_jaxpr(function, return_shape=True)(inputs)
    leaves = [Node(shapes[name], np.dtype(float), frozenset([name])) for name in sorted(shapes)]
    return jax.tree.unflatten(jax.tree.structure(results), _inline(closed, leaves))


def _inline(closed: Any, arguments: Sequence[Node]) -> list[Node]:
    jaxpr, nodes = getattr(closed, "jaxpr", closed), dict[Any, Node]()

    def constant(variable: Any, value: Any) -> Node:
        return Node(variable.aval.shape, variable.aval.dtype, value=value)

    def read(variable: Any) -> Node:
        return (
            constant(variable, variable.val) if isinstance(variable, Literal) else nodes[variable]
        )

    nodes.update(
        (v, constant(v, x)) for v, x in zip(jaxpr.constvars, getattr(closed, "consts", ()))
    )
    nodes.update(zip(jaxpr.invars, arguments))
    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if key := _CALLS.get(equation.primitive.name):
            nodes.update(zip(equation.outvars, _inline(equation.params[key], operands)))
            continue
        sources = frozenset().union(*(each.sources for each in operands))
        for k, result in enumerate(equation.outvars):
            nodes[result] = Node(
                result.aval.shape, result.aval.dtype, sources, equation, operands, k
            )
    return [read(variable) for variable in jaxpr.outvars]


def ancestors(outputs: Iterable[Node]) -> list[Node]:
    """List some nodes and all that they are computed from, each after its operands."""
    found: dict[Node, None] = {}
    stack = [(node, False) for node in outputs]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            found[node] = None
        elif node not in found:
            stack.append((node, True))
            stack += [(each, False) for each in node.operands if node.value is None]
    return list(found)


def evaluate(outputs: Sequence[Node], inputs: Mapping[str, Any]) -> list[Any]:
    """Compute some nodes in full."""
    values: dict[Node, Any] = {}
    for node in ancestors(outputs):
        if node.value is not None:
            values[node] = jax.numpy.asarray(node.value, node.dtype)
        elif node.equation:
            values[node] = node.apply(*(values[each] for each in node.operands))
        else:
            values[node] = inputs[next(iter(node.sources))]
    return [values[node] for node in outputs]
