"""Resample the groups of a design."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, listing
from mixbayes.models.design import Design
from mixbayes.models.specification import Specification
from mixbayes.models.validation import check_groups, drop_redundant, mark_separation


def outermost(design: Design) -> int:
    """Return the grouping factor that all others are nested in."""
    if not design.groupings:
        raise InputError("The model has no grouping factor to resample.")
    for k, factor in design.groupings.items():
        if all(other.is_within(factor) for other in design.groupings.values()):
            return k
    raise InputError(
        "The grouping factors are crossed, so say which to resample: group must be one of "
        f"{listing(factor.name for factor in design.groupings.values())}."
    )


def resample(spec: Specification, k: int, random: np.random.Generator) -> Design:
    """Draw factor `k`'s groups with replacement. Each copy is a new group, as are those in it."""
    design, outer = spec.design, spec.design.factors[k]
    by_rank = np.argsort(design.group_rank(k))
    chosen = by_rank[random.integers(outer.n_groups, size=outer.n_groups)]
    members = np.split(np.argsort(outer.group_index, kind="stable"), outer.sizes.cumsum()[:-1])
    rows = np.concatenate([members[group] for group in chosen])
    copy = np.repeat(np.arange(len(chosen)), outer.sizes[chosen])

    factors = []
    for factor in design.factors:
        codes = factor.group_index[rows] + factor.is_within(outer) * factor.n_groups * copy
        labels, group_index = np.unique(codes, return_inverse=True)
        effects = factor.effects.take(rows)
        effects = effects.without(np.flatnonzero(~effects.matrix.any(axis=0)).tolist())
        factors.append(
            replace(factor, labels=pd.Index(labels), group_index=group_index, effects=effects)
        )
        if not factor.is_smooth:
            check_groups(factors[-1], [])
    if not all(each.times.is_within(outer.group_index) for each in design.correlations):
        raise InputError(
            f"Resampling {outer.name!r} would break up the series of correlated errors. Name as "
            "group a factor that they lie within."
        )
    sample = design.take(rows, factors, copy)
    if np.ptp(sample.y / sample.rows.get("trials", 1)) == 0:
        raise InputError("The response is constant in a resample.")
    if spec.family.is_written_in_full:
        return sample
    # From here on, a term is not whole only if this resample took a column from it.
    fixed = replace(
        sample.fixed, terms=tuple(replace(term, whole=True) for term in sample.fixed.terms)
    )
    sample = replace(sample, fixed=drop_redundant(fixed, "fixed", []))
    if design.errors.terms:
        constant = (np.ptp(sample.errors.matrix, axis=0) == 0) & (
            np.ptp(design.errors.matrix, axis=0) > 0
        )
        sample = replace(sample, errors=sample.errors.without(np.flatnonzero(constant).tolist()))
    return sample if not spec.family.is_built_in else mark_separation(sample, spec.family, [])
