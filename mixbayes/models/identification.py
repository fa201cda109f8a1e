"""Which variances the data cannot tell apart."""

from collections.abc import Iterator

import numpy as np

from mixbayes._arrays import Array, outer, summed_kronecker
from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning, listing
from mixbayes.models.design import Design
from mixbayes.models.families.base import Family
from mixbayes.models.terms.grouped import RandomTerm

_MAX_COMPARED = 30


def identification(design: Design, family: Family) -> list[MixbayesWarning]:
    """Say what is not identified, and refuse a model whose likelihood is unbounded."""
    messages: list[str] = []
    for k, factor in design.groupings.items():
        if factor.is_linked:
            continue
        messages += _alone(design, family, factor)
        for other in design.factors[:k]:
            shared = set(factor.effects.names) & set(other.effects.names)
            if (
                shared
                and not other.is_linked
                and other.n_groups == factor.n_groups
                and factor.is_within(other)
            ):
                messages.append(
                    f"{factor.name!r} and {other.name!r} form the same groups, so only the sum of "
                    "their variances is identified."
                )
        if not family.is_written_in_full:
            messages += _overlaps(design, factor)
        for part in design.correlated():
            times, (name,) = part.correlation.times, design.errors.term_names(part.terms)
            is_same = times.is_within(factor.group_index) and factor.is_constant(times.group_index)
            if (
                is_same
                and part.correlation.spans_intercept
                and factor.effects.intercept is not None
            ):
                messages.append(
                    f"The variance of (1 | {factor.name}) is not identified apart from {name}, "
                    "which already lets a group's rows be alike. Remove one of the two."
                )
    return [EstimateWarning(message) for message in messages]


def _alone(design: Design, family: Family, factor: RandomTerm) -> Iterator[str]:
    effects, n_effects = factor.effects, len(factor.effects.names) * factor.n_groups
    single = factor.n_groups == design.n_obs
    binary = family.is_binary and design.rows["trials"].max() == 1
    if single and design.correlations and len(effects.names) == 1:
        # A nugget: the errors' correlation tells it from them.
        return
    if single and (family.underlying.link == "identity" or binary):
        yield (
            f"Every group of {factor.name!r} has one row, so its variance is not identified "
            "apart from the variation of single rows."
        )
    elif family.underlying.link == "identity" and n_effects >= design.n_obs:
        yield (
            f"{factor.name!r} has {n_effects:,} random effects for {design.n_obs:,} rows, so with "
            "all of them its variances may not be identified apart from the residual variance."
        )
    if single:
        return
    if factor.is_constant(design.y / design.rows.get("trials", 1)):
        message = f"The response is constant within every group of {factor.name!r}"
        cure = "Analyse one row for each group, without its random terms."
        if family.has_spread and not family.is_discrete and effects.intercept is not None:
            raise InputError(f"{message}, so no residual variance is left. {cure}")
        yield f"{message}, so the variance between groups cannot be estimated. {cure}"
    constant = [
        name
        for name, k, values in zip(effects.names, effects.owner, effects.matrix.T)
        if effects.terms[k].product and not family.is_written_in_full and factor.is_constant(values)
    ]
    if constant:
        yield (
            f"A random slope is not identified for {listing(constant)}, constant within each "
            f"{factor.name!r}: it only lets the variance between groups depend on that."
        )


def _overlaps(design: Design, factor: RandomTerm) -> Iterator[str]:
    """Find the variances that one correlated term of `factor` could take over entirely."""
    effects = factor.effects
    for block in {term.block for term in effects.terms} - {None}:
        terms = [k for k, term in enumerate(effects.terms) if term.block == block]
        own = effects.columns(terms)
        if not 1 < len(own) <= _MAX_COMPARED or factor.rank:
            continue
        for other in design.factors:
            # A finer factor's effects need a column of the term for each of its groups.
            finer = factor.n_groups < other.n_groups <= len(own) * factor.n_groups
            if other is not factor and not (
                finer and not other.is_linked and other.is_within(factor)
            ):
                continue
            for j, name in enumerate(other.effects.names):
                if (other is not factor or j not in own) and _is_spanned(factor, own, other, j):
                    names = " + ".join(effects.term_names(terms))
                    yield (
                        f"The variance of ({name} | {other.name}) is not identified apart from "
                        f"({names} | {factor.name}): only their sum is. Remove one of the two."
                    )


def _is_spanned(factor: RandomTerm, columns: Array, finer: RandomTerm, j: int) -> bool:
    """Tell whether a covariance of `columns` equals that of column `j` of `finer`, in all pairs."""
    Z, z = np.linalg.qr(factor.effects.matrix[:, columns])[0], finer.effects.matrix[:, j]
    zz, cross = (
        np.zeros((factor.n_groups, *[len(columns)] * 2)),
        np.zeros((finer.n_groups, len(columns))),
    )
    np.add.at(zz, factor.group_index, outer(Z, Z))
    np.add.at(cross, finer.group_index, Z * z[:, None])
    shared, total = (cross.T @ cross).ravel(), (np.bincount(finer.group_index, z**2) ** 2).sum()
    return bool(shared @ np.linalg.lstsq(summed_kronecker(zz, zz), shared)[0] > (1 - 1e-9) * total)
