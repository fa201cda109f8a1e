"""The wiggles of a thin plate regression spline (Wood 2003), as effects with one variance."""

from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array, chunks
from mixbayes._errors import InputError
from mixbayes._limits import MAX_SMOOTH_COLUMNS
from mixbayes.models import frames
from mixbayes.models.formula.factors import places
from mixbayes.models.formula.values import State, coded, is_number, numbers, plain, series, whole
from mixbayes.models.labels import level_name

# For one covariate and for two.
_DEFAULT_K, _MAX_KNOTS = (10, 30), (200, 600)


def s(x: Any, z: Any = None, *, k: Any = None, by: Any = None, _state: State) -> Array:
    """Return columns whose penalty is the identity, orthogonal to the constant and the line.

    With `by`, each level has such columns of its own.
    """
    covariates = [x] if z is None else [x, z]
    if not all(is_number(each) and np.ndim(plain(each)) == 1 for each in covariates):
        raise InputError("a smooth is of columns of numbers. For a factor, write s(x, by=f).")
    points, level = np.column_stack([*map(numbers, covariates)]), _level(by, _state)
    level = np.broadcast_to(level, len(points))
    known = np.isfinite(points).all(axis=1) & (level >= 0)
    n_levels, is_new = len(_state.get("levels", [""])), "knots" not in _state
    if is_new:
        _state.update(_spline(points[known], k, n_levels))
    standard = np.where(known[:, None], (points - _state["center"]) / _state["scale"], 0)
    knots, line = _state["knots"], np.column_stack([np.ones(len(points)), standard])
    parts = chunks(len(points), len(knots), 2**16)
    wiggles = np.vstack(
        [np.zeros((0, _state["weights"].shape[1]))]
        + [_radial(standard[rows], knots) @ _state["weights"] for rows in parts]
    )
    members = [known & (level == j) for j in range(n_levels)]
    if is_new:
        _state["lines"] = np.array([np.linalg.lstsq(line[m], wiggles[m])[0] for m in members])
    basis = np.hstack([(wiggles - line @ b) * m[:, None] for b, m in zip(_state["lines"], members)])
    if is_new:
        # Effects of variance 1 then give a curve whose mean square is 1.
        _state["size"] = float(np.linalg.norm(basis) / np.sqrt(known.sum()))
        if _state["size"] < 1e-9 * np.abs(wiggles[known]).max():
            raise InputError("within each level, the covariate has too few values for a curve.")
    basis[~known] = np.nan
    return basis / _state["size"]


def _level(by: Any, state: State) -> Array:
    """Return each row's level, or -1."""
    if by is None:
        return np.zeros(1, int)
    if "levels" not in state:
        if plain(by) is by and frames.is_numeric(series(by)):
            raise InputError("by must be a factor. For numbered levels, write by=factor(f).")
        state["levels"] = [level_name(level) for level in coded(by)[1]]
    return places(by, state["levels"], "by")


def _spline(points: Array, k: Any, n_levels: int) -> State:
    """Choose the knots, and the combinations of their radial functions that bend least."""
    d = points.shape[1]
    # Sorting whole rows is far slower than sorting numbers.
    knots = np.unique(points, axis=0) if d > 1 else np.unique(points)[:, None]
    if len(knots) < d + 2 or np.linalg.matrix_rank(_standardised(knots), 1e-6) < d:
        raise InputError(f"a curve needs {d + 2} distinct values or more, of unrelated covariates.")
    k = min(_DEFAULT_K[d - 1], len(knots)) if k is None else whole("k", k)
    if not d + 2 <= k <= len(knots):
        raise InputError(f"k must be from {d + 2} to the {len(knots):,} distinct values.")
    if (k - d - 1) * n_levels > MAX_SMOOTH_COLUMNS:
        raise InputError(
            f"a smooth may have {MAX_SMOOTH_COLUMNS} columns, and this has "
            f"{(k - d - 1) * n_levels:,}. Lower k, or use a by with fewer levels."
        )
    center, scale = points.mean(axis=0), points.std(axis=0)
    chosen = np.linspace(0, len(knots) - 1, min(len(knots), _MAX_KNOTS[d - 1]))
    knots = (knots[chosen.round().astype(int)] - center) / scale
    values, vectors = np.linalg.eigh(_radial(knots, knots))
    largest = np.argsort(-np.abs(values))[:k]
    values, vectors = values[largest], vectors[:, largest]
    # Weights that are orthogonal to the line leave the spline straight beyond its knots.
    line = np.column_stack([np.ones(len(knots)), knots])
    free = np.linalg.qr(vectors.T @ line, "complete").Q[:, d + 1 :]
    bending, turn = np.linalg.eigh(free.T * values @ free)
    # Knots that all but coincide give directions that are only rounding.
    real = bending > 1e-12 * bending[-1]
    weights = vectors @ free @ turn[:, real] / np.sqrt(bending[real])
    return {"center": center, "scale": scale, "knots": knots, "weights": weights}


def _standardised(points: Array) -> Array:
    spread = points.std(axis=0)
    return (points - points.mean(axis=0)) / np.where(np.ptp(points, axis=0) > 0, spread, np.inf)


def _radial(points: Array, knots: Array) -> Array:
    """Return r^3 for one covariate, and r^2 log r^2 for two."""
    if knots.shape[1] == 1:
        distances = np.abs(points - knots.T)
        return distances * distances * distances
    squares = sum(np.subtract.outer(a, b) ** 2 for a, b in zip(points.T, knots.T))
    return special.xlogy(squares, squares)
