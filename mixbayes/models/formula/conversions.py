"""The functions of a formula that change a value's type, or work on text."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models.dates import is_date, read_dates, read_formatted
from mixbayes.models.formula import factors
from mixbayes.models.formula.values import (
    Categorical,
    State,
    check_lengths,
    flag,
    is_by_row,
    is_number,
    numbers,
    plain,
    series,
    text,
    whole,
)


def _to_numbers(x: Any, *, _state: State) -> Array:
    """Return numbers: of a factor, the places of its levels; of dates, days since 1970."""
    if is_number(x) and "levels" not in _state:
        return numbers(x)
    values = series(x)
    # What was a factor in training stays one, however new data store it, and the other way round.
    is_factor = isinstance(x, Categorical) or isinstance(values.dtype, pd.CategoricalDtype)
    if "levels" in _state or (is_factor and "learnt" not in _state):
        return factors.level_numbers(x, _state)
    kind = pd.api.types.infer_dtype(values.dropna())
    if kind.startswith("date"):
        values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    if kind.startswith(("date", "timedelta")):
        values = pd.to_timedelta(values) / pd.Timedelta(days=1)
    parsed = pd.to_numeric(values.astype(object), errors="coerce")
    if len(words := values[parsed.isna() & values.notna()]):
        word = str(words.iloc[0])
        what, inner = ("days", "as.Date") if is_date(word) else ("the places of levels", "factor")
        raise InputError(f"{word!r} is not a number. For {what}, write as.numeric({inner}(...)).")
    return parsed.to_numpy(float).reshape(np.shape(plain(x)))


def _as_numeric(x: Any, *, _state: State) -> Array:
    result = _to_numbers(x, _state=_state)
    _state["learnt"] = True
    return result


def _as_date(x: Any, format: Any = None, *, origin: Any = None, _state: State) -> Any:
    """Return dates. New data have day and month in the order that the training data showed."""
    if origin is not None:
        if format is not None:
            raise InputError("give a format for text, or an origin for numbers, but not both.")
        days = pd.to_timedelta(np.floor(numbers(x)), unit="D")
        return (pd.Series(days) if is_by_row(x) else days) + _as_date(origin, _state={})
    cells = series(text(x))
    codes, texts = pd.factorize(cells.mask(cells.isin(["", "NaT", "nan", "NaN"])))
    if format is None or pd.api.types.infer_dtype(series(x).dropna()).startswith("date"):
        distinct, day_first = read_dates(texts.tolist(), _state.get("day_first"))
        _state |= {} if day_first is None else {"day_first": day_first}
    else:
        distinct = read_formatted(texts.tolist(), format)
    dates = pd.Series(distinct.normalize().array.take(codes, allow_fill=True))
    return dates if is_by_row(x) else dates.iloc[0]


def _by_text(function: Callable[[str], Any], x: Any) -> pd.Series:
    """Apply `function` to each distinct text."""
    codes, levels = pd.factorize(np.atleast_1d(text(x)))
    return pd.Series(np.array([*map(function, levels), None], object)[codes])


def _grepl(pattern: Any, x: Any, ignore_case: Any = False, *, fixed: Any = False) -> pd.Series:
    # Without repetition, R's and Python's patterns agree, and none can take long.
    if not flag("fixed", fixed) and re.search(r"[*+?{(\\]|\[:", pattern):
        raise InputError("a pattern may use only ^, $, |, . and [...]; or give fixed = TRUE.")
    found = re.compile(
        re.escape(pattern) if fixed else pattern, re.I * flag("ignore.case", ignore_case)
    )
    return _by_text(lambda cell: bool(found.search(cell)), x)


def _paste(x: Any, *more: Any, sep: Any = " ") -> Array:
    check_lengths(x, *more)
    parts = np.broadcast_arrays(*(np.atleast_1d(np.asarray(text(v), object)) for v in (x, *more)))
    return np.array([None if None in row else sep.join(row) for row in zip(*parts)], object)


CONVERSIONS: dict[str, Callable[..., Any]] = {
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x, *, _state: np.trunc(_as_numeric(x, _state=_state)),
    "as.vector": lambda x: np.ravel(x) if np.shape(plain(x))[1:] == (1,) else plain(x),
    "as.character": text,
    "as.Date": _as_date,
    "paste": _paste,
    "paste0": lambda x, *more: _paste(x, *more, sep=""),
    "substr": lambda x, start, stop: _by_text(
        lambda cell: cell[max(whole("start", start), 1) - 1 : max(whole("stop", stop), 0)], x
    ),
    "nchar": lambda x: numbers(_by_text(len, x)),
    "tolower": lambda x: _by_text(str.lower, x),
    "toupper": lambda x: _by_text(str.upper, x),
    "startsWith": lambda x, prefix: _by_text(lambda cell: cell.startswith(prefix), x),
    "endsWith": lambda x, suffix: _by_text(lambda cell: cell.endswith(suffix), x),
    "grepl": _grepl,
}
