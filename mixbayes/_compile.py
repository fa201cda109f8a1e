"""JAX's compilation, tuned for functions that take longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# These code generators double the time to compile and gain nothing here. Some versions lack them.
_PLAIN: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options(level: int) -> dict[str, Any]:
    """Return the options for a `level` of optimisation, if this version of XLA has them."""
    options: dict[str, Any] = _PLAIN | {"xla_backend_optimization_level": level}
    try:
        jax.jit(abs).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def jit(function: Callable[..., Any], level: int = 1, **arguments: Any) -> Callable[..., Any]:
    """Do as ``jax.jit``, for a function that no other compiled one calls.

    A `level` of optimisation of 0 suits a function that runs only a few times.
    """
    compiled = functools.cache(
        lambda: jax.jit(function, compiler_options=compiler_options(level), **arguments)
    )
    return lambda *values: compiled()(*values)
