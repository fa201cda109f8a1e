"""The functions of a formula that summarise the data. What they find is kept for prediction."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models.formula.values import (
    State,
    check_lengths,
    constants,
    flag,
    numbers,
    plain,
    scalar,
    series,
    whole,
)
from mixbayes.models.labels import factorize, level_name, locate

_QUANTILE_TYPES = (
    "inverted_cdf", "averaged_inverted_cdf", "closest_observation", "interpolated_inverted_cdf",
    "hazen", "weibull", "linear", "median_unbiased", "normal_unbiased",
)  # fmt: skip
_BY_GROUP = {
    "mean": "mean", "median": "median", "sd": "std", "var": "var", "min": "min", "max": "max",
    "sum": "sum", "length": "size",
}  # fmt: skip


def _known(na_rm: Any, *values: Any) -> Array:
    """Pool the values that are not missing. The model drops the others, whatever `na_rm` says."""
    flag("na.rm", na_rm)
    pooled = np.concatenate([np.ravel(numbers(x)) for x in values])
    if np.isnan(pooled).all():
        raise InputError("there is no value to take a statistic of.")
    return pooled[~np.isnan(pooled)]


def _pooled(function: Callable[[Array], Any]) -> Callable[..., Any]:
    return lambda x, *more, na_rm=True: function(_known(na_rm, x, *more))


def _single(function: Callable[[Array], Any]) -> Callable[..., Any]:
    return lambda x, na_rm=True: function(_known(na_rm, x))


def _mean(x: Any, trim: Any = 0, na_rm: Any = True) -> Any:
    x, trim = _known(na_rm, x), scalar("trim", trim)
    if not 0 <= trim < 0.5:
        raise InputError("trim must be from 0 to under 0.5.")
    cut = int(len(x) * trim)
    return (np.sort(x)[cut:-cut] if cut else x).mean()


def _weighted_mean(x: Any, w: Any, na_rm: Any = True) -> Any:
    products = numbers(x) * numbers(w)
    return _known(na_rm, products).sum() / numbers(w)[~np.isnan(products)].sum()


def _quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: Any = True,
    names: Any = True,
    type: Any = 7,
) -> Any:
    flag("names", names)
    if not 1 <= whole("type", type) <= 9:
        raise InputError("type must be from 1 to 9.")
    method: Any = _QUANTILE_TYPES[int(type) - 1]
    return np.quantile(_known(na_rm, x), constants("probs", probs), method=method).squeeze()


def _mad(x: Any, center: Any = None, constant: Any = 1.4826, na_rm: Any = True) -> Any:
    x = _known(na_rm, x)
    middle = np.median(x) if center is None else scalar("center", center)
    return scalar("constant", constant) * np.median(np.abs(x - middle))


STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "weighted.mean": _weighted_mean,
    "median": _single(np.median),
    "sd": _single(lambda x: x.std(ddof=1) if len(x) > 1 else np.nan),
    "var": lambda x, *, na_rm=True: STATISTICS["sd"](x, na_rm) ** 2,
    "mad": _mad,
    "IQR": _single(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "quantile": _quantile,
    "min": _pooled(np.min),
    "max": _pooled(np.max),
    "sum": _pooled(np.sum),
    "range": _pooled(lambda x: [x.min(), x.max()]),
    "length": lambda x: np.size(plain(x)),
}


def rank(x: Any, *, _state: State) -> Array:
    """Return the rank among the training values; ties share the average."""
    x = numbers(x)
    known = _state.setdefault("sorted", np.sort(x[~np.isnan(x)]))
    ranks = (np.searchsorted(known, x, "left") + np.searchsorted(known, x, "right") + 1) / 2
    return np.where(np.isnan(x), np.nan, ranks)


def ave(x: Any, *groups: Any, FUN: Any = "mean", _state: State) -> Array:
    """Return a statistic of each row's group. A new group gets that of its own rows."""
    if not isinstance(FUN, str) or FUN not in _BY_GROUP:
        raise InputError(f"FUN must be one of {listing(_BY_GROUP)}.")
    check_lengths(x, *groups)
    x = numbers(x)
    labels = [series(group) for group in groups] or [pd.Series(np.zeros(len(x)))]
    coded = [factorize(part) for part in labels]
    codes = np.column_stack([each for each, _ in coded])
    known = (codes >= 0).all(axis=1)
    distinct, inverse = np.unique(codes[known], axis=0, return_inverse=True)
    own = pd.Series(x[known]).groupby(inverse.ravel()).agg(_BY_GROUP[FUN]).to_numpy(float)
    result = np.full(len(x), np.nan)
    result[known] = own[inverse.ravel()]
    if not _state:
        names = [list(map(level_name, levels[k])) for (_, levels), k in zip(coded, distinct.T)]
        _state.update(groups=names, values=own)
        return result
    found = locate(labels, pd.MultiIndex.from_arrays(_state["groups"]))
    return np.where(found < 0, result, np.asarray(_state["values"])[found])
