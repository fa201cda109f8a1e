"""The package's exception and warnings, and the checks that many callers share."""

import difflib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class InputError(ValueError):
    """The data, formula, file or options cannot be used. The message names the cause."""


class MixbayesWarning(UserWarning):
    """Base class of every warning that mixbayes issues."""


class DataWarning(MixbayesWarning):
    """Rows or columns were dropped, or something about the data had to be guessed."""


class EstimateWarning(MixbayesWarning):
    """An estimate is in doubt: not identified, at a boundary, or poorly approximated."""


class ConvergenceWarning(MixbayesWarning):
    """An optimiser or a sampler did not converge."""


class AssumptionWarning(MixbayesWarning):
    """The data break an assumption of the model, so some kept terms may be artefacts."""


def issue(notes: Iterable[MixbayesWarning], depth: int = 1) -> None:
    """Issue `notes` against the line that called the public function `depth` frames up."""
    for note in notes:
        warnings.warn(note, stacklevel=depth + 2)


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: str, known: Iterable[Any]) -> str:
    """Name the nearest known name, or failing that the known ones."""
    by_case = {str(other).lower(): str(other) for other in known}
    near = difflib.get_close_matches(name.lower(), by_case, n=1)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    return f"There are: {listing(by_case.values(), 20)}."


def check_choice(option: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} must be one of {listing(choices, 20)}; got {value!r}.")


def check_count(option: str, value: Any, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}; got {value!r}.")


def check_positive(option: str, value: Any) -> None:
    """Refuse a value that is not a finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{option} must be a positive number; got {value!r}.")


def check_level(value: Any, option: str = "level") -> None:
    """Refuse a value that is not strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{option} must be between 0 and 1; got {value!r}.")


def check_flag(option: str, value: Any) -> None:
    """Refuse a value that is not a boolean: the text "False" would count as true."""
    if value not in (True, False):
        raise InputError(f"{option} must be True or False; got {value!r}.")
