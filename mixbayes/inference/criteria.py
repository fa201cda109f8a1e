"""Information criteria: the penalty that each adds to the deviance of a model."""

import functools
import math
from collections import defaultdict

import numpy as np
from scipy import special

from mixbayes.models.design import Design, Structure

# The default criterion's one tuned constant. It balances weak effects against false ones, on seeds
# that the reported studies do not use.
_LENIENCY = 2.7
# However few the data, no term enters at a higher tail probability than these.
_MAX_LEVEL, _MAX_RANDOM_LEVEL = 0.025, 0.1


def penalty_per_parameter(criterion: str, n: int) -> float:
    """Return what BIC, AIC or HQIC adds to the deviance per parameter, for a sample of `n`."""
    return {"aic": 2.0, "bic": np.log(n), "hqic": 2 * np.log(np.log(n))}[criterion]


def generalised_cv(loss: float, df: float, n: int) -> float:
    """Return loss / (n (1 - df / n)^2); infinite once there are as many parameters as `n`."""
    return loss / (n * (1 - df / n) ** 2) if df < n else np.inf


def n_parameters(design: Design, structure: Structure) -> int:
    """Count a structure's coefficients and covariance parameters, but not the family's own."""
    n_covariance = sum(structure.covariance(design, k).df for k in range(len(structure.random)))
    columns = design.fixed.columns(structure.fixed), design.errors.columns(structure.errors)
    return sum(map(len, columns)) + n_covariance


def complexity(criterion: str, design: Design, structure: Structure) -> float:
    """Return what `criterion` adds to the deviance of a structure.

    Under ``"ebic"``, a term's penalty is the fall in deviance that it would exceed with a small
    probability, its level, if it had no effect.
    """
    if criterion != "ebic":
        return penalty_per_parameter(criterion, design.n_obs) * n_parameters(design, structure)
    return (
        sum(_fixed_penalty(design, k) for k in structure.fixed)
        + sum(_error_penalty(design, k) for k in structure.errors)
        + sum(_random_penalty(design, structure, k) for k in range(len(structure.random)))
    )


def _level(n_units: int, n_candidates: int) -> float:
    """Return a tail probability that falls with the sample as BIC's does, and with the choice."""
    return min(_MAX_LEVEL, _LENIENCY / ((n_candidates + 10) * math.sqrt(n_units)))


@functools.lru_cache(4096)
def _critical(n_columns: int, n_units: int, n_candidates: int) -> float:
    """Return the F test's critical likelihood ratio, which tends to a chi-square quantile."""
    left, level = max(n_units - n_columns - 1, 1), _level(n_units, n_candidates)
    return -n_units * math.log(special.betaincinv(left / 2, n_columns / 2, level))


def _fixed_penalty(design: Design, k: int) -> float:
    """Penalise a fixed term, whose units are the groups if it is constant within them."""
    width = len(design.fixed.terms[k].columns)
    groups = (f.n_groups for f, terms in zip(design.factors, design.group_level) if k in terms)
    n_units = min((n for n in groups if n > 2 * width + 2), default=design.n_obs)
    return _critical(width, n_units, len(design.fixed.terms))


def _error_penalty(design: Design, k: int) -> float:
    """Penalise an error term. A correlation must also pass a test against each smaller rival."""
    terms = design.errors.terms
    rivals = design.rival_errors if k in design.rival_errors else [k]
    widths = {len(terms[j].columns) for j in rivals}
    steps = np.diff([0, *sorted(width for width in widths if width <= len(terms[k].columns))])
    return sum(_critical(step, design.n_obs, len(terms)) for step in steps.tolist())


def _random_penalty(design: Design, structure: Structure, side: int) -> float:
    """Penalise each random term for the (co)variances that it adds to those before it."""
    factor, fixed_of = design.factors[side], design.fixed_counterparts[side]
    if factor.is_smooth:
        level = _level(design.n_obs, len(design.fixed.terms))
        return len(structure.random[side]) * float(special.chdtri(0.5, level))
    terms, rank = factor.effects.terms, structure.rank(design, side) or len(factor.effects.names)

    def is_plausible(k: int) -> bool:
        # Groups are far likelier to differ in an effect that is there on average.
        return terms[k].is_intercept or fixed_of.get(k) in structure.fixed

    strict = _level(design.n_obs, max(len(design.fixed.terms), len(terms))) / 2
    n_plausible = max(2, sum(map(is_plausible, range(len(terms)))))
    # A stratum g:f competes with the slope (f | g), so it counts the groups of g too.
    n_groups = min(
        f.n_groups for f in design.groupings.values() if set(f.product) <= set(factor.product)
    )
    lenient = min(_MAX_RANDOM_LEVEL, max(strict, _LENIENCY / (n_plausible * n_groups)))
    total, filled = 0.0, defaultdict[int | None, int](int)
    for k in sorted(
        structure.random[side], key=lambda k: (not is_plausible(k), len(terms[k].columns))
    ):
        df = width = len(terms[k].columns)
        if structure.correlated[side] and (block := terms[k].block) is not None:
            df = sum(min(filled[block] + j + 1, rank) for j in range(width))
            filled[block] += width
        # A variance cannot be negative, which takes about half a degree of freedom.
        total += special.chdtri(df - 0.5, lenient if is_plausible(k) else strict)
    return float(total)
