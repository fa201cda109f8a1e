"""New responses within a NumPyro model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from mixbayes.models.rows import draw_rows
from mixbayes.models.specification import Specification


def draw_responses(
    spec: Specification, observe: Callable[[Any], None], eta: Any, nuisance: Any, in_series: bool
) -> None:
    """Draw the site that ``observe(y)`` observes. If `in_series`, rows depend on earlier ones."""

    def site(y: Any) -> dict[str, Any]:
        with handlers.block(), handlers.trace() as sites:
            observe(y)
        return next(each for each in sites.values() if each["type"] == "sample")

    observed = site(spec.design.y)
    name, shape = observed["name"], (spec.design.n_obs,)
    if isinstance(observed["fn"], dist.Unit) and spec.family.is_built_in:
        _draw_in_numpy(spec, eta[:, 0], nuisance)
    elif in_series:
        key = numpyro.prng_key()

        def redraw(state: Any) -> Any:
            return state[0] + 1, state[2], site(state[2])["fn"].sample(key)

        # With the noise held, each pass settles one more row of every series.
        zeros = jnp.zeros(shape)
        y = jax.lax.while_loop(
            lambda state: (state[0] < shape[0]) & (state[1] != state[2]).any(),
            redraw,
            (0, zeros, zeros + 1),
        )[2]
        with handlers.substitute(data={name: y}):
            numpyro.sample(name, site(y)["fn"])
    else:
        numpyro.sample(name, observed["fn"].expand(shape))


def _draw_in_numpy(spec: Specification, eta: Any, nuisance: Any) -> None:
    """Draw the rows of a family whose density is no NumPyro distribution."""
    names = [name for name in ("y", "event") if name in spec.design.rows]

    def draw(eta: Any, nuisance: Any, seed: Any) -> Any:
        values = np.asarray(eta, float), np.asarray(nuisance, float)
        rows = draw_rows(spec, *values, np.random.default_rng(np.asarray(seed)))
        return np.array([rows[name] for name in names], np.float32)

    # A callback may run on a thread that has only single precision.
    result = jax.ShapeDtypeStruct((len(names), len(eta)), np.float32)
    seed = jax.random.key_data(numpyro.prng_key())
    values = eta.astype(np.float32), nuisance.astype(np.float32)
    drawn = jax.pure_callback(draw, result, *values, seed, vmap_method="sequential")
    for name, each in zip(names, drawn):
        numpyro.deterministic(name, each.astype(int) if spec.family.is_discrete else each)
