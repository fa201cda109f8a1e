"""Random effects that are correlated between groups: by kinship, or as a latent series or field."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing, suggestion
from mixbayes.models import frames
from mixbayes.models.covariances.between import Between
from mixbayes.models.covariances.field import Field
from mixbayes.models.covariances.kinship import Kinship
from mixbayes.models.covariances.unstructured import Unstructured
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.formula.parser import Latent, label
from mixbayes.models.labels import factorize, locate
from mixbayes.models.terms.grouped import RandomTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkedTerm(RandomTerm):
    """The covariance of all its effects is the Kronecker product of `between` and a group's."""

    between: Between

    is_linked = True

    @property
    def description(self) -> str:
        """How it was declared."""
        return f"a known covariance between the levels of {self.name}"

    def correlate(self, normals: Array) -> Array:
        """Give standard normals, a row for each group, the covariance between the groups."""
        return self.between.correlate(normals)

    def share(self, values: Array) -> Array:
        """Return the covariance between the groups times one value for each."""
        return self.between.times(values)


class _FieldVariance(Unstructured):
    """One variance, which brings the field's own parameters into the model."""

    def __init__(self, size: int, term: "LatentTerm") -> None:
        super().__init__(np.ones((size, size), bool))
        self._term = term

    @property
    def df(self) -> int:
        return self.size * (1 + self._term.between.n_parameters)

    def write(self, terms: str, group: str) -> str:
        return self._term.text


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentTerm(LinkedTerm):
    """Its groups are the places of a field. Their labels are the series' and then coordinates."""

    between: Field
    new: tuple[Array, Array] | None = None
    """On new data, the series and the place of each row."""

    @property
    def _split(self) -> int:
        return len(self.product) - self.between.places.shape[1]

    @property
    def text(self) -> str:
        """As a formula writes it."""
        group, coordinates = self.product[: self._split], self.product[self._split :]
        return Latent(self.between.kind, coordinates, group).text

    @property
    def description(self) -> str:
        """How it was declared."""
        return f"the latent term {self.name}"

    def covariance(self, kept: frozenset[int], correlated: bool, rank: int | None) -> Unstructured:
        """Return its one variance."""
        return _FieldVariance(len(kept), self)

    def on_new_rows(self, labels: list[pd.Series], effects: Effects) -> RandomTerm:
        """Return it with a group for each new row."""
        places, series = (
            _coordinates(self.product, labels, self._split),
            0 * np.arange(len(labels[0])),
        )
        if self._split:
            firsts = np.unique(self.between.series, return_index=True)[1]
            series = locate(labels[: self._split], self.labels[firsts])
        return replace(
            self, group_index=np.arange(len(series)), effects=effects, new=(series, places)
        )

    def new_effects(self, fitted: Array) -> Array:
        """Return the field's expected value at each new row, given its values at the old."""
        assert self.new is not None
        return self.between.kriging_weights(*self.new)[0] @ fitted


def _coordinates(sources: tuple[str, ...], values: list[pd.Series], split: int) -> Array:
    columns = []
    for name, column in zip((label((each,)) for each in sources[split:]), values[split:]):
        if column.ndim != 1 or not frames.is_numeric(column):
            raise InputError(f"The coordinate {name!r} of a latent term must be numeric.")
        columns.append(np.array(frames.numbers(name, column)))
        if not np.isfinite(columns[-1]).all():
            raise InputError(f"The coordinate {name!r} of a latent term must be finite.")
    return np.column_stack(columns)


def make_latent(term: Latent, values: list[pd.Series]) -> LatentTerm:
    """Build a latent term from the `values` of its groups and then of its coordinates."""
    product, split = (*term.group, *term.coordinates), len(term.group)
    places, coded = _coordinates(product, values, split), [factorize(x) for x in values[:split]]
    table = np.column_stack([*(codes for codes, _ in coded), places])
    every = np.vstack([table, _grid(table, split)]) if term.kind == "ar1" else table
    cells, index = np.unique(every, axis=0, return_inverse=True)
    series = np.append(0, np.diff(cells[:, :split], axis=0).any(axis=1).cumsum())
    name, gaps = term.text.replace("`", ""), np.diff(cells[:, split:], axis=0)
    if not gaps[series[1:] == series[:-1]].any(axis=0).all():
        raise InputError(f"In {name}, every coordinate must vary within a group.")
    levels = [each[codes] for (_, each), codes in zip(coded, cells[:, :split].astype(int).T)]
    levels += list(cells[:, split:].T)
    labels: pd.Index = pd.MultiIndex.from_arrays(
        levels, names=[label((source,)) for source in product]
    )
    ones = Effects(np.ones((len(table), 1)), (Term("Intercept", (), (Column("Intercept"),)),))
    field = Field.of(term.kind, series, cells[:, split:])
    labels = labels if labels.nlevels > 1 else labels.get_level_values(0)
    return LatentTerm(name, product, labels, index.ravel()[: len(table)], ones, between=field)


def _grid(table: Array, split: int) -> Array:
    """Return each series' full grid, whose precision is sparse, unless it is mostly empty."""
    frame = pd.DataFrame(table).drop_duplicates()
    keys, axes, frame = ["one", *frame.columns[:split]], frame.columns[split:], frame.assign(one=1)
    if len(axes) < 2 or frame.groupby(keys).nunique().astype(float).prod(axis=1).sum() > 4 * len(
        frame
    ):
        return table[:0]
    sides = [frame[[*keys, axis]].drop_duplicates() for axis in axes]
    return reduce(pd.merge, sides).drop(columns="one").to_numpy()


def read_group_cov(given: Any) -> dict[str, Kinship]:
    """Check the argument ``group_cov``."""
    if not isinstance(given, Mapping):
        raise InputError("group_cov must be a dict of labelled matrices, like {'animal': A}.")
    return {name: Kinship.of(name, matrix) for name, matrix in given.items()}


def with_kinship(
    factors: tuple[RandomTerm, ...], known: Mapping[str, Kinship]
) -> tuple[RandomTerm, ...]:
    """Give some factors a known covariance. All its levels become groups, with rows or without."""
    names = [factor.name for factor in factors if type(factor) is RandomTerm]
    for name in known.keys() - set(names):
        raise InputError(
            f"group_cov names {name!r}, which is no grouping factor. {suggestion(name, names)}"
        )
    return tuple(_related(f, known[f.name]) if f.name in known else f for f in factors)


def _related(factor: RandomTerm, kinship: Kinship) -> LinkedTerm:
    if factor.labels.nlevels > 1 or kinship.labels.nlevels > 1:
        raise InputError(f"group_cov needs {factor.name!r} as one column, with plain labels.")
    places = locate([factor.labels.to_series()], kinship.labels)
    if absent := [str(each) for each in factor.labels[places < 0]]:
        raise InputError(f"group_cov[{factor.name!r}] lacks the levels {listing(absent)}.")
    labels, index = kinship.labels.rename(factor.name), places[factor.group_index]
    return LinkedTerm(
        factor.name, factor.product, labels, index, factor.effects, factor.rank, between=kinship
    )
