"""The functions that a formula may call, under R's names and with R's arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models.formula import factors, summaries, thin_plate, transforms
from mixbayes.models.formula.conversions import CONVERSIONS
from mixbayes.models.formula.operators import infix, sequence
from mixbayes.models.formula.values import (
    MAX_SEQUENCE,
    State,
    check_lengths,
    coded,
    constants,
    flag,
    gaps,
    is_logical,
    is_number,
    logical,
    numbers,
    plain,
    scalar,
    series,
    text,
    whole,
)
from mixbayes.models.labels import match


def call(name: str, given: list[Any], named: dict[str, Any], state: State) -> Any:
    """Call a function, matching arguments as R does: by name first, and the rest in order."""
    function = FUNCTIONS[name]
    parameters, given, named = _parameters(function), list(given), dict(named)
    values, options = list[Any](), {}
    for key, parameter in parameters.items():
        if key == "_state":
            options[key] = state
        elif parameter.kind is parameter.VAR_POSITIONAL:
            values, given = values + given, []
        elif parameter.kind is parameter.KEYWORD_ONLY:
            options |= {parameter.name: named.pop(key)} if key in named else {}
        else:
            values.append(
                named.pop(key) if key in named else given.pop(0) if given else parameter.default
            )
    if named or given or any(value is inspect.Parameter.empty for value in values):
        fault = (
            f"has no argument {next(iter(named))!r}"
            if named
            else "got the wrong number of arguments"
        )
        takes = ("..." if p.kind is p.VAR_POSITIONAL else key for key, p in parameters.items())
        raise InputError(
            f"{name} {fault}. It takes: {', '.join(k for k in takes if k != '_state')}."
        )
    return function(*values, **options)


@functools.cache
def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return the parameters under R's names, which mostly have dots for underscores."""
    return {
        name if name in ("_state", "ordered_result") else name.strip("_").replace("_", "."): each
        for name, each in inspect.signature(function).parameters.items()
    }


def _unary(function: Callable[[Array], Any]) -> Callable[..., Any]:
    return lambda x: function(numbers(x))


def _binary(function: Callable[[Array, Array], Any]) -> Callable[..., Any]:
    return lambda y, x, /: function(numbers(y), numbers(x))


def _log(x: Any, base: Any = None) -> Array:
    exact = {None: np.log, 2: np.log2, 10: np.log10}
    if np.ndim(base) or base not in exact:
        return np.log(numbers(x)) / np.log(numbers(base))
    return exact[base](numbers(x))


def _round(x: Any, digits: Any = 0) -> Array:
    """Take the nearer of the two candidates as they are stored, and of a tie the even one."""
    x, power = numbers(x), 10.0 ** np.clip(whole("digits", digits), -300, 300)
    steps = np.floor(x * power)
    low, high = steps / power, np.ceil(x * power) / power
    down = (x - low < high - x) | ((x - low == high - x) & (steps % 2 == 0))
    return np.where(np.abs(steps) < 1e15, np.where(down, low, high), x)


def _signif(x: Any, digits: Any = 6) -> Array:
    x, digits = numbers(x), np.clip(whole("digits", digits), 1, 22)
    places = digits - 1 - np.floor(np.log10(np.abs(x)))
    power = 10.0 ** np.abs(places)
    rounded = np.where(places > 0, np.rint(x * power) / power, np.rint(x / power) * power)
    return np.where(np.isfinite(power), rounded, x)


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    def function(x: Any, *more: Any, na_rm: Any = False) -> Array:
        check_lengths(x, *more)
        return functools.reduce(
            lenient if flag("na.rm", na_rm) else strict, map(numbers, (x, *more))
        )

    return function


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    check_lengths(test, yes, no)
    test = numbers(test)
    if not (is_number(yes) and is_number(no)):
        return np.where(np.isnan(test), None, np.where(test != 0, text(yes), text(no)))
    chosen = np.where(np.isnan(test), np.nan, np.where(test != 0, numbers(yes), numbers(no)))
    return logical(chosen == 1, np.isnan(chosen)) if is_logical(yes) and is_logical(no) else chosen


def _combine(*items: Any) -> list[Any]:
    if sum(np.size(plain(item)) for item in items) > MAX_SEQUENCE:
        raise InputError(f"c() holds at most {MAX_SEQUENCE:,} values.")
    return [
        v for item in items for v in (series(item).tolist() if np.ndim(plain(item)) else [item])
    ]


def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> list[float]:
    start, stop = scalar("from", from_), scalar("to", to)
    if length_out is None:
        return infix(":", start, stop) if by is None else sequence(start, stop, scalar("by", by))
    if by is not None or not 0 < whole("length.out", length_out) <= MAX_SEQUENCE:
        raise InputError(f"seq takes by, or a length.out from 1 to {MAX_SEQUENCE:,}.")
    return np.linspace(start, stop, int(length_out)).tolist()


def _match(x: Any, table: Any) -> Array:
    codes, levels = coded(x)
    listed = series(table).reset_index(drop=True).dropna().drop_duplicates()
    return np.append(np.append(listed.index + 1.0, np.nan)[match(levels, listed.tolist())], np.nan)[
        codes
    ]


def _find_interval(x: Any, vec: Any) -> Array:
    if (np.diff(edges := constants("vec", vec)) < 0).any():
        raise InputError("vec must be in increasing order.")
    return np.where(gaps(x), np.nan, np.searchsorted(edges, numbers(x), "right"))


def _across(mean: bool) -> Callable[..., Any]:
    def function(x: Any, na_rm: Any = False) -> Array:
        known = ~gaps(x) | (not flag("na.rm", na_rm))
        return numbers(x).sum(axis=1, where=known) / (known.sum(axis=1) if mean else 1)

    return function


_SHARED = "abs ceil cos exp expm1 floor log log10 log1p log2 sin sqrt tan tanh"
_ELEMENTWISE: dict[str, Callable[[Array], Any]] = {
    **{name: getattr(np, name) for name in (*_SHARED.split(), "cosh", "sign", "sinh", "trunc")},
    **{f"np.{name}": getattr(np, name) for name in _SHARED.split()},
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ["cos", "cosh", "sin", "sinh", "tan", "tanh"]
    },
    "ceiling": np.ceil,
    "cospi": lambda x: np.cos(np.pi * (x % 2)),
    "sinpi": lambda x: np.sin(np.pi * (x % 2)),
    "gamma": special.gamma,
    "lgamma": special.gammaln,
    "digamma": special.digamma,
    "factorial": lambda x: special.gamma(x + 1),
    "lfactorial": lambda x: special.gammaln(x + 1),
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "is.finite": np.isfinite,
    "as.logical": lambda x: logical(x != 0, np.isnan(x)),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _unary(function) for name, function in _ELEMENTWISE.items()},
    **dict.fromkeys(("maximum", "np.maximum"), _binary(np.maximum)),
    **dict.fromkeys(("minimum", "np.minimum"), _binary(np.minimum)),
    "I": lambda x: x,
    "identity": lambda x: x,
    "log": _log,
    "logb": _log,
    "atan2": _binary(np.arctan2),
    "round": _round,
    "signif": _signif,
    "pmax": _parallel(np.maximum, np.fmax),
    "pmin": _parallel(np.minimum, np.fmin),
    # Conditions
    "ifelse": _ifelse,
    "if_else": lambda condition, true, false: _ifelse(condition, true, false),
    "is.na": gaps,
    "xor": lambda x, y: logical((numbers(x) != 0) ^ (numbers(y) != 0), gaps(x) | gaps(y)),
    "between": lambda x, left, right: infix("&", infix(">=", x, left), infix("<=", x, right)),
    "coalesce": lambda x, *more: functools.reduce(lambda a, b: _ifelse(gaps(a), b, a), more, x),
    "findInterval": _find_interval,
    "match": _match,
    **CONVERSIONS,
    # Several values
    "c": _combine,
    "seq": _seq,
    "diff": lambda x: np.diff(numbers(x)),
    "cbind": lambda x, *more: np.column_stack(np.broadcast_arrays(*map(numbers, (x, *more)))),
    "rowSums": _across(mean=False),
    "rowMeans": _across(mean=True),
    # Statistics
    **summaries.STATISTICS,
    "rank": summaries.rank,
    "ave": summaries.ave,
    # Factors
    **{name: getattr(factors, name) for name in ("C", "factor", "ordered", "relevel", "cut")},
    **{name: getattr(factors, name) for name in ("interaction", "dummy", "column")},
    "as.factor": factors.factor,
    "as.ordered": factors.ordered,
    "droplevels": lambda x: factors.C(x),
    # Bases
    **{name: getattr(transforms, name) for name in ("bs", "center", "ns", "poly", "scale")},
    "s": thin_plate.s,
    "polym": transforms.poly,
}
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"), np.nan),
    **dict.fromkeys(("NULL", "None")),
    **dict.fromkeys(("pi", "np.pi"), np.pi),
    "Inf": np.inf,
    "int": int,
    "float": float,
    **{name: name for name in factors.CONTRASTS},
}
