"""Any NumPyro model as a compiled function of one unconstrained vector."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy

from mixbayes._arrays import Array
from mixbayes._compile import compiler_options
from mixbayes.inference.sampling.program import separate

BLOCK = 25
"""A call of compiled code can cost more than its work, so each does this many steps."""


class Potential:
    """Minus the log-density of a model's latent sites. Use it inside ``jax.enable_x64``.

    Parameters
    ----------
    model : callable
        A NumPyro model of no arguments. For a bare density, write one with ``numpyro.factor``.
    start : dict
        Values of latent sites. Any other starts at 0 on the unconstrained scale.
    local : collection of str
        The sites that are roughly standard normal in the posterior, such as standardised effects.
        They come last in the vector. The others come first, in the order that the model has them.
    integrated : collection of str
        The sites that are *exactly* standard normal in the posterior, whatever the others are.
        They are not in the vector: they are held at 0, and drawn afterwards by `sites`.
    """

    def __init__(
        self,
        model: Callable[[], Any],
        start: Mapping[str, Any],
        local: Collection[str] = (),
        integrated: Collection[str] = (),
    ) -> None:
        free = unconstrain(model, start)
        names = sorted((name for name in free if name not in integrated), key=local.__contains__)
        self.start = np.concatenate([np.zeros(0), *(free[name].ravel() for name in names)])
        self.n_global = sum(free[name].size for name in names if name not in local)
        """The length of the first part of the vector."""
        self.held = np.zeros(sum(free[name].size for name in integrated))
        self._shapes: dict[str, Any] = {}

        def energy(vector: Any, held: Any) -> tuple[Any, Any]:
            values = _unravel(vector, {name: free[name] for name in names})
            values |= _unravel(held, {name: free[name] for name in integrated})
            with handlers.trace() as trace:
                value = potential_energy(model, (), {}, values)
            sites = {
                name: jnp.asarray(site["value"])
                for name, site in trace.items()
                if name in free or site["type"] == "deterministic"
            }
            self._shapes = {k: jax.ShapeDtypeStruct(x.shape, x.dtype) for k, x in sites.items()}
            return value, jnp.concatenate([x.ravel() for x in sites.values()], dtype=float)

        def evaluate(vector: Any, held: Any) -> tuple[Any, Any, Any]:
            (value, sites), gradient = jax.value_and_grad(energy, has_aux=True)(vector, held)
            return value, gradient, sites

        self.program, self.data = separate(evaluate, self.start, self.held)
        """From the data, the vector and the held sites to the value, the gradient and all sites."""

    def __call__(self, vectors: Array) -> tuple[Array, Array]:
        """Return the potential, infinite outside the model's domain, and gradient of each row."""
        values, gradients, _ = self._map(vectors, np.zeros((len(vectors), len(self.held))))
        is_finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        return np.where(is_finite, values, np.inf), gradients

    def sites(self, vectors: Array, random: np.random.Generator) -> dict[str, Array]:
        """Return the latent and deterministic sites at each vector, drawing the integrated ones."""
        noise = random.standard_normal((len(vectors), len(self.held)))
        return _unravel(self._map(vectors, noise)[2], self._shapes)

    def _map(self, *stacks: Array) -> list[Array]:
        n, blocks = len(stacks[0]), []
        for first in range(0, n, BLOCK):
            padded = (x.take(np.arange(first, first + BLOCK), 0, mode="clip") for x in stacks)
            blocks.append(jax.device_get(self.program.mapped(self.data, *padded)))
        return [np.concatenate(each)[:n] for each in zip(*blocks)]


def _unravel(vectors: Any, like: Mapping[str, Any]) -> dict[str, Any]:
    """Cut the last axis into arrays of the shapes and types in `like`."""
    ends = np.cumsum([each.size for each in like.values()])
    return {
        name: vectors[..., end - x.size : end].reshape(vectors.shape[:-1] + x.shape).astype(x.dtype)
        for (name, x), end in zip(like.items(), ends)
    }


def unconstrain(model: Callable[[], Any], start: Mapping[str, Any]) -> dict[str, Array]:
    """Return the start of each latent site on the unconstrained scale, in the model's order."""
    names: list[str] = []

    def run() -> list[Any]:
        free = {}

        def choose(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            name, transform = site["name"], biject_to(site["fn"].support)
            shape = site["fn"].shape(site["kwargs"]["sample_shape"])
            if name in start:
                value = transform.inv(jnp.broadcast_to(jnp.asarray(start[name], float), shape))
                free[name] = jnp.where(jnp.isfinite(value), value, 0.0)
            else:
                free[name] = jnp.zeros(transform.inverse_shape(shape))
            return transform(free[name])

        handlers.substitute(model, substitute_fn=choose)()
        names.extend(free)
        return list(free.values())

    values = jax.jit(run, compiler_options=compiler_options(0))()
    return dict(zip(names, map(np.asarray, values)))
