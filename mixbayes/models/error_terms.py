"""The error structure of a formula model, from the arguments that declare it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning, listing
from mixbayes._limits import MAX_ERROR_COLUMNS
from mixbayes.models import validation
from mixbayes.models.design import Design
from mixbayes.models.effects import Effects, Term
from mixbayes.models.errors import PARTS, PREDICTORS, CorrelatedErrors
from mixbayes.models.families import FAMILIES
from mixbayes.models.families.base import Family
from mixbayes.models.formula.encoding import Variable, encode, make_terms
from mixbayes.models.formula.parser import Product, parse_side
from mixbayes.models.series import Series


@dataclass(frozen=True)
class ErrorFormulas:
    """The terms of each linear model, and the correlations to choose among."""

    sides: dict[str, tuple[Product, ...]]
    series: tuple[Series, ...]

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "ErrorFormulas":
        """Read them from a model's options."""
        sides = {
            part: _side(part, options[part]) for part in PREDICTORS if options[part] is not None
        }
        given = options[CorrelatedErrors.argument]
        texts = given if isinstance(given, list | tuple) else [] if given is None else [given]
        return cls(sides, tuple(dict.fromkeys(map(Series.parse, texts))))

    @property
    def coordinates(self) -> list[str]:
        """The times and groups of the correlations."""
        return [source for each in self.series for source in (*each.time, *each.group)]

    @property
    def predictors(self) -> list[str]:
        """The variables of the linear models."""
        return [source for side in self.sides.values() for product in side for source in product]

    def family(self, family: Family) -> Family:
        """Refuse what `family` cannot have, and extend it by the rest."""
        for name in [*self.sides, *[CorrelatedErrors.argument] * bool(self.series)]:
            if not PARTS[name].suits(family):
                kinds = (kind(kind.links[0]) for kind in FAMILIES.values())
                suited = [each.name for each in kinds if PARTS[name].suits(each)]
                raise InputError(
                    f"{name} does not apply to the {family.name} family. It is for "
                    f"{listing(suited)}."
                )
            family = PARTS[name].extend(family)
        return family

    def add_to(
        self,
        design: Design,
        family: Family,
        variables: Mapping[str, Variable],
        prepared: Mapping[str, Array],
        frame: pd.DataFrame,
        notes: list[MixbayesWarning],
    ) -> Design:
        """Return `design` with these terms."""
        parts, correlations = [], []
        for part, products in self.sides.items():
            terms = make_terms(products, variables, MAX_ERROR_COLUMNS, f"terms of {part}")
            terms = [_of_part(part, term, family) for term in terms]
            effects = encode(terms, variables, prepared, len(frame))
            effects = validation.drop_redundant(effects, part, notes)
            parts.append(effects if PREDICTORS[part].owns_intercept else effects.without([0]))
        for series in self.series:
            correlation, effects = series.build(frame, notes)
            correlations.append(correlation)
            parts.append(effects)
        if not parts:
            return design
        terms = [term for part in parts for term in part.terms]
        errors = Effects(np.hstack([part.matrix for part in parts]), tuple(terms))
        return replace(design, errors=errors, correlations=tuple(correlations))


def _side(part: str, text: Any) -> tuple[Product, ...]:
    try:
        products = tuple(parse_side(text))
    except InputError as error:
        raise InputError(f"In {part}: {error}") from error
    if () not in products:
        raise InputError(f"{part} always has an intercept: remove the '0' or '- 1' from {text!r}.")
    return products


def _of_part(part: str, term: Term, family: Family) -> Term:
    def named(name: str) -> str:
        return PREDICTORS[part].column_name("1" if term.is_intercept else name)

    columns = tuple(replace(column, name=named(column.name)) for column in term.columns)
    # Without its hurdle, a truncated family would make the zeros impossible.
    protected = term.is_intercept and family.is_truncated
    return replace(term, name=named(term.name), columns=columns, part=part, protected=protected)
