"""The results on each imputation of a record with missing covariates."""

import weakref
from dataclasses import replace

from mixbayes._errors import InputError
from mixbayes.models.completion import completed_models
from mixbayes.results.record import Record

_KNOWN: "weakref.WeakKeyDictionary[Record, list[Record]]" = weakref.WeakKeyDictionary()


def by_imputation(record: Record) -> list[Record]:
    """Return a record for each imputation, as if its data were whole."""
    if record not in _KNOWN:
        pairs = zip(completed_models(record.spec), record.by_imputation)
        _KNOWN[record] = [replace(record, spec=s, estimates=e, by_imputation=()) for s, e in pairs]
    return _KNOWN[record]


def require_whole(record: Record, what: str, cure: str) -> None:
    """Refuse something that would take imputed values for observed ones."""
    if record.spec.gaps:
        raise InputError(f"{what} cannot allow for imputed covariates. {cure}")
