"""The data of a user's model, as the keyword arguments that it is called with."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, MixbayesWarning, suggestion
from mixbayes.models import frames
from mixbayes.models.labels import factorize, locate


def read_data(
    function: Callable[..., Any], data: Any, groups: Sequence[str], notes: list[MixbayesWarning]
) -> tuple[dict[str, Any], dict[str, pd.Index], pd.Index | None]:
    """Return the arguments and, for a frame, the labels of its groups and the rows used."""
    if isinstance(data, Mapping):
        for name in set(groups) - data.keys():
            raise InputError(
                f"groups names {name!r}, which is not in the data. {suggestion(name, data)}"
            )
        arguments = {name: _copied(value) for name, value in data.items()}
        _check_call(function, arguments)
        return arguments, {}, None
    frame = _columns(function, data, groups, notes)
    frame = frame[
        frames.complete_rows({str(name): frame[name].isna().to_numpy() for name in frame}, notes)
    ]
    labels = {name: factorize(frames.column(frame, name))[1] for name in groups}
    _check_call(function, arguments := _coded(function, frame, labels))
    return arguments, labels, frame.index


def new_arguments(
    function: Callable[..., Any],
    old: Mapping[str, Any],
    n_rows: int,
    labels: Mapping[str, Any],
    data: Any,
) -> tuple[dict[str, Any], pd.Index | None]:
    """Return the arguments for new `data`. Those that are not by row stay unless they are given."""
    frame = None if isinstance(data, Mapping) else _columns(function, data, (), [])
    new = (
        {k: _copied(v) for k, v in data.items()}
        if frame is None
        else _coded(function, frame, labels)
    )
    parameters = inspect.signature(function).parameters
    for name, value in old.items():
        if n_rows not in (*np.shape(value), np.size(value)) or not np.ndim(value):
            new.setdefault(name, value)
        elif name in parameters and parameters[name].default is inspect.Parameter.empty:
            # It is the response, or else the function will say that it needs it.
            new.setdefault(name, None)
    _check_call(function, new)
    return new, None if frame is None else frame.index


def _copied(value: Any) -> Any:
    """Take an array of any library as NumPy's, so that later changes to it change nothing."""
    return np.array(value) if hasattr(value, "__array__") and np.ndim(value) else value


def _columns(
    function: Callable[..., Any], data: Any, groups: Sequence[str], notes: list[MixbayesWarning]
) -> pd.DataFrame:
    wanted = list(dict.fromkeys([*inspect.signature(function).parameters, *groups]))
    names = [name for name in wanted if name in frames.column_names(data, wanted)]
    return frames.as_frame(data, names, notes)[names]


def _coded(
    function: Callable[..., Any], frame: pd.DataFrame, labels: Mapping[str, Any]
) -> dict[str, Any]:
    arguments = {}
    for name in (name for name in inspect.signature(function).parameters if name in frame):
        column = frames.column(frame, name)
        if name in labels:
            # All groups that were not seen share the code after the last.
            arguments[name] = locate([column], labels[name]) % (len(labels[name]) + 1)
        else:
            values = np.array(frames.numbers(name, column))
            arguments[name] = (
                values.astype(int) if column.dtype.kind in "iu" and not column.hasnans else values
            )
    return arguments


def _check_call(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError as error:
        raise InputError(f"The data do not suit the function's arguments: {error}.") from error
