"""The error structure of a formula model, from the arguments that declare it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning, listing
from mixbayes._limits import MAX_ERROR_COLUMNS
from mixbayes.models import frames, validation
from mixbayes.models.covariances import CORRELATIONS
from mixbayes.models.design import Design
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.errors import PARTS, PREDICTORS, CorrelatedErrors
from mixbayes.models.families import FAMILIES
from mixbayes.models.families.base import Family
from mixbayes.models.formula.encoding import Variable, encode, make_terms
from mixbayes.models.formula.parser import Product, label, parse, parse_side
from mixbayes.models.labels import factorize
from mixbayes.models.recipe import group_labels
from mixbayes.models.time_order import TimeOrder


@dataclass(frozen=True)
class ErrorFormulas:
    """The terms of each linear model, and the kind, time and group of any correlation."""

    sides: dict[str, tuple[Product, ...]]
    kind: str = ""
    time: Product = ()
    group: Product = ()

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "ErrorFormulas":
        """Read them from a model's options."""
        sides = {
            part: _side(part, options[part]) for part in PREDICTORS if options[part] is not None
        }
        text = options[CorrelatedErrors.argument]
        return cls(sides) if text is None else cls(sides, *_correlation(text))

    @property
    def predictors(self) -> list[str]:
        """The variables of the linear models."""
        return [source for side in self.sides.values() for product in side for source in product]

    def family(self, family: Family) -> Family:
        """Refuse what `family` cannot have, and extend it by the rest."""
        for name in [*self.sides, *[CorrelatedErrors.argument] * bool(self.kind)]:
            if not getattr(family, flag := PARTS[name].needs):
                suited = [kind.name for kind in FAMILIES.values() if getattr(kind, flag)]
                raise InputError(
                    f"{name} does not apply to the {family.name} family. It is for "
                    f"{listing(suited)}."
                )
            family = PARTS[name].extend(family)
        return family

    def add_to(
        self,
        design: Design,
        variables: Mapping[str, Variable],
        prepared: Mapping[str, Array],
        frame: pd.DataFrame,
        notes: list[MixbayesWarning],
    ) -> Design:
        """Return `design` with these terms."""
        parts, correlations = [], []
        for part, products in self.sides.items():
            terms = make_terms(products, variables, MAX_ERROR_COLUMNS, f"terms of {part}")
            effects = encode([_of_part(part, t) for t in terms], variables, prepared, len(frame))
            effects = validation.drop_redundant(effects, part, notes)
            parts.append(effects if PREDICTORS[part].owns_intercept else effects.without([0]))
        if self.kind:
            correlations.append(correlation := CORRELATIONS[self.kind](self._times(frame)))
            name, count = (
                f"{self.kind}({self.time[0]} | {':'.join(self.group)})",
                correlation.n_parameters,
            )
            term = Term(name, self.time, (Column(name),) * count, part=CorrelatedErrors.argument)
            parts.append(Effects(np.tile(correlation.times.time[:, None], count), (term,)))
        if not parts:
            return design
        terms = [term for part in parts for term in part.terms]
        errors = Effects(np.hstack([part.matrix for part in parts]), tuple(terms))
        return replace(design, errors=errors, correlations=tuple(correlations))

    def _times(self, frame: pd.DataFrame) -> TimeOrder:
        name, group = label(self.time), label(self.group)
        (values,) = group_labels(self.time, frame)
        if values.ndim != 1 or not frames.is_numeric(values):
            raise InputError(
                f"The time {name!r} of the correlation must be numeric, but it holds text, dates "
                "or levels. Convert it to numbers, such as a visit's number or a count of days."
            )
        time = np.array(frames.numbers(name, values))
        frames.check_finite(name, time, frame.index)
        codes = np.zeros(len(frame), int)
        for labels in group_labels(self.group, frame):
            inner, levels = factorize(labels)
            codes = pd.factorize(codes * len(levels) + inner)[0]
        times = TimeOrder(codes, time)
        if len(twice := np.flatnonzero(times.gap == 0)):
            row, other = frame.index[[twice[0], times.previous[twice[0]]]]
            raise InputError(
                f"Rows {other} and {row} have the same time ({name} = {time[twice[0]]:g}) in one "
                f"group of {group!r}, so their errors would be identical. Each time may occur once "
                f"in a group: remove the repeats, or name a finer group, as in {group}:session."
            )
        if (times.previous < 0).all():
            raise InputError(f"Every group of {group!r} has one row, so no rows can be correlated.")
        return times


def _side(part: str, text: Any) -> tuple[Product, ...]:
    try:
        products = tuple(parse_side(text))
    except InputError as error:
        raise InputError(f"In {part}: {error}") from error
    if () not in products:
        raise InputError(f"{part} always has an intercept: remove the '0' or '- 1' from {text!r}.")
    return products


def _correlation(text: Any) -> tuple[str, Product, Product]:
    """Return the kind, the time and the group."""
    call = isinstance(text, str) and re.fullmatch(r"\s*(\w+)\s*(\(.*\))\s*", text, re.DOTALL)
    if call and call[1] in CORRELATIONS:
        formula = parse(f"y ~ {call[2]}")
        times = [product for bar in formula.bars for product in bar.products if product]
        if len(times) == len(formula.bars) == len(times[0] if times else ()) == 1 and not any(
            formula.fixed
        ):
            return call[1], times[0], formula.bars[0].group
    raise InputError(
        f"Write correlation as 'ar1(time | group)', with one time and one group; got {text!r}. "
        f"The structures are {listing(CORRELATIONS)}."
    )


def _of_part(part: str, term: Term) -> Term:
    def named(name: str) -> str:
        return PREDICTORS[part].column_name("1" if term.is_intercept else name)

    columns = tuple(replace(column, name=named(column.name)) for column in term.columns)
    return replace(term, name=named(term.name), columns=columns, part=part)
