"""The posterior of the selected model, by NUTS."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from mixbayes._arrays import Array
from mixbayes._errors import ConvergenceWarning, MixbayesWarning
from mixbayes._progress import progress_bar
from mixbayes.export.draws import Draws, from_sites
from mixbayes.export.user_model import own_posterior
from mixbayes.inference.sampling.nuts import run_nuts
from mixbayes.inference.sampling.potential import Potential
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
    progress: bool | None,
) -> tuple[Draws, list[MixbayesWarning]]:
    """Sample the selected model's posterior, and check the chains."""

    def sample(potential: Potential) -> tuple[dict[str, Array], dict[str, Array]]:
        with progress_bar(progress, "Sampling", "draws", warmup + n_draws) as tick:
            return run_nuts(
                potential, n_chains, n_draws, warmup, seed, target_accept_prob, tick=tick
            )

    if record.parameters is not None:
        draws = own_posterior(record, priors, sample, n_chains)
    else:
        model = StandardisedModel(record, priors)
        with jax.enable_x64(True):
            values, statistics = sample(model.potential())
        description = (
            "A posterior sample of the selected model, by NUTS in NumPyro. It is conditional on "
            "the selection, and its default priors are scaled to the data."
        )
        draws = from_sites(record, "posterior", description, values, statistics, n_chains)
    return draws, _doubts(draws)


def _doubts(draws: Draws) -> list[MixbayesWarning]:
    sds = [np.linalg.norm(root, axis=2) for root in draws.roots]
    parts = (draws.fixed, *sds, *draws.family.values())
    main = np.column_stack([each.reshape(len(each), -1) for each in parts if each.size])
    # What the model holds constant has no R-hat.
    main = main[:, np.ptp(main, axis=0) != 0]
    with np.errstate(all="ignore"):
        r_hat = float(split_gelman_rubin(np.array(np.split(main, draws.n_chains))).max(initial=1))
    if not (n_divergent := int(draws.statistics["diverging"].sum())) and r_hat <= 1.05:
        return []
    message = (
        f"NUTS had {n_divergent} divergence(s) and a largest R-hat of {r_hat:.2f}. "
        "Use more warm-up and draws, centred covariates, or tighter priors."
    )
    return [ConvergenceWarning(message)]
