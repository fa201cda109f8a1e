"""Warnings about what a penalised selection left out. They never change the selection."""

import heapq
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning, listing
from mixbayes.inference.criteria import n_parameters
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.outcome import Outcome, require_estimable
from mixbayes.inference.selection.auto.moves import FIXED, Key, keys_of, name_of, sides_of
from mixbayes.inference.selection.hierarchy import margins
from mixbayes.inference.selection.score_tests import screen_fixed, screen_random
from mixbayes.inference.selection.term_groups import takes_penalty
from mixbayes.models.design import Structure

# Evidence is overwhelming under this p-value, and under the second divided by the terms dropped.
_OVERWHELMING, _AMONG_ALL = 1e-4, 0.01
# Score tests only pick which dropped terms to refit: this many fixed, and as many for each factor.
_MAX_REFITS, _MAX_LISTED = 6, 8
_TOLERANCE = 1e-3


def omissions(outcome: Outcome) -> list[MixbayesWarning]:
    """Name the margins that kept terms lack, and the dropped terms that the data insist on."""
    messages = [*_missing_margins(outcome), *_strong_terms(outcome)]
    return [EstimateWarning(message) for message in messages]


def _missing_margins(outcome: Outcome) -> Iterator[str]:
    design, kept = outcome.likelihood.problem.design, keys_of(outcome.structure)
    pairs = [
        (name_of(design, (side, k)), name_of(design, (side, margin)))
        for side, effects in sides_of(design).items()
        for k, margin in margins(effects)
        if (side, k) in kept and (side, margin) not in kept
    ]
    if pairs:
        terms, lacking = (dict.fromkeys(names) for names in zip(*pairs))
        yield (
            f"The selection keeps {listing(terms)} without the lower-order term "
            f"{listing(lacking)}, so the model changes with a covariate's origin or a reference "
            "level. Name what is missing in keep, or use method='auto'."
        )


def _strong_terms(outcome: Outcome) -> Iterator[str]:
    problem = outcome.likelihood.problem
    design, likelihood = problem.design, quick_likelihood(problem)
    n_dropped = len(keys_of(Structure.full(design)) - keys_of(outcome.structure))
    if not n_dropped:
        return
    try:
        require_estimable(problem, outcome.structure)
        refit = likelihood.fit(outcome.structure, outcome.params, _TOLERANCE)
        tests = sorted(_tests(likelihood, refit))
    except (InputError, np.linalg.LinAlgError):
        yield "The kept terms cannot be fitted without a penalty, so the others were not tested."
        return
    strong = [
        f"{name!r} (chi-square {gain:.1f} on {df} df, p = {p_value:.1g})"
        for p_value, gain, df, name in tests
        if p_value < min(_OVERWHELMING, _AMONG_ALL / n_dropped)
    ]
    if strong:
        more = f" and {len(strong) - _MAX_LISTED} more" if strong[_MAX_LISTED:] else ""
        yield (
            f"The selection drops {', '.join(strong[:_MAX_LISTED])}{more}, against overwhelming "
            "evidence from a likelihood-ratio test at the unpenalised refit. Name such a term in "
            "keep, or use method='auto'."
        )


def _tests(likelihood: Likelihood, refit: Fit) -> Iterator[tuple[float, float, int, str]]:
    """Yield the p-value, likelihood ratio, degrees of freedom and name of each suspect term."""
    design, structure = likelihood.problem.design, refit.structure
    forecasts = {FIXED: screen_fixed(likelihood, structure, refit.params).gain}
    for side, factor in enumerate(design.factors):
        forecasts[side] = (
            screen_random(likelihood, structure, refit.params, side).gain
            if takes_penalty(factor)
            else np.zeros(len(factor.effects.terms))
        )
    kept = keys_of(structure)
    for side, gains in forecasts.items():
        suspects = (k for k in range(len(gains)) if (side, k) not in kept)
        for k in heapq.nlargest(_MAX_REFITS, suspects, gains.__getitem__):
            wider = _with_term(structure, (side, k))
            fit = likelihood.fit(wider, refit.params, _TOLERANCE)
            gain = 2 * (fit.loglik - refit.loglik)
            if gain > 0 and not likelihood.has_diverged(fit.params):
                df = n_parameters(design, wider) - n_parameters(design, structure)
                yield max(special.chdtrc(df, gain), 1e-300), gain, df, name_of(design, (side, k))


def _with_term(structure: Structure, key: Key) -> Structure:
    side, k = key
    if side == FIXED:
        return replace(structure, fixed=structure.fixed | {k})
    random = structure.random
    return replace(structure, random=(*random[:side], random[side] | {k}, *random[side + 1 :]))
