"""Which p-values of a result hold, and what to say of the others."""

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import (
    ConvergenceWarning,
    EstimateWarning,
    InputError,
    MixbayesWarning,
    listing,
)
from mixbayes.inference.tested._keys import with_interactions
from mixbayes.results._record import Record

Noted = tuple[pd.DataFrame, list[MixbayesWarning]]
"""A table, and the warnings to issue with it."""


def require_unshrunken(record: Record, what: str) -> None:
    """Refuse what needs the estimates to be at the likelihood's maximum."""
    if record.shrunken:
        raise InputError(
            f"{what} need estimates that maximise the likelihood, and these were shrunk by "
            f"method={record.method!r}. Use refit(), or mixbayes.stability for intervals that "
            "include the selection."
        )


def _tested(record: Record) -> list[int]:
    return [
        k for k, term in enumerate(record.spec.design.fixed.terms) if term.name in record.tested
    ]


def holds(record: Record, term: int) -> bool:
    """Tell whether the test of a fixed term holds."""
    return not record.shrunken and (not record.selected or term in _tested(record))


def holds_for_rows(record: Record, rows: Array) -> Array:
    """Tell for each combination of the kept coefficients whether its test holds."""
    if record.shrunken or not record.selected:
        return np.full(len(rows), not record.shrunken)
    fixed = record.spec.design.fixed
    safe = fixed.columns(with_interactions(fixed, _tested(record)))
    return ~_involve(record, rows, ~np.isin(record.fixed_columns, safe))


def _involve(record: Record, rows: Array, columns: Array) -> Array:
    parts = np.abs(rows) * np.sqrt(record.estimates.fixed_cov.diagonal())
    return parts[:, columns].sum(axis=1) > 1e-8 * parts.sum(axis=1)


def caveat(record: Record) -> str | None:
    """Say why some p-values are left out, and where to get sound ones."""
    cure = "Name the terms to test in select(model, test=...)."
    ignored = "ignore the selection, so they are too small: see mixbayes.stability."
    if record.shrunken:
        return f"Standard errors {ignored} Shrunken estimates have no p-values or intervals. {cure}"
    if record.tested:
        return (
            f"P-values are given only for {listing(record.tested)}, as named in test=. The other "
            f"standard errors and intervals {ignored}"
        )
    if record.selected:
        return (
            f"Standard errors {ignored} Intervals are too short, and p-values are left out. {cure}"
        )
    return None


def noted(record: Record, table: pd.DataFrame, expected: bool) -> Noted:
    """Attach the caveat to a table. Warn too, unless ``test=`` has made it `expected`."""
    notes: list[MixbayesWarning] = []
    if note := caveat(record):
        table.attrs["note"] = note
        notes += [] if record.tested and expected else [EstimateWarning(note)]
    if not record.converged:
        notes.append(ConvergenceWarning("The fit did not converge, so do not rely on this table."))
    return table, notes
