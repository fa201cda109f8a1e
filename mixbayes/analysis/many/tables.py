"""The long table of a chunk of responses: stacked where that is possible, or else one by one."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.analysis.many.analyses import Analysis
from mixbayes.analysis.many.responses import Template
from mixbayes.analysis.means.multiplicity import stepwise
from mixbayes.analysis.tests.wald import coefficients, estimates_table
from mixbayes.inference.fit_warnings import ZERO, singular_warning
from mixbayes.inference.likelihood.gaussian.stacked import StackedLikelihood
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure
from mixbayes.models.specification import Specification

Columns = dict[str, Any]
"""Part of the long table. ``response`` is a place in the chunk."""

_NUMBERS = ("estimate", "se", "df", "statistic", "p_value", "lower", "upper")
# A chunk's largest array has about this many numbers. Fewer responses than this go one by one.
_CHUNK_NUMBERS, _MIN_STACK = 1_000_000, 3
_MAX_STACKED, _MAX_SINGLE = 500, 8


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs but the responses."""

    template: Template
    analysis: Analysis
    df: str
    level: float
    se: str | None

    def stacks(self, spec: Specification) -> bool:
        """Tell whether responses with the design of `spec` can be solved together."""
        design = spec.design
        return (
            self.analysis.stacks
            and (self.df, self.se or "model") == ("satterthwaite", "model")
            and spec.family.underlying.is_gaussian
            and design.is_grouped
            and not (design.errors.terms or design.factors[0].rank or spec.gaps)
            and 0 < len(design.fixed.names) < design.n_obs - 1
            and self.template.is_only_on_left()
        )

    def chunk_size(self, spec: Specification) -> int:
        """Return how many responses to take at a time. The workers play no part in it."""
        if not self.stacks(spec):
            return _MAX_SINGLE
        (factor,), p = spec.design.factors, len(spec.design.fixed.names) + 1
        q = len(factor.effects.names)
        each = max(len(self.template.data), q * (p + q) * max(factor.n_groups, q * (p + q)))
        return int(np.clip(_CHUNK_NUMBERS // each, _MIN_STACK, _MAX_STACKED))

    def table(self, stack: bool, chunk: pd.DataFrame) -> pd.DataFrame:
        """Analyse each column of `chunk`, whose rows are those of the template's data."""
        parts = list(self._stacked(chunk)) if stack else []
        done = {place for part in parts for place in part["response"].tolist()}
        parts += [self._single(chunk, j) for j in range(chunk.shape[1]) if j not in done]
        columns = {
            name: np.concatenate([p.get(name, np.full(len(p["term"]), np.nan)) for p in parts])
            for name in dict.fromkeys(name for part in parts for name in part)
        }
        order = np.argsort(columns["response"], kind="stable")
        table = pd.DataFrame({name: values[order] for name, values in columns.items()})
        return table.assign(response=chunk.columns.to_flat_index()[columns["response"][order]])

    def _stacked(self, chunk: pd.DataFrame) -> Iterator[Columns]:
        """Solve together the numeric responses that lack the same rows."""
        template = self.template
        places = np.flatnonzero([dtype.kind in "iuf" for dtype in chunk.dtypes])
        raw = chunk.iloc[:, places].to_numpy(float, na_value=np.nan)
        values, alike = template.transformed(raw, template.data), defaultdict(list)
        for j, gaps in enumerate(np.packbits(np.isnan(np.vstack([raw, values])), axis=0).T):
            alike[gaps.tobytes()].append(j)
        for members in alike.values():
            spec = None
            while spec is None and len(members) >= _MIN_STACK:
                try:
                    spec = template.specify(chunk.iloc[:, places[members[0]]])
                except Exception:  # The response's own fit will say why.
                    members = members[1:]
            if spec is None or spec.used is None or not self.stacks(spec):
                continue
            # A transform such as scale(y) learns from the rows that are used.
            y = values[:, members]
            if not spec.used.all():
                y = template.transformed(raw[:, members][spec.used], template.data[spec.used])
            with contextlib.suppress(np.linalg.LinAlgError):
                yield from self._together(spec, y, places[members])

    def _together(self, spec: Specification, y: Array, places: Array) -> Iterator[Columns]:
        design, problem = spec.design, Problem(spec)
        with np.errstate(all="ignore"):
            y = spec.family.transform(y)
            is_usable = np.isfinite((y**2).sum(axis=0)) & (y.min(axis=0) < y.max(axis=0))
        y, places = y[:, is_usable], places[is_usable]
        if not len(places):
            return
        y = y if design.offset is None else y - design.offset[:, None]
        notes, singular = self._notes(spec), str(singular_warning(design.factors[0].name))
        messages = np.array([" ".join(notes), " ".join([*notes, singular])], object)
        for structure, own in self.analysis.structures(problem, y):
            fit = StackedLikelihood(problem, structure, y[:, own], self.analysis.reml).fit()
            good = fit.is_regular
            numbers = (each[good].ravel() for each in (fit.coef, fit.se, fit.df))
            table = estimates_table(next(numbers), next(numbers), next(numbers), self.level, None)
            if self.analysis.selects:
                table["p_value"] = np.nan
            said = messages[(fit.least_sd[good] < ZERO).astype(int)]
            yield self._rows(spec, structure, places[own[good]], table, True, said)

    def _single(self, chunk: pd.DataFrame, j: int) -> Columns:
        """Analyse one response as `fit` or `select` would. A failure becomes its message."""
        try:
            record = self.analysis.run(self.template.specify(chunk.iloc[:, j]))
            table, more = coefficients(record, self.df, self.level, self.se)
        except Exception as error:
            known = isinstance(error, InputError)
            return self._failure(j, str(error) if known else f"{type(error).__name__}: {error}")
        # A repair may have put the coefficients on another scale.
        repairs = [text] if (text := record.diagnostics.get("repair")) else []
        notes = [*self._notes(record.spec), *repairs, *map(str, (*record.notes, *more))]
        # That a selection leaves p-values out is the same for all, and no news about this one.
        if record.selected and not record.spec.design.separated:
            notes = [note for note in notes if note != table.attrs.get("note")]
        message = np.array([" ".join(dict.fromkeys(notes))], object)
        spec, structure = record.spec, record.structure
        return self._rows(spec, structure, np.array([j]), table, record.converged, message)

    def _notes(self, spec: Specification) -> list[str]:
        """Return what is new about a response's data."""
        is_alike = spec.used is None or np.array_equal(spec.used, self.template.used)
        said = self.template.said if is_alike else ()
        notes = [str(note) for note in spec.notes if str(note) not in said]
        if lost := [name for name in self.template.names if name not in spec.design.fixed.names]:
            notes.append(
                f"Its rows give no column {listing(lost)}, so other coefficients may have another "
                "meaning than for the other responses."
            )
        return notes

    def _rows(
        self,
        spec: Specification,
        structure: Structure,
        places: Array,
        table: pd.DataFrame,
        converged: bool,
        messages: Array,
    ) -> Columns:
        """Give some responses with one structure a row for every fixed column, kept or not."""
        fixed, count = spec.design.fixed, len(places)
        width = len(fixed.names)
        kept = np.tile(np.isin(np.arange(width), fixed.columns(structure.fixed)), count)
        rows = {"response": places.repeat(width), "term": np.array(fixed.names * count, object)}
        for name in table:
            rows[str(name)] = np.full(len(kept), 0.0 if name == "estimate" else np.nan)
            rows[str(name)][kept] = table[name].to_numpy()
        rows |= {"converged": np.full(len(kept), converged), "message": messages.repeat(width)}
        if self.analysis.selects and spec.recipe:
            formula = spec.recipe.write(spec.design, structure)
            rows |= {"selected": kept, "formula": np.full(len(kept), formula, object)}
        return rows

    def _failure(self, place: int, message: str) -> Columns:
        terms = np.array(self.template.names or [""], object)
        values = {"response": place, **dict.fromkeys(_NUMBERS, np.nan), "converged": False}
        texts = {"message": message}
        if self.analysis.selects:
            values["selected"], texts["formula"] = False, ""
        rows = {name: np.full(len(terms), value) for name, value in values.items()}
        return (
            rows | {k: np.full(len(terms), v, object) for k, v in texts.items()} | {"term": terms}
        )


def finished(chunks: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the chunks' tables, emptying the list, and add q-values within each term."""
    table = pd.concat(chunks, ignore_index=True)
    chunks.clear()
    tests = table.loc[table["converged"] & table["p_value"].notna(), ["term", "p_value"]]
    by_term = tests.groupby("term", sort=False)["p_value"]
    table["q_value"] = by_term.transform(lambda own: stepwise("fdr", own.to_numpy()))
    last = ("fmi", "q_value", "selected", "formula", "converged", "message")
    return table[["response", "term", *_NUMBERS, *(name for name in last if name in table)]]
