"""The terms that are kept for a test, by their side (fixed, or a grouping factor) and place."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from mixbayes.inference.selection.auto.moves import FIXED, Key
from mixbayes.models.design import Design, Structure
from mixbayes.models.effects import Effects
from mixbayes.models.terms.grouped import RandomTerm

Reasons = dict[Key, str]
"""Why each term is kept."""


def with_interactions(fixed: Effects, terms: Iterable[int]) -> frozenset[int]:
    """Return `terms` and the candidates that contain one of them."""
    inner = [set(fixed.terms[k].product) for k in terms]
    return frozenset(
        k for k, term in enumerate(fixed.terms) if any(each <= set(term.product) for each in inner)
    )


def lines_of_smooth(design: Design, text: str) -> list[int]:
    """Return the slopes of the smooth that `text` names, if any. Its curve is tested with them."""
    return [
        k
        for smooth in design.smooths.values()
        if "".join(smooth.name.split()) == "".join(text.split())
        for k in smooth.lines(design.fixed)
        if set(smooth.curve.covariates) & set(design.fixed.terms[k].product)
    ]


def adding(structure: Structure, keys: Collection[Key]) -> Structure:
    """Return `structure` with more fixed and random terms."""
    fixed, *random = (
        terms | {k for where, k in keys if where == side}
        for side, terms in enumerate([structure.fixed, *structure.random], start=FIXED)
    )
    return replace(structure, fixed=fixed, random=tuple(random))


def intercept(factor: RandomTerm) -> list[int]:
    """Return the factor's random intercept, if it has one."""
    return [k for k, term in enumerate(factor.effects.terms) if term.is_intercept]
