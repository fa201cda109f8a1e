"""Scaling, polynomials and splines, which remember the training data."""

import itertools
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models.formula.values import (
    State,
    check_lengths,
    constants,
    flag,
    is_by_row,
    is_logical,
    numbers,
    scalar,
    whole,
)

_MAX_WIDTH = 200


def center(x: Any, *, _state: State) -> Array:
    """Subtract the training mean."""
    return scale(x, scale=False, _state=_state)


def scale(x: Any, center: Any = True, scale: Any = True, *, _state: State) -> Array:
    """Subtract `center` and divide by `scale`: by default, the mean and standard deviation."""
    x = numbers(x)
    if not _state:
        known = np.isfinite(x)
        count = known.sum(axis=0)
        mean = x.sum(axis=0, where=known) / np.maximum(count, 1)
        shift = mean * flag("center", center) if is_logical(center) else scalar("center", center)
        spread = np.sqrt(((x - shift) ** 2).sum(axis=0, where=known) / np.maximum(count - 1, 1))
        if is_logical(scale):
            spread = np.where(flag("scale", scale) & (spread > 0), spread, 1.0)
        else:
            spread = scalar("scale", scale)
        _state.update(center=np.asarray(shift).tolist(), scale=np.asarray(spread).tolist())
    return (x - _state["center"]) / _state["scale"]


def poly(x: Any, *more: Any, degree: Any = None, raw: Any = None, _state: State) -> Array:
    """Return orthonormal polynomials of one or more variables, or plain powers if `raw`."""
    variables = [x, *itertools.takewhile(is_by_row, more)]
    options = list(more[len(variables) - 1 :])
    degree, raw = (options.pop(0) if v is None and options else v for v in (degree, raw))
    if options:
        raise InputError("poly takes variables, degree and raw.")
    check_lengths(*variables)
    degree, raw = whole("degree", 1 if degree is None else degree), flag("raw", raw or False)
    powers: list[tuple[int, ...]] = [()]
    for _ in variables:
        _check_width(degree)
        powers = [(*old, k) for k in range(degree + 1) for old in powers if sum(old) + k <= degree]
        _check_width(len(powers) - 1)
    states = _state.setdefault("variables", [{} for _ in variables])
    bases = [_polynomials(_vector(v), degree, raw, state) for v, state in zip(variables, states)]
    picks = np.array(powers[1:]).T
    return _keep_gaps(np.prod([basis[:, k] for basis, k in zip(bases, picks)], axis=0), *variables)


def _polynomials(x: Array, degree: int, raw: bool, state: State) -> Array:
    """Return degrees 0 to `degree`, by the three-term recurrence of monic polynomials."""
    known, learning = np.isfinite(x), not state
    if learning:
        _check_width(degree, x)
    alpha, norms = state.setdefault("alpha", []), state.setdefault("norms", [])
    if raw:
        return x[:, None] ** np.arange(degree + 1)
    basis = np.ones((len(x), degree + 1), order="F")
    for k in range(degree + 1):
        if learning:
            squares = basis[known, k] ** 2
            norms.append(float(squares.sum()))
            alpha.append(float(x[known] @ squares / squares.sum()))
        if k < degree:
            basis[:, k + 1] = (x - alpha[k]) * basis[:, k]
            if k:
                basis[:, k + 1] -= norms[k] / norms[k - 1] * basis[:, k - 1]
    return basis / np.sqrt([1, *norms[1:]])


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> Array:
    """Return a B-spline basis, extended polynomially outside its boundary knots."""
    x, degree, first = _vector(x), whole("degree", degree), 1 - flag("intercept", intercept)
    if not _state:
        _state["knots"] = _knots(x, df, knots, Boundary_knots, degree, degree + 1 - first)
    coefficients = np.eye(len(_state["knots"]) - degree - 1)[:, first:]
    return _keep_gaps(_spline(_state["knots"], coefficients, degree)(x), x)


def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> Array:
    """Return a natural cubic spline basis, which is linear outside its boundary knots."""
    x, first = _vector(x), 1 - flag("intercept", intercept)
    if not _state:
        df = 3 if df is None and knots is None else df
        knots = _knots(x, df, knots, Boundary_knots, 3, 2 - first)
        if knots[-4] == knots[-5]:
            raise InputError("a knot falls on the upper boundary. Give a smaller df, or the knots.")
        free = np.eye(len(knots) - 4)[:, first:]
        # The combinations of B-splines that have no curvature at the two ends.
        curvature = _spline(knots, free, 3)(knots[[0, -1]], 2)
        null = np.linalg.qr(curvature.T + 0.0, "complete").Q[:, 2:]
        _state.update(knots=knots, coefficients=free @ null)
    spline = _spline(_state["knots"], _state["coefficients"], 3)
    inside = np.clip(x, spline.t[0], spline.t[-1])
    basis, outside = spline(inside), np.flatnonzero(x != inside)
    basis[outside] += (x - inside)[outside, None] * spline(inside[outside], 1)
    return _keep_gaps(basis, x)


def _spline(knots: Array, coefficients: Array, degree: int) -> Any:
    """Combine B-splines. An inner knot on a boundary makes one of them zero, which is left out."""
    from scipy.interpolate import BSpline

    first = (knots == knots[0]).sum() - degree - 1
    last = (knots < knots[-1]).sum()
    return BSpline(knots[first : last + degree + 1], coefficients[first:last], degree)


def _knots(x: Array, df: Any, inner: Any, ends: Any, degree: int, least: int) -> Array:
    """Return all the knots of a spline that has `least` columns without inner knots."""
    known = x[np.isfinite(x)]
    inner = None if inner is None else np.sort(constants("knots", inner))
    width = least + (0 if inner is None else len(inner))
    if df is not None:
        if inner is not None and whole("df", df) != width:
            raise InputError(f"these knots give {width} columns, not df. Leave df out.")
        width = whole("df", df)
    _check_width(width, x)
    if width < least or degree < 0:
        raise InputError(f"df must be at least {least}, and degree at least 0.")
    ends = (
        [known.min(), known.max()] if ends is None else np.sort(constants("Boundary.knots", ends))
    )
    if len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError("Boundary.knots must be two different numbers.")
    if inner is None:
        shares = np.linspace(0, 1, width - least + 2)[1:-1]
        inner = np.quantile(known[(known >= ends[0]) & (known <= ends[1])], shares)
    if ((inner < ends[0]) | (inner > ends[1])).any():
        raise InputError(f"the knots must lie between {ends[0]:g} and {ends[1]:g}.")
    return np.r_[[ends[0]] * (degree + 1), inner, [ends[1]] * (degree + 1)]


def _vector(x: Any) -> Array:
    values = numbers(x)
    if not values.ndim or values.size != len(values):
        raise InputError("a basis is made of one column.")
    return values.ravel()


def _check_width(width: int, x: Array | None = None) -> None:
    if not 0 < width < _MAX_WIDTH or (x is not None and width >= len(np.unique(x[np.isfinite(x)]))):
        raise InputError(
            f"A basis needs under {_MAX_WIDTH} columns, and fewer than x has distinct values."
        )


def _keep_gaps(basis: Array, *variables: Any) -> Array:
    """Leave a row missing, or infinite, where a variable is."""
    for x in map(_vector, variables):
        basis[~np.isfinite(x)] = x[~np.isfinite(x), None]
    return basis
