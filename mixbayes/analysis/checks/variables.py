"""The variables along which a fault may lie."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.dates import number_source
from mixbayes.models import frames
from mixbayes.models.effects import Effects
from mixbayes.models.formula.encoding import level_codes
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.parser import as_power, label, parse, quote
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record

_MAX_LEVELS, _MAX_TERMS = 30, 50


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


def covariates(record: Record) -> list[Covariate]:
    """Return the variables that are terms on their own, without their powers."""
    found = dict[str, Covariate]()
    for effects, terms in _examined(record):
        for each in (each for k in terms for each in _main_effect(record.spec, effects, k)):
            if np.ptp(each.values):
                found.setdefault(each.source, each)
    powers = {source: as_power(source)[0] for source in found}
    return [found[s] for s, base in powers.items() if base == s or base not in found]


def _examined(record: Record) -> Iterator[tuple[Effects, Sequence[int]]]:
    """Yield each side's terms: all the candidates or, if there are very many, the kept ones."""
    design, structure = record.spec.design, record.structure
    sides = [(factor.effects, structure.random[k]) for k, factor in design.groupings.items()]
    for effects, kept in [(design.fixed, structure.fixed), *sides]:
        n_terms = len(effects.terms)
        yield effects, sorted(kept) if n_terms > _MAX_TERMS else range(n_terms)


def _main_effect(spec: Specification, effects: Effects, k: int) -> Iterator[Covariate]:
    if len((term := effects.terms[k]).product) != 1:
        return
    (source,) = term.product
    variable = spec.recipe.variables[source] if spec.recipe else None
    if variable and variable.levels:
        if len(variable.levels) <= _MAX_LEVELS:
            yield Covariate(source, level_codes(effects, k, variable), variable.levels)
    elif len(term.columns) == 1:
        values = effects.matrix[:, effects.columns([k])[0]]
        # A NumPyro site is a coefficient, so name the argument that it multiplies, if one is that.
        given = spec.source.columns() if spec.source else {}
        numeric = {quote(name): x for name, x in given.items() if x.dtype.kind in "biuf"}
        same = (name for name, x in numeric.items() if np.allclose(x, values, 1e-9, 1e-12))
        yield Covariate(next(same, source), values)
    else:
        yield from (replace(each, is_inside=True) for each in _numeric(spec, _read(spec, [source])))


def times(record: Record) -> list[Covariate]:
    """Return the numeric columns inside the terms. Groups' labels have no order, so not those."""
    spec, design = record.spec, record.spec.design
    if spec.recipe is None or spec.data is None:
        return [each for each in covariates(record) if not each.is_factor]
    terms = [effects.terms[k] for effects, ks in _examined(record) for k in ks]
    sources = [source for term in [*terms, *design.errors.terms] for source in term.product]
    response = _read(spec, parse(f"{spec.recipe.left} ~ 1").response)
    return list(_numeric(spec, [name for name in _read(spec, sources) if name not in response]))


def numbered_groups(spec: Specification) -> list[Covariate]:
    """Return the numeric columns that label groups."""
    sources = (source for factor in spec.design.groupings.values() for source in factor.product)
    return list(_numeric(spec, _read(spec, sources)))


def _read(spec: Specification, sources: Iterable[str]) -> list[str]:
    """Name the columns that some expressions read."""
    if spec.data is None:
        return []
    names = (Expression(source).columns(spec.data.columns) for source in dict.fromkeys(sources))
    return list(dict.fromkeys(name for each in names for name in each))


def _numeric(spec: Specification, names: list[str]) -> Iterator[Covariate]:
    """Yield the columns that hold numbers or dates, or that the formula converts to those."""
    if spec.recipe is None or spec.data is None:
        return
    for name in names:
        if frames.is_numeric(column := spec.data[name]):
            yield Covariate(quote(name), frames.numbers(name, column))
        elif source := number_source(name, spec.recipe.variables, spec.data):
            yield Covariate(
                source, frames.numbers(name, Expression(source).evaluate(spec.data, {}))
            )
