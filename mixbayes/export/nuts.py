"""The posterior of the selected model, by NUTS."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from mixbayes._errors import ConvergenceWarning, InputError, MixbayesWarning
from mixbayes.export.draws import Draws
from mixbayes.inference.sampling.nuts import run_nuts
from mixbayes.inference.sampling.posterior import BayesianModel
from mixbayes.inference.sampling.site_names import family_names
from mixbayes.results.parameters import kept_nuisance
from mixbayes.results.record import Record


def posterior_draws(
    record: Record,
    priors: Mapping[str, Any] | None,
    n_draws: int,
    warmup: int,
    seed: int,
    n_chains: int,
    target_accept_prob: float | None,
) -> tuple[Draws, list[MixbayesWarning]]:
    """Sample the selected model's posterior, and check the chains."""
    if target_accept_prob not in (None, 0.9):
        raise InputError("The sampler's target_accept_prob is fixed at 0.9.")
    model = BayesianModel(record, priors)
    with jax.enable_x64(True):
        values, statistics = run_nuts(model, n_chains, n_draws, warmup, seed)
    total, factors = n_chains * n_draws, record.spec.design.factors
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
        n_chains,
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
        r_hat = float(split_gelman_rubin(main.reshape(n_chains, n_draws, -1)).max())
    n_divergent, notes = int(statistics["diverging"].sum()), list[MixbayesWarning]()
    if n_divergent or not r_hat <= 1.05:
        notes.append(
            ConvergenceWarning(
                f"NUTS had {n_divergent} divergence(s) and a largest R-hat of {r_hat:.2f}. "
                "Use more warm-up and draws, centred covariates, or tighter priors."
            )
        )
    return draws, notes
