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
    regression = np.linalg.solve(cov[:n, :n], cov[:n, n:]).T
    to_rows = np.asarray(np.linalg.qr(curve.smooth.effects.matrix, "r"))
    wiggles = to_rows @ (values[n:] - regression @ values[:n])
    left = to_rows @ (cov[n:, n:] - regression @ cov[:n, n:]) @ to_rows.T
    variances, vectors = np.linalg.eigh(left)
    rank = int(np.ceil(curve.shares @ (2 - curve.shares) - 0.05))
    largest = np.argsort(-variances)[:rank]
    total = n * statistic + ((wiggles @ vectors[:, largest]) ** 2 / variances[largest]).sum()
    if not n + rank:
        return [curve.df, den_df, 0.0, 1.0]
    return [curve.df, den_df, total / curve.df, float(f_tail(total / (n + rank), n + rank, den_df))]
