"""The variables of a formula, evaluated on the rows of a table."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models import _table
from mixbayes.models.formula._encoding import Variable
from mixbayes.models.formula._expression import Expression, States
from mixbayes.models.formula._values import Categorical, gaps, plain


class Sample:
    """Each source's `values` on `frame`, with the `states` that it learnt and the raw `columns`.

    A source among the `learnt` variables keeps what it knows. The columns include any `others`.
    """

    def __init__(
        self,
        sources: Iterable[str],
        frame: pd.DataFrame,
        learnt: Mapping[str, Variable],
        others: Iterable[str],
    ) -> None:
        self.frame, self._learnt = frame, learnt
        self.values: dict[str, Any] = {}
        self.states: dict[str, States] = {}
        self.columns: dict[str, pd.Series] = {}
        self._needs: dict[str, list[str]] = {}
        for source in sources:
            expression = Expression(source)
            self._needs[source] = needs = expression.columns(frame.columns)
            for name in needs:
                if name not in self.columns:
                    self.columns[name] = _table.column(frame, name)
            states = copy.deepcopy(learnt[source].states) if source in learnt else {}
            self.states[source] = states
            self.values[source] = (
                self.columns[needs[0]]
                if expression.is_column
                else expression.evaluate(frame, states)
            )
        self.columns |= {
            name: _table.column(frame, name) for name in others if name not in self.columns
        }

    def missing(self) -> dict[str, Array]:
        """Mark the rows that lack a value, under the column to blame or else the expression."""
        blamed = {name: np.zeros(len(self.frame), bool) for name in self.columns}
        for source, value in self.values.items():
            if (rest := _incomplete(value)).any():
                for name in self._needs[source]:
                    blamed[name] |= rest & gaps(self.columns[name])
                for name in self._needs[source]:
                    rest = rest & ~gaps(self.columns[name])
                if rest.any():
                    blamed[source] = rest
        return blamed

    def take(self, keep: Array) -> "Sample":
        """Keep some rows. Functions learn again from those alone, unless that leaves new gaps."""
        frame = self.frame.loc[keep, list(self.columns)]
        new = Sample(self.values, frame, self._learnt, self.columns)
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
    names = () if all(each.is_column for each in expressions) else set(_table.column_names(data))
    return list(dict.fromkeys(name for each in expressions for name in each.columns(names)))


def as_labels(source: str, value: Any) -> pd.Series:
    """Return the value of a variable that says which group each row is in."""
    if plain(value).ndim != 1:
        raise InputError(f"{source!r} must be one column.")
    return plain(value)


def _incomplete(value: Any) -> Array:
    unknown = gaps(value)
    return unknown if unknown.ndim == 1 else unknown.any(axis=1)
