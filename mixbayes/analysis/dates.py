"""Columns of dates, or of text, that a formula uses as numbers."""

from collections.abc import Iterable, Iterator

import pandas as pd

from mixbayes.models import frames
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.parser import quote
from mixbayes.models.formula.syntax import Node, read

_CONVERSIONS = ("as.numeric", "as.double", "as.integer", "as.Date")


def as_times(column: pd.Series) -> pd.Series | None:
    """Return a column of dates or durations in pandas' own types, and None for any other."""
    kind = pd.api.types.infer_dtype(column)
    if kind.startswith("date"):
        return column if column.dtype.kind == "M" else pd.to_datetime(column, utc=_is_aware(column))
    return pd.to_timedelta(column) if kind.startswith("timedelta") else None


def _is_aware(column: pd.Series) -> bool:
    return getattr(column.iloc[0], "tzinfo", None) is not None


def conversions(source: str, data: pd.DataFrame) -> Iterator[tuple[str, Node]]:
    """Yield each column that `source` turns into numbers or dates, with the call that does it.

    The places of a factor's levels do not count: such a column is still a factor.
    """
    end = 0
    for call in () if Expression(source).is_column else read(source).walk():
        inner, innermost = call, None
        while inner.function in _CONVERSIONS and inner.parts[1:]:
            inner, innermost = inner.parts[1], inner.function
        if innermost and call.start >= end and inner.kind == "name" and inner.value in data:
            column, text = data[inner.value], Expression(source[call.start : call.end])
            is_factor = column.dtype == "category" and innermost != "as.Date"
            if text.is_plain() and not is_factor and not frames.is_numeric(column):
                end = call.end
                yield inner.value, call


def number_source(name: str, sources: Iterable[str], data: pd.DataFrame) -> str | None:
    """Write column `name` as a number, if it holds dates or one of `sources` converts it."""
    for source in sources:
        for column, call in conversions(source, data):
            if column == name:
                text = source[call.start : call.end]
                return f"as.numeric({text})" if call.function == "as.Date" else text
    return None if as_times(data[name]) is None else f"as.numeric({quote(name)})"
