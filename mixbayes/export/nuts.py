"""The posterior of the selected model, by NUTS."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from mixbayes._errors import ConvergenceWarning, MixbayesWarning
from mixbayes.export.draws import Draws, from_sites
from mixbayes.inference.sampling.nuts import run_nuts
from mixbayes.inference.sampling.standardised import StandardisedModel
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
    model = StandardisedModel(record, priors)
    with jax.enable_x64(True):
        values, statistics = run_nuts(
            model.potential(), n_chains, n_draws, warmup, seed, target_accept_prob
        )
    total = n_chains * n_draws
    description = (
        "A posterior sample of the selected model, by NUTS in NumPyro. It is conditional on the "
        "selection, and its default priors are scaled to the data."
    )
    draws = from_sites(record, "posterior", description, values, statistics, n_chains)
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
