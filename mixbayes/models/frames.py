"""Where data enter: any table becomes a pandas frame, any column numbers or levels."""

import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning, InputError, MixbayesWarning, issue, suggestion
from mixbayes.models.dates import is_date
from mixbayes.models.labels import factorize as factorize

_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d[.]?([eE][-+]?\d+)?\s*")

_MANY_LOST = 0.05


def column_names(data: Any, wanted: Collection[str] = ()) -> list[str]:
    """List a table's columns, spelt as in `wanted` where only the letter case differs."""
    names = _names(data)
    spelt = _spellings(names, wanted)
    return [spelt.get(name, name) for name in names] if spelt else names


def as_frame(
    data: Any, wanted: Collection[str] | None = None, notes: list[MixbayesWarning] | None = None
) -> pd.DataFrame:
    """Turn a pandas or polars frame, an Arrow table or a dict of arrays into a pandas frame.

    Given the `wanted` columns, it copies those and reads no other. One is also found in another
    letter case, which is added to `notes`, or else warned of at once.
    """
    names = _names(data)
    spelt = _spellings(names, wanted or ())
    present = {*names, *spelt.values()}
    if absent := [name for name in wanted or () if name not in present]:
        raise InputError(f"The data have no column {absent[0]!r}. {suggestion(absent[0], names)}")
    read = set(names if wanted is None else (*wanted, *spelt)).intersection(names)
    if isinstance(data, pd.DataFrame):
        places = [k for k, name in enumerate(names) if name in read]
        frame = (
            data
            if wanted is None
            else data.copy()
            if len(places) == len(names)
            else data.take(places, axis=1)
        )
        is_named = (
            isinstance(data.columns.dtype, pd.StringDtype) or data.columns.inferred_type == "string"
        )
    else:
        vectors = _vectors(data, read or set(names[:1]))
        check_lengths(vectors)
        frame, is_named = pd.DataFrame(vectors, copy=wanted is not None), True
    if not len(frame):
        raise InputError("The data have no rows.")
    if spelt or not is_named:
        frame = frame.set_axis([spelt.get(str(name), str(name)) for name in frame], axis=1)
    if spelt:
        pairs = ", ".join(f"{found!r} for {name!r}" for found, name in list(spelt.items())[:20])
        note = DataWarning(f"Used the column(s) {pairs}: the names differ only in letter case.")
        if notes is None:
            issue([note], depth=6)
        else:
            notes.append(note)
    return frame


def _names(data: Any) -> list[str]:
    if isinstance(data, pd.DataFrame | Mapping):
        return list(map(str, data if isinstance(data, Mapping) else data.columns.tolist()))
    # Arrow makes columns of a pandas index.
    names = _foreign(data).collect_schema().names()
    return [name for name in names if not name.startswith("__index_level_")]


def _spellings(names: list[str], wanted: Collection[str]) -> dict[str, str]:
    """Pair each absent name with the one unclaimed column that differs only in letter case."""
    if not (absent := set(wanted).difference(names)):
        return {}
    alike: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, group in enumerate((sorted(set(names).difference(wanted)), absent)):
        for name in group:
            alike[unicodedata.normalize("NFC", name).casefold()][side].append(name)
    return {has[0]: wants[0] for has, wants in alike.values() if len(has) == len(wants) == 1}


def _foreign(data: Any) -> Any:
    import narwhals as nw

    try:
        return nw.from_native(data).lazy()
    except nw.exceptions.DuplicateError:
        raise InputError("The data have several columns of one name. Rename all but one.") from None
    except TypeError:
        raise InputError(
            "data must be a pandas or polars frame, an Arrow table or a dict of arrays; got "
            f"{type(data).__name__}. To read a file, use mixbayes.read_table."
        ) from None


def _vectors(data: Any, names: set[str]) -> dict[str, pd.Series]:
    if isinstance(data, Mapping):
        return {str(key): as_vector(str(key), data[key]) for key in data if str(key) in names}
    table = _foreign(data)
    table = table.drop([name for name in table.collect_schema() if name not in names]).collect()
    return {series.name: _foreign_vector(series) for series in table.iter_columns()}


def _foreign_vector(series: Any) -> pd.Series:
    import narwhals as nw

    dtype = series.dtype
    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        return series.to_native().to_pandas()
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), dtype.categories, ordered=True))
    if dtype == nw.Categorical:
        # Unlike an Enum, it has no order of its own.
        return pd.Series(series.to_list()).astype("category")
    is_exact = (dtype.is_integer() or dtype == nw.Boolean) and not series.null_count()
    if is_exact and dtype in (nw.Int128, nw.UInt128):
        return pd.Series(series.to_list())  # NumPy has no such type.
    if dtype.is_float() or is_exact:
        return pd.Series(series.to_numpy(), copy=False)
    # As floats, long identifiers would merge.
    return pd.Series(series.to_list(), dtype=object if dtype.is_integer() else None)


def to_pandas(values: Any) -> Any:
    """Convert a table or a column of polars or Arrow, since NumPy would lose its levels' order."""
    if isinstance(values, np.ndarray | pd.Series | pd.DataFrame | list | tuple):
        return values
    import narwhals as nw

    if (arrow := sys.modules.get("pyarrow")) and isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])
    foreign = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(foreign, nw.Series):
        return _foreign_vector(foreign)
    return as_frame(values) if isinstance(foreign, nw.DataFrame | nw.LazyFrame) else values


def as_vector(name: str, values: Any) -> pd.Series:
    """Turn one column into a Series, by position: an index of its own is ignored."""
    values = to_pandas(values)
    try:
        shape = np.shape(values)
    except ValueError:
        raise InputError(f"{name!r} must have one number or label in each cell.") from None
    if shape[1:] == (1,):
        is_frame = isinstance(values, pd.DataFrame)
        values = values.iloc[:, 0] if is_frame else np.asanyarray(values)[:, 0]
    elif len(shape) != 1:
        raise InputError(f"{name!r} must be one-dimensional; its shape is {shape}.")
    if not isinstance(values, pd.Series | pd.Index | ExtensionArray | list | tuple):
        values = np.asanyarray(values)
    return _decoded(pd.Series(values, copy=False).reset_index(drop=True))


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
    return _decoded(values)


class Columns(dict[str, pd.Series]):
    """The columns of a frame. Each is fetched once, since pandas is slow at that."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    def __missing__(self, name: str) -> pd.Series:
        return self.setdefault(name, column(self.frame, name))

    def fetch_all(self) -> "Columns":
        """Fetch every column, which is quicker together."""
        self.update((str(name), _decoded(values)) for name, values in self.frame.items())
        for name in self if len(self) < self.frame.shape[1] else ():
            column(self.frame, name)
        return self

    def aligned(self, values: pd.Series) -> pd.Series:
        """Give `values` the frame's index, by position."""
        index = self.frame.index
        return values if values.index.is_(index) else values.set_axis(index)


def _decoded(values: pd.Series) -> pd.Series:
    """Widen half floats, which pandas cannot index, and make an Arrow dictionary a categorical."""
    if values.dtype == np.float16:
        return values.astype(np.float32)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.name.startswith("dictionary"):
        decoded = values.array.__arrow_array__().to_pandas()
        return decoded.set_axis(values.index).rename(values.name)
    return values


def is_numeric(values: pd.Series) -> bool:
    """Tell whether a column holds real numbers or booleans, whatever its dtype."""
    if isinstance(dtype := values.dtype, np.dtype) and dtype.kind != "O":
        return dtype.kind in "biuf"
    if values.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return types.infer_dtype(values.dropna()) in kinds
    return types.is_numeric_dtype(dtype) or dtype.kind == "b"


def numbers(name: str, values: pd.Series) -> Array:
    """Return a column as floats with NaN for missing cells; refuse anything else."""
    if not is_numeric(values):
        check_levels(name, values)
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        words = values[parsed.isna() & values.notna()]
        cell = (words if len(words) else values.dropna()).head(1)
        _refuse_date(name, str(cell.iloc[0]))
        raise InputError(
            f"{name!r} must be numeric, but row {cell.index[0]} holds the text "
            f"{str(cell.iloc[0])!r}. Correct the cell or convert the column to numbers."
        )
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return np.asarray(values.values, float)
    return values.to_numpy(dtype=float, na_value=np.nan)


def check_finite(name: str, values: Array, index: pd.Index) -> None:
    """Refuse infinite values."""
    infinite = np.isinf(values)
    if np.count_nonzero(infinite):
        rows = np.unique(np.nonzero(infinite)[0])
        raise InputError(
            f"{name!r} is infinite in {len(rows)} row(s), first in row {index[rows[0]]}. "
            "Correct or remove those rows (the logarithm of 0 is a common cause)."
        )


def check_levels(name: str, values: pd.Series, coded: tuple[Array, pd.Index] | None = None) -> None:
    """Refuse to treat as a factor what is really numbers or dates. `coded` saves factorizing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    codes, levels = coded or factorize(values)
    if (kind := levels.inferred_type).startswith(("date", "time", "period", "complex")):
        raise InputError(
            f"{name!r} holds {kind} values. Convert them to real numbers (as.numeric({name}) gives "
            f"days), or write factor({name}) to use them as levels."
        )
    texts = list(map(str, levels.tolist()))
    is_number = np.array([bool(_NUMBER.fullmatch(text)) for text in texts], bool)
    if not is_number.any():
        return
    if all(map(is_date, texts)):
        _refuse_date(name, texts[0])
    rows = np.flatnonzero(codes >= 0)
    share, many = is_number[codes[rows]].mean(), is_number.sum() > 10
    if share == 1 and (many or any("." in text or "," in text for text in texts)):
        raise InputError(
            f"{name!r} holds numbers stored as text, such as {texts[codes[rows[0]]]!r}. Convert "
            f"the column to numbers, or write factor({name}) to use them as levels."
        )
    if share < 1 and (share >= 0.9 or (many and share >= 0.5)):
        first = rows[np.argmin(is_number[codes[rows]])]
        raise InputError(
            f"{name!r} holds numbers, but row {values.index[first]} has the text "
            f"{texts[codes[first]]!r}. Correct that cell or mark it as missing, or write "
            f"factor({name}) to use the values as levels."
        )


def _refuse_date(name: str, text: str) -> None:
    if is_date(text):
        raise InputError(
            f"{name!r} holds a date as text, {text!r}. Write as.numeric(as.Date({name})) for days, "
            f"or factor(as.Date({name})) for levels."
        )


def complete_rows(
    missing: Mapping[str, Array], notes: list[MixbayesWarning], imputable: Collection[str] = ()
) -> Array:
    """Mark the rows with no missing cell, and note how many go because of which column.

    If many go that lack only `imputable` columns, the note says how to keep them.
    """
    counts = {name: int(mask.sum()) for name, mask in missing.items() if np.count_nonzero(mask)}
    keep = np.ones(len(next(iter(missing.values()))), bool)
    for name in counts:
        keep &= ~missing[name]
    detail = ", ".join(f"{name}: {count}" for name, count in list(counts.items())[:20])
    lost = np.any([missing[name] for name in counts if name not in imputable], axis=0)
    is_many = (~keep & ~lost).mean() >= _MANY_LOST
    hint = " Model(..., missing='impute') keeps rows that lack only covariates." * bool(is_many)
    if counts and not keep.any():
        raise InputError(
            f"Every row has a missing value ({detail}). Leave those columns out.{hint}"
        )
    if counts:
        notes.append(
            DataWarning(
                f"Dropped {(~keep).sum()} of {len(keep)} rows with missing values ({detail}).{hint}"
            )
        )
    return keep
