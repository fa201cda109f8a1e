"""One selection on resampled groups, and the warnings that many of them raise."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import ConvergenceWarning, EstimateWarning, MixbayesWarning, listing
from mixbayes.inference.methods import read_keep
from mixbayes.models.resample import resample
from mixbayes.models.specification import Specification
from mixbayes.results.record import sd_names, selection, user_sds
from mixbayes.results.run import run_selector


def repeat_selection(
    spec: Specification, k: int, method: str, keep: list[str], options: dict[str, Any], seed: int
) -> tuple[dict[str, bool], dict[str, float], dict[str, float], bool]:
    """Select on one resample. Return the terms, the estimates, and whether it converged."""
    spec = replace(spec, design=resample(spec, k, np.random.default_rng(seed)))
    present = selection(spec.design, read_keep(spec.design, ()))
    outcome = run_selector(spec, method, [term for term in keep if term in present], options, seed)
    problem, fixed = outcome.likelihood.problem, spec.design.fixed
    coef = dict(zip(fixed.names, problem.user_coef(outcome.params.coef)))
    # A term that lost a column here has other contrasts, which mean something else.
    lost = [c.name for term in fixed.terms if not term.whole for c in term.columns]
    sds = dict(zip(sd_names(problem.spec), user_sds(problem, outcome.params)))
    return (
        selection(problem.design, outcome.structure),
        coef | dict.fromkeys(lost, np.nan),
        sds,
        bool(outcome.converged),
    )


def resampling_warnings(n_unconverged: int, fixed: pd.DataFrame) -> list[MixbayesWarning]:
    """Warn of the resamples that did not converge, or that lost a coefficient."""
    notes: list[MixbayesWarning] = []
    if n_unconverged:
        notes.append(
            ConvergenceWarning(f"{n_unconverged} resample(s) did not converge; they are included.")
        )
    if (gaps := fixed.isna().any()).any():
        notes.append(
            EstimateWarning(
                f"Some resamples could not estimate {listing(gaps.index[gaps])}, as when a rare "
                "level is absent. Its intervals use the others."
            )
        )
    return notes
