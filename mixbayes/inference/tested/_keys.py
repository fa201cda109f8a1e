"""Terms by their grouping factor and their place there, and how they contain each other."""

from collections.abc import Iterable
from dataclasses import replace

from mixbayes.models._design import Effects, Factor, Structure

FIXED = -1

Reasons = dict[tuple[int, int], str]
"""Why each term is kept, by its grouping factor (or `FIXED`) and its place there."""


def with_interactions(fixed: Effects, terms: Iterable[int]) -> frozenset[int]:
    """Return `terms` and the candidates that contain one of them."""
    inner = [set(fixed.terms[k].product) for k in terms]
    return frozenset(
        k for k, term in enumerate(fixed.terms) if any(each <= set(term.product) for each in inner)
    )


def contains(effects: Effects, outer: int, inner: int) -> bool:
    """Tell whether the term `inner` is a margin of `outer`."""
    return set(effects.terms[inner].product) < set(effects.terms[outer].product)


def adding(structure: Structure, keys: Iterable[tuple[int, int]]) -> Structure:
    """Return `structure` with more terms."""
    fixed, *random = (
        terms | {k for where, k in keys if where == side}
        for side, terms in enumerate([structure.fixed, *structure.random], start=FIXED)
    )
    return replace(structure, fixed=fixed, random=tuple(random))


def intercept(factor: Factor) -> list[int]:
    """Return the factor's random intercept, if it has one."""
    return [k for k, term in enumerate(factor.effects.terms) if term.is_intercept]
