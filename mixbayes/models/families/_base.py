"""The families by name, and what each asks of its response. Nothing here imports JAX."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError, check_choice, listing
from mixbayes.models import _table
from mixbayes.models.formula._transforms import Categorical, level_name

_BINARY_LINKS = ("logit", "probit", "cloglog")
LINKS = {
    "gaussian": ("identity",),
    "bernoulli": _BINARY_LINKS,
    "binomial": _BINARY_LINKS,
    "poisson": ("log",),
    "negative_binomial": ("log",),
    "gamma": ("log",),
    "student_t": ("identity",),
}
INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 700))),
}


@dataclass(frozen=True)
class Family:
    """A built-in family with its link, or a user's NumPyro model of one row (`link` is None)."""

    name: str
    link: str | None
    define: Callable[..., None] | None = field(default=None, compare=False)
    """``define(predictors, row)``. None for built-in families, and after loading from a file."""
    token: str = ""
    """Keeps compiled code apart: a user's function may read globals that have changed since."""
    starts: tuple[float, ...] = (0.0,)
    """A starting value for each predictor."""
    is_written_in_full: bool = False
    """True if each named effect is a predictor of its own, as with ``Model.from_numpyro``."""

    @classmethod
    def custom(cls, function: Any, define: Callable[..., None], **fields: Any) -> "Family":
        """Wrap a user's function."""
        name = getattr(function, "__name__", type(function).__name__)
        return cls(name, None, define, uuid.uuid4().hex, **fields)

    @property
    def is_gaussian(self) -> bool:
        """Whether the likelihood has a closed form."""
        return self.link == "identity" and self.name == "gaussian"

    @property
    def is_binary(self) -> bool:
        """Whether the response counts successes."""
        return self.link in _BINARY_LINKS

    @property
    def has_own_derivatives(self) -> bool:
        """Whether its derivatives are written out, so that fitting it needs no JAX."""
        return self.is_binary or (self.link == "log" and self.name == "poisson")


def resolve_family(family: Any, link: str | None) -> Family:
    """Check the `family` and `link` arguments."""
    if callable(family):
        if link is not None:
            raise InputError("link does not apply to a family function: apply it to eta inside.")
        return Family.custom(family, lambda predictors, row: family(predictors[0], row["y"]))
    check_choice("family", family, LINKS)
    link = LINKS[family][0] if link is None else link
    check_choice(f"For the {family} family, link", link, LINKS[family])
    return Family(family, link)


@dataclass(frozen=True)
class Response:
    """A checked response: the family's row data, leftover weights, and the success level."""

    rows: dict[str, Array]
    weights: Array | None
    success: str | None = None


def default_family(values: list[Any]) -> str:
    """Choose a family for a response that the user gave none for."""
    if len(values) == 2:
        return "binomial"
    return "gaussian" if _two_levels(values[0]) is None else "bernoulli"


def _two_levels(value: Any) -> tuple[Array, str] | None:
    """Code a boolean or two-level response as 0 and 1, and name the level that is 1."""
    series = value.values if isinstance(value, Categorical) else value
    if series.ndim != 1:
        return None
    is_boolean = pd.api.types.infer_dtype(series) == "boolean"
    if series is value and _table.is_numeric(series) and not is_boolean:
        return None
    codes, levels = _table.factorize(series)
    if series is not value and level_name(value.reference) == level_name(levels[-1]):
        codes, levels = len(levels) - 1 - codes, levels[::-1]
    return (codes.astype(float), level_name(levels[-1])) if len(levels) <= 2 else None


def read_response(name: str, values: list[Any], family: Family, weights: Array | None) -> Response:
    """Check a response, given as one column or as successes and failures, against its family."""
    if len(values) == 2 and not family.is_binary:
        raise InputError(f"The response {name!r} counts successes: use family='binomial'.")
    success = None
    coded = _two_levels(values[0]) if len(values) == 1 else None
    if coded and (family.is_binary or family.link is None):
        columns, success = [coded[0]], coded[1]
    elif coded and not (isinstance(values[0], pd.Series) and _table.is_numeric(values[0])):
        raise InputError(f"The response {name!r} has levels, not numbers: use family='bernoulli'.")
    else:
        columns = [_numbers(name, value, family) for value in values]
    y = np.array(columns[0])
    if family.is_binary:
        return _successes(name, family, y, columns[1:], weights, success)

    if family.link == "log":
        counts = family.name != "gamma"
        need = "counts: whole numbers from 0" if counts else "positive numbers"
        _require(name, family, (y >= 0) & _is_whole(y) if counts else y > 0, y, need)
    _check_varies(name, y)
    if family.is_gaussian and weights is not None:
        return Response({"y": y, "precision": weights}, None)
    return Response({"y": y}, weights, success)


def _numbers(name: str, value: Any, family: Family) -> Array:
    series = value.values if isinstance(value, Categorical) else value
    if series.ndim != 1:
        raise InputError(f"The response {name!r} must be one column.")
    if series is not value or (family.is_binary and not _table.is_numeric(series)):
        raise InputError(
            f"The response {name!r} has the levels {listing(series.unique())}. A response must "
            "be numeric, or have two levels for family='bernoulli'."
        )
    y = _table.numbers(name, series)
    _table.check_finite(name, y, series.index)
    return y


def _successes(
    name: str,
    family: Family,
    y: Array,
    failures: list[Array],
    weights: Array | None,
    success: str | None,
) -> Response:
    trials = np.ones(len(y))
    if failures:
        trials = y + failures[0]
        _require(name, family, (y >= 0) & _is_whole(y), y, "whole numbers of successes from 0")
        valid = (failures[0] >= 0) & _is_whole(failures[0])
        _require(name, family, valid, failures[0], "whole failures, and no successes above trials")
        _require(name, family, trials > 0, trials, "a trial in every row (remove those with none)")
    elif family.name == "binomial" and weights is not None and not np.isin(y, (0, 1)).all():
        y, trials, weights = y * weights, weights, None
        valid = (y >= 0) & (y <= trials) & _is_whole(y, 1e-3) & _is_whole(trials)
        _require(name, family, valid, y / trials, "proportions of the trials given as weights")
    else:
        need = "0 or 1 (for successes out of trials, write cbind(successes, failures))"
        _require(name, family, np.isin(y, (0, 1)), y, need)
    if family.name == "bernoulli":
        _require(name, family, trials == 1, trials, "one trial a row (or use family='binomial')")
    if not 0 < y.sum() < trials.sum():
        _check_varies(name, y / trials)
    return Response({"y": y.round(), "trials": trials.round()}, weights, success)


def _is_whole(values: Array, tolerance: float = 1e-8) -> Array:
    return np.abs(values - values.round()) <= tolerance


def _require(name: str, family: Family, valid: Array, values: Array, need: str) -> None:
    if not valid.all():
        raise InputError(
            f"The {family.name} family needs {need}, but the response {name!r} gives "
            f"{values[~valid][0]:g} ({(~valid).sum()} such row(s))."
        )


def _check_varies(name: str, y: Array) -> None:
    if y.min() == y.max():
        raise InputError(f"The response {name!r} is constant, so there is nothing to model.")
