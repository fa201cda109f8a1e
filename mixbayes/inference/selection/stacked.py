"""The default selection for many Gaussian responses at once, where the candidates are few.

Every allowed model is fitted to every response. The default search ends at a model that no
neighbour improves on, so where only one model is like that, it is the search's answer. Any other
response is left to the search itself, as is one that the search might warn about.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.inference.criteria import complexity, n_parameters
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.stacked import StackedLikelihood
from mixbayes.inference.likelihood.multistart import slopes_without_fixed_effect
from mixbayes.inference.problem import Problem
from mixbayes.inference.selection.auto.moves import Moves, keys_of
from mixbayes.inference.selection.auto.strata import with_strata
from mixbayes.models.design import Structure

Neighbours = dict[Structure, list[Structure]]

# Beyond this many models, searching for each response is as quick.
_MAX_MODELS, _MAX_RANDOM_TERMS = 130, 3
# The search's own fits are rough, so it may see a closer contest either way.
_CLOSE = 0.02
# The search warns at a ratio of standard errors of 1.25, and a joint p-value of 1e-4.
_RATIO, _JOINT_LEVEL = 1.2, 1e-3


def select_stacked(
    problem: Problem,
    responses: Array,
    keep: Structure,
    criterion: str = "ebic",
    hierarchy: bool = False,
) -> Iterator[tuple[Structure, Array]]:
    """Yield each model, with the columns of `responses` that the search is sure to give it."""
    design = problem.design
    if with_strata(problem.spec)[1] or len(design.factors[0].effects.terms) > _MAX_RANDOM_TERMS:
        return
    moves, near_zero = (Moves(problem.spec, keep, hierarchy, z) for z in (False, True))
    models = _neighbours(moves, moves.smallest)
    if not models or len(models) > 4 * responses.shape[1]:
        return

    @functools.cache
    def scores(structure: Structure) -> Array:
        return _deviances(problem, structure, responses) + complexity(criterion, design, structure)

    def ends(models: Neighbours, among: Array) -> Iterator[tuple[Structure, Array]]:
        is_end = np.ones((len(models), len(among)), bool)
        for row, (structure, others) in zip(is_end, models.items()):
            for other in others:
                row &= ~(scores(other)[1, among] < scores(structure)[0, among] - _CLOSE)
        for structure, row in zip(models, is_end & (is_end.sum(axis=0) == 1)):
            least, most = scores(structure)[:, among]
            if len(places := among[row & (most < least + 1e-4)]):
                yield structure, places

    def may_matter_together(structure: Structure, places: Array) -> Array:
        found = np.zeros(len(places), bool)
        for wider in (moves.largest, replace(structure, fixed=moves.largest.fixed)):
            if len(keys_of(wider) - keys_of(structure)) > 1:
                gain = scores(structure)[1, places] - scores(wider)[0, places]
                gain += complexity(criterion, design, wider)
                gain -= complexity(criterion, design, structure)
                df = n_parameters(design, wider) - n_parameters(design, structure)
                found |= gain > special.chdtri(df, _JOINT_LEVEL)
        return found

    # A response that the widest model fits exactly is an error, which the search reports.
    usable = np.flatnonzero(np.isfinite(scores(moves.largest)).all(axis=0))
    for first, among in ends(models, usable):
        # As in the search, the slopes of centred covariates are freed once the fixed terms are set.
        is_freed = near_zero.anchored != moves.anchored
        last = _neighbours(near_zero, first, hold_fixed=True) if is_freed else {first: []}
        for structure, places in ends(last, among):
            others = (last if is_freed else models)[structure]
            doubtful = may_matter_together(structure, places)
            doubtful |= _may_understate(problem, structure, others, responses[:, places])
            if not doubtful.all():
                yield structure, places[~doubtful]


def _neighbours(moves: Moves, start: Structure, hold_fixed: bool = False) -> Neighbours:
    """Map each model that moves can reach to those one move away. Give none if they are many."""
    found, waiting = Neighbours(), [start]
    free = [key for key in moves.candidates if key not in moves.protected]
    while waiting:
        if (structure := waiting.pop()) in found:
            continue
        if len(found) == _MAX_MODELS:
            return {}
        near = [*moves.reshape(structure), *(m for k in free for m in moves.switch(structure, k))]
        found[structure] = [m for m in near if not hold_fixed or m.fixed == start.fixed]
        waiting += found[structure]
    return found


def has_several_maxima(problem: Problem, structure: Structure) -> bool:
    """Tell whether a random column lacks its fixed effect, so that a fit needs several starts."""
    return any(map(len, slopes_without_fixed_effect(problem, Layout(problem, structure))))


def _deviances(problem: Problem, structure: Structure, responses: Array) -> Array:
    """Return the least and the greatest deviance at which a fit of each response may end."""
    likelihood = StackedLikelihood(problem, structure, responses)
    starts = (None, 0.1, 10.0) if has_several_maxima(problem, structure) else (None,)
    fits = [likelihood.fit(start) for start in starts]
    least = np.min([np.where(fit.is_stationary, fit.deviance, -np.inf) for fit in fits], axis=0)
    return np.array([least, np.max([fit.deviance for fit in fits], axis=0)])


def _may_understate(
    problem: Problem, structure: Structure, others: list[Structure], responses: Array
) -> Array:
    """Mark the responses whose standard errors a dropped random term would make much larger."""
    design, found = problem.design, np.zeros(responses.shape[1], bool)
    is_effect = design.fixed.columns(structure.fixed) != design.fixed.intercept
    wider = [o for o in others if o.fixed == structure.fixed and keys_of(o) > keys_of(structure)]
    for reml in (False, True) if wider and is_effect.any() else ():
        own, *rest = (
            StackedLikelihood(problem, each, responses, reml).fit().se[:, is_effect]
            for each in (structure, *wider)
        )
        found |= ~(np.max(rest, axis=0) < _RATIO * own).all(axis=1)
    return found
