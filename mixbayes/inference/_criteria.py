"""Information criteria: what each charges for a parameter."""

import numpy as np

from mixbayes.models._design import Design, Structure

_NO_INTERCEPT_CHARGE = 2.0


def charge(criterion: str, n: int) -> float:
    """Return what BIC, AIC or HQIC adds to the deviance per parameter, for a sample of `n`."""
    return {"aic": 2.0, "bic": np.log(n), "hqic": 2 * np.log(np.log(n))}[criterion]


def generalised_cv(loss: float, df: float, n: int) -> float:
    """Return loss / (n (1 - df / n)^2); infinite once there are as many parameters as `n`."""
    return loss / (n * (1 - df / n) ** 2) if df < n else np.inf


def complexity(criterion: str, design: Design, structure: Structure) -> float:
    """Return what `criterion` adds to the deviance of a structure.

    The extended BIC charges log(rows) per fixed column and log(groups) per variance, and more as
    the candidates grow in number, so that false selections stay rare among thousands. The
    constants balance strong against weak effects, on seeds that the reported studies do not use.
    """
    extended = criterion == "ebic"
    each = charge("bic" if extended else criterion, design.n_obs)
    total = each * len(design.fixed.columns(structure.fixed))
    if extended:
        total += 2 * np.log1p(len(design.fixed.terms) / 10) * len(structure.fixed)
    n_random = sum(len(factor.effects.terms) for factor in design.factors)
    for k, (factor, kept) in enumerate(zip(design.factors, structure.random)):
        pattern = structure.pattern(design, k)
        n_correlations = (pattern.sum() - len(pattern)) // 2
        if not extended:
            total += each * (len(pattern) + n_correlations)
            continue
        log_groups = np.log(factor.n_groups)
        total += log_groups * len(pattern) + max(3.0, log_groups - 0.5) * n_correlations
        total += 2 * np.log1p(n_random / 4) * len(kept)
        # A slope on a covariate far from zero mimics an intercept; prefer the intercept itself.
        intercept = factor.effects.intercept
        if kept and intercept is not None and factor.effects.owner[intercept] not in kept:
            total += _NO_INTERCEPT_CHARGE
    return float(total)
