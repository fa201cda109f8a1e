"""Terms that lost columns as redundant, which limits the means that the data can estimate."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.tests.cell_means import by_cell, encode_data, formula_data, regress
from mixbayes.models.design import Column, Term
from mixbayes.models.formula.parser import label, parse, parse_side
from mixbayes.results.record import Record

_WHAT = "Marginal means"
_CONSTANT = Term("Intercept", (), (Column("Intercept"),))


class Aliasing(NamedTuple):
    """In the data, the columns of `cells` are those of `kept` times `coordinates`.

    A mean can be estimated if the same holds for its own row.
    """

    kept: list[Term]
    cells: list[Term]
    coordinates: Array


def aliasing(record: Record, errors: Sequence[Term]) -> Iterator[Aliasing]:
    """Yield the aliasing, if any, of the fixed terms and of each part of `errors`."""
    spec, (recipe, data) = record.spec, formula_data(record, _WHAT)
    fixed, formula = spec.design.fixed, parse(recipe.formula, lambda: list(data.columns))
    sides = [(formula.fixed, fixed, sorted(record.structure.fixed), not spec.family.has_intercept)]
    for part in dict.fromkeys(term.part for term in errors):
        all_terms = spec.design.errors.terms
        places = [k for k, term in enumerate(all_terms) if term in errors and term.part == part]
        constant = all(all_terms[k].product for k in places)
        sides.append((tuple(parse_side(spec.options[part])), spec.design.errors, places, constant))
    for products, effects, places, constant in sides:
        kept = [effects.terms[k] for k in places]
        parts = {term.part for term in kept} or {""}
        candidates = {frozenset(term.product) for term in effects.terms if term.part in parts}
        gone = [
            Term(label(product), product, ())
            for product in products
            if product and frozenset(product) not in candidates
            if set(product) <= set(recipe.variables)
        ]
        if cells := [by_cell(recipe, t) for t in (*(t for t in kept if not t.whole), *gone)]:
            matrix = encode_data(record, cells, _WHAT)
            coordinates, is_exact = regress(
                effects.matrix, effects.columns(places), matrix, constant
            )
            # A term that lost every column is still in the model, unless a selection has dropped
            # the terms that it repeated.
            owner = np.repeat(np.arange(len(cells)), [len(term.columns) for term in cells])
            stay = [k for k, t in enumerate(cells) if not t.whole or is_exact[owner == k].all()]
            if stay:
                yield Aliasing(
                    [_CONSTANT] * constant + kept,
                    [cells[k] for k in stay],
                    coordinates[:, np.isin(owner, stay)],
                )
