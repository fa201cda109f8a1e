"""Terms that lost columns as redundant, which limits the means that the data can estimate."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.tests.cell_means import (
    CONSTANT,
    baselines,
    by_cell,
    encode_data,
    formula_data,
    regress,
)
from mixbayes.models.effects import Term
from mixbayes.models.formula.parser import label, parse, parse_side
from mixbayes.results.record import Record

_WHAT = "Marginal means"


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
    sides = [(formula.fixed, fixed, sorted(record.structure.fixed), baselines(record, _WHAT))]
    for part in dict.fromkeys(term.part for term in errors):
        all_terms = spec.design.errors.terms
        places = [k for k, term in enumerate(all_terms) if term in errors and term.part == part]
        constant = [CONSTANT] * all(all_terms[k].product for k in places)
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
            constants, matrix = (encode_data(record, each, _WHAT) for each in (constant, cells))
            coordinates, is_exact = regress(
                constants, effects.matrix, effects.columns(places), matrix
            )
            # A term that lost every column is still in the model, unless a selection has dropped
            # the terms that it repeated.
            owner = np.repeat(np.arange(len(cells)), [len(term.columns) for term in cells])
            stay = [k for k, t in enumerate(cells) if not t.whole or is_exact[owner == k].all()]
            if stay:
                yield Aliasing(
                    constant + kept,
                    [cells[k] for k in stay],
                    coordinates[:, np.isin(owner, stay)],
                )
