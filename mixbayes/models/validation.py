"""Checks on a finished design: redundant columns, too few groups, and separation."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from mixbayes._arrays import Array, chunks
from mixbayes._errors import DataWarning, EstimateWarning, InputError, MixbayesWarning, listing
from mixbayes.models.design import Design
from mixbayes.models.effects import Effects
from mixbayes.models.families.base import Family
from mixbayes.models.terms.grouped import RandomTerm

_COLLINEAR = 1e-11


def drop_redundant(effects: Effects, what: str, notes: list[MixbayesWarning]) -> Effects:
    """Drop the columns that are constant or a combination of earlier ones, with a note."""
    matrix, intercept = effects.matrix, effects.intercept
    if not matrix.shape[1] or _is_plainly_independent(matrix):
        return effects
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    if len(huge := np.flatnonzero(size > np.finfo(float).max / len(matrix))):
        names = listing(effects.names[j] for j in huge)
        raise InputError(f"The {what} column(s) {names} are too large to add up. Rescale them.")
    center = np.zeros(len(low)) if intercept is None else matrix.mean(axis=0)
    empty = size == 0
    if intercept is not None:
        empty = high - low <= 1e-14 * size
        center[intercept], empty[intercept] = 0, False
    gram = np.zeros((len(low), len(low)))
    for rows in chunks(len(matrix), min(len(low), 256)):
        block = (matrix[rows] - center) / np.where(empty, np.inf, size)
        gram += block.T @ block
    norm = np.sqrt(np.where(empty, 1, gram.diagonal()))
    gram /= np.outer(norm, norm)

    if len(gram) < len(matrix):
        redundant = _dependent(gram)
    else:
        # With more columns than rows all are dependent, yet each is still a candidate.
        redundant = empty | np.triu(gram**2 > 1 - _COLLINEAR, 1).any(axis=0)
    dropped = np.flatnonzero(redundant).tolist()
    if dropped:
        notes.append(
            DataWarning(
                f"Dropped the {what} column(s) {listing(effects.names[j] for j in dropped)}: "
                "constant, or collinear with earlier columns."
            )
        )
    return effects.without(dropped)


def within_strata(fixed: Effects, strata: Array, notes: list[MixbayesWarning]) -> Effects:
    """Drop the columns that add nothing within strata, for which the baselines leave no room."""
    _, first, index = np.unique(strata, return_index=True, return_inverse=True)
    differences = fixed.matrix - fixed.matrix[first[index]]
    if fixed.intercept is not None:
        differences[:, fixed.intercept] = 1
    kept = drop_redundant(replace(fixed, matrix=differences), "within-stratum", notes).names
    return fixed.without([j for j, name in enumerate(fixed.names) if name not in kept])


def _is_plainly_independent(matrix: Array) -> bool:
    """Tell by one product whether the columns are far from collinear, as most are."""
    if matrix.shape[1] > min(len(matrix) - 1, 200):
        return False
    gram = linalg.blas.dsyrk(1.0, matrix, trans=1)
    upper, failed = linalg.lapack.dpotrf(gram)
    return not failed and bool((upper.diagonal() > 1e-2 * np.sqrt(gram.diagonal())).all())


def _dependent(correlation: Array) -> Array:
    """Mark the columns that earlier ones explain, by a Cholesky sweep that skips them."""
    lower, failed = linalg.lapack.dpotrf(correlation, lower=True)
    dependent = np.zeros(len(lower), bool)
    if not failed and lower.diagonal().min() ** 2 > _COLLINEAR:
        return dependent
    lower = np.zeros(lower.shape)
    for j in range(len(lower)):
        residual = correlation[j:, j] - lower[j:, :j] @ lower[j, :j]
        dependent[j] = residual[0] <= _COLLINEAR
        if not dependent[j]:
            lower[j:, j] = residual / np.sqrt(residual[0])
    return dependent


def check_groups(factor: RandomTerm, notes: list[MixbayesWarning]) -> None:
    """Refuse a grouping factor with one level, and warn of one with few."""
    if factor.n_groups < 2:
        raise InputError(
            f"The grouping factor {factor.name!r} has only one level, so no variance between "
            "groups can be estimated. Remove its random terms."
        )
    if factor.n_groups < 5:
        notes.append(
            EstimateWarning(
                f"The grouping factor {factor.name!r} has only {factor.n_groups} levels. Its "
                "variances are poorly estimated; consider using it as a fixed factor."
            )
        )


def mark_separation(design: Design, family: Family, notes: list[MixbayesWarning]) -> Design:
    """Find the terms that predict some outcomes perfectly, whose estimates would be infinite."""
    if (extremes := family.extremes(design.rows)) is None:
        return design
    fixed, (lowest, highest) = design.fixed, extremes
    shift = fixed.intercept is not None or not family.has_intercept
    culprits: list[str] = []
    marked: set[str] = set()
    for k, term in enumerate(fixed.terms):
        if term.is_intercept or not lowest.any():
            continue
        block = fixed.matrix[:, fixed.columns([k])]
        names = [column.name for column in term.columns]
        directions = dict(zip(names, block.T))
        if len(names) > 1 and shift and (block.sum(axis=1) <= 1).all():
            directions[f"the reference level of {term.name}"] = block.sum(axis=1)
        for name, x in directions.items():
            if _separates(x, lowest, highest, shift) or _separates(-x, lowest, highest, shift):
                culprits.append(name)
                marked.update([name] if name in names else names)
    if culprits:
        notes.append(
            EstimateWarning(
                f"Separation: {listing(culprits)} predicts some outcomes perfectly, so the maximum "
                "likelihood estimate is infinite. A weak normal prior keeps it finite; its size "
                "and standard error mean little."
            )
        )
    return replace(design, separated=frozenset(marked))


def _separates(x: Array, lowest: Array, highest: Array, shift: bool) -> bool:
    """Tell whether some cut has only the lowest outcome below it and the highest above it."""
    below, above = x[~highest].max(), x[~lowest].min()
    return bool(below <= above if shift else below <= 0 <= above)
