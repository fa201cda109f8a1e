"""The residuals of a fit, given its random effects."""

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError, check_choice, check_count
from mixbayes.models.design import Design
from mixbayes.results.record import Record
from mixbayes.results.rows import fitted_point

KINDS = ("response", "pearson", "quantile")
# Probabilities nearer than this to 1 are lost to rounding; both tails stop at the same place.
_TAIL = 2.0**-53


def residuals(record: Record, kind: str = "response", seed: int = 0) -> Array:
    """Return one residual for each fitted row.

    A quantile residual is the normal quantile of the row's fitted distribution function. For a
    discrete or censored row it is drawn within the step; with correlated errors it is given the
    rows before.
    """
    check_choice("kind", kind, KINDS)
    check_count("seed", seed, 0)
    spec, family, rows = record.spec, record.spec.family, record.spec.design.rows
    if not family.is_built_in:
        if kind != "response":
            raise InputError(
                f"kind={kind!r} needs a built-in family; the NumPyro function {family.name!r} has "
                "only kind='response'."
            )
        return rows["y"] - record.fitted
    point = fitted_point(spec, record.structure, record.estimates)
    if kind == "quantile" and family.underlying.is_gaussian:
        sd = np.sqrt(family.underlying.variance(point, rows).clip(1e-300))
        return innovations(record, (family.transform(rows["y"]) - point[0]) / sd)
    if kind == "quantile":
        lower, upper = family.bracket(point, rows)
        if (lower != upper).any():
            lower = lower + (upper - lower) * row_uniforms(spec.design, seed)
        return normal_scores(lower)
    values = family.observed(rows) - family.mean(point, rows)
    if kind == "response":
        return values
    variance = family.variance(point, rows)
    if np.isinf(variance).any():
        raise InputError(
            "The fitted distribution has no finite variance, so there are no Pearson residuals. "
            "Use kind='quantile'."
        )
    return values / np.sqrt(np.maximum(variance, 1e-300))


def normal_scores(probabilities: Array) -> Array:
    """Return standard normal quantiles, none of them infinite."""
    return special.ndtri(probabilities.clip(_TAIL, 1 - _TAIL))


def innovations(record: Record, values: Array) -> Array:
    """Take a fit's correlation out of a standardised vector, or the columns of a matrix."""
    for part in record.spec.design.correlated(record.structure.errors):
        values = part.correlation.innovations(record.estimates.nuisance[part.columns], values)
    return values


def row_uniforms(design: Design, seed: int) -> Array:
    """Give each row a uniform number that follows its data, not its position, labels or units."""
    columns = [*design.rows.values(), *design.fixed.matrix.T, *design.errors.matrix.T]
    columns += [x for factor in design.factors for x in factor.effects.matrix.T]
    columns += [x for x in (design.offset, design.weights) if x is not None]
    signature = np.zeros(design.n_obs)
    for j, x in enumerate(columns):
        if np.ptp(x):
            # Unrelated multipliers keep apart rows that have the same values in other columns.
            signature += np.sin(j + 1) * (x - x.mean()) / x.std()
    ranks = [design.group_rank(k)[f.group_index] for k, f in enumerate(design.factors)]
    uniforms = np.empty(design.n_obs)
    order = np.lexsort([*ranks, signature.round(8)])
    uniforms[order] = np.random.default_rng(seed).random(design.n_obs)
    return uniforms
