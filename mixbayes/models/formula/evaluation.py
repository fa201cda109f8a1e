"""Give a tree's nodes their values on a table.

Only a call, attribute or subscript outside our vocabulary is handed to Python.
"""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, suggestion
from mixbayes.models import frames
from mixbayes.models.formula import operators
from mixbayes.models.formula.factors import level_numbers
from mixbayes.models.formula.functions import CONSTANTS, FUNCTIONS, call
from mixbayes.models.formula.names import columns_in, is_python, method_owner, option_name
from mixbayes.models.formula.summaries import STATISTICS
from mixbayes.models.formula.syntax import COMPARISONS, Node
from mixbayes.models.formula.values import (
    Categorical,
    State,
    gaps,
    is_by_row,
    is_logical,
    logical,
    numbers,
    plain,
    series,
)
from mixbayes.models.labels import level_name

States = dict[str, State]
"""What an expression learnt: for each call, under the position at which it starts.

Under ``"names"`` is whether each name that might be a constant, like ``T``, was a column. With
``"pandas"`` present, operators have pandas' precedence and rules, as they had in version 0.1.
"""

_ARRAY_VALUED = ("center", "column", "dummy", "scale")


class Evaluation:
    """The values of a tree's nodes on one table."""

    def __init__(self, columns: frames.Columns, states: States) -> None:
        self._columns, self._frame = columns, columns.frame
        self._states, self._as_pandas = states, "pandas" in states

    def value(self, node: Node) -> Any:
        """Evaluate `node`."""
        if node.kind == "literal":
            return node.value
        if node.kind == "name":
            return self._name(node.value)
        if is_python(node):
            return self.spread(node, self._python(node))
        if node.kind == "call":
            return self._call(node)
        if node.kind == "index":
            return self._index(node)
        parts = [self.value(part) for part in node.parts]
        if node.kind == "prefix":
            return self._like(operators.prefix(node.value, parts[0], self._as_pandas), parts)
        if node.kind == "choice":
            return self._like(call("ifelse", [parts[1], parts[0], parts[2]], {}, {}), parts)
        if node.kind == "group":
            return parts[0]
        if node.kind != "chain":
            return tuple(parts) if node.kind == "tuple" else parts
        if node.has(*COMPARISONS) and node.value[1:]:
            raise InputError("comparisons do not chain. Join them with &, as in 1 < x & x < 3.")
        if node.has("<", "<=", ">", ">="):
            parts = self._in_order(f"{node.parts[0].end}<", parts)
        left = parts[0]
        for sign, right in zip(node.value, parts[1:]):
            left = self._like(operators.infix(sign, left, right, self._as_pandas), [left, right])
        return left

    def _in_order(self, key: str, sides: list[Any]) -> list[Any]:
        """If a side was an ordered factor in training, return both as places among its levels."""
        for side in map(plain, sides):
            if getattr(getattr(side, "dtype", None), "ordered", False):
                self._states.setdefault(key, {"levels": list(map(level_name, side.cat.categories))})
        if key not in self._states:
            return sides
        places = (level_numbers(side, self._states[key]) for side in sides)
        return [self._like(each, [side]) for each, side in zip(places, sides)]

    def _name(self, name: str) -> Any:
        frame = self._frame
        if name in CONSTANTS:
            if not self._states.setdefault("names", {}).setdefault(name, name in frame.columns):
                return CONSTANTS[name]
        elif name.startswith("np.") and name not in frame.columns:
            return _attribute(np, name[3:])
        values = self._columns[name]
        if values.dtype in (np.float64, np.bool_) or not frames.is_numeric(values):
            return values
        floats = frames.numbers(name, values)
        if is_logical(values) and not self._as_pandas:
            return self._like(logical(floats == 1, np.isnan(floats)), [values])
        # As floats, small integer types cannot overflow. Integers too large for that are labels.
        if values.dtype.kind in "iu" and (np.abs(floats) >= 2**53).any():
            return values
        return pd.Series(floats, frame.index, name=name, copy=False)

    def _like(self, result: Any, arguments: list[Any]) -> Any:
        """Keep a Series a Series, for the methods that may be called on it; and so a constant."""
        if not isinstance(result, pd.Series | np.ndarray | np.generic):
            return result
        if not any(map(is_by_row, arguments)):
            return result.item() if result.size == 1 else result.tolist()
        if result.shape != (len(self._frame),):
            return result
        if isinstance(result, pd.Series):
            return self._columns.aligned(result)
        is_series = any(isinstance(plain(x), pd.Series) for x in arguments)
        return pd.Series(result, self._frame.index, copy=False) if is_series else result

    def _call(self, node: Node) -> Any:
        name, state = str(node.function), self._states.get(str(node.start), {})
        if "constant" in state:
            return _recall(state)
        given, named = self._arguments(node, self.value)
        if name in ("min", "max", "mean", "median") and not named and _is_dates(given):
            result = getattr(pd.to_datetime(given[0]), name)()
        else:
            result = call(name, given, named, state)
        if name in STATISTICS:
            return self._remember(str(node.start), result)
        if state:
            self._states[str(node.start)] = state
        return result if name in _ARRAY_VALUED else self._like(result, [*given, *named.values()])

    def _remember(self, key: str, result: Any) -> Any:
        is_time = isinstance(result, pd.Timestamp)
        constant = result.isoformat() if is_time else np.asarray(result).tolist()
        self._states[key] = {"constant": constant, "is_time": is_time}
        return _recall(self._states[key])

    def _arguments(self, node: Node, evaluate: Any) -> tuple[list[Any], dict[str, Any]]:
        given, named = [], {}
        for k, part in enumerate(node.parts[1:], 1):
            symbol = None if is_python(node) else option_name(node, k)
            if part.kind != "keyword":
                given.append(symbol or evaluate(part))
            elif (key := "contrasts" if part.value == "contr" else part.value) in named:
                raise InputError(f"the argument {key!r} is given twice.")
            else:
                named[key] = symbol or evaluate(part.parts[0])
        return given, named

    def _index(self, node: Node) -> Any:
        """Subscript as R does: from 1, or by a condition."""
        if (key := f"{node.start}:{node.end}") in self._states:
            return _recall(self._states[key])
        owner, picks = plain(self.value(node.parts[0])), node.parts[-1]
        if [part.kind == "blank" for part in node.parts[1:]] != [True, False][-np.ndim(owner) :]:
            raise InputError("a subscript must be as in x[condition], x[1] or matrix[, 1].")
        if picks.kind == "slice":
            chosen = reduce(lambda a, b: operators.infix(":", a, b), map(self.value, picks.parts))
        else:
            chosen = self.value(picks)
        where = np.arange(np.shape(owner)[-1])
        if is_logical(chosen):
            where = where[numbers(chosen) == 1]
        elif np.isin(numbers(chosen), where + 1).all():
            where = numbers(chosen).astype(int) - 1
        elif np.isin(-numbers(chosen), where + 1).all():
            where = np.setdiff1d(where, -numbers(chosen) - 1)
        else:
            raise InputError(f"a subscript must be a whole number from 1 to {len(where)}.")
        if np.ndim(owner) == 2:
            return np.asarray(owner)[:, where]
        if np.ndim(where) == 0:
            return self._remember(key, series(owner).iloc[int(where)])
        picked = series(owner).iloc[where]
        return picked if is_by_row(owner) or is_by_row(chosen) else picked.tolist()

    def _python(self, node: Node) -> Any:
        """Evaluate `node` as a value for Python, which knows no missing condition."""
        if node.kind in ("blank", "slice"):
            return slice(*map(self._python, node.parts)) if node.parts else None
        if node.kind == "name" or not is_python(node):
            value = self.value(node)
            is_masked = isinstance(value, pd.Series) and value.dtype == "boolean"
            return value.fillna(False).astype(bool) if is_masked else value
        if node.kind == "dict":
            if any(len(entry.parts) != 2 or entry.kind != "slice" for entry in node.parts):
                return set(map(self._python, node.parts))
            return {self._python(e.parts[0]): self._python(e.parts[1]) for e in node.parts}
        owner = self._function(node.function) if node.function else self._python(node.parts[0])
        if node.kind == "attribute":
            return _attribute(owner, node.value)
        if node.kind == "index":
            subscripts = tuple(map(self._python, node.parts[1:]))
            return owner[subscripts if subscripts[1:] else subscripts[0]]
        given, named = self._arguments(node, self._python)
        return owner(*given, **named)

    def _function(self, name: str) -> Any:
        if name.startswith("np."):
            return _attribute(np, name[3:])
        if column := method_owner(name, self._frame.columns):
            owner = self._python(Node("name", column, (), 0, 0, 1))
            return _attribute(owner, name[len(column) + 1 :])
        known = (known for known in FUNCTIONS if not known.startswith("np."))
        raise InputError(f"the function {name!r} is not known. {suggestion(name, known)}")

    def spread(self, node: Node, value: Any) -> Any:
        """Make `value` missing in the rows where a column under `node` is."""
        frame = self._frame
        if not is_by_row(value) or len(plain(value)) != len(frame):
            return value
        names = set(columns_in(node, frame.columns)).intersection(frame.columns)
        unknown: Any = np.any([gaps(frame[name]) for name in names], axis=0)
        if not unknown.any():
            return value
        if np.ndim(plain(value)) == 2:
            return np.where(unknown[:, None], np.nan, value)
        if is_logical(value):
            return self._like(logical(numbers(value) == 1, unknown | gaps(value)), [value])
        masked = series(value).set_axis(frame.index).mask(unknown)
        if isinstance(value, Categorical):
            return Categorical(masked, value.contrasts, value.reference)
        return masked


def _is_dates(values: list[Any]) -> bool:
    is_column = len(values) == 1 and isinstance(values[0], pd.Series)
    return is_column and pd.api.types.infer_dtype(values[0].dropna()).startswith("date")


def _recall(state: State) -> Any:
    return pd.Timestamp(state["constant"]) if state["is_time"] else state["constant"]


def _attribute(owner: Any, dotted: str) -> Any:
    return reduce(getattr, dotted.split("."), owner)
