"""A response as the user gave it, and the checks on it that families share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning, listing
from mixbayes.models import frames
from mixbayes.models.formula.factors import levels_of
from mixbayes.models.formula.values import Categorical
from mixbayes.models.labels import level_name


@dataclass(frozen=True)
class Response:
    """A checked response: the family's row data, leftover weights, and the success level."""

    rows: dict[str, Array]
    weights: Array | None
    success: str | None = None
    notes: tuple[MixbayesWarning, ...] = ()


@dataclass(frozen=True)
class Given:
    """A response before it is checked."""

    name: str
    values: list[Any]
    """One column, or the two of ``cbind`` or ``Surv``."""
    weights: Array | None = None
    is_survival: bool = False
    cuts: Any = None

    def series(self, k: int = 0) -> pd.Series:
        """Return one of its columns."""
        value = self.values[k]
        series = value.values if isinstance(value, Categorical) else value
        if series.ndim != 1:
            raise InputError(f"The response {self.name!r} must be one column.")
        return series

    def two_levels(self, k: int = 0) -> tuple[Array, str] | None:
        """Code a boolean or two-level column as 0 and 1, and name the level that is 1."""
        value, series = self.values[k], self.series(k)
        is_boolean = pd.api.types.infer_dtype(series) == "boolean"
        if series is value and frames.is_numeric(series) and not is_boolean:
            return None
        codes, levels = levels_of(value)
        return (codes.astype(float), level_name(levels[-1])) if len(levels) <= 2 else None

    def numbers(self, k: int = 0, binary: bool = False) -> Array:
        """Return one of its columns as finite numbers."""
        series = self.series(k)
        is_numeric = series is self.values[k] and frames.is_numeric(series)
        if not is_numeric and self.two_levels(k):
            raise InputError(
                f"The response {self.name!r} has levels, not numbers: use family='bernoulli'."
            )
        if series is not self.values[k] or (binary and not is_numeric):
            raise InputError(
                f"The response {self.name!r} has the levels {listing(series.unique())}. A response "
                "must be numeric, have two levels for family='bernoulli', or have ordered levels "
                "for family='ordinal'."
            )
        y = frames.numbers(self.name, series)
        frames.check_finite(self.name, y, series.index)
        return np.array(y)

    def require(self, family: str, valid: Array, values: Array, need: str) -> None:
        """Refuse the response unless every row is `valid`."""
        if not valid.all():
            raise InputError(
                f"The {family} family needs {need}, but the response {self.name!r} gives "
                f"{values[~valid][0]:g} ({(~valid).sum()} such row(s))."
            )

    def varying(self, y: Array) -> Array:
        """Return `y`, refusing it if it is constant."""
        if y.min() == y.max():
            raise InputError(
                f"The response {self.name!r} is constant, so there is nothing to model."
            )
        return y

    def counts(self, family: str) -> Response:
        """Check a response of whole numbers from 0."""
        y = self.numbers()
        self.require(family, (y >= 0) & is_whole(y), y, "counts: whole numbers from 0")
        return Response({"y": self.varying(y.round())}, self.weights)


def is_whole(values: Array, tolerance: float = 1e-8) -> Array:
    """Mark the whole numbers."""
    return np.abs(values - values.round()) <= tolerance
