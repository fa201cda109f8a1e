"""Minimise a convex quadratic plus a group lasso."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.penalties import Penalty


def solve_group_lasso(
    hessian: Array, linear: Array, penalty: Penalty, start: Array, tolerance: float = 1e-12
) -> tuple[Array, bool]:
    """Minimise x'Hx / 2 - linear'x + penalty(x). Return the minimiser, and whether it was reached.

    Sweeps of block coordinate descent find the groups that are zero, and Newton steps on the
    others remove the slow tail of those sweeps.
    """
    levels = penalty.scale * penalty.levels
    penalised = levels[penalty.owner] > 0
    # Each free parameter is a group of its own, so that the sweeps alone would converge.
    sets = [np.flatnonzero(penalty.owner == g) for g in np.unique(penalty.owner[penalised])]
    groups = []
    for members in [*np.flatnonzero(~penalised)[:, None], *sets]:
        block = hessian[members][:, members]
        bound = block[0, 0] if len(members) == 1 else np.linalg.eigvalsh(block)[-1]
        groups.append((members, hessian[members], block, bound, levels[penalty.owner[members[0]]]))

    def value(x: Array) -> float:
        return float(x @ (0.5 * hessian @ x - linear)) + penalty.value(x)

    def newton_step(x: Array) -> tuple[Array, bool]:
        """Step on the groups that are not zero. Tell whether one reached zero on the way."""
        norms = penalty.norms(x)
        active = ~penalised | (norms[penalty.owner] > 0)
        slope, curvature = penalty.derivatives(x)
        step = np.zeros(len(x))
        step[active] = np.linalg.solve(
            (hessian + curvature)[active][:, active], (linear - hessian @ x - slope)[active]
        )
        inward = -np.bincount(penalty.owner, x * step, len(levels)) * (levels > 0)
        reach = np.divide(norms**2, inward, out=np.full(len(levels), np.inf), where=inward > 0)
        length, current = min(1.0, reach.min()), value(x)
        trial = np.where(reach[penalty.owner] <= length, 0.0, x + length * step)
        if value(trial) <= current:
            return trial, bool(length < 1)
        shorter = (x + length * step / 4**k for k in range(1, 4))
        return next((trial for trial in shorter if value(trial) <= current), x), False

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

        truncated = True
        while truncated:
            x, truncated = newton_step(x)
        previous, best = best, value(x)
        if previous - best <= tolerance + 1e-15 * abs(best):
            return x, True
    return x, False
