"""One variable of a formula, such as ``log(x + 1)``, with the meaning that it has in R."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import InputError
from mixbayes.models import _table
from mixbayes.models.formula._evaluation import Evaluation, States
from mixbayes.models.formula._names import columns_in, is_python, needs_trust
from mixbayes.models.formula._syntax import NAME, read, shorten
from mixbayes.models.formula._values import Categorical, is_number, plain


class Expression:
    """A variable's source text."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.is_column = bool(NAME.fullmatch(source))

    def columns(self, available: Collection[str]) -> list[str]:
        """List the columns that the expression needs from a table with the `available` ones."""
        if self.is_column:
            return [self.source.strip("`")]
        return list(dict.fromkeys(columns_in(read(self.source), available)))

    def is_plain(self) -> bool:
        """Tell whether it can be evaluated without running any code that it names."""
        return self.is_column or not any(map(needs_trust, read(self.source).walk()))

    def is_repeatable(self) -> bool:
        """Tell whether it surely gives a row the same value among any other rows."""
        return self.is_column or not any(
            is_python(node) or node.kind == "index" or node.function in ("c", "diff")
            for node in read(self.source).walk()
        )

    def evaluate(self, frame: pd.DataFrame, states: States) -> Any:
        """Return a Series, a matrix or a Categorical. Functions learn into empty `states`."""
        if self.is_column:
            return _table.column(frame, self.source.strip("`"))
        tree = read(self.source, "pandas" in states)
        for name in self.columns(frame.columns) if not states else ():
            _table.column(frame, name)
        try:
            with np.errstate(all="ignore"):
                evaluation = Evaluation(frame, states)
                value = evaluation.value(tree)
                value = evaluation.spread(tree, value) if "pandas" in states else value
                shape = np.shape(plain(value))
        except Exception as error:
            raise InputError(f"Cannot evaluate {shorten(self.source)}: {error}") from error
        if len(shape) not in (1, 2) or shape[0] != len(frame) or 0 in shape:
            raise InputError(f"{shorten(self.source)} must give one value for each row.")
        if isinstance(value, Categorical):
            return Categorical(value.values.set_axis(frame.index), value.contrasts, value.reference)
        if len(shape) == 1:
            return _table.as_vector(self.source, value).set_axis(frame.index)
        if not is_number(value):
            raise InputError(f"The columns of {shorten(self.source)} must be numbers.")
        return np.asarray(value, float)
