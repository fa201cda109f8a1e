"""The user's labels and data columns, and the fields of objects, as plain data."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

Plain = dict[str, Any]


def write_fields(source: object, keys: tuple[str, ...]) -> Plain:
    """Describe the attributes that are plain data already, and are named as their keys are."""
    return {key: getattr(source, key) for key in keys}


def read_fields(plain: Plain, keys: tuple[str, ...]) -> Plain:
    """Undo `write_fields`, as keyword arguments. A key that is missing is an error."""
    return {key: plain[key] for key in keys}


def write_index(index: pd.Index) -> list[Plain]:
    """Describe each level of an index."""
    return [write_column(index.get_level_values(k)) for k in range(index.nlevels)]


def read_index(levels: list[Plain]) -> pd.Index:
    """Undo `write_index`."""
    parts = [read_column(level) for level in levels]
    return pd.MultiIndex.from_arrays(parts) if parts[1:] else parts[0]


def write_column(values: pd.Index) -> Plain:
    """Describe one column. Labels that are not numbers, text, times or periods become text."""
    column: Plain = {"name": None if values.name is None else str(values.name)}
    if isinstance(values, pd.CategoricalIndex):
        categories = write_column(values.categories)
        return column | {"categories": categories, "codes": values.codes, "ordered": values.ordered}
    if isinstance(values, pd.DatetimeIndex) and values.tz:
        return column | {"values": values.tz_convert(None).to_numpy(), "zone": _zone(values)}
    if isinstance(values, pd.PeriodIndex):
        periods = np.array(values.array, "object").astype(str)
        return column | {"values": periods, "period": values.freqstr}
    if (array := np.asarray(values)).dtype.kind in "biufmM":
        return column | {"values": array}
    return column | {"values": [_scalar(value) for value in array]}


def read_column(column: Plain) -> pd.Index:
    """Undo `write_column`."""
    name = column["name"]
    if "categories" in column:
        # Categories that became text may coincide, so they are matched by value.
        known = read_column(column["categories"])
        codes = np.append(pd.factorize(known)[0], -1)[column["codes"]]
        values = pd.Categorical.from_codes(codes, known.unique(), column["ordered"])
        return pd.CategoricalIndex(values, name=name)
    if column.get("zone"):
        return _in_zone(pd.DatetimeIndex(column["values"], tz="UTC", name=name), column["zone"])
    if "period" in column:
        return pd.PeriodIndex(column["values"], freq=column["period"], name=name)
    return pd.Index(column["values"], name=name)


def _scalar(value: Any) -> Any:
    if isinstance(value, str | int | float | np.number | np.bool_):
        return value
    return None if value is None or value is pd.NA or value is pd.NaT else str(value)


def _zone(times: pd.DatetimeIndex) -> str:
    """Name the time zone so that it can be found again; failing that, as a fixed offset or UTC."""
    offset = times.dropna()[:1].strftime("UTC%z").str.replace(r"(\d\d)$", r":\1", regex=True)
    for name in (_zone_name(str(times.tz)), *offset):
        local = _in_zone(times.tz_convert("UTC"), name)
        if local.tz_localize(None).equals(times.tz_localize(None)):
            return name
    return "UTC"


def _zone_name(text: str) -> str:
    """Take the name out of dateutil's description of a zone, which is the path of its file."""
    return re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", text)


def _in_zone(times: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Show UTC times in a zone, if this machine knows it. The instants are the same either way."""
    with contextlib.suppress(LookupError, ValueError, OSError):
        return times.tz_convert(_zone_name(zone))
    return times
