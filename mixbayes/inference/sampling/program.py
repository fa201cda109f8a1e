"""A JAX function parted from its data, so that one compilation serves all data of that shape."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from mixbayes._arrays import Array
from mixbayes._compile import compiler_options

_SMALL = 16


class Program:
    """A function, for arguments of some shapes. Programs with the same code are equal."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = jax.jit(function)
        self._lowered = self.function.lower(*arguments)
        text = self._lowered.as_text()
        # The text numbers a call back to Python, and does not say what is called.
        self._key = object() if "callback" in text else hashlib.sha256(text.encode()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        """The function, compiled in haste."""
        return self._lowered.compile(compiler_options(0))

    @cached_property
    def mapped(self) -> Callable[..., Any]:
        """The same, for a stack of each argument after the first."""

        def run(data: Any, *stacks: Any) -> Any:
            return jax.lax.map(lambda each: self.function(data, *each), stacks)

        return jax.jit(run, compiler_options=compiler_options(0))


@lru_cache(maxsize=64)
def _first(program: Program) -> Program:
    """Return the first of the programs that equal this one, which may be compiled already."""
    return program


def separate(function: Callable[..., Any], *arguments: Array) -> tuple[Program, Any]:
    """Return a program and data, where ``program(data, *arguments)`` lists `function`'s results.

    The data are the arrays and numbers that the function closes over, after all the work on them
    that needs no argument.
    """
    closed = jax.make_jaxpr(function)(*arguments)
    jaxpr, given = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts))

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal) or _is_code(atom.val):
            return atom
        kind: Any = atom.aval
        given[variable := Var(kind)] = np.asarray(atom.val, kind.dtype)
        return variable

    varying, once, always = set(jaxpr.invars), list[Any](), list[Any]()
    for step in jaxpr.eqns:
        step = step.replace(invars=[lift(atom) for atom in step.invars])
        varies = step.effects or varying.intersection(_variables(step.invars))
        (always if varies else once).append(step)
        varying.update(step.outvars if varies else ())
    atoms = [*(atom for step in always for atom in step.invars), *jaxpr.outvars]
    needed = [each for each in dict.fromkeys(_variables(atoms)) if each not in varying]

    def callable_of(inputs: list[Any], steps: list[Any], outputs: Any) -> Callable[..., Any]:
        effects = {effect for step in steps for effect in step.effects}
        part = Jaxpr([], inputs, outputs, steps, effects, jaxpr.debug_info.with_unknown_names())
        return jaxpr_as_fun(ClosedJaxpr(part, ()))

    prepare = _first(Program(callable_of(list(given), once, needed), *given.values()))
    data, unpack = _pack(prepare.compiled(*given.values()))
    body = callable_of([*needed, *jaxpr.invars], always, jaxpr.outvars)
    return _first(Program(lambda data, *rest: body(*unpack(data), *rest), data, *arguments)), data


def _pack(values: Sequence[Any]) -> tuple[Any, Callable[[Any], list[Any]]]:
    """Gather values into few arrays, since a call pays for each. Also return the way back."""
    numbers, arrays, readers = list[float](), list[Any](), list[Callable[[Any], Any]]()
    for value in values:
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            core = None
        else:
            core = np.asarray(value).ravel()
            core = core[:1].copy() if (core == core[:1]).all() else core
        if core is None or core.size > _SMALL or core.dtype.kind == "c":
            readers.append(partial(lambda k, data: data[1][k], len(arrays)))
            arrays.append(value)
            continue
        span = None if _is_code(core) else slice(len(numbers), len(numbers) + core.size)
        numbers.extend(core if span else ())

        def read(data: Any, core: Any = core, span: Any = span, shape: Any = value.shape) -> Any:
            flat = data[0][span].astype(core.dtype) if span else core
            return jnp.broadcast_to(flat.reshape(() if core.size == 1 else shape), shape)

        readers.append(read)
    return jax.device_put((np.array(numbers), arrays)), lambda data: [f(data) for f in readers]


def _is_code(values: Any) -> bool:
    """Tell whole numbers and halves, which stay in the code and let the compiler simplify it."""
    values = np.asarray(values)
    return values.dtype.kind != "f" or not (values[np.isfinite(values)] % 0.5).any()


def _variables(atoms: Any) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
