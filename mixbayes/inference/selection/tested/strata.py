"""The random terms that the standard errors of the tested terms rest on."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.problem import Params, Problem
from mixbayes.inference.selection.auto.moves import Key, Moves, keys_of
from mixbayes.inference.selection.tested.keys import Reasons, intercept
from mixbayes.models.design import Structure
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.linked import LatentTerm

# A slope stays unless the deviance falls by less than this for each of its parameters. AIC's 2 is
# not lenient enough with ten groups.
_SLOPE_PENALTY = 0.7


def error_terms(problem: Problem, fixed: frozenset[int], targets: frozenset[int]) -> Reasons:
    """Find the random terms whose variances add to those of the tested coefficients."""
    design = problem.design
    columns = design.fixed.columns(targets)
    tested, others = (
        problem.X(columns=each) for each in (columns, design.fixed.columns(fixed - targets))
    )
    residual = tested - others @ np.linalg.lstsq(others, tested)[0]
    products = [set(design.fixed.terms[k].product) for k in targets]
    reasons: Reasons = {}
    for side, factor in design.groupings.items():
        slopes = [
            k
            for k, term in enumerate(factor.effects.terms)
            if term.product
            and (
                any(set(term.product) <= product for product in products)
                or design.fixed_counterparts[side].get(k) in targets
                or _clusters(factor, k, residual)
            )
        ]
        for k in intercept(factor):
            if isinstance(factor, LatentTerm):
                # Like a correlation of the errors, it is left to the criterion.
                continue
            if slopes or any(map(factor.is_constant, tested.T)) or _clusters(factor, k, residual):
                reasons[side, k] = "error stratum of a tested term"
        reasons |= {(side, k): "random slope that a test depends on" for k in slopes}
    strata = [design.factors[side] for side, _ in reasons]
    for side, factor in enumerate(design.factors):
        # Without its blocks, a stratum would be pooled with them.
        is_block = not factor.is_linked and any(each.is_within(factor) for each in strata)
        for k in intercept(factor) if is_block else ():
            reasons.setdefault((side, k), "error stratum of a tested term")
    return reasons


def _clusters(factor: RandomTerm, k: int, tested: Array) -> bool:
    """Tell whether the products of a random and a tested column add up within groups.

    If they only cancel as by chance, leaving the random term out moves its variance into the
    residual's, and the tested column's standard error stays right.
    """
    index = factor.group_index
    for z in factor.effects.matrix[:, factor.effects.columns([k])].T:
        if factor.effects.terms[k].product:
            z = factor.centred(z)
        for product in z * tested.T:
            excess = np.sum(np.bincount(index, product) ** 2) - product @ product
            squares = np.bincount(index, product**2)
            if excess > 2 * np.sqrt(2 * squares @ squares):
                return True
    return False


def needless_slopes(
    likelihood: Likelihood,
    structure: Structure,
    start: Params | None,
    kept: Iterable[Key],
    moves: Moves,
) -> list[Key]:
    """Drop in turn the `kept` slopes for which the data show next to no variance."""
    problem = likelihood.problem
    slopes = sorted(
        key
        for key in kept
        if key[0] in problem.design.groupings and moves.sides[key[0]].terms[key[1]].product
    )
    if not slopes:
        return []

    def without(fit: Fit, side: int, k: int) -> tuple[float, Fit]:
        random = tuple(t - {k} if j == side else t for j, t in enumerate(fit.structure.random))
        smaller = likelihood.fit(replace(fit.structure, random=random), fit.params, 1e-3)
        n = Layout(problem, fit.structure).size - Layout(problem, smaller.structure).size
        return 2 * (fit.loglik - smaller.loglik) / max(n, 1), smaller

    def free(structure: Structure) -> list[Key]:
        present = keys_of(structure)
        needed = {other for key in present for other in moves.needs(key) if other != key}
        return [key for key in slopes if key in present - needed]

    correlated = replace(structure, correlated=(True,) * len(structure.random))
    fit, dropped = likelihood.fit(correlated, start, 1e-3), []
    while trials := {key: without(fit, *key) for key in free(fit.structure)}:
        weakest = min(trials, key=lambda key: trials[key][0])
        fall, fit = trials[weakest]
        if fall >= _SLOPE_PENALTY:
            break
        dropped.append(weakest)
    return dropped
