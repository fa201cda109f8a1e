"""The reference grid: the combinations of coefficients that marginal means stand for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing, suggestion
from mixbayes._limits import check_memory
from mixbayes.analysis.tests.cell_means import by_cell, cell_coordinates, formula_data
from mixbayes.models import frames
from mixbayes.models.design import Term
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.parser import label
from mixbayes.models.labels import factorize, level_name
from mixbayes.results.record import Record

_MAX_VALUES, _MAX_MEANS = 12, 2000
Names = str | Sequence[str] | None


def first_factor(record: Record) -> str | None:
    """Name a term to show by default: the first tested factor, or else the first that is kept."""
    recipe, fixed = record.spec.recipe, record.spec.design.fixed
    if recipe is None or record.spec.data is None:
        return None
    terms = [fixed.terms[k] for k in sorted(record.structure.fixed)]
    factors = [
        t.name for t in terms if len(t.product) == 1 and recipe.variables[t.product[0]].levels
    ]
    return min(factors, key=lambda name: name not in record.tested, default=None)


class Grid:
    """Every combination of the values of some columns, `by` first.

    Other factors, and columns with two values, are averaged over with equal weights. Other
    covariates are at their means. `at` replaces the values of any column.
    """

    def __init__(
        self, record: Record, term: Names, by: Names, at: Mapping[str, Any] | None
    ) -> None:
        self._record = record
        self._recipe, self._data = formula_data(record, "Marginal means")
        design, recipe = record.spec.design, self._recipe
        self._terms = [design.fixed.terms[k] for k in sorted(record.structure.fixed)]
        self._sources = {s: Expression(s).columns(self._data.columns) for s in recipe.variables}
        self._kept = self._columns(s for each in self._terms for s in each.product)
        self.focus, self.by = self._read("term", term), self._read("by", by)
        if not self.focus or set(self.focus) & set(self.by):
            raise InputError(
                "term must name a variable of the fixed terms, and by must name others."
            )
        if at is not None and not isinstance(at, Mapping):
            raise InputError(
                f"at must be a dict of values by column, like {{'age': 40}}; got {at!r}."
            )
        for name in at or {}:
            if name not in self._data:
                hint = suggestion(str(name), self._kept)
                raise InputError(f"at names {name!r}, which the model does not use. {hint}")
        self._at = dict(at or {})
        shown = {name: self._values(name) for name in (*self.by, *self.focus)}
        if (size := np.prod([float(len(each)) for each in shown.values()])) > _MAX_MEANS:
            raise InputError(f"That asks for {size:,.0f} means; the limit is {_MAX_MEANS:,}.")
        self._shown = pd.MultiIndex.from_product(list(shown.values()), names=list(shown))
        self.index = self._shown if len(shown) > 1 else self._shown.get_level_values(0)
        self.n_means = int(np.prod([len(shown[name]) for name in self.focus]))
        """How many means there are for each combination of `by`."""

    def rows(self, terms: Sequence[Term] | None = None) -> Array:
        """Return the columns of `terms`, by default the kept fixed ones, averaged for each mean."""
        blocks = [np.zeros((len(self.index), 0))]
        for term in self._terms if terms is None else terms:
            frame = self._frame(term.product, len(term.columns))
            matrix = self._recipe.effects([term], frame).matrix
            blocks.append(matrix.reshape(len(self.index), -1, len(term.columns)).mean(axis=1))
        if not np.isfinite(rows := np.hstack(blocks)).all():
            raise InputError(
                "A term of the model is undefined at these values. Give others in at=."
            )
        return rows

    def offset(self) -> Array:
        """Return the offset of each mean, with its columns at their reference values."""
        offsets = self._recipe.offset(self._frame(self._recipe.offsets, 1))
        return offsets.reshape(len(self.index), -1).mean(axis=1)

    def beyond_data(self) -> Array:
        """Return the part of each mean that the data cannot estimate, as from an empty cell."""
        if all(term.whole for term in self._terms):
            return np.zeros((len(self.index), 0))
        partial = [term for term in self._terms if not term.whole]
        wanted = self.rows([by_cell(self._recipe, term) for term in partial])
        reached = self.rows() @ cell_coordinates(self._record, partial, "Marginal means")
        return (wanted - reached) / np.abs([wanted, reached]).max(axis=(0, 1)).clip(1e-3)

    def _columns(self, sources: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(name for source in sources for name in self._sources[source]))

    def _read(self, option: str, names: Names) -> list[str]:
        """Return the raw columns that `names` stand for: columns, variables or interactions."""
        known = {label((s,)): columns for s, columns in self._sources.items()}
        known |= {t.name: self._columns(t.product) for t in self._record.spec.design.fixed.terms}
        known |= {name: [name] for name in self._data.columns}
        found = []
        for name in names if isinstance(names, list | tuple) else [] if names is None else [names]:
            if not isinstance(name, str):
                raise InputError(f"{option} must be a name or a list of names; got {name!r}.")
            for part in [name] if name in known else map(str.strip, name.split(":")):
                if not known.get(part):
                    hint = suggestion(part, self._kept) if self._kept else ""
                    raise InputError(f"{option} names {part!r}, which is not in the model. {hint}")
                found += known[part]
        if absent := [name for name in found if name not in self._kept]:
            cure = " To keep it, use select(model, test=...)." * self._record.selected
            raise InputError(
                f"{option} names {listing(absent)}, which no fixed term of this result uses.{cure}"
            )
        return list(dict.fromkeys(found))

    def _values(self, name: str) -> pd.Index:
        column = self._data[name]
        levels, is_numeric = factorize(column)[1], frames.is_numeric(column)
        if name in self._at:
            values = pd.Index(self._at[name] if np.ndim(self._at[name]) == 1 else [self._at[name]])
            if values.empty or values.hasnans or values.has_duplicates:
                raise InputError(f"at must give {name!r} one or more distinct values.")
            return values
        for source, variable in self._recipe.variables.items():
            if self._sources[source] == [name] and len(variable.levels or ()) == len(levels):
                order = pd.Index(map(level_name, levels)).get_indexer(
                    pd.Index(variable.levels or ())
                )
                return levels[order] if (order >= 0).all() else levels
        if len(levels) <= 2 or not is_numeric:
            return levels
        if name not in (*self.focus, *self.by):
            return pd.Index([frames.numbers(name, column).mean()])
        if len(levels) > _MAX_VALUES:
            raise InputError(
                f"{name!r} has {len(levels):,} values. Say which to use, as in "
                f"at={{{name!r}: [{column.quantile(0.25):.4g}, {column.quantile(0.75):.4g}]}}."
            )
        return levels

    def _frame(self, sources: Sequence[str], width: int) -> pd.DataFrame:
        """Cross each mean with the values of the other columns that `sources` read."""
        frame = self._shown.to_frame(index=False)
        for name in self._columns(sources):
            if name not in frame:
                values = self._values(name)
                check_memory(4.0 * len(frame) * len(values) * width, "The grid", "Use at=.")
                frame = frame.merge(pd.DataFrame({name: values}), how="cross")
        return frame
