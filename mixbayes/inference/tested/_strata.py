"""The random terms that the standard errors of the tested terms rest on."""

from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference._layout import Layout
from mixbayes.inference._outcome import Outcome
from mixbayes.inference.likelihood._base import Fit, Likelihood
from mixbayes.inference.tested._keys import FIXED, Reasons, contains, intercept
from mixbayes.models._design import Factor, Structure

# A slope stays unless the deviance falls by less than this for each of its parameters. AIC's 2 is
# not lenient enough with ten groups.
_SLOPE_CHARGE = 0.7


def error_terms(likelihood: Likelihood, fixed: frozenset[int], targets: frozenset[int]) -> Reasons:
    """Find the random terms whose variances add to those of the tested coefficients."""
    problem, design = likelihood.problem, likelihood.problem.design
    columns = design.fixed.columns(targets)
    tested, others = (
        problem.X(columns=each) for each in (columns, design.fixed.columns(fixed - targets))
    )
    residual = tested - others @ np.linalg.lstsq(others, tested)[0]
    products = [set(design.fixed.terms[k].product) for k in targets]
    reasons: Reasons = {}
    for side, factor in enumerate(design.factors):
        slopes = [
            k
            for k, term in enumerate(factor.effects.terms)
            if term.product
            and (
                any(set(term.product) <= product for product in products)
                or design.fixed_twins[side].get(k) in targets
                or _clusters(factor, k, residual)
            )
        ]
        for k in intercept(factor):
            if slopes or any(map(factor.is_constant, tested.T)) or _clusters(factor, k, residual):
                reasons[side, k] = "error stratum of a tested term"
        reasons |= {(side, k): "random slope that a test depends on" for k in slopes}
    return reasons


def _clusters(factor: Factor, k: int, tested: Array) -> bool:
    """Tell whether the products of a random and a tested column add up within groups.

    If they only cancel as by chance, leaving the random term out moves its variance into the
    residual's, and the tested column's standard error stays right.
    """
    index = factor.group_index
    for z in factor.effects.matrix[:, factor.effects.columns([k])].T:
        if factor.effects.terms[k].product:
            z = z - (np.bincount(index, z) / factor.sizes)[index]
        for product in z * tested.T:
            excess = np.sum(np.bincount(index, product) ** 2) - product @ product
            squares = np.bincount(index, product**2)
            if excess > 2 * np.sqrt(2 * squares @ squares):
                return True
    return False


def needless_slopes(
    likelihood: Likelihood, outcome: Outcome, keep: Structure, reasons: Reasons
) -> list[tuple[int, int]]:
    """Drop in turn the kept slopes for which the data show next to no variance."""
    problem, factors = likelihood.problem, likelihood.problem.design.factors
    slopes = [
        (side, k)
        for side, k in reasons
        if side != FIXED and factors[side].effects.terms[k].product and k not in keep.random[side]
    ]
    if not slopes:
        return []

    def without(fit: Fit, side: int, k: int) -> tuple[float, Fit]:
        random = tuple(t - {k} if j == side else t for j, t in enumerate(fit.structure.random))
        smaller = likelihood.fit(replace(fit.structure, random=random), fit.params, 1e-3)
        n = Layout(problem, fit.structure).size - Layout(problem, smaller.structure).size
        return 2 * (fit.loglik - smaller.loglik) / max(n, 1), smaller

    correlated = replace(outcome.structure, correlated=(True,) * len(factors))
    fit, dropped = likelihood.fit(correlated, outcome.params, 1e-3), list[tuple[int, int]]()
    while trials := {
        (side, k): without(fit, side, k)
        for side, k in slopes
        if (side, k) not in dropped
        and not any(contains(factors[side].effects, j, k) for j in fit.structure.random[side])
    }:
        weakest = min(trials, key=lambda key: trials[key][0])
        fall, fit = trials[weakest]
        if fall >= _SLOPE_CHARGE:
            break
        dropped.append(weakest)
    return dropped
