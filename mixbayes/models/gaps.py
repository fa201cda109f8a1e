"""The missing values of covariates, and the models that fill them in.

A gap is always filled with the value of a *donor*, a row in which the column was observed. So any
type of column can be filled, and any transform of it stays defined.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models import frames
from mixbayes.models.formula.parser import Product, label
from mixbayes.models.formula.values import gaps as is_missing

_LEAST_SHARE, _LEAST_VALUES = 0.1, 5
# A column belongs to groups if it agrees within them at least this often, and never differs.
_LEAST_REPEATS = 8


@dataclass(frozen=True, eq=False)
class Gap:
    """The missing values of one column."""

    name: str
    rows: Array
    """The rows that lack it."""
    units: Array
    """A code for every row. Rows with the same code have the same value."""
    level: Product
    """The variables whose groups those units are; none if the column varies by row."""
    donors: Array
    """By (imputation, missing row). Until any are drawn, it holds one to start from."""


@dataclass(frozen=True, eq=False)
class Gaps:
    """A model's missing covariates. Its design and data hold the first of the imputations."""

    columns: tuple[Gap, ...]
    order: Array
    """The rows in an order that follows their data, for random numbers to follow."""
    is_drawn: bool = field(default=False, kw_only=True)

    @property
    def n_imputations(self) -> int:
        """How many times each gap has been filled."""
        return len(self.columns[0].donors)

    def sources(self, k: int) -> dict[str, Array]:
        """Return for each column the row whose value each row has in imputation `k`."""
        found = {gap.name: np.arange(len(self.order)) for gap in self.columns}
        for gap in self.columns:
            found[gap.name][gap.rows] = gap.donors[k]
        return found

    def fill(self, data: pd.DataFrame, k: int) -> pd.DataFrame:
        """Return the table of imputation `k`."""
        filled = data.copy(deep=False)
        for name, rows in self.sources(k).items():
            filled[name] = data[name].array.take(rows)
        return filled

    def with_donors(self, draws: Iterable[Iterable[Array]]) -> "Gaps":
        """Return them with imputations, each of which lists every column's donors."""
        columns = (replace(g, donors=np.array(own)) for g, own in zip(self.columns, zip(*draws)))
        return Gaps(tuple(columns), self.order, is_drawn=True)

    def undrawn(self) -> "Gaps":
        """Return them with the values that an imputation starts from."""
        columns = (replace(g, donors=_start(g.rows, g.units)) for g in self.columns)
        return Gaps(tuple(columns), self.order)


def name_units(level: Product) -> str:
    """Say what a column at some `level` has one value for."""
    return f"groups of {label(level)}" if level else "rows"


def imputable(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Return those of some columns that have gaps, and hold numbers or labels rather than dates."""
    return [n for n in names if frame[n].dtype.kind not in "mM" and is_missing(frame[n]).any()]


def find_gaps(
    frame: pd.DataFrame, names: Collection[str], groups: Mapping[Product, Array]
) -> Gaps | None:
    """Describe the gaps in some columns, given each row's code in each grouping."""
    if not (names := imputable(frame, names)):
        return None
    labels = {name.strip("`") for product in groups for name in product}
    numbers = (x for name, x in frame.items() if name not in labels and frames.is_numeric(x))
    keys = [*(frames.numbers("", x) for x in numbers), *(is_missing(frame[n]) for n in names)]
    order = np.lexsort(keys[::-1])
    coarse_first = sorted(groups.items(), key=lambda each: each[1].max())
    return Gaps(tuple(_gap(frame[name], order, coarse_first) for name in names), order)


def in_order(codes: Array, order: Array) -> Array:
    """Recode groups, in the order in which they first appear in an `order` of the rows."""
    numbered = np.empty(len(order), int)
    numbered[order] = pd.factorize(codes[order])[0]
    return numbered


def _gap(values: pd.Series, order: Array, groups: list[tuple[Product, Array]]) -> Gap:
    missing = is_missing(values)
    seen, rows = pd.factorize(values[~missing])[0], np.flatnonzero(missing)
    level, codes = next(
        ((product, codes) for product, codes in groups if _is_constant(seen, codes[~missing])),
        ((), np.arange(len(order))),
    )
    units = in_order(codes, order)
    n_seen, n_units = len(np.unique(units[~missing])), units.max() + 1
    if n_seen < min(max(_LEAST_SHARE * n_units, _LEAST_VALUES), n_units):
        raise InputError(
            f"{values.name!r} is known in only {n_seen:,} of {n_units:,} {name_units(level)}, "
            "which is too few to impute it from. Leave it out of the formula."
        )
    return Gap(str(values.name), rows, units, level, _start(rows, units))


def _is_constant(values: Array, codes: Array) -> bool:
    n_groups = len(np.unique(codes))
    n_pairs = len(np.unique(codes * (values.max(initial=0) + 1) + values))
    return n_pairs == n_groups <= len(values) - _LEAST_REPEATS and bool(values.any())


def observed_rows(rows: Array, units: Array) -> Array:
    """Return for each unit a row in which its value was observed, or -1."""
    known, seen = np.full(units.max() + 1, -1), np.delete(np.arange(len(units)), rows)
    known[units[seen]] = seen
    return known


def _start(rows: Array, units: Array) -> Array:
    """Give each unit its own value if any of its rows has it, and otherwise another unit's."""
    known = observed_rows(rows, units)
    donors = np.random.default_rng(0).permutation(known[known >= 0])
    known[known < 0] = np.resize(donors, (known < 0).sum())
    return known[units[rows]][None]
