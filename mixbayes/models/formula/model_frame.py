"""The variables of a formula, evaluated on the rows of a table."""

import copy
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models import frames
from mixbayes.models.formula.encoding import Variable
from mixbayes.models.formula.evaluation import States
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.values import Categorical, gaps, plain


class Sample:
    """Each source's `values` on `frame`, with the `states` that it learnt.

    A source among the `learnt` variables keeps what it knows.
    """

    def __init__(
        self, sources: Iterable[str], frame: pd.DataFrame, learnt: Mapping[str, Variable]
    ) -> None:
        self.frame, self._learnt, self._columns = frame, learnt, frames.Columns(frame).fetch_all()
        self.values: dict[str, Any] = {}
        self.states: dict[str, States] = {}
        for source in sources:
            states = self.states[source] = (
                copy.deepcopy(learnt[source].states) if source in learnt else {}
            )
            self.values[source] = Expression(source).evaluate(frame, states, self._columns)

    def missing(self) -> dict[str, Array]:
        """Mark the rows that lack a value, under the column to blame or else the expression."""
        unknowns = {source: _incomplete(value) for source, value in self.values.items()}
        if not any(map(np.count_nonzero, unknowns.values())):
            return unknowns
        needs = {source: Expression(source).columns(self._columns) for source in self.values}
        blamed = dict.fromkeys(chain(*needs.values()), np.zeros(len(self.frame), bool))
        for source, unknown in unknowns.items():
            if unknown.any():
                causes = {name: unknown & gaps(self._columns[name]) for name in needs[source]}
                blamed |= {name: blamed[name] | rows for name, rows in causes.items()}
                if (rest := unknown & ~np.any(list(causes.values()), axis=0)).any():
                    blamed[source] = rest
        return blamed

    def on(self, frame: pd.DataFrame) -> "Sample":
        """Evaluate the same sources on another table, from which functions learn again."""
        return Sample(self.values, frame, self._learnt)

    def take(self, keep: Array) -> "Sample":
        """Keep some rows. Functions learn again from those alone, unless that leaves new gaps."""
        new = self.on(self.frame[keep])
        for source, value in self.values.items():
            # So it is with cut(x, quantile(x)), which leaves out the lowest x of any rows.
            if not Expression(source).is_column and _incomplete(new.values[source]).any():
                kept = plain(value)[keep]
                if isinstance(value, Categorical):
                    kept = Categorical(kept, value.contrasts, value.reference)
                new.values[source], new.states[source] = kept, self.states[source]
        return new


def wanted_columns(sources: Iterable[str], data: Any) -> list[str]:
    """List the columns that `sources` need of a table."""
    expressions = list(map(Expression, sources))
    names = () if all(each.is_column for each in expressions) else set(frames.column_names(data))
    return list(dict.fromkeys(name for each in expressions for name in each.columns(names)))


def as_labels(source: str, value: Any) -> pd.Series:
    """Return the value of a variable that says which group each row is in."""
    if plain(value).ndim != 1:
        raise InputError(f"{source!r} must be one column.")
    return plain(value)


def _incomplete(value: Any) -> Array:
    unknown = gaps(value)
    return unknown if unknown.ndim == 1 else np.asarray(unknown.any(axis=1))
