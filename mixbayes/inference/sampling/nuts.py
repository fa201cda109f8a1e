"""The No-U-Turn sampler, by NumPyro."""

from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import initialize_model

from mixbayes._arrays import Array
from mixbayes.inference.sampling.posterior import BayesianModel

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "adapt_state.step_size": "step_size",
    "potential_energy": "potential_energy",
}


def run_nuts(
    model: BayesianModel, n_chains: int, n_draws: int, warmup: int, seed: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the draws of every site and the sampler's statistics, chain after chain."""
    starts = jax.tree.map(jax.numpy.asarray, model.start)  # NumPyro indexes them by tracers.

    def chain(key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        start_key, key = jax.random.split(key)
        start, potential, constrain, _ = initialize_model(
            start_key, model, init_strategy=init_to_value(values=starts)
        )
        # NUTS repeats its code for each site, so one vector compiles faster.
        vector, unravel = ravel_pytree(start.z)
        sampler = MCMC(
            NUTS(potential_fn=lambda z: potential(unravel(z)), target_accept_prob=0.9),
            num_warmup=warmup,
            num_samples=n_draws,
            postprocess_fn=lambda z: constrain(unravel(z)),
            progress_bar=False,
        )
        sampler.run(key, init_params=vector, extra_fields=tuple(_STATISTICS))
        return sampler.get_samples(), sampler.get_extra_fields()

    chains = jax.lax.map(chain, jax.random.split(jax.random.key(seed % 2**63), n_chains))
    values, fields = jax.tree.map(np.concatenate, jax.device_get(chains))
    statistics = {new: fields[old] for old, new in _STATISTICS.items()}
    statistics["lp"] = -statistics.pop("potential_energy")
    return values, statistics
