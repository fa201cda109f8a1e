"""Where data enter: any table becomes a pandas frame, any column numbers or levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning, InputError, MixbayesWarning, suggestion


def as_frame(data: Any) -> pd.DataFrame:
    """Turn a pandas or polars frame, an Arrow table or a dict of arrays into a pandas frame."""
    if isinstance(data, pd.DataFrame):
        frame = data
    else:
        columns = data if isinstance(data, Mapping) else _foreign_columns(data)
        vectors = {name: as_vector(name, values) for name, values in columns.items()}
        check_lengths(vectors)
        frame = pd.DataFrame(vectors, copy=False)
    if not len(frame):
        raise InputError("The data have no rows.")
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.rename(columns=str)
    return frame


def _foreign_columns(data: Any) -> dict[str, Any]:
    import narwhals as nw

    try:
        frame = nw.from_native(data)
    except TypeError:
        raise InputError(
            "data must be a pandas or polars frame, an Arrow table or a dict of arrays; got "
            f"{type(data).__name__}. To read a file, use mixbayes.read_table."
        ) from None
    columns: dict[str, Any] = {}
    for series in frame.lazy().collect().iter_columns():
        if series.dtype == nw.Enum or nw.is_ordered_categorical(series):
            levels = series.cat.get_categories().to_list()
            columns[series.name] = pd.Categorical(series.to_list(), levels)
        else:
            columns[series.name] = (
                series.to_numpy() if series.dtype.is_float() else series.to_list()
            )
    return columns


def as_vector(name: str, values: Any) -> pd.Series:
    """Turn one column into a Series, by position: an index of its own is ignored."""
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asanyarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise InputError(f"{name!r} must be one-dimensional; its shape is {np.shape(values)}.")
    if not isinstance(values, pd.Series | pd.Index | pd.Categorical | list | tuple):
        values = np.asanyarray(values)
    return pd.Series(values, copy=False).reset_index(drop=True)


def check_lengths(columns: Mapping[str, Any]) -> None:
    """Refuse columns of different lengths."""
    first = next(iter(columns), "")
    for name, values in columns.items():
        if len(values) != len(columns[first]):
            raise InputError(
                f"Lengths differ: {name!r} has {len(values)} values and {first!r} has "
                f"{len(columns[first])}. Give one value per row."
            )


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Fetch one column, or say what is wrong with its name."""
    if name not in frame.columns:
        raise InputError(f"The data have no column {name!r}. {suggestion(name, frame.columns)}")
    values = frame[name]
    if values.ndim > 1:
        raise InputError(f"The data have several columns named {name!r}. Rename all but one.")
    return values


def is_numeric(values: pd.Series) -> bool:
    """Tell whether a column holds real numbers or booleans, whatever its dtype."""
    if values.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return types.infer_dtype(values.dropna()) in kinds
    return types.is_numeric_dtype(values.dtype) and not types.is_complex_dtype(values.dtype)


def numbers(name: str, values: pd.Series) -> Array:
    """Return a column as floats with NaN for missing cells; refuse anything else."""
    if not is_numeric(values):
        check_levels(name, values)
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        words = values[parsed.isna() & values.notna()]
        cell = (words if len(words) else values.dropna()).head(1)
        raise InputError(
            f"{name!r} must be numeric, but row {cell.index[0]} holds the text "
            f"{str(cell.iloc[0])!r}. Correct the cell or convert the column to numbers."
        )
    if values.dtype == np.float64:
        return values.to_numpy()
    return values.to_numpy(dtype=float, na_value=np.nan)


def check_finite(name: str, values: Array, index: pd.Index) -> None:
    """Refuse infinite values."""
    infinite = np.isinf(values)
    if infinite.any():
        rows = np.unique(np.nonzero(infinite)[0])
        raise InputError(
            f"{name!r} is infinite in {len(rows)} row(s), first in row {index[rows[0]]}. "
            "Correct or remove those rows (the logarithm of 0 is a common cause)."
        )


def check_levels(name: str, values: pd.Series) -> None:
    """Refuse to treat as a factor what is really numbers or dates."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    present = values.dropna()
    kind = types.infer_dtype(present)
    if kind.startswith(("date", "time", "period", "complex")):
        raise InputError(
            f"{name!r} holds {kind} values. Convert them to real numbers (days since the start, "
            f"say), or write factor({name}) to use them as levels."
        )
    codes, levels = pd.factorize(present)
    text = pd.Series(levels, dtype=object).astype(str)
    is_number = text.str.fullmatch(r"\s*[-+]?[\d.,]*\d[.]?([eE][-+]?\d+)?\s*").to_numpy(bool)
    share, many = is_number[codes].mean(), is_number.sum() > 10
    if share == 1 and (many or text.str.contains(r"[.,]").any()):
        raise InputError(
            f"{name!r} holds numbers stored as text, such as {text.iloc[0]!r}. Convert the column "
            f"to numbers, or write factor({name}) to use them as levels."
        )
    if share < 1 and (share >= 0.9 or (many and share >= 0.5)):
        first = int(np.argmin(is_number[codes]))
        raise InputError(
            f"{name!r} holds numbers, but row {present.index[first]} has the text "
            f"{str(present.iloc[first])!r}. Correct that cell or mark it as missing, or write "
            f"factor({name}) to use the values as levels."
        )


def factorize(values: pd.Series) -> tuple[Array, pd.Index]:
    """Code labels as integers, in category order or else sorted. Missing labels get -1."""
    codes, levels = pd.factorize(values, sort=True)
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    return codes, levels


def complete_rows(missing: Mapping[str, Array], notes: list[MixbayesWarning]) -> Array:
    """Mark the rows with no missing cell, and note how many go because of which column."""
    counts = {name: int(mask.sum()) for name, mask in missing.items() if mask.any()}
    keep = np.ones(len(next(iter(missing.values()))), bool)
    for name in counts:
        keep &= ~missing[name]
    detail = ", ".join(f"{name}: {count}" for name, count in list(counts.items())[:20])
    if not keep.any():
        raise InputError(f"Every row has a missing value ({detail}). Leave those columns out.")
    if counts:
        notes.append(
            DataWarning(
                f"Dropped {(~keep).sum()} of {len(keep)} rows with missing values ({detail})."
            )
        )
    return keep
