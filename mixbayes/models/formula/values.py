"""The values of expressions, and the conversions between them.

A value by row is a Series, an array or a `Categorical`. A constant is a Python scalar or a list.
A missing number is NaN, and conditions with missing values are a Series of pandas' ``boolean``.
"""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models import frames
from mixbayes.models.labels import factorize, level_name

State = dict[str, Any]
"""What a function learnt from the training data, so that prediction can repeat it."""

MAX_SEQUENCE = 10_000


@dataclass(frozen=True)
class Categorical:
    """A column to be coded as levels, by treatment contrasts unless `contrasts` names others."""

    values: pd.Series
    contrasts: str | None = None
    reference: Any = None

    @cached_property
    def coded(self) -> tuple[Array, pd.Index]:
        """Each row's code, and the levels that occur."""
        return factorize(self.values)


def coded(x: Any) -> tuple[Array, pd.Index]:
    """Return each row's code, and the levels that occur."""
    return x.coded if isinstance(x, Categorical) else factorize(series(x))


def plain(x: Any) -> Any:
    """Return the labels of a factor, and anything else as it is."""
    return x.values if isinstance(x, Categorical) else x


def is_by_row(x: Any) -> bool:
    """Tell a value by row from a constant."""
    return isinstance(x, pd.Series | pd.DataFrame | Categorical) or (
        isinstance(x, np.ndarray) and x.ndim > 0
    )


def series(x: Any) -> pd.Series:
    """Return a value by row, or a constant, as one Series."""
    x = plain(x)
    if isinstance(x, pd.Series):
        return x
    if np.ndim(x) > 1 and np.shape(x)[1:] != (1,):
        raise InputError("a matrix stands where one column is needed.")
    return pd.Series(np.ravel(x) if isinstance(x, np.ndarray) else x if np.ndim(x) else [x])


def is_number(x: Any) -> bool:
    """Tell whether `x` holds numbers or conditions."""
    if isinstance(x, list | tuple):
        return all(map(is_number, x))
    if isinstance(x, pd.Series):
        return frames.is_numeric(x)
    if isinstance(x, np.ndarray | pd.DataFrame):
        return np.asarray(x).dtype.kind in "biuf" or (x.ndim == 1 and is_number(pd.Series(x)))
    return isinstance(x, Real | np.bool_)


def is_logical(x: Any) -> bool:
    """Tell whether `x` holds conditions."""
    if isinstance(x, pd.Series) and x.dtype == object:
        return pd.api.types.infer_dtype(x.dropna()) == "boolean"
    return isinstance(x, bool) or getattr(getattr(x, "dtype", None), "kind", "") == "b"


def numbers(x: Any) -> Array:
    """Return `x` as floats, in which a condition is 1 or 0."""
    if isinstance(x, Categorical):
        raise InputError("a factor is not a number. as.numeric() gives the places of its levels.")
    if isinstance(x, pd.Series):
        return frames.numbers(str(x.name or "the value"), x)
    if not is_number(x):
        raise InputError(f"{str(x)[:40]!r} is not a number.")
    return np.asarray(x, float)


def logical(truth: Any, unknown: Any) -> Any:
    """Return conditions that are missing where `unknown`."""
    truth, unknown = np.broadcast_arrays(np.asarray(truth, bool), np.asarray(unknown, bool))
    if not truth.ndim:
        return np.nan if unknown else bool(truth)
    if not unknown.any():
        return truth.copy()
    if truth.ndim > 1:
        return np.where(unknown, np.nan, truth)
    return pd.Series(pd.arrays.BooleanArray(truth.copy(), unknown.copy()))


def gaps(x: Any) -> Array:
    """Mark the missing values."""
    if not isinstance(x := plain(x), pd.Series):
        return np.asarray(pd.isna(x))
    if isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf":
        return np.isnan(x.values)
    return np.asarray(x.array.isna())


def text(x: Any) -> Any:
    """Return `x` as R would print it, in an array of objects with None where it is missing."""
    codes, levels = coded(x)
    if isinstance(levels, pd.DatetimeIndex) and (levels == levels.normalize()).all():
        levels = levels.strftime("%Y-%m-%d")
    printed = np.array([*map(_print, levels), None], object)[codes]
    return printed if np.ndim(plain(x)) else printed[0]


def _print(label: Any) -> str:
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    return f"{label:.15g}" if isinstance(label, float) and label % 1 else level_name(label)


def check_lengths(*values: Any) -> None:
    """Refuse what R would recycle: it is nearly always a slip."""
    if len({len(plain(x)) for x in values if np.ndim(plain(x)) and np.size(plain(x)) != 1}) > 1:
        raise InputError("its parts have different lengths. To test for several values, use %in%.")


def flag(name: str, value: Any) -> bool:
    """Read an argument that is true or false."""
    if np.ndim(value) or not is_number(value) or value not in (0, 1):
        raise InputError(f"{name} must be TRUE or FALSE.")
    return bool(value)


def scalar(name: str, value: Any) -> float:
    """Read an argument that is one number."""
    if np.size(plain(value)) != 1 or not is_number(value) or gaps(value).any():
        raise InputError(f"{name} must be one number.")
    return float(numbers(value).item())


def whole(name: str, value: Any) -> int:
    """Read an argument that is one whole number."""
    if not (number := scalar(name, value)).is_integer():
        raise InputError(f"{name} must be a whole number.")
    return int(number)


def constants(name: str, value: Any) -> Array:
    """Read an argument that is some numbers, none of them missing."""
    if isinstance(value, pd.Series) and value.name is not None and len(value) > 200:
        raise InputError(f"{name} must be a few numbers, not a column.")
    if np.isnan(values := np.ravel(numbers(value))).any():
        raise InputError(f"{name} must have no missing value.")
    return values
