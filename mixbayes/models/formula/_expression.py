"""Evaluate one variable of a formula, such as ``log(x + 1)``, as Python."""

import ast
import keyword
import re
from collections.abc import Collection
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, suggestion
from mixbayes.models import _table
from mixbayes.models.formula._parser import NAME, STRING, label
from mixbayes.models.formula._transforms import CONSTANTS, STATEFUL, STATELESS, Categorical, State

_TOKEN = re.compile(
    rf"{STRING.pattern}|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(\^)"
    rf"|(?<![)\].\w])({NAME.pattern})(\s*\(|\s*=(?!=))?"
)
_PLAIN_NODES = (
    ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple,
    ast.Call, ast.Name, ast.Load, ast.keyword, ast.operator, ast.unaryop, ast.cmpop,
)  # fmt: skip


class Expression:
    """A variable's source text, translated from R's spelling to Python's."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.is_column = bool(NAME.fullmatch(source))
        self._names: list[tuple[str, bool]] = []
        self._code = _TOKEN.sub(self._translate, source)

    def _translate(self, token: re.Match[str]) -> str:
        """Give each name a Python identifier: it may hold dots, spaces or a keyword."""
        caret, name, after = token.groups("")
        if caret:
            return "**"
        if not name or keyword.iskeyword(name) or after.endswith("="):
            return token[0]
        self._names.append((name.strip("`"), bool(after)))
        return f"_{len(self._names) - 1}{after}"

    def columns(self, available: Collection[str]) -> list[str]:
        """List the columns that the expression needs from a table with the `available` ones."""
        if self.is_column:
            return [label((self.source,))]
        return [
            name
            for name, called in self._names
            if not called and (name in available or not (name in CONSTANTS or name[:3] == "np."))
        ]

    def is_plain(self) -> bool:
        """Tell whether it uses only columns, arithmetic and the package's own transforms."""
        if self.is_column:
            return True
        try:
            nodes = list(ast.walk(ast.parse(self._code, mode="eval")))
        except SyntaxError:
            return False
        identifiers = {f"_{k}" for k in range(len(self._names))}
        return (
            all(isinstance(node, _PLAIN_NODES) for node in nodes)
            and all(node.id in identifiers for node in nodes if isinstance(node, ast.Name))
            and all(isinstance(node.func, ast.Name) for node in nodes if isinstance(node, ast.Call))
            and all(
                name in STATEFUL or name in STATELESS
                if called
                else name in CONSTANTS or name[:3] != "np."
                for name, called in self._names
            )
        )

    def evaluate(self, frame: pd.DataFrame, states: dict[int, State]) -> Any:
        """Return a Series, a matrix or a Categorical. Transforms learn into empty `states`."""
        if self.is_column:
            return _table.column(frame, label((self.source,)))
        scope = {
            f"_{k}": _function(name, frame, states, k) if called else _value(name, frame)
            for k, (name, called) in enumerate(self._names)
        }
        try:
            with np.errstate(all="ignore"):
                value = eval(self._code, {"__builtins__": {}, **scope})
        except Exception as error:
            for name in self.columns(frame.columns):
                if not _table.is_numeric(frame[name]):
                    _table.check_levels(name, frame[name])
            raise InputError(f"Cannot evaluate {self.source!r}: {error}") from error
        values = value.values if isinstance(value, Categorical) else value
        if np.ndim(values) not in (1, 2) or len(values) != len(frame):
            raise InputError(f"{self.source!r} must give one value for each row.")
        if np.ndim(value) != 1:
            return value
        return _table.as_vector(self.source, value).set_axis(frame.index)


def _value(name: str, frame: pd.DataFrame) -> Any:
    if name not in frame.columns and name in CONSTANTS:
        return CONSTANTS[name]
    if name not in frame.columns and name.startswith("np."):
        return _attribute(np, name)
    values = _table.column(frame, name)
    if not _table.is_numeric(values):
        return values
    # As floats, small integer types cannot overflow. Integers too large for that are labels.
    floats = pd.Series(_table.numbers(name, values), frame.index, copy=False)
    if values.dtype == bool or (values.dtype.kind in "iu" and floats.abs().max() >= 2**53):
        return values
    return floats


def _function(name: str, frame: pd.DataFrame, states: dict[int, State], position: int) -> Any:
    if name in STATEFUL:
        return partial(STATEFUL[name], _state=states.setdefault(position, {}))
    if name in STATELESS:
        return STATELESS[name]
    owner = name.split(".")[0]
    if owner == "np":
        return _attribute(np, name)
    if owner != name and owner in frame.columns:
        return _attribute(_value(owner, frame), name)
    known = [known for known in (*STATEFUL, *STATELESS) if "." not in known]
    raise InputError(f"The formula calls {name!r}, which is not known. {suggestion(name, known)}")


def _attribute(owner: Any, dotted: str) -> Any:
    try:
        return reduce(getattr, dotted.split(".")[1:], owner)
    except AttributeError:
        raise InputError(f"The formula uses {dotted!r}, which does not exist.") from None
