"""Draws from the prior of the selected model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from numpyro import handlers

from mixbayes._arrays import Array
from mixbayes._compile import jit
from mixbayes._errors import InputError
from mixbayes.export.draws import Draws, from_sites
from mixbayes.inference.sampling.posterior import BayesianModel
from mixbayes.results.record import Record


def prior_draws(
    record: Record, priors: Mapping[str, Any] | None, n_draws: int, seed: int, n_chains: int
) -> Draws:
    """Draw the parameters and the random effects from the priors that NUTS would use."""
    values = forward_samples(BayesianModel(record, priors), n_chains * n_draws, seed)
    description = "Independent draws from the priors. The default ones are scaled to the data."
    return from_sites(record, "prior", description, values, {}, n_chains)


def forward_samples(model: Callable[[], Any], count: int, seed: int) -> dict[str, Array]:
    """Run a model `count` times, and return what it draws and records."""

    def draw(key: jax.Array) -> dict[str, Any]:
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        drawn = (s for s in sites.values() if s["type"] != "plate" and not s.get("is_observed"))
        return {site["name"]: site["value"] for site in drawn}

    with jax.enable_x64(True):
        try:
            keys = jax.random.split(jax.random.key(seed % 2**63), count)
            return jax.device_get(jit(jax.vmap(draw))(keys))
        except NotImplementedError as error:
            raise InputError(
                "prior=True needs priors that can be drawn from, and an improper one cannot."
            ) from error
