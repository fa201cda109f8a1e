"""The error structure of a formula model: its dispersion, extra zeros and serial correlation."""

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
from mixbayes.models.covariances.ar1 import Serial
from mixbayes.models.design import (
    CORRELATION,
    DISPERSION,
    ZERO_INFLATION,
    Column,
    Design,
    Effects,
    Term,
)
from mixbayes.models.families import FAMILIES
from mixbayes.models.families.base import Family
from mixbayes.models.families.zero_inflated import Inflated
from mixbayes.models.formula.encoding import Variable, encode, make_terms
from mixbayes.models.formula.parser import Product, label, parse, parse_side
from mixbayes.models.formula.recipe import group_labels
from mixbayes.models.labels import factorize


@dataclass(frozen=True)
class ErrorFormulas:
    """The parsed arguments ``dispersion``, ``zero_inflation`` and ``correlation``."""

    sides: dict[str, tuple[Product, ...]]
    time: Product = ()
    group: Product = ()

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "ErrorFormulas":
        """Read them from a model's options."""
        sides = {
            part: _side(part, options[part])
            for part in (DISPERSION, ZERO_INFLATION)
            if options[part] is not None
        }
        return cls(sides, *_ar1(options[CORRELATION]) if options[CORRELATION] is not None else ())

    @property
    def predictors(self) -> list[str]:
        """The variables of the two linear models."""
        return [source for side in self.sides.values() for product in side for source in product]

    def family(self, family: Family) -> Family:
        """Refuse what `family` cannot have, and give it any extra zeros."""
        asked = {*self.sides, *[CORRELATION] * bool(self.time)}
        for part, flag in _NEEDS.items():
            if part in asked and not getattr(family, flag):
                suited = [name for name, kind in FAMILIES.items() if getattr(kind, flag)]
                raise InputError(
                    f"{part} does not apply to the {family.name} family. It is for "
                    f"{listing(suited)}."
                )
        return Inflated(family.link, family) if ZERO_INFLATION in asked else family

    def add_to(
        self,
        design: Design,
        variables: Mapping[str, Variable],
        prepared: Mapping[str, Array],
        frame: pd.DataFrame,
        notes: list[MixbayesWarning],
    ) -> Design:
        """Return `design` with these terms."""
        parts, serial = [], None
        for part, products in self.sides.items():
            terms = make_terms(products, variables, MAX_ERROR_COLUMNS, f"terms of {part}")
            effects = encode([_of_part(part, t) for t in terms], variables, prepared, len(frame))
            effects = validation.drop_redundant(effects, part, notes)
            # The dispersion's intercept is the family's own parameter.
            parts.append(effects.without([0]) if part == DISPERSION else effects)
        if self.time:
            serial = self._serial(frame)
            name = f"ar1({self.time[0]} | {':'.join(self.group)})"
            term = Term(name, self.time, (Column(name),), part=CORRELATION)
            parts.append(Effects(serial.time[:, None], (term,)))
        if not parts:
            return design
        terms = [term for part in parts for term in part.terms]
        errors = Effects(np.hstack([part.matrix for part in parts]), tuple(terms))
        return replace(design, errors=errors, serial=serial)

    def _serial(self, frame: pd.DataFrame) -> Serial:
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
        serial = Serial(codes, time)
        if len(twice := np.flatnonzero(serial.gap == 0)):
            row, other = frame.index[[twice[0], serial.previous[twice[0]]]]
            raise InputError(
                f"Rows {other} and {row} have the same time ({name} = {time[twice[0]]:g}) in one "
                f"group of {group!r}, so their errors would be identical. Each time may occur once "
                f"in a group: remove the repeats, or name a finer group, as in {group}:session."
            )
        if (serial.previous < 0).all():
            raise InputError(f"Every group of {group!r} has one row, so no rows can be correlated.")
        return serial


_NEEDS = {DISPERSION: "has_spread", ZERO_INFLATION: "is_count", CORRELATION: "is_gaussian"}


def _side(part: str, text: Any) -> tuple[Product, ...]:
    try:
        products = tuple(parse_side(text))
    except InputError as error:
        raise InputError(f"In {part}: {error}") from error
    if () not in products:
        raise InputError(f"{part} always has an intercept: remove the '0' or '- 1' from {text!r}.")
    return products


def _ar1(text: Any) -> tuple[Product, Product]:
    """Return the time and the group."""
    call = re.fullmatch(r"\s*ar1\s*(\(.*\))\s*", text, re.DOTALL) if isinstance(text, str) else None
    if call:
        formula = parse(f"y ~ {call[1]}")
        times = [product for bar in formula.bars for product in bar.products if product]
        if len(times) == len(formula.bars) == len(times[0] if times else ()) == 1 and not any(
            formula.fixed
        ):
            return times[0], formula.bars[0].group
    raise InputError(
        f"Write correlation as 'ar1(time | group)', with one time and one group; got {text!r}."
    )


def _of_part(part: str, term: Term) -> Term:
    def named(name: str) -> str:
        return f"{part}~{'1' if term.is_intercept else name}"

    columns = tuple(replace(column, name=named(column.name)) for column in term.columns)
    return replace(term, name=named(term.name), columns=columns, part=part)
