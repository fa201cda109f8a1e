"""The integer codes by which a function looks up its own values for each group."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental import checkify

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models.labels import factorize, locate


class GroupColumn(str):
    """The name of the groups' column, with the labels that its codes stand for."""

    labels: pd.Index

    @classmethod
    def of(cls, name: str, values: pd.Series) -> "GroupColumn":
        """Code the labels among `values` from 0, in order."""
        column = cls(name)
        column.labels = factorize(values)[1]
        return column

    def codes(self, values: pd.Series) -> Array:
        """Return each row's code."""
        codes = locate([values], self.labels)
        if (codes < 0).any():
            raise InputError(
                f"The NumPyro function looks up values by {str(self)!r}, and has none for the new "
                f"group(s) {listing(map(str, values[codes < 0].unique()))}. Pass such values as a "
                "column."
            )
        return codes


def check_codes(run: Callable[[Any], Any], column: GroupColumn, values: pd.Series) -> None:
    """Refuse codes that overrun an array, which JAX allows, or that may not be the ones meant."""

    def overruns(codes: Array) -> bool:
        error, _ = checkify.checkify(run, checkify.index_checks)(jnp.asarray(codes))
        return error.get() is not None

    codes, name = column.codes(values), str(column)
    rule = (
        f"{name!r} arrives as the codes 0 to {len(column.labels) - 1}, in the order of its labels"
    )
    if overruns(codes):
        raise InputError(
            f"{rule}, but the NumPyro function has an array that is too short for them."
        )
    own = np.asarray(values.cat.codes if isinstance(values.dtype, pd.CategoricalDtype) else values)
    is_whole = own.dtype.kind in "iuf" and (own == own.round()).all()
    if is_whole and (own != codes).any() and not overruns(own.astype(int)):
        raise InputError(
            f"{rule}, but the NumPyro function could also mean the column's own numbers, which "
            "differ. Number the groups from 0 without gaps, or pass their values as a column."
        )
