"""The test that a smooth, with its line, is zero."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.tests.degrees_of_freedom import Reference, f_tail
from mixbayes.results.curves import FittedCurve


def smooth_test(curve: FittedCurve, line: Array, ref: Reference) -> list[float]:
    """Return df, den_df, the statistic and p. `line` is the hypothesis that the line is flat.

    Of the wiggles, only as many directions count as the penalty leaves, rounded up (Wood 2013).
    """
    n, (values, cov) = len(line), curve.joint(line)
    statistic, den_df = ref.f_test(line) if n else (0.0, np.inf)
    rank = len(directions := _directions(curve, cov))
    total = n * statistic + ((directions @ values) ** 2).sum()
    if not n + rank:
        return [curve.df, den_df, 0.0, 1.0]
    return [curve.df, den_df, total / curve.df, float(f_tail(total / (n + rank), n + rank, den_df))]


def robust_smooth_test(
    curves: list[FittedCurve], curve: FittedCurve, line: Array, ref: Reference
) -> list[float]:
    """Test the same directions by a reference `ref` that has the wiggles of all `curves`."""
    rows = with_wiggles(curves, [curve], line)
    if not len(rows):
        return [curve.df, np.inf, 0.0, 1.0]
    statistic, den_df = ref.f_test(rows)
    p_value = float(f_tail(statistic, len(rows), den_df))
    return [curve.df, den_df, statistic * len(rows) / curve.df, p_value]


def with_wiggles(curves: list[FittedCurve], chosen: list[FittedCurve], line: Array) -> Array:
    """Extend a hypothesis to the wiggles of all `curves`, and add that the `chosen` are zero."""
    (n, p), sizes = line.shape, [len(curve.wiggles) for curve in curves]
    rows = [np.pad(line, ((0, 0), (0, sum(sizes))))]
    for curve, size, end in zip(curves, sizes, p + np.cumsum(sizes, dtype=int)):
        if curve in chosen:
            own = _directions(curve, curve.joint(line)[1])
            rows.append(own[:, :n] @ rows[0])
            rows[-1][:, end - size : end] = own[:, n:]
    return np.vstack(rows)


def _directions(curve: FittedCurve, cov: Array) -> Array:
    """Return the standard combinations of a line and wiggles that the line tells nothing of."""
    n = len(cov) - len(curve.wiggles)
    regression = np.linalg.solve(cov[:n, :n], cov[:n, n:]).T
    to_rows = np.asarray(np.linalg.qr(curve.smooth.effects.matrix, "r"))
    rows = np.hstack([-to_rows @ regression, to_rows])
    variances, vectors = np.linalg.eigh(rows @ cov @ rows.T)
    largest = np.argsort(-variances)[: int(np.ceil(curve.shares @ (2 - curve.shares) - 0.05))]
    return (vectors[:, largest] / np.sqrt(variances[largest])).T @ rows
