"""The reference grid of slopes: each row is a marginal mean's derivative in one covariate."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.analysis.means.reference_grid import Grid, Names
from mixbayes.models import frames
from mixbayes.models.effects import Term
from mixbayes.results.record import Record


class SlopeGrid(Grid):
    """A `Grid` whose columns are differentiated in the raw column `x`. It needs no `term`."""

    _needs_term = False

    def __init__(
        self, record: Record, x: Any, term: Names, by: Names, at: Mapping[str, Any] | None
    ) -> None:
        super().__init__(record, term, by, at)
        if not isinstance(x, str):
            raise InputError(f"A slope needs the name of one numeric column; got {x!r}.")
        self._read("The slope", x)
        variables = self._recipe.variables
        uses = {s for term in self._used for s in term.product if x in self._sources[s]}
        is_factor = [variables[s].levels is not None for s in uses]
        if (
            all(is_factor)
            or (any(is_factor) and self._levels(x) is not None)
            or not frames.is_numeric(self._data[x])
        ):
            raise InputError(
                f"{x!r} is not a numeric column that the model uses as a number, so it has no "
                "slope. Name the column inside a transform, make a column of numbers from a date, "
                "or compare a factor's levels with contrasts()."
            )
        if not frames.is_numeric(pd.Series(self._grid[x])):
            raise InputError(f"at must give {x!r} numbers; got {self._at.get(x)!r}.")
        values, self._x = frames.numbers(x, self._data[x]), x
        self._quartiles = np.quantile(values, np.linspace(0, 1, 5), method="nearest")
        reach = values.std() or 1.0
        if values.min() > 0:
            # A step must stay well inside the domain of a logarithm or a root.
            reach = min(reach, max(self._grid[x].min(), values.min()))
        # A power of two is added without rounding.
        self._step = 2.0 ** np.round(np.log2(1e-4 * reach))
        if not len(self.focus + self.by):
            self.index = pd.Index([x], name="term")

    def _evaluate(self, columns: Callable[[pd.DataFrame], Array], frame: pd.DataFrame) -> Array:
        """Take central differences. A second step shows whether the columns are smooth here."""
        if self._x not in frame:
            return 0 * columns(frame)

        def at(x: Any) -> Array:
            return columns(frame.assign(**{self._x: x}))

        x = frame[self._x].to_numpy(float)
        fine, coarse = ((at(x + h) - at(x - h)) / (2 * h) for h in (self._step, 2 * self._step))
        values = np.array([at(x), *map(at, self._quartiles)])
        usual = np.ptp(values, axis=0) / (np.ptp(self._quartiles) or 1)
        rounding = 1e-12 * np.abs(values[0]) / self._step
        if (np.abs(fine - coarse) > 0.25 * np.abs(fine) + usual + rounding).any():
            raise InputError(
                f"A term of the model jumps at this value of {self._x!r}, so it has no slope "
                "there. Give another value in at=."
            )
        return fine

    def _pasted(self, term: Term) -> list[str]:
        """Leave out the terms that have no slope: their empty cells do not matter."""
        return super()._pasted(term) if self._x in self._columns(term.product) else []

    def rows(self, terms: Sequence[Term] | None = None) -> Array:
        """Return the slopes of the columns of `terms`."""
        blocks = [np.zeros((len(self.index), 0))]
        for term in self._terms if terms is None else terms:
            is_flat = self._x not in self._columns(term.product)
            shape = len(self.index), len(term.columns)
            blocks.append(np.zeros(shape) if is_flat else super().rows([term]))
        return np.hstack(blocks)
