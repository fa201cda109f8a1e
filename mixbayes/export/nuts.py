"""The posterior of the selected model, by NUTS."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import initialize_model

from mixbayes._arrays import Array
from mixbayes._errors import ConvergenceWarning, MixbayesWarning
from mixbayes.export.bayesian import BayesianModel
from mixbayes.export.draws import N_CHAINS, Draws, family_names
from mixbayes.results.parameters import kept_nuisance
from mixbayes.results.record import Record

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "adapt_state.step_size": "step_size",
    "potential_energy": "potential_energy",
}


def posterior_draws(
    record: Record, priors: Mapping[str, Any] | None, n_draws: int, warmup: int, seed: int
) -> tuple[Draws, list[MixbayesWarning]]:
    """Sample the selected model's posterior, and check the chains."""
    model = BayesianModel(record, priors)
    with jax.enable_x64(True):
        values, fields = _sample(model, n_draws, warmup, seed)
    total, factors = N_CHAINS * n_draws, record.spec.design.factors
    statistics = {new: fields[old] for old, new in _STATISTICS.items()}
    statistics["lp"] = -statistics.pop("potential_energy")
    description = (
        "A posterior sample of the selected model, by NUTS in NumPyro. It is conditional on the "
        "selection, and its default priors are scaled to the data."
    )
    family = {name: values[site] for name, site in family_names(record).items()}
    nuisance = np.tile(record.estimates.nuisance, (total, 1))
    if record.spec.family.is_built_in:
        nuisance[:, kept_nuisance(record)] = values["scaled nuisance"][:, kept_nuisance(record)]
    draws = Draws(
        "posterior",
        description,
        values["fixed"],
        [values.get(f"cholesky_{f.name}", np.zeros((total, 0, 0))) for f in factors],
        [values.get(f"random_{f.name}", np.zeros((total, f.n_groups, 0))) for f in factors],
        family,
        nuisance,
        statistics,
    )
    sds = [np.linalg.norm(root, axis=2) for root in draws.roots]
    main = np.column_stack(
        [
            each.reshape(total, -1)
            for each in (draws.fixed, *sds, *draws.family.values())
            if each.size
        ]
    )
    with np.errstate(all="ignore"):
        r_hat = float(split_gelman_rubin(main.reshape(N_CHAINS, n_draws, -1)).max())
    n_divergent, notes = int(statistics["diverging"].sum()), list[MixbayesWarning]()
    if n_divergent or not r_hat <= 1.05:
        notes.append(
            ConvergenceWarning(
                f"NUTS had {n_divergent} divergence(s) and a largest R-hat of {r_hat:.2f}. "
                "Use more warm-up and draws, centred covariates, or tighter priors."
            )
        )
    return draws, notes


def _sample(
    model: BayesianModel, n_draws: int, warmup: int, seed: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the draws of every site and the sampler's statistics, chain after chain."""
    values = jax.tree.map(jax.numpy.asarray, model.start)  # NumPyro indexes them by tracers.

    def chain(key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        start_key, key = jax.random.split(key)
        start, potential, constrain, _ = initialize_model(
            start_key, model, init_strategy=init_to_value(values=values)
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

    chains = jax.lax.map(chain, jax.random.split(jax.random.key(seed % 2**63), N_CHAINS))
    return jax.tree.map(np.concatenate, jax.device_get(chains))
