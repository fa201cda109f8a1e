"""The results on each imputation of a record with missing covariates."""

import weakref
from dataclasses import replace

import numpy as np
import pandas as pd

from mixbayes._errors import InputError
from mixbayes.inference.imputation.covariate_models import is_categorical
from mixbayes.models.completion import completed_models
from mixbayes.models.gaps import Gaps, name_units, observed_rows
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record

_KNOWN: "weakref.WeakKeyDictionary[Record, list[Record]]" = weakref.WeakKeyDictionary()


def by_imputation(record: Record) -> list[Record]:
    """Return a record for each imputation, as if its data were whole; or else the record."""
    if not record.by_imputation:
        return [record]
    if record not in _KNOWN:
        pairs = zip(_completed(record.spec), record.by_imputation)
        _KNOWN[record] = [replace(record, spec=s, estimates=e, by_imputation=()) for s, e in pairs]
    return _KNOWN[record]


def _completed(spec: Specification) -> list[Specification]:
    try:
        return completed_models(spec)
    except InputError as error:
        if spec.recipe is None or spec.recipe.trusted:
            raise
        raise InputError(
            "This result was read from a file, and allowing for its imputations would run part of "
            "its formula as Python. If you trust the file, use load(path, trust_formula=True)."
        ) from error


def first_imputation(record: Record) -> Record:
    """Return the fit to the first imputation, for residuals; or else the record.

    One imputation is a draw of the whole data under the model, so its residuals are distributed as
    those of whole data. Their mean over imputations would scatter too little.
    """
    if not record.by_imputation:
        return record
    spec = replace(record.spec, gaps=None)
    return replace(record, spec=spec, estimates=record.by_imputation[0], by_imputation=())


def describe_gaps(spec: Specification) -> pd.DataFrame:
    """Tabulate for each incomplete column its ``level``, its ``model`` and how much it lacks."""
    assert spec.gaps and spec.data is not None
    rows = {}
    for gap in spec.gaps.columns:
        known = observed_rows(gap.rows, gap.units)
        model = "linear"
        if is_categorical(spec.data[gap.name], gap):
            model = "logit" if spec.data[gap.name].nunique() <= 2 else "multinomial logit"
        level = name_units(gap.level)
        rows[gap.name] = level, model, len(gap.rows), int((known < 0).sum()), len(known)
    return pd.DataFrame.from_dict(
        rows, "index", columns=["level", "model", "n_rows", "n_unknown", "n_units"]
    )


def count_incomplete(gaps: Gaps) -> int:
    """Count the rows that lack a covariate."""
    return len(np.unique(np.concatenate([gap.rows for gap in gaps.columns])))


def require_whole(record: Record, what: str, cure: str) -> None:
    """Refuse something that would take imputed values for observed ones."""
    if record.spec.gaps:
        raise InputError(f"{what} cannot allow for imputed covariates. {cure}")
