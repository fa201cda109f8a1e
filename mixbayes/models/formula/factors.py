"""The functions of a formula that make factors, and the contrasts that code them."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes._limits import MAX_LEVELS
from mixbayes.models.formula.values import (
    Categorical,
    State,
    check_lengths,
    coded,
    constants,
    flag,
    numbers,
    series,
    text,
    whole,
)
from mixbayes.models.labels import factorize, level_name, match

CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS")
_UNSET: Any = object()


def levels_of(x: Any) -> tuple[Array, pd.Index]:
    """Code the levels that occur, with the reference first."""
    codes, levels = coded(x)
    if not isinstance(x, Categorical) or x.reference is None:
        return codes, levels
    first = match([x.reference], levels)[0]
    if first < 0 and type(x.reference) is int and 0 < x.reference <= len(levels):
        first = x.reference - 1
    if first < 0:
        raise InputError(
            f"The reference {x.reference!r} is not one of {listing(map(level_name, levels))}."
        )
    order = np.argsort(np.arange(len(levels)) != first, kind="stable")
    return np.append(np.argsort(order), -1)[codes], levels[order]


def places(x: Any, known: Any, what: str = "it") -> Array:
    """Return each row's place among the `known` levels, or -1 if missing; refuse any other."""
    codes, seen = coded(x)
    found = match(seen, known)
    if np.count_nonzero(found < 0):
        raise InputError(
            f"{what} has the level(s) {listing(map(level_name, seen[found < 0]))}, which the model "
            f"has not seen. It knows {listing(known)}."
        )
    return np.concatenate([found, [-1]])[codes]


def _from_codes(codes: Array, labels: Any, ordered: bool = False) -> pd.Series:
    """Make a categorical, in which repeated `labels` merge."""
    merged, distinct = pd.factorize(series(labels))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, ordered))


def C(x: Any, contrasts: Any = None, levels: Any = None, ref: Any = None) -> Categorical:
    """Treat `x` as levels, in the order `levels`, with `ref` as the reference."""
    old = x if isinstance(x, Categorical) else Categorical(series(x))
    values = old.values
    if contrasts is not None:
        contrasts = "contr." + str(contrasts).removeprefix("contr.")
        if contrasts not in CONTRASTS:
            raise InputError(f"The contrasts must be one of {listing(CONTRASTS)}.")
    if levels is not None:
        listed = series(levels).dropna()
        if listed.duplicated().any():
            raise InputError("levels lists a level twice.")
        codes, seen = factorize(values)
        if len(unknown := seen[(found := match(seen, listed.tolist())) < 0]):
            raise InputError(f"levels does not list {listing(map(level_name, unknown))}.")
        values = _from_codes(np.append(found, -1)[codes], listed)
    elif ref is None:
        ref = old.reference
    return Categorical(values, contrasts or old.contrasts, ref)


def factor(
    x: Any,
    levels: Any = _UNSET,
    labels: Any = None,
    ref: Any = None,
    *,
    ordered: Any = False,
    contrasts: Any = None,
    _state: State,
) -> Categorical:
    """Treat `x` as `levels`, renamed to `labels`. Contrasts may come second, as in `C`."""
    if levels is None or (isinstance(levels, str) and levels in CONTRASTS):
        contrasts, levels, labels = levels or contrasts, labels, None
    made = C(x, contrasts, None if levels is _UNSET else levels, ref)
    if labels is not None:
        known = _remember_levels(made, _state)
        if len(labels := series(labels)) != len(known):
            raise InputError(f"there are {len(labels)} labels for the levels {listing(known)}.")
        made = Categorical(_from_codes(places(made, known), labels), made.contrasts)
    if flag("ordered", ordered):
        values = made.values.astype("category").cat.as_ordered()
        made = Categorical(values, made.contrasts or "contr.poly", made.reference)
    return made


def ordered(x: Any, levels: Any = _UNSET, labels: Any = None, *, _state: State) -> Categorical:
    """Treat `x` as levels in order, coded by polynomials."""
    return factor(x, levels, labels, ordered=True, _state=_state)


def relevel(x: Any, ref: Any) -> Categorical:
    """Treat `x` as levels, with `ref` as the reference."""
    return C(x, ref=ref)


def _remember_levels(x: Any, state: State) -> list[str]:
    """Return the training levels of `x` in order, a categorical's unused ones included."""
    if "levels" not in state:
        values = series(x)
        declared = isinstance(values.dtype, pd.CategoricalDtype) and not (
            isinstance(x, Categorical) and x.reference is not None
        )
        levels = values.cat.categories if declared else levels_of(x)[1]
        state["levels"] = [level_name(level) for level in levels]
    return state["levels"]


def level_numbers(x: Any, state: State) -> Array:
    """Return the place of each row's level, from 1."""
    found = places(x, _remember_levels(x, state))
    return np.where(found < 0, np.nan, found + 1.0)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
    *,
    _state: State,
) -> Any:
    """Sort `x` into intervals: between `breaks`, or that many of equal width."""
    x, right = numbers(x), flag("right", right)
    if "breaks" not in _state:
        _state["breaks"] = _breaks(x[np.isfinite(x)], np.sort(constants("breaks", breaks)))
    edges = np.asarray(_state["breaks"])
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if closed := flag("include.lowest", include_lowest):
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        for digits in (*range(min(max(whole("dig.lab", dig_lab), 1), 17), 17), 17):
            ends = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in edges]
            if len(set(ends)) == len(ends):
                break
        labels = [("({},{}]" if right else "[{},{})").format(*pair) for pair in pairwise(ends)]
        if closed:
            labels[0 if right else -1] = f"[{labels[0 if right else -1][1:-1]}]"
    if len(series(labels)) != len(edges) - 1:
        raise InputError(f"labels must name each of the {len(edges) - 1} intervals.")
    in_order = flag("ordered_result", ordered_result)
    return Categorical(_from_codes(codes, labels, in_order), "contr.poly" if in_order else None)


def _breaks(x: Array, breaks: Array) -> Array:
    if len(breaks) == 1:
        if not 2 <= (count := whole("a number of intervals", breaks)) <= MAX_LEVELS or not np.ptp(
            x
        ):
            raise InputError(f"cut makes 2 to {MAX_LEVELS:,} intervals, of values that vary.")
        breaks = np.linspace(x.min(), x.max(), count + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    if len(breaks) < 2 or (breaks[1:] == breaks[:-1]).any():
        raise InputError("the breaks must be distinct.")
    return breaks


def interaction(*factors: Any, drop: Any = True, sep: Any = ".", lex_order: Any = False) -> Any:
    """Make one factor of the combinations that occur. The first varies fastest."""
    check_lengths(*factors)
    flag("drop", drop)  # Levels that do not occur never get a column.
    parts = [levels_of(x) for x in factors]
    codes = np.column_stack([each for each, _ in parts])
    known = (codes >= 0).all(axis=1)
    way = 1 if flag("lex.order", lex_order) else -1
    combinations, inverse = np.unique(codes[known, ::way], axis=0, return_inverse=True)
    names = [
        text(pd.Series(levels))[picks] for (_, levels), picks in zip(parts, combinations.T[::way])
    ]
    labels = [sep.join(pieces) for pieces in zip(*names)]
    if len(set(labels)) < len(labels):
        raise InputError("two combinations would have the same name. Give another sep.")
    result = np.full(len(codes), -1)
    result[known] = inverse.ravel()
    return Categorical(_from_codes(result, labels))


def dummy(x: Any, level: Any) -> Array:
    """Return 1 where `x` is `level`, and 0 elsewhere."""
    codes, levels = coded(x)
    if np.ndim(level):
        raise InputError("dummy takes one level. For several, use %in%.")
    return np.append(np.arange(len(levels)) == match([level], levels)[0], np.nan)[codes]


def column(x: Any, index: Any, *, _state: State) -> Array:
    """Return one column of a basis or of a factor's contrasts, counting from 0."""
    index = whole("index", index)
    if not isinstance(x, Categorical):
        return np.asarray(x)[:, index]
    if not _state:
        levels, coding, _ = contrast_coding(x)
        _state.update(levels=levels, values=coding[:, index])
    return np.append(_state["values"], np.nan)[places(x, _state["levels"])]


def contrast_coding(x: Categorical) -> tuple[list[str], Array, list[str]]:
    """Return the levels of `x`, their reduced coding, and a suffix for each of its columns."""
    names = [level_name(level) for level in levels_of(x)[1].tolist()]
    n = len(names)
    if n > MAX_LEVELS:
        raise InputError(f"A factor may have {MAX_LEVELS:,} levels; this one has {n:,}.")
    if x.contrasts == "contr.sum":
        return names, np.vstack([np.eye(n - 1), -np.ones(n - 1)]), [f"[S.{s}]" for s in names[:-1]]
    if x.contrasts == "contr.helmert":
        coding = np.diag(np.arange(n)) - np.triu(np.ones((n, n)), 1)
        return names, coding[:, 1:], [f"[H.{name}]" for name in names[1:]]
    if x.contrasts == "contr.poly":
        degrees = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, n))][: n - 1]
        return names, _polynomial_contrasts(n), [f"[{degree}]" for degree in degrees]
    others = slice(-1) if x.contrasts == "contr.SAS" else slice(1, None)
    return names, np.eye(n)[:, others], [f"[T.{name}]" for name in names[others]]


def _polynomial_contrasts(n: int) -> Array:
    basis = np.full((n, n), n**-0.5)
    for k in range(1, n):
        column = (np.arange(n) - (n - 1) / 2) * basis[:, k - 1]
        column -= basis[:, :k] @ (basis[:, :k].T @ column)
        basis[:, k] = column / np.linalg.norm(column)
    return basis[:, 1:]
