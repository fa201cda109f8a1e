"""R's operators: conditions count as numbers, and missing values spread."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import InputError
from mixbayes.models.formula.syntax import COMPARISONS
from mixbayes.models.formula.values import (
    MAX_SEQUENCE,
    check_lengths,
    coded,
    gaps,
    is_by_row,
    is_number,
    logical,
    numbers,
    plain,
    scalar,
    series,
)
from mixbayes.models.labels import factorize, match, meaning

_SPELLINGS = {"**": "^", "%": "%%", "//": "%/%", "and": "&", "or": "|", "not": "!", "~": "!"}
_PYTHON: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "^": operator.pow, "%%": operator.mod, "%/%": operator.floordiv, "@": operator.matmul,
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt,
    ">=": operator.ge, "&": operator.and_, "|": operator.or_,
}  # fmt: skip


def prefix(sign: str, x: Any, as_pandas: bool = False) -> Any:
    """Apply an operator to one value."""
    sign = _SPELLINGS.get(sign, sign)
    if as_pandas and is_by_row(x):
        return ~x if sign == "!" else -x if sign == "-" else x
    if sign == "!":
        return logical(numbers(x) == 0, gaps(x))
    return infix("*", x, -1 if sign == "-" else 1)


def infix(sign: str, a: Any, b: Any, as_pandas: bool = False) -> Any:
    """Apply an operator to two values; with `as_pandas`, by the rules of pandas for numbers."""
    sign = _SPELLINGS.get(sign, sign)
    if sign == "%in%":
        return is_in(a, b)
    if sign == ":":
        start, stop = scalar("each end of a range", a), scalar("each end of a range", b)
        return sequence(start, stop, 1 if stop >= start else -1)
    if sign not in _PYTHON:
        cure = f"For rows, write {sign[0]}." if sign in ("&&", "||") else "Use ifelse()."
        raise InputError(f"{sign} cannot be used here. {cure}")
    numeric = is_number(a) and is_number(b)
    if numeric and (as_pandas or sign == "@") and (is_by_row(a) or is_by_row(b)):
        return _PYTHON[sign](a, b)
    check_lengths(a, b)
    if sign in COMPARISONS:
        return _compare(sign, a, b)
    if sign in ("&", "|"):
        # One false side settles an "and", and one true side an "or", whatever the other is.
        x, y = (np.where(np.isnan(v), 0.5, v != 0) for v in (numbers(a), numbers(b)))
        truth = np.minimum(x, y) if sign == "&" else np.maximum(x, y)
        return logical(truth == 1, truth == 0.5)
    if not numeric:
        kinds = {_kind(a), _kind(b)}
        # Dates subtract, and texts join, as in pandas.
        if ("time" in kinds and "text" not in kinds) or (kinds == {"text"} and sign == "+"):
            return _PYTHON[sign](a, b)
    x, y = numbers(a), numbers(b)
    if {x.ndim, y.ndim} == {1, 2}:
        x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
    result = _PYTHON[sign](x, y)
    if is_by_row(a) or is_by_row(b):
        return result
    # Python's functions need their counts as integers.
    if isinstance(a, int) and isinstance(b, int) and sign != "/" and abs(result) < 2**53:
        return result.item() if result % 1 else int(result)
    return result.tolist()


def _kind(x: Any) -> str:
    kind = pd.api.types.infer_dtype(series(x).dropna())
    return "time" if kind.startswith(("date", "time", "period")) else kind.replace("string", "text")


def _compare(sign: str, a: Any, b: Any) -> Any:
    unknown = gaps(a) | gaps(b)
    if is_number(a) and is_number(b):
        # Long identifiers would merge as floats.
        x, y = (v if np.asarray(v).dtype.kind in "iu" else numbers(v) for v in (a, b))
        return logical(_PYTHON[sign](np.asarray(x), np.asarray(y)), unknown)
    a, b = plain(a), plain(b)
    if sign in ("==", "!="):
        x, y = _labels(a, b), _labels(b, a)
        return logical(np.reshape(_PYTHON[sign](x, y), unknown.shape), unknown)
    for x, other in ((a, b), (b, a)):
        if is_number(other) and _kind(x) == "text":
            numbers(x)  # Refuses: R would compare the numbers as text.
    truth = _PYTHON[sign](a, b)
    return logical(
        truth.to_numpy(bool, na_value=False) if isinstance(truth, pd.Series) else truth, unknown
    )


def _labels(x: Any, other: Any) -> Any:
    """Return `x` ready to be compared with `other`, so that 7 equals "7"."""
    codes, levels = coded(x)
    as_text = all(isinstance(v, str) for v in (*levels, *coded(other)[1]))
    return np.array([*(levels if as_text else map(meaning, levels)), None], object)[codes]


def is_in(x: Any, table: Any) -> Any:
    """Tell whether each value is in `table`. A missing one stays missing, unless NA is listed."""
    codes, levels = coded(x)
    listed = series(list(table) if isinstance(table, list | tuple | set) else table)
    found = match(levels, factorize(listed)[1]) >= 0
    truth = np.append(found, True)[codes].reshape(np.shape(plain(x)))
    return logical(truth, gaps(x) & ~gaps(listed).any())


def sequence(start: float, stop: float, step: float) -> list[float]:
    """Count from `start` to `stop`."""
    count = (stop - start) / step if step else np.inf
    if not 0 <= count < MAX_SEQUENCE:
        raise InputError(f"a sequence must reach its end within {MAX_SEQUENCE:,} values.")
    values = start + step * np.arange(int(count + 1e-10) + 1)
    return (np.minimum if step > 0 else np.maximum)(values, stop).tolist()
