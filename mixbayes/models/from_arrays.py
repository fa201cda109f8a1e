"""Build a design from plain arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning
from mixbayes._limits import MAX_FIXED_COLUMNS, MAX_RANDOM_COLUMNS
from mixbayes.models import frames, validation
from mixbayes.models.design import Design
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.families import resolve_family
from mixbayes.models.families.response import Given
from mixbayes.models.formula.parser import quote
from mixbayes.models.specification import (
    Specification,
    assemble,
    make_factor,
    read_weights,
    usable_rows,
)


def from_arrays(
    y: Any,
    X: Any,
    Z: Any,
    groups: Any,
    family: Any,
    link: Any,
    weights: Any,
    offset: Any,
    trials: Any,
    correlated: bool,
) -> Specification:
    """Check plain arrays, and add no column to them."""
    given = {"y": y, "groups": groups, "offset": offset, "trials": trials}
    given = {k: v for k, v in given.items() if v is not None or k in ("y", "groups")}
    vectors = {name: frames.as_vector(name, values) for name, values in given.items()}
    matrices = {"X": as_matrix("X", X), "Z": as_matrix("Z", Z)}
    frames.check_lengths(vectors | {name: matrix for name, (matrix, _) in matrices.items()})
    frame = frames.as_frame(vectors)
    if isinstance(y, pd.Series | pd.DataFrame):
        frame.index = y.index
    missing = {name: values.isna().to_numpy() for name, values in vectors.items()}
    for key, (matrix, names) in matrices.items():
        if not np.isfinite(matrix).all():
            for name, values in zip(names, matrix.T):
                frames.check_finite(f"{key}: {name}", values, frame.index)
                missing[name] = np.isnan(values) | missing.get(name, False)

    notes: list[MixbayesWarning] = []
    weights = read_weights(weights, frame, missing)
    counts = [] if trials is None else [frame["y"], frame["trials"]]
    keep = usable_rows(missing, weights, notes, counts)
    frame, weights = frame[keep], None if weights is None else weights[keep]
    fixed = _array_effects(*matrices["X"], keep, MAX_FIXED_COLUMNS, 0)
    random = _array_effects(*matrices["Z"], keep, MAX_RANDOM_COLUMNS, 0 if correlated else None)
    random = validation.drop_redundant(random, "random", notes)
    factor = make_factor(("group",), [frame["groups"]], random, notes)
    if offset is not None:
        offset = np.array(frames.numbers("offset", frame["offset"]))
        frames.check_finite("offset", offset, frame.index)
    response = [frame["y"]]
    if trials is not None:
        response.append(frames.numbers("trials", frame["trials"]) - frame["y"])
    design = Design({}, fixed, (factor,) if random.terms else (), frame.index, offset)
    response_as_given = Given("y", response, weights)
    family = resolve_family(family, link, response_as_given)
    spec = assemble(response_as_given, family, design, notes)
    return replace(spec, inputs={name: names for name, (_, names) in matrices.items()})


def as_matrix(name: str, values: Any) -> tuple[Array, list[str]]:
    """Return a matrix of floats with the names of its columns."""
    values = frames.to_pandas(values)
    if np.ndim(values) not in (1, 2):
        raise InputError(f"{name} must be a matrix; its shape is {np.shape(values)}.")
    if (
        isinstance(values, np.ndarray)
        and type(values) is np.ndarray
        and values.dtype.kind in "fiub"
    ):
        matrix = np.asarray(values if values.ndim == 2 else values[:, None], float)
        return matrix, [f"{name.lower()}{j}" for j in range(matrix.shape[1])]
    if not isinstance(values, pd.DataFrame | pd.Series):
        values = np.asanyarray(values, object if isinstance(values, list) else None)
    frame = pd.DataFrame(values)
    names = [c if isinstance(c, str) else f"{name.lower()}{j}" for j, c in enumerate(frame.columns)]
    matrix = np.empty(frame.shape)
    for j, column in enumerate(names):
        matrix[:, j] = frames.numbers(column, frame.iloc[:, j])
    return matrix, names


def _array_effects(
    matrix: Array, names: Sequence[str], keep: Array, limit: int, block: int | None
) -> Effects:
    if len(names) > limit:
        raise InputError(f"A matrix has {len(names):,} columns; the limit for it is {limit:,}.")
    matrix = np.array(matrix if keep.all() else matrix[keep], order="F")
    constant = np.flatnonzero((matrix == matrix[0]).all(axis=0) & (matrix[0] != 0))[:1]
    terms = [
        Term("Intercept", (), (Column("Intercept", (j,)),), block=block)
        if j in constant
        else Term(name, (quote(name),), (Column(name, (j,)),), block=block)
        for j, name in enumerate(names)
    ]
    return Effects(matrix, tuple(terms))
