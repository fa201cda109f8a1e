"""The functions that a formula may call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models._table import factorize

State = dict[str, Any]
"""What a transform learnt from the training data, so that prediction can repeat it."""


@dataclass(frozen=True)
class Categorical:
    """A column to be coded as levels, by treatment contrasts unless `contrasts` names others."""

    values: pd.Series
    contrasts: str | None = None
    reference: Any = None


def factor(
    x: Any, contrasts: str | None = None, levels: Sequence[Any] | None = None, ref: Any = None
) -> Categorical:
    """Treat `x` as levels, in the order `levels`, with `ref` as the reference."""
    values = x.values if isinstance(x, Categorical) else pd.Series(x)
    if contrasts not in (None, *CONTRASTS):
        raise InputError(f"The contrasts must be one of {listing(CONTRASTS)}.")
    if levels is not None:
        unknown = values[~values.isin(levels) & values.notna()].unique()
        if len(unknown):
            raise InputError(f"levels does not list {listing(unknown)}.")
        values = pd.Series(pd.Categorical(values, levels))
    return Categorical(values, None if contrasts == "contr.treatment" else contrasts, ref)


def relevel(x: Any, ref: Any) -> Categorical:
    """Treat `x` as levels, with `ref` as the reference."""
    return factor(x, ref=ref)


def contrast_coding(x: Categorical) -> tuple[pd.Index, Array, list[str]]:
    """Return the levels of `x`, their reduced coding, and a suffix for each of its columns."""
    levels = factorize(x.values)[1]
    if x.contrasts:
        from formulaic.transforms.contrasts import ContrastsRegistry

        kind = x.contrasts.removeprefix("contr.")
        # R's Helmert and polynomial codings are formulaic's defaults.
        coding = getattr(ContrastsRegistry, kind)().get_coding_matrix(list(levels))
        prefix = {"sum": "S.", "helmert": "H.", "poly": ""}[kind]
        return levels, coding.to_numpy(float), [f"[{prefix}{name}]" for name in coding.columns]
    names = [level_name(level) for level in levels]
    if x.reference is not None and level_name(x.reference) not in names:
        raise InputError(f"The reference {x.reference!r} is not one of {listing(names)}.")
    reference = 0 if x.reference is None else names.index(level_name(x.reference))
    others = [k for k in range(len(levels)) if k != reference]
    return levels, np.eye(len(levels))[:, others], [f"[T.{names[k]}]" for k in others]


def level_name(level: Any) -> str:
    """Name a level, the same whether or not missing cells turned integers into floats."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def dummy(x: Any, level: Any) -> Array:
    """Return 1 where `x` is `level`, and 0 elsewhere."""
    codes, levels = factorize(factor(x).values)
    hits = [float(level_name(other) == level_name(level)) for other in levels]
    return np.array([*hits, np.nan])[codes]


def column(x: Any, index: int, *, _state: State) -> Array:
    """Return one column of a basis or of a factor's contrasts, counting from 0."""
    if not isinstance(x, Categorical):
        return np.asarray(x)[:, index]
    if not _state:
        levels, coding, _ = contrast_coding(x)
        _state.update(zip(map(level_name, levels), coding[:, index].tolist()))
    return x.values.map(lambda level: _state[level_name(level)], "ignore").to_numpy(float)


def center(x: Any, *, _state: State) -> Array:
    """Subtract the training mean."""
    return scale(x, scale=False, _state=_state)


def scale(x: Any, center: bool = True, scale: bool = True, *, _state: State) -> Array:
    """Subtract the training mean and divide by the training standard deviation."""
    x = np.asarray(x, float)
    known = np.isfinite(x)
    x = x - _state.setdefault("center", float(x[known].mean()) if center and known.any() else 0.0)
    spread = np.sqrt((x[known] ** 2).sum() / max(known.sum() - 1, 1))
    return x / _state.setdefault("scale", float(spread) if scale and spread else 1.0)


def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: State) -> Array:
    """Return orthonormal polynomials of `x`, or plain powers if `raw`."""
    from formulaic.transforms import poly

    _check_width(degree, x, _state)
    return _basis(x, lambda known: poly(known, degree, raw, _state=_state))


def bs(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    *,
    _state: State,
) -> Array:
    """Return a B-spline basis, extended polynomially outside the training range."""
    from formulaic.transforms import basis_spline

    _check_width(df or degree, x, _state)
    return _basis(
        x,
        lambda known: basis_spline(known, df, knots, degree, extrapolation="extend", _state=_state),
    )


def ns(x: Any, df: int = 3, knots: Sequence[float] | None = None, *, _state: State) -> Array:
    """Return a centred natural cubic spline basis, with knots at quantiles as in R."""
    from formulaic.transforms import natural_cubic_spline

    _check_width(df, x, _state)
    if knots is None:
        knots = np.nanquantile(np.asarray(x, float), np.arange(1, df) / df).tolist()
    inner = _state.setdefault("inner", list(knots))
    return _basis(
        x,
        lambda known: natural_cubic_spline(known, knots=inner, constraints="center", _state=_state),
    )


def _check_width(width: int, x: Any, state: State) -> None:
    if not state.get("checked") and not 0 < width < min(pd.Series(x).nunique(), 200):
        raise InputError("A basis needs under 200 columns, and fewer than x has distinct values.")
    state["checked"] = True


def _basis(x: Any, expand: Callable[[Array], Any]) -> Array:
    """Expand the known values of `x`, and leave the missing ones missing."""
    x = np.asarray(x, float)
    known = np.isfinite(x)
    values = expand(x[known])
    values = getattr(values, "__wrapped__", values)
    matrix = np.column_stack(list(values.values())) if isinstance(values, dict) else values
    out = np.repeat(x[:, None], matrix.shape[1], axis=1)
    out[known] = matrix
    return out


CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly")
STATEFUL: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (bs, center, column, ns, poly, scale)
}
_ELEMENTWISE = "abs ceil cos exp expm1 floor log log10 log1p log2 maximum minimum sin sqrt tan tanh"
STATELESS: dict[str, Callable[..., Any]] = {
    **{prefix + name: getattr(np, name) for name in _ELEMENTWISE.split() for prefix in ("", "np.")},
    "I": lambda x: x,
    "c": lambda *items: list(items),
    "C": factor,
    "factor": factor,
    "as.factor": factor,
    "relevel": relevel,
    "dummy": dummy,
}
CONSTANTS: dict[str, Any] = {
    "TRUE": True,
    "FALSE": False,
    "int": int,
    "float": float,
    "pi": np.pi,
    "np.pi": np.pi,
    **{name: name for name in CONTRASTS},
}
