"""Warn where dropping a random term makes a kept fixed term look more precise than it may be.

A split plot's error stratum can be too weak to select and still be the right yardstick.
"""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.selection.auto.moves import Key, keys_of, name_of
from mixbayes.inference.selection.auto.search import Search, Trial, lowest
from mixbayes.inference.selection.score_tests import linearise

# A standard error that is this many times larger with the term has shrunk materially.
_MATERIAL = 1.25
# Below this many groups for each fixed column, maximum likelihood understates their variance.
_FEW_GROUPS = 10


def understated_errors(search: Search, best: Trial) -> list[MixbayesWarning]:
    """Compare the standard errors with and without each random term that was dropped."""
    design, rough = search.moves.design, search.tried[best.structure]
    columns = design.fixed.columns(best.structure.fixed)
    is_effect = columns != design.fixed.intercept
    errors, notes = functools.cache(_standard_errors), []
    for key, wider in _restored(search, rough) if is_effect.any() else ():
        few = design.factors[key[0]].n_groups < _FEW_GROUPS * int(is_effect.sum())
        reml = few and isinstance(rough.likelihood, GaussianLikelihood)
        with contextlib.suppress(InputError, np.linalg.LinAlgError):
            ratios = is_effect * errors(wider, reml) / errors(rough, reml)
            if ratios[j := int(ratios.argmax())] > _MATERIAL:
                name = name_of(design, key)
                kept = name_of(design, search.moves.strata.get(key[0], key))
                message = (
                    f"Dropping the random term {name!r} shrinks the standard error of "
                    f"{design.fixed.names[columns[j]]!r} from {errors(wider, reml)[j]:.3g}"
                    f"{' (by REML)' * reml} to {errors(best, False)[j]:.3g}. If the design of the "
                    f"study calls for that term, pass keep={kept!r} before you test this effect."
                )
                notes.append((ratios[j], design.fixed.owner[columns[j]], message))
    # One warning for each fixed term is enough: the gravest.
    gravest = {term: message for _, term, message in sorted(notes)}
    return [EstimateWarning(message) for message in gravest.values()]


def _restored(search: Search, chosen: Trial) -> Iterator[tuple[Key, Trial]]:
    """Yield each dropped intercept, and slope of a kept fixed term, with the fit that has it."""
    moves, structure = search.moves, chosen.structure
    present = keys_of(structure)
    for key in (key for key in moves.candidates if key[0] >= 0 and key not in present):
        side, k = key
        fixed_term = moves.design.fixed_counterparts[side].get(k)
        if moves.sides[side].terms[k].is_intercept or fixed_term in structure.fixed:
            wider = [
                search.tried[move]
                for move in moves.switch(structure, key)
                if move in search.tried
                and move.fixed == structure.fixed
                and keys_of(move) > present
            ]
            if wider and np.isfinite(lowest(wider).score):
                yield key, lowest(wider)


def _standard_errors(trial: Trial, reml: bool) -> Array:
    """Return those of the kept fixed columns, in the user's units."""
    likelihood: Likelihood = trial.likelihood
    fit: Fit = trial.fit
    if reml:
        assert isinstance(likelihood, GaussianLikelihood)
        likelihood = GaussianLikelihood(likelihood.problem, True, likelihood.data)
        fit = likelihood.fit(fit.structure, fit.params, 1e-4)
    layout, (_, information, _) = linearise(likelihood, fit.structure, fit.params)
    to_user, p = likelihood.problem.to_user(layout.fixed), len(layout.fixed)
    cov = solve_newton(information, np.eye(len(information)))[:p, :p]
    return np.sqrt((to_user @ cov @ to_user.T).diagonal())
