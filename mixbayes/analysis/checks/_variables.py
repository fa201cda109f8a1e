"""The variables along which a fault may lie."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes.inference.auto._strata import level_codes
from mixbayes.models import _table
from mixbayes.models._design import Effects
from mixbayes.models._specification import Specification
from mixbayes.models.formula._expression import Expression
from mixbayes.models.formula._parser import as_power, label, parse, quote

_MAX_LEVELS = 30


@dataclass(frozen=True, eq=False)
class Covariate:
    """A variable of the model: numbers, or for a factor the codes of its levels."""

    source: str
    values: Array
    levels: Sequence[str] = ()
    is_inside: bool = False
    """Whether the model has it only inside a spline or a polynomial."""

    @property
    def name(self) -> str:
        """The name that results show."""
        return label((self.source,))

    @property
    def is_factor(self) -> bool:
        """Whether the values are codes."""
        return bool(self.levels)

    @cached_property
    def standard(self) -> Array:
        """The values with mean 0 and variance 1."""
        centred = self.values - self.values.mean()
        return centred / np.sqrt(centred @ centred / len(centred))

    @property
    def directions(self) -> list[Array]:
        """The standard values; or each level against the rest, which no coding changes."""
        if not self.is_factor:
            return [self.standard]
        present = np.unique(self.values)
        return [
            Covariate("", 1.0 * (self.values == j)).standard
            for j in present[int(len(present) == 2) :]
        ]

    @cached_property
    def is_binary(self) -> bool:
        """Whether it has only two values."""
        values = self.values
        return bool(((values == values.min()) | (values == values.max())).all())


def covariates(spec: Specification) -> list[Covariate]:
    """Return the variables that are candidates on their own, kept or not, without their powers."""
    design, found = spec.design, dict[str, Covariate]()
    for effects in (design.fixed, *(factor.effects for factor in design.factors)):
        for each in _main_effects(spec, effects):
            if np.ptp(each.values):
                found.setdefault(each.source, each)
    powers = {source: as_power(source)[0] for source in found}
    return [found[s] for s, base in powers.items() if base == s or base not in found]


def _main_effects(spec: Specification, effects: Effects) -> Iterator[Covariate]:
    ends = np.cumsum([len(term.columns) for term in effects.terms])
    for k, term in enumerate(effects.terms):
        if len(term.product) != 1:
            continue
        (source,) = term.product
        variable = spec.recipe.variables[source] if spec.recipe else None
        if variable and variable.levels:
            if len(variable.levels) <= _MAX_LEVELS:
                yield Covariate(source, level_codes(effects, k, variable), variable.levels)
        elif len(term.columns) == 1:
            yield Covariate(source, effects.matrix[:, ends[k] - 1])
        else:
            yield from (replace(each, is_inside=True) for each in _columns(spec, [source]))


def times(spec: Specification) -> list[Covariate]:
    """Return the numeric columns that the model used, other than the response and weights."""
    if spec.recipe is None or spec.data is None:
        return [each for each in covariates(spec) if not each.is_factor]
    response, weights = parse(f"{spec.recipe.left} ~ 1").response, spec.options["weights"]
    others = {name for source in response for name in Expression(source).columns(spec.data.columns)}
    others.add(weights if isinstance(weights, str) else "(weights)")
    return list(_numeric(spec.data, [name for name in spec.data.columns if name not in others]))


def _columns(spec: Specification, sources: list[str]) -> Iterator[Covariate]:
    """Yield the numeric columns that some expressions read."""
    if spec.data is not None:
        for source in sources:
            yield from _numeric(spec.data, list(Expression(source).columns(spec.data.columns)))


def _numeric(data: pd.DataFrame, names: list[str]) -> Iterator[Covariate]:
    for name in names:
        if _table.is_numeric(column := data[name]):
            yield Covariate(quote(name), _table.numbers(name, column))
