"""Match a table of responses to a model's rows, and put each in the place of the model's own."""

import contextlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning, InputError, MixbayesWarning, listing
from mixbayes.models import frames
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.parser import parse
from mixbayes.models.from_formula import from_formula
from mixbayes.models.specification import Specification

_CURES = (
    "To match them by label, pass responses.loc[data.index]. If the rows are already in the same "
    "order, pass responses.set_axis(data.index)."
)


@dataclass(frozen=True, eq=False)
class Template:
    """What builds a model again around another response."""

    formula: str
    data: pd.DataFrame
    """Every row that the model was given: another response may have those that its own lacks."""
    used: Array
    """The rows that the model itself uses."""
    options: dict[str, Any]
    left: str
    column: str
    """The column that each response replaces: the first that the left side names."""
    names: list[str]
    """The model's fixed columns."""
    said: frozenset[str]
    """The warnings that building the model has already given."""

    @classmethod
    def of(cls, spec: Specification) -> "Template":
        """Refuse a model whose response cannot be replaced."""
        if spec.recipe is None or spec.given is None or spec.used is None:
            raise InputError(
                "Many responses need a model from Model(formula, data), and not one from arrays, "
                "a NumPyro function or a saved file."
            )
        left = spec.recipe.left
        column = response_column(left, spec.given.columns)
        # A family that was guessed from the model's response must not change with another.
        options = spec.options | {"family": spec.options["family"] or spec.family.name}
        names, said = list(spec.design.fixed.names), frozenset(map(str, spec.notes))
        return cls(spec.recipe.formula, spec.given, spec.used, options, left, column, names, said)

    def specify(self, values: pd.Series) -> Specification:
        """Build the model of one response, which has a value for each row of `data`."""
        data = self.data.copy(deep=False)
        data[self.column] = values.array
        return from_formula(self.formula, data, self.options)

    def is_only_on_left(self) -> bool:
        """Tell whether the design stays the same when the response changes."""
        others = [*self.options.values(), self.formula.partition("~")[2]]
        pattern = rf"(?<![\w.]){re.escape(self.column)}(?![\w.])"
        return not any(isinstance(text, str) and re.search(pattern, text) for text in others)

    def transformed(self, values: Array, data: pd.DataFrame) -> Array:
        """Evaluate the left side on each column of `values`. One that fails becomes NaN."""
        expression, columns = (
            Expression(parse(f"{self.left} ~ 1").response[0]),
            frames.Columns(data),
        )
        if expression.is_column:
            return values
        result = np.full(values.shape, np.nan)
        for j, each in enumerate(values.T):
            columns[self.column] = pd.Series(each, data.index, name=self.column)
            with contextlib.suppress(InputError):
                value = expression.evaluate(data, {}, columns)
                if isinstance(value, pd.Series):
                    result[:, j] = frames.numbers(self.column, value)
        return result


def response_column(left: str, available: Collection[str]) -> str:
    """Return the first column that a formula's left side names, if replacing it is enough."""
    needs = [Expression(source).columns(available) for source in parse(f"{left} ~ 1").response]
    if not needs[0] or not all(needs[0][0] in each for each in needs):
        raise InputError(
            f"Each response replaces one column, which does not determine {left.strip()!r}. For "
            "successes out of trials, write cbind(y, trials - y)."
        )
    return needs[0][0]


def joined(
    data: pd.DataFrame, responses: pd.DataFrame, key: str | None, column: str
) -> pd.DataFrame:
    """Give a file of responses the rows of the data's: by the column `key`, or else in order."""
    if shared := [name for name in responses if name in data and name not in (key, column)]:
        raise InputError(
            f"Both files have the column(s) {listing(shared)}. If one identifies the rows, name it "
            "in --id. Every other column of the responses' file must be a response."
        )
    if key is not None:
        ours, theirs = (pd.Index(frames.column(each, key)) for each in (data, responses))
        if any(each.has_duplicates or each.hasnans for each in (ours, theirs)):
            raise InputError(f"In both files, {key!r} must have another value in every row.")
        if len(absent := ours[(rows := theirs.get_indexer(ours)) < 0]):
            raise InputError(f"The responses have no row whose {key!r} is {listing(absent, 3)}.")
        responses = responses.drop(columns=key).iloc[rows]
    if len(responses) != len(data) or responses.empty:
        raise InputError(
            f"There are {responses.shape[1]:,} responses of {len(responses):,} rows, and the data "
            f"have {len(data):,} rows. Give a column for each response, and match rows by --id."
        )
    return responses.set_axis(data.index)


def read_responses(
    responses: Any, template: Template, notes: list[MixbayesWarning]
) -> tuple[pd.DataFrame, Array]:
    """Return the responses as a frame, and the row there of each row of the data; -1 for none."""
    frame, is_labelled = _as_frame(responses)
    if not frame.shape[1]:
        raise InputError("responses has no columns.")
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise InputError(f"responses has several columns named {repeated}. Rename them.")
    index, count, column = template.data.index, len(template.data), template.column
    if is_labelled and not frame.index.equals(index):
        rows = _by_label(frame.index, index, template.used, notes)
    elif len(frame) == count:
        rows = np.arange(count)
    else:
        raise InputError(
            f"responses has {len(frame):,} rows, and the model's data have {count:,}. Give a "
            "column for each response and a row for each row of the data, also for any that the "
            "model dropped."
        )
    if column in frame.columns.to_flat_index():
        own = take(frame[[column]], rows, slice(None))[column]
        _refuse_reordered(column, own[rows >= 0], template.data[column][rows >= 0])
    return frame, rows


def _refuse_reordered(name: str, theirs: pd.Series, ours: pd.Series) -> None:
    """Catch rows out of order by the one response that both tables may have."""
    if frames.is_numeric(theirs) and frames.is_numeric(ours):
        a, b = frames.numbers(name, theirs), frames.numbers(name, ours)
        if not np.array_equal(a, b, True) and np.array_equal(np.sort(a), np.sort(b), True):
            raise InputError(
                f"responses has the data's values of {name!r} in another order, so the rows of the "
                "two do not match. Give both the same index, or the same order."
            )


def _as_frame(responses: Any) -> tuple[pd.DataFrame, bool]:
    """Convert without a copy where that is possible, and tell whether the rows have labels."""
    if isinstance(responses, pd.DataFrame | pd.Series):
        return pd.DataFrame(responses, copy=False), True
    if isinstance(responses, np.ndarray):
        if responses.ndim != 2:
            raise InputError(f"responses must have two dimensions; its shape is {responses.shape}.")
        return pd.DataFrame(responses, copy=False), False
    values = responses.values() if isinstance(responses, Mapping) else ()
    indexes = [each.index for each in values if isinstance(each, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The Series in responses have different indexes. Make one frame of them.")
    try:
        frame = frames.as_frame(responses)
    except InputError as error:
        raise InputError(f"responses cannot be read as a table or a matrix: {error}") from None
    return (frame.set_axis(indexes[0]), True) if indexes else (frame, False)


def _by_label(
    labels: pd.Index, index: pd.Index, used: Array, notes: list[MixbayesWarning]
) -> Array:
    """Find the data's `index` among the responses' `labels`, unless that could be a mistake."""
    lead = "The index of responses differs from that of the model's data"
    if labels.has_duplicates or index.has_duplicates:
        raise InputError(
            f"{lead}, and labels repeat, so the rows cannot be matched. Put them in the same "
            "order, and pass responses.set_axis(data.index)."
        )
    rows = labels.get_indexer(index) if labels.nlevels == index.nlevels else np.full(len(used), -1)
    if len(absent := index[used & (rows < 0)]):
        raise InputError(f"{lead}, and lacks the row(s) {listing(absent, 3)}. {_CURES}")
    # 0, 1, 2, ... may be labels, or what is left of them after reset_index or a trip through NumPy.
    theirs, ours = (each.equals(pd.RangeIndex(len(each))) for each in (labels, index))
    if ours if len(labels) > len(index) else theirs:
        raise InputError(f"{lead}, and one of the two only counts its rows. {_CURES}")
    if theirs or ours:
        notes.append(DataWarning(f"{lead}. The rows were matched by label, and not by position."))
    return rows


def take(frame: pd.DataFrame, rows: Array, columns: slice) -> pd.DataFrame:
    """Copy some responses, in the order of the data's rows."""
    return frame.iloc[:, columns].reset_index(drop=True).reindex(rows).copy()
