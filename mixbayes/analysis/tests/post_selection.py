"""Which p-values of a result hold, and what to say of the others."""

from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import (
    ConvergenceWarning,
    EstimateWarning,
    InputError,
    MixbayesWarning,
    issue,
    listing,
)
from mixbayes.inference.selection.tested.keys import with_interactions
from mixbayes.results.curves import fitted_curves
from mixbayes.results.record import Record

Noted = tuple[pd.DataFrame, list[MixbayesWarning]]
"""A table, and the warnings to issue with it."""


def issued(noted: Noted) -> pd.DataFrame:
    """Return the table, and issue its warnings against the caller of a public function."""
    table, notes = noted
    issue(notes, 2)
    return table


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


def are_planned(record: Record, terms: Any) -> Array:
    """Tell for some fixed terms whether their tests were decided on before seeing the data."""
    return np.isin(terms, _tested(record)) | (not record.selected)


def holds_for_rows(record: Record, rows: Array) -> Array:
    """Tell for each combination of the kept coefficients, and any wiggles, if its test holds."""
    fixed, spoilt = record.spec.design.fixed, _separated(record)
    safe, variances = (
        with_interactions(fixed, _tested(record)),
        record.estimates.fixed_cov.diagonal(),
    )
    if record.selected:
        spoilt |= ~np.isin(record.fixed_columns, fixed.columns(safe))
    for curve in fitted_curves(record) if rows.shape[1] > len(spoilt) else ():
        # The curve of a tested term was kept for it. Any other was selected.
        was_selected = record.selected and not safe.intersection(curve.smooth.lines(fixed))
        spoilt = np.append(spoilt, np.full(len(curve.wiggles), was_selected))
        variances = np.append(variances, curve.cov.diagonal().clip(0))
    parts = np.abs(rows) * np.sqrt(variances)
    return ~(parts[:, spoilt].sum(axis=1) > 1e-8 * parts.sum(axis=1)) & (not record.shrunken)


def _separated(record: Record) -> Array:
    design = record.spec.design
    return np.isin(design.fixed.names, list(design.separated))[record.fixed_columns]


def caveat(record: Record) -> str | None:
    """Say why some p-values are left out, and where to get sound ones."""
    separation = "A column that separates the outcomes has no Wald test: use mixbayes.anova."
    reasons = [_selection(record), separation if _separated(record).any() else None]
    return " ".join(filter(None, reasons)) or None


def _selection(record: Record) -> str | None:
    cure = "Name the terms to test in select(model, test=...)."
    verb = "average" if record.spec.gaps else "stability"
    ignored = f"ignore the selection, so they are too small: see mixbayes.{verb}."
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
