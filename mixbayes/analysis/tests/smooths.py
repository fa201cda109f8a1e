"""Tests that include the wiggles of smooths.

Of the wiggles, only as many directions count as the penalty leaves, rounded up (Wood 2013).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.tests.degrees_of_freedom import Reference
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.results.curves import FittedCurve


class Shape(NamedTuple):
    """Rows that turn the population's coefficients into a curve, and its effective dimension."""

    rows: Array
    dimension: float


def shape_of(curves: list[FittedCurve], curve: FittedCurve, p: int) -> Shape:
    """Return the shape of one of the `curves`, whose wiggles follow `p` fixed coefficients."""
    sizes, k = [len(each.wiggles) for each in curves], curves.index(curve)
    root = np.asarray(np.linalg.qr(curve.smooth.effects.matrix, "r"))
    rows = np.pad(root, ((0, 0), (p + sum(sizes[:k]), sum(sizes[k + 1 :]))))
    return Shape(rows, float(curve.shares @ (2 - curve.shares)))


def with_shapes(
    errors: Uncertainty, line: Array, shapes: Sequence[Shape]
) -> tuple[int, float, float]:
    """Test that the rows `line` and the `shapes` are all zero. Return df, den_df and F."""
    ref = errors.population() if shapes else errors.fixed()
    rows = line = np.pad(line, ((0, 0), (0, len(ref.coef) - line.shape[1])))
    for shape in shapes:
        rows = np.vstack([rows, _directions(ref, rows, shape)])
    if not len(rows):
        return 0, np.inf, 0.0
    if errors.clusters is not None:
        statistic, den_df = ref.f_test(rows)
        return len(rows), den_df, statistic
    # The smoothness is taken as known, so the denominator's degrees of freedom are the line's.
    statistic, den_df = ref.f_test(line) if len(line) else (0.0, np.inf)
    total = len(line) * statistic + ((rows[len(line) :] @ ref.coef) ** 2).sum()
    return len(rows), den_df, float(total / len(rows))


def _directions(ref: Reference, known: Array, shape: Shape) -> Array:
    """Return the largest standard combinations of a shape that the rows `known` tell nothing of."""
    cross = known @ ref.plain
    rows = shape.rows - np.linalg.solve(cross @ known.T, cross @ shape.rows.T).T @ known
    variances, vectors = np.linalg.eigh(rows @ ref.plain @ rows.T)
    largest = np.argsort(-variances)[: max(int(np.ceil(shape.dimension - 0.05)), 0)]
    return (vectors[:, largest] / np.sqrt(variances[largest])).T @ rows
