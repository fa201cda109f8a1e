"""Draws from the prior of the selected model."""

from collections.abc import Mapping
from typing import Any

import jax
from numpyro import handlers

from mixbayes._errors import InputError
from mixbayes.export.draws import Draws, from_sites
from mixbayes.inference.sampling.posterior import BayesianModel
from mixbayes.results.record import Record


def prior_draws(
    record: Record, priors: Mapping[str, Any] | None, n_draws: int, seed: int, n_chains: int
) -> Draws:
    """Draw the parameters and the random effects from the priors that NUTS would use."""
    model = BayesianModel(record, priors)

    def draw(key: jax.Array) -> dict[str, Any]:
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        return {name: s["value"] for name, s in sites.items() if s["type"] == "deterministic"}

    # The draws take far less time than optimising their code would.
    compiled = jax.jit(jax.vmap(draw), compiler_options={"xla_backend_optimization_level": 0})
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed % 2**63), n_chains * n_draws)
        try:
            values = jax.device_get(compiled(keys))
        except NotImplementedError as error:
            raise InputError(
                "prior=True needs priors that can be drawn from, and an improper one cannot."
            ) from error
    description = "Independent draws from the priors. The default ones are scaled to the data."
    return from_sites(record, "prior", description, values, {}, n_chains)
