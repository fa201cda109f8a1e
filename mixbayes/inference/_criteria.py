"""Information criteria: what each charges for a parameter."""

import math

import numpy as np

from mixbayes.models._design import Design, Structure

_NO_INTERCEPT_CHARGE = 2.0


def charge(criterion: str, n: int) -> float:
    """Return what BIC, AIC or HQIC adds to the deviance per parameter, for a sample of `n`."""
    return {"aic": 2.0, "bic": np.log(n), "hqic": 2 * np.log(np.log(n))}[criterion]


def generalised_cv(loss: float, df: float, n: int) -> float:
    """Return loss / (n (1 - df / n)^2); infinite once there are as many parameters as `n`."""
    return loss / (n * (1 - df / n) ** 2) if df < n else np.inf


def complexity(
    criterion: str, design: Design, structure: Structure, hierarchy: bool = False
) -> float:
    """Return what `criterion` adds to the deviance of a structure."""
    if criterion == "ebic":
        return _extended(design, structure, hierarchy)
    patterns = (structure.pattern(design, k) for k in range(len(structure.random)))
    n_covariance = sum((pattern.sum() + len(pattern)) // 2 for pattern in patterns)
    return charge(criterion, design.n_obs) * (
        len(design.fixed.columns(structure.fixed)) + n_covariance
    )


def _extended(design: Design, structure: Structure, hierarchy: bool) -> float:
    """Charge log(rows) per fixed column and log(groups) per variance, and more for many candidates.

    That keeps false selections rare among thousands. The constants balance strong against weak
    effects, on seeds that the reported studies do not use.
    """
    log_rows, among_fixed = math.log(design.n_obs), 2 * math.log1p(len(design.fixed.terms) / 10)
    n_random = sum(len(factor.effects.terms) for factor in design.factors)
    if hierarchy:
        # A slope is then a candidate only once its fixed effect is in.
        n_random -= sum(
            twin not in structure.fixed for twins in design.fixed_twins for twin in twins.values()
        )
    among_random = 2 * math.log1p(n_random / 4)
    widths = {k: len(design.fixed.terms[k].columns) for k in structure.fixed}
    fixed, total = {k: log_rows * width + among_fixed for k, width in widths.items()}, 0.0
    for side, (factor, kept) in enumerate(zip(design.factors, structure.random)):
        log_groups, pattern = math.log(factor.n_groups), structure.pattern(design, side)
        total += max(3.0, log_groups - 0.5) * (pattern.sum() - len(pattern)) / 2
        for k in kept:
            width, twin = len(factor.effects.terms[k].columns), design.fixed_twins[side].get(k)
            # With few groups a slope can stand in for its fixed effect: that must not come cheaper.
            stands_in = twin is not None and twin not in structure.fixed
            total += max(
                log_groups * width + among_random, stands_in * (log_rows * width + among_fixed)
            )
        intercept = factor.effects.intercept
        if intercept is not None and factor.effects.owner[intercept] in kept:
            # The groups are then the sample for what is constant in them; plain BIC is the floor.
            for k in structure.fixed & design.group_level[side]:
                fixed[k] = min(
                    fixed[k], max(log_groups * widths[k] + among_fixed, log_rows * widths[k])
                )
        elif intercept is not None and kept:
            # A slope on a covariate far from zero mimics an intercept; prefer the intercept itself.
            total += _NO_INTERCEPT_CHARGE
    return float(total + sum(fixed.values()))
