"""Minimise a convex quadratic plus a group lasso."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference._penalties import Penalty


def solve_group_lasso(
    hessian: Array, linear: Array, penalty: Penalty, start: Array, tolerance: float = 1e-12
) -> tuple[Array, bool]:
    """Minimise x'Hx / 2 - linear'x + penalty(x). Return the minimiser, and whether it was reached.

    Sweeps of block coordinate descent find the groups that are zero, and Newton steps on the
    others remove the slow tail of those sweeps.
    """
    levels = penalty.scale * penalty.levels
    penalised = levels[penalty.owner] > 0
    groups = []
    for g in np.unique(penalty.owner[penalised]):
        members = np.flatnonzero(penalty.owner == g)
        block = hessian[members][:, members]
        bound = block[0, 0] if len(members) == 1 else np.linalg.eigvalsh(block)[-1]
        groups.append((members, hessian[members], block, bound, levels[g]))

    def value(x: Array) -> float:
        return x @ (0.5 * hessian @ x - linear) + penalty.value(x)

    x, best = start.copy(), value(start)
    for _ in range(200):
        for members, rows, block, bound, level in groups:
            current, pull = x[members], linear[members] - rows @ x
            at_zero = pull + block @ current
            target = current + pull / bound
            if at_zero @ at_zero <= level**2:
                x[members] = 0
            elif (size := np.sqrt(target @ target)) > 0:
                x[members] = target * max(0.0, 1 - level / (bound * size))

        norms = penalty.norms(x)
        active = ~penalised | (norms[penalty.owner] > 0)
        slope, curvature = penalty.derivatives(x)
        step = np.zeros(len(x))
        step[active] = np.linalg.solve(
            (hessian + curvature)[active][:, active], (linear - hessian @ x - slope)[active]
        )
        # Stop where the first group would pass through zero.
        inward = -np.bincount(penalty.owner, x * step, len(levels)) * (levels > 0)
        reach = np.divide(norms**2, inward, out=np.full(len(levels), np.inf), where=inward > 0)
        length, swept = min(1.0, reach.min()), value(x)
        trials = [np.where(reach[penalty.owner] <= length, 0.0, x + length * step)]
        trials += [x + length * step / 4**k for k in range(1, 4)]
        x = next((trial for trial in trials if value(trial) <= swept), x)
        previous, best = best, value(x)
        if previous - best <= tolerance + 1e-15 * abs(best):
            return x, True
    return x, False
