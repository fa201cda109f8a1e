"""One variable of a formula, such as ``log(x + 1)``, with the meaning that it has in R."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import InputError
from mixbayes.models import frames
from mixbayes.models.formula.evaluation import Evaluation, States
from mixbayes.models.formula.names import columns_in, is_python, needs_trust
from mixbayes.models.formula.syntax import NAME, read, shorten
from mixbayes.models.formula.values import Categorical, is_number, plain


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

    def evaluate(
        self, frame: pd.DataFrame, states: States, columns: frames.Columns | None = None
    ) -> Any:
        """Return a Series, a matrix or a Categorical. Functions learn into empty `states`."""
        columns = frames.Columns(frame) if columns is None else columns
        if self.is_column:
            return columns[self.source.strip("`")]
        tree = read(self.source, "pandas" in states)
        for name in self.columns(frame.columns) if not states else ():
            columns[name]  # An absent one is refused in its own words.
        try:
            with np.errstate(all="ignore"):
                evaluation = Evaluation(columns, states)
                value = evaluation.value(tree)
                value = evaluation.spread(tree, value) if "pandas" in states else value
                shape = np.shape(plain(value))
        except Exception as error:
            raise InputError(f"Cannot evaluate {shorten(self.source)}: {error}") from error
        if len(shape) not in (1, 2) or shape[0] != len(frame) or 0 in shape:
            raise InputError(f"{shorten(self.source)} must give one value for each row.")
        if isinstance(value, Categorical):
            return Categorical(columns.aligned(value.values), value.contrasts, value.reference)
        if len(shape) == 1:
            is_series = isinstance(value, pd.Series)
            return columns.aligned(value if is_series else frames.as_vector(self.source, value))
        if not is_number(value):
            raise InputError(f"The columns of {shorten(self.source)} must be numbers.")
        return np.asarray(value, float)
