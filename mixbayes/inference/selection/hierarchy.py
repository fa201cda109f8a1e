"""Which terms need which, so that no model depends on an origin or a reference level."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from mixbayes.models.effects import Effects, Term
from mixbayes.models.errors import CorrelatedErrors
from mixbayes.models.formula.parser import as_power
from mixbayes.models.specification import Specification

# A column whose mean is within this many standard deviations of zero counts as centred.
_CENTRED = 0.5

Monomial = frozenset[tuple[str, int]]
"""A term's variables, each with its power."""


def categorical(spec: Specification) -> set[str]:
    """Name the variables that the formula codes as factors."""
    variables = spec.recipe.variables if spec.recipe else {}
    return {source for source, variable in variables.items() if variable.levels}


def margins(effects: Effects) -> Iterator[tuple[int, int]]:
    """Pair each term with the candidates that divide it: its margins and lower powers."""
    index = {
        (term.part, _monomial(term)): k
        for k, term in enumerate(effects.terms)
        if term.product and term.part != CorrelatedErrors.argument
    }
    for (part, monomial), k in index.items():
        powers = dict(monomial)
        divisors: Iterable[Monomial] = (
            other for _, other in index if all(n <= powers.get(base, 0) for base, n in other)
        )
        if math.prod(n + 1 for n in powers.values()) <= 2 * len(index):
            lower = itertools.product(*(range(n + 1) for n in powers.values()))
            divisors = (frozenset(p for p in zip(powers, each) if p[1]) for each in lower)
        yield from ((k, index[part, d]) for d in divisors if d != monomial and (part, d) in index)


def _monomial(term: Term) -> Monomial:
    powers = Counter[str]()
    for source in term.product:
        base, degree = as_power(source)
        if degree < 1 or degree % 1:
            base, degree = source, 1
        powers[base.replace(" ", "")] += int(degree)
    return frozenset(powers.items())


def baselines(effects: Effects, factors: Collection[str]) -> Iterator[tuple[int, int]]:
    """Pair each interaction that codes a factor by contrasts with the term they are taken from.

    That is the margin if there is one, but in ``f:x + g:x`` the first term plays its part.
    """
    present = {(term.part, frozenset(term.product)) for term in effects.terms}
    for k, term in enumerate(effects.terms):
        for source, full in zip(term.product, term.full):
            rest = frozenset(term.product) - {source}
            if rest and source in factors and not full and (term.part, rest) not in present:
                earlier = enumerate(effects.terms[:k])
                holders = (j for j, t in earlier if t.part == term.part and rest <= set(t.product))
                yield from ((k, j) for j in itertools.islice(holders, 1))


def anchors(effects: Effects) -> dict[int, int]:
    """Map each term to the one that holds the constant of its block, where that is a candidate.

    It is the intercept, or else a factor with a column for every level.
    """
    holders: dict[tuple[str, int | None], int] = {}
    for k, term in enumerate(effects.terms):
        if term.block is not None and (term.is_intercept or term.full == (True,)):
            holders.setdefault((term.part, term.block), k)
    return {
        k: holder
        for k, term in enumerate(effects.terms)
        if (holder := holders.get((term.part, term.block), k)) != k
    }


def centred(effects: Effects, factors: Collection[str]) -> frozenset[int]:
    """Return the terms of numbers alone whose zero lies amid the data."""
    away = np.array([abs(x.mean()) > _CENTRED * x.std() for x in effects.matrix.T])
    numeric = (k for k, t in enumerate(effects.terms) if not any(s in factors for s in t.product))
    return frozenset(numeric) - effects.terms_of(away)
