"""The reference grid: the combinations of coefficients that marginal means stand for."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing, suggestion
from mixbayes._limits import check_memory
from mixbayes.analysis.dates import as_times, conversions, number_source
from mixbayes.analysis.means.estimability import Aliasing, aliasing
from mixbayes.analysis.tests.cell_means import baselines, formula_data, nesting
from mixbayes.analysis.tests.linear_functions import population_terms
from mixbayes.models import frames
from mixbayes.models.effects import Term
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.parser import label
from mixbayes.models.formula.values import coded
from mixbayes.models.labels import factorize, level_name, match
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

    Other factors, and columns with two values, are averaged over with equal weights; a nested
    factor, over the levels that each of its parents has. Other covariates are at their means. `at`
    replaces the values of any column. `errors` are the terms of the error structure that count.
    """

    _needs_term = True

    def __init__(
        self,
        record: Record,
        term: Names,
        by: Names,
        at: Mapping[str, Any] | None,
        errors: Sequence[Term] = (),
    ) -> None:
        self._record = record
        self._recipe, self._data = formula_data(record, "Marginal means")
        self._terms, variables = population_terms(record), self._recipe.variables
        self._aliased = list(aliasing(record, errors))
        self._sources = {s: Expression(s).columns(self._data.columns) for s in variables}
        self._used = [*self._terms, *errors, *(t for each in self._aliased for t in each.cells)]
        self._kept = self._columns(s for each in self._used for s in each.product)
        self.baselines = baselines(record, "Marginal means")
        self.focus, self.by = self._read("term", term), self._read("by", by)
        if (self._needs_term and not self.focus) or set(self.focus) & set(self.by):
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
        self._coded = cache(lambda name: factorize(self._data[str(name)]))
        self._hold_conversions()
        self._lay_out([*self.by, *self.focus])

    def rows(self, terms: Sequence[Term] | None = None) -> Array:
        """Return the columns of `terms`, by default the population's, averaged for each mean."""
        blocks = [np.zeros((len(self.index), 0))]
        for term in self._terms if terms is None else terms:
            frame = self._frame(term.product, len(term.columns))
            matrix, seen = np.zeros((len(frame), len(term.columns))), self._is_seen(term, frame)
            if seen.any():
                matrix[seen] = self._evaluate(partial(self._encode, term), frame[seen])
            blocks.append(self._average(matrix))
        if not np.isfinite(rows := np.hstack(blocks)).all():
            raise InputError(
                "A term of the model is undefined at these values. Give others in at=."
            )
        return rows

    def offset(self) -> Array:
        """Return the offset of each mean, with its columns at their reference values."""
        offsets = self._evaluate(self._recipe.offset, self._frame(self._recipe.offsets, 1))
        return self._average(offsets[:, None])[:, 0]

    def beyond_data(self) -> Array:
        """Return the part of each mean that the data cannot estimate, as from an empty cell."""
        blocks = [np.zeros((len(self.index), 0)), *map(self._beyond, self._aliased)]
        for term in filter(self._pasted, self._used):
            frame = self._frame(term.product, 1)
            cells = frame.groupby(self._columns(term.product)).ngroup().to_numpy()
            absent = np.unique(cells[~self._is_seen(term, frame)])
            check_memory(2.0 * len(cells) * len(absent), "The grid", "Use at=.")
            blocks.append(self._average(cells[:, None] == absent))
        return np.hstack(blocks)

    def _encode(self, term: Term, frame: pd.DataFrame) -> Array:
        return self._recipe.effects([term], frame).matrix

    def _evaluate(self, columns: Callable[[pd.DataFrame], Array], frame: pd.DataFrame) -> Array:
        """Return what is averaged over the rows of `frame`: for means, the columns themselves."""
        return columns(frame)

    def _beyond(self, aliased: Aliasing) -> Array:
        wanted, reached = self.rows(aliased.cells), self.rows(aliased.kept) @ aliased.coordinates
        return (wanted - reached) / np.abs([wanted, reached]).max(axis=(0, 1)).clip(1e-3)

    def _pasted(self, term: Term) -> list[str]:
        """List the factors of `term` that are made of several columns."""
        variables = self._recipe.variables
        return [s for s in term.product if variables[s].levels and self._sources[s][1:]]

    def _is_seen(self, term: Term, frame: pd.DataFrame) -> Array:
        """Mark the rows in which each such factor has a level that the data had."""
        seen = np.ones(len(frame), bool)
        for source in self._pasted(term):
            codes, levels = coded(self._recipe.labels((source,), frame)[0])
            known = match(levels, self._recipe.variables[source].levels or ()) >= 0
            seen &= np.append(known, True)[codes]
        return seen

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
            record, errors = self._record, self._record.spec.design.errors
            cure = " To keep it, use select(model, test=...)." * record.selected
            sources = (s for k in record.structure.errors for s in errors.terms[k].product)
            if set(absent) <= set(self._columns(s for s in sources if s in self._sources)):
                cure += " If it changes the mean through the errors, use scale='response'."
            raise InputError(
                f"{option} names {listing(absent)}, which no fixed term of this result uses.{cure}"
            )
        return list(dict.fromkeys(found))

    def _hold_conversions(self) -> None:
        """Make a column of each call like ``as.numeric(date)``, so that it is held at its mean."""
        variables, data = dict(self._recipe.variables), self._data
        given = {*self.focus, *self.by, *self._at}
        for source, variable in self._recipe.variables.items():
            text = source
            for name, call in conversions(source, data):
                if name not in given and self._levels(name) is None:
                    written = source[call.start : call.end]
                    # What the other calls learnt is filed by position, so the length must stay.
                    new = written[1:-1].replace("`", "'")
                    text = f"{text[: call.start]}`{new}`{text[call.end :]}"
                    self._data = self._data.assign(**{new: Expression(written).evaluate(data, {})})
            if text != source:
                variables[source] = replace(variable, source=text)
                self._sources[source] = Expression(text).columns(self._data.columns)
        self._recipe = replace(self._recipe, variables=variables)

    def _levels(self, name: str) -> pd.Index | None:
        """Return a column's values in the model's order, if a factor tells all of them apart."""
        for source, variable in self._recipe.variables.items():
            if variable.levels and name in (columns := self._sources[source]):
                levels = self._coded(name)[1]
                cells = self._data[columns].drop_duplicates() if columns[1:] else levels
                if len(variable.levels) == len(cells):
                    order = pd.Index(map(level_name, levels)).get_indexer(pd.Index(variable.levels))
                    return levels[order] if (order >= 0).all() else levels
        return None

    def _values(self, name: str) -> tuple[pd.Index, bool]:
        """Return a column's values in the grid, and whether it is treated as a factor."""
        column, levels = self._data[name], self._levels(name)
        times = None if levels is not None else as_times(column)
        number = None if levels is not None else number_source(name, self._sources, self._data)
        is_factor = levels is not None or not (number or frames.is_numeric(column))
        levels = self._coded(name)[1] if levels is None else levels
        is_factor |= len(levels) <= 2
        if name in self._at:
            return _given(name, self._at[name], times), is_factor
        if is_factor:
            return levels, True
        if name not in (*self.focus, *self.by):
            if frames.is_numeric(column):
                return pd.Index([self._mean(name)]), False
            # A factor made of a date, such as its weekday, is still averaged over.
            is_split = any(
                name in self._sources[source] and each.levels and not each.is_number
                for source, each in self._recipe.variables.items()
            )
            return (levels if times is None or is_split else pd.Index([times.mean()])), False
        if number:
            days = Expression(number).evaluate(pd.DataFrame({name: levels}), {})
            levels = levels[np.argsort(days.to_numpy())]
        if len(levels) > _MAX_VALUES:
            low, high = (
                repr(str(levels[int(p * len(levels))])) if number else f"{column.quantile(p):.4g}"
                for p in (0.25, 0.75)
            )
            raise InputError(
                f"{name!r} has {len(levels):,} values. Say which to use, as in "
                f"at={{{name!r}: [{low}, {high}]}}."
            )
        return levels, False

    def _mean(self, name: str) -> float:
        """Return a numeric column's mean, over all imputations of any gaps."""
        values, gaps = frames.numbers(name, self._data[name]).copy(), self._record.spec.gaps
        for gap in gaps.columns if gaps else ():
            if gap.name == name:
                values[gap.rows] = values[gap.donors].mean(axis=0)
        return float(values.mean())

    def _lay_out(self, shown: list[str]) -> None:
        """Cross the `shown` columns with the nested factors, and weigh the combinations."""
        sources = [s for term in (*self._used, *self.baselines) for s in term.product]
        sources += self._recipe.offsets
        found = {name: self._values(name) for name in self._columns(sources)}
        self._grid = {name: values for name, (values, _) in found.items()}
        cells, weights = pd.DataFrame(index=[0]), np.ones(1)
        for child, parents, seen in self._nests([name for name in found if found[name][1]]):
            cells, weights = self._cross(cells, weights, [*parents, child], 1)
            family, own = (pd.MultiIndex.from_frame(cells[c]) for c in (parents, [*parents, child]))
            is_real = own.isin(pd.MultiIndex.from_frame(seen))
            if child not in shown:
                # Parents that never meet are an empty cell, which must not be passed over.
                is_real |= ~family.isin(pd.MultiIndex.from_frame(seen[parents]))
            cells = cells[is_real]
            n_children = cells.groupby(parents)[child].transform("nunique").to_numpy()
            weights = weights[is_real] / n_children
        cells, weights = self._cross(cells, weights, shown, 1)
        if not len(cells):
            raise InputError("at gives levels of nested factors that never occur together.")
        means = cells.groupby(shown).ngroup().to_numpy() if shown else np.zeros(len(cells), int)
        if means.max() >= _MAX_MEANS:
            raise InputError(
                f"That asks for {means.max() + 1:,} means; the limit is {_MAX_MEANS:,}."
            )
        order = means.argsort(kind="stable")
        weights = weights / np.bincount(means, weights)[means]
        self._cells, self._weights = cells.iloc[order], weights[order]
        self._starts = np.searchsorted(means[order], np.arange(means.max() + 1))
        first = self._cells.iloc[self._starts]
        keys = [self._grid[n][first[n]] for n in shown]
        index = pd.MultiIndex.from_arrays(keys or [pd.Index([""])], names=shown or None)
        self.index = index if shown[1:] else index.get_level_values(0)

    def _nests(self, factors: list[str]) -> Iterator[tuple[str, list[str], pd.DataFrame]]:
        """Yield each nested factor, its parents, and the places in the grid that occur together.

        A factor is nested in another if its labels say so, or if the formula does, as in ``a / b``.
        """
        codes, places = {}, {}
        for name in factors:
            own, levels = self._coded(name)
            place = match(levels, self._grid[name])
            if len(levels) > 1 and own.min() >= 0 and (place >= 0).sum() == len(self._grid[name]):
                codes[name], places[name] = own, place[own]
        terms = {name: set[frozenset[str]]() for name in codes}
        for term in self._used:
            for name in set(self._columns(term.product)) & set(codes):
                terms[name].add(frozenset(term.product))
        for child, parents in nesting(codes).items():
            if terms[child] and [child] in self._sources.values():
                parents |= {name for name in codes if terms[child] < terms[name]}
            if ordered := [name for name in codes if name in parents]:
                seen = pd.DataFrame({name: places[name] for name in (*ordered, child)})
                yield child, ordered, seen.drop_duplicates()

    def _cross(
        self, cells: pd.DataFrame, weights: Array, names: list[str], width: int
    ) -> tuple[pd.DataFrame, Array]:
        """Cross `cells`, which are places among the grid's values, with the columns `names`."""
        for name in names:
            if name not in cells:
                n = len(self._grid[name])
                check_memory(4.0 * len(cells) * n * width, "The grid", "Use at=.")
                cells = cells.iloc[np.arange(len(cells)).repeat(n)].reset_index(drop=True)
                cells[name], weights = np.arange(len(cells)) % n, weights.repeat(n)
        return cells, weights

    def _frame(self, sources: Sequence[str], width: int) -> pd.DataFrame:
        """Cross the grid with the values of the other columns that `sources` read."""
        cells, _ = self._cross(self._cells, self._weights, self._columns(sources), width)
        return pd.DataFrame(
            {name: self._grid[name][cells[name]] for name in cells.columns}, range(len(cells))
        )

    def _average(self, values: Array) -> Array:
        """Average the rows of a `_frame` for each mean."""
        n = len(self._weights)
        by_cell = values.reshape(n, len(values) // n, values.shape[1]).mean(axis=1)
        return np.add.reduceat(by_cell * self._weights[:, None], self._starts)


def _given(name: str, given: Any, times: pd.Series | None) -> pd.Index:
    """Check the values that ``at`` gives a column. Text is read as its `times` are."""
    values = pd.Index(given if np.ndim(given) == 1 else [given])
    if times is not None and values.inferred_type == "string":
        try:
            if times.dtype.kind == "m":
                values = pd.to_timedelta(values)
            else:
                values = dates = pd.to_datetime(values, format="ISO8601")
                if dates.tz is None:
                    values = dates.tz_localize(times.dt.tz)
        except ValueError:
            raise InputError(
                f"at must give {name!r} times like {str(times.iloc[0])!r}; got {given!r}."
            ) from None
    if values.empty or values.hasnans or values.has_duplicates:
        raise InputError(f"at must give {name!r} one or more distinct values.")
    return values
