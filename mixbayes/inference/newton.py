"""Newton's method, with or without a penalty. One loop serves every likelihood."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mixbayes._arrays import Array, solve
from mixbayes._progress import count_step
from mixbayes.inference.group_lasso import solve_group_lasso
from mixbayes.inference.penalties import Penalty

Derivatives = Callable[[], tuple[Array, Array]]
Objective = Callable[[Array], tuple[float, Derivatives]]
"""Maps parameters to a negative log-likelihood, and a call that gives its gradient and Hessian."""

# Where rounding stops all progress, a predicted gain this small (0.01 standard errors) will do.
_STALLED = 1e-4


@dataclass(frozen=True, eq=False)
class Solution:
    """Where the optimiser ended. `value` and its derivatives leave the penalty out."""

    iterates: list[Array]
    value: float
    gradient: Array
    hessian: Array
    converged: bool

    @property
    def theta(self) -> Array:
        """The last iterate."""
        return self.iterates[-1]

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return len(self.iterates) - 1


@np.errstate(all="ignore")
def minimize(
    objective: Objective,
    start: Array,
    penalty: Penalty | None = None,
    *,
    exact: bool = True,
    tolerance: float = 1e-10,
    max_iter: int = 200,
    interrupt: Callable[[Array], bool] | None = None,
) -> Solution:
    """Minimise `objective` plus `penalty`.

    It has converged when a full step predicts a gain under `tolerance` and no direction of
    negative curvature leads further down. A Hessian that is not `exact` is corrected from the
    change in the gradients. `interrupt` is asked after each step whether to stop unconverged.
    """
    theta, size, iterates = start, len(start), [start]
    value, derivatives = _evaluate(objective, theta)
    correction, last = np.zeros((size, size)), None
    while True:
        gradient, hessian = theta * np.nan, correction
        # A numerical Hessian may step to where the likelihood breaks down.
        with contextlib.suppress(np.linalg.LinAlgError):
            gradient, hessian = derivatives() if math.isfinite(value) else (gradient, hessian)
        finite = math.isfinite(np.add.reduce(hessian + gradient, None))
        if not finite or not size:
            return Solution(iterates, value, gradient, hessian, finite)
        if not exact and last:
            correction = _secant(correction, hessian, theta - last[0], gradient - last[1])
            hessian = hessian + correction
        last = theta, gradient
        stop = len(iterates) > max_iter or bool(iterates[1:] and interrupt and interrupt(theta))

        step, gain = _step(theta, gradient, hessian, penalty)
        moved = None
        if gain > tolerance and not stop:
            moved = _line_search(objective, penalty, theta, value, step, gain)
            if moved is None and gain > _STALLED and correction.any():
                correction, last = 0 * correction, None
                continue
        if moved is None and gain <= _STALLED and not stop:
            moved = _leave_saddle(objective, penalty, theta, value, hessian)
        if moved is None:
            converged = gain <= (tolerance if stop else max(tolerance, _STALLED))
            return Solution(iterates, value, gradient, hessian, converged)
        theta, value, derivatives = moved
        iterates.append(theta)
        count_step()


class RecentHessian:
    """An approximate Hessian, which is kept while the parameters hardly move."""

    def __init__(self) -> None:
        self._kept: tuple[Array, Array, Array] | None = None

    def at(self, theta: Array, compute: Callable[[], Array]) -> Array:
        """Return the kept one within a tenth of a standard error, or else a new one."""
        if self._kept is None or np.count_nonzero(np.abs(theta - self._kept[0]) > self._kept[1]):
            hessian = compute()
            reach = 0.1 / np.sqrt(np.fmax(np.abs(hessian.diagonal()), 1 / (0.01 + theta**2)))
            self._kept = theta, reach, hessian
        return self._kept[2]


def with_ridge(objective: Objective, precision: Array) -> Objective:
    """Add sum(precision * theta^2) / 2 to an objective."""

    def ridged(theta: Array) -> tuple[float, Derivatives]:
        value, plain = objective(theta)

        def derivatives() -> tuple[Array, Array]:
            gradient, hessian = plain()
            return gradient + precision * theta, hessian + np.diag(precision)

        return value + 0.5 * float(precision @ theta**2), derivatives

    return ridged


def _evaluate(objective: Objective, theta: Array) -> tuple[float, Derivatives]:
    """Treat a point where the likelihood breaks down as infinitely bad."""
    try:
        value, derivatives = objective(theta)
    except np.linalg.LinAlgError:
        return np.inf, lambda: (theta, theta)
    return (value if math.isfinite(value) else np.inf), derivatives


def _equilibrate(hessian: Array) -> tuple[Array, Array]:
    scale = np.sqrt(np.abs(hessian.diagonal()))
    scale[scale == 0] = 1
    return hessian / scale / scale[:, None], scale


def _safe_root(hessian: Array) -> Array | None:
    """Return the Cholesky factor, unless a pivot is lost or all but lost."""
    lower, failed = lapack.dpotrf(hessian, True)
    is_clear = lower.diagonal() ** 2 > 1e-12 * hessian.diagonal()
    return None if failed or np.count_nonzero(is_clear) < len(lower) else lower


def positive_definite(hessian: Array) -> Array:
    """Return `hessian` if it is safely positive definite, else with its eigenvalues made so."""
    if _safe_root(hessian) is not None:
        return hessian
    scaled, scale = _equilibrate(hessian)
    values, vectors = np.linalg.eigh(scaled)
    vectors = vectors * scale[:, None]
    return (vectors * np.abs(values).clip(1e-10 - 0.1 * min(values[0], 0))) @ vectors.T


def solve_newton(hessian: Array, right: Array) -> Array:
    """Solve with the positive definite version of `hessian`."""
    return solve(positive_definite(hessian), right) if len(right) else right


def _step(
    theta: Array, gradient: Array, hessian: Array, penalty: Penalty | None
) -> tuple[Array, float]:
    """Return a step, and the gain that its first-order terms predict."""
    if penalty is None:
        step = -solve_newton(hessian, gradient)
        return step, -float(gradient @ step)
    lasso = penalty.linearised(theta)
    norms, owner = lasso.norms(theta), lasso.owner
    zero = (norms == 0) & (lasso.levels > 0)
    entering = zero & (lasso.norms(gradient) > lasso.levels * (1 + 1e-9))
    moving = ~(zero & ~entering)[owner]
    step = np.zeros(len(theta))
    if not entering.any():
        slope, curvature = lasso.derivatives(theta)
        total = (gradient + slope)[moving]
        step[moving] = -solve_newton((hessian + curvature)[moving][:, moving], total)
        outward = np.bincount(owner, theta * (theta + step), len(norms))
        if (outward >= 0.1 * norms**2)[lasso.levels > 0].all():
            return step, -float(total @ step[moving])

    # The set of zero groups is about to change, which takes a proximal step.
    convex, here = positive_definite(hessian[moving][:, moving]), theta[moving]
    inner = Penalty(owner[moving], lasso.levels)
    target, _ = solve_group_lasso(convex, convex @ here - gradient[moving], inner, here, 1e-9)
    step[moving] = target - here
    if lasso.traps is not None:
        # A group that is still well clear of a trap may not jump into it.
        within = convex * (inner.owner[:, None] == inner.owner)
        clearance = np.bincount(inner.owner, here * (within @ here) - 4, len(norms))
        if (lasso.traps & (inner.norms(target) == 0) & (clearance > 0)).any():
            step *= 0.6
    return step, lasso.value(theta) - lasso.value(theta + step) - float(gradient @ step)


def _total(value: float, theta: Array, penalty: Penalty | None) -> float:
    return value + (penalty.value(theta) if penalty else 0.0)


def _line_search(
    objective: Objective,
    penalty: Penalty | None,
    theta: Array,
    value: float,
    step: Array,
    gain: float,
) -> tuple[Array, float, Derivatives] | None:
    current, length = _total(value, theta, penalty), 1.0
    while length * gain > 1e-15 * (1 + abs(current)) and length > 1e-20:
        trial = theta + length * step
        value, derivatives = _evaluate(objective, trial)
        change = _total(value, trial, penalty) - current
        if change <= -0.05 * length * gain:
            return trial, value, derivatives
        if gain < 1e-7:
            break
        length *= np.clip(0.5 * length * gain / (change + length * gain), 0.1, 0.5)
    return None


def _leave_saddle(
    objective: Objective, penalty: Penalty | None, theta: Array, value: float, hessian: Array
) -> tuple[Array, float, Derivatives] | None:
    """Go down a direction of negative curvature: a zero Cholesky column has no gradient."""
    if not penalty and _safe_root(hessian) is not None:
        return None
    moving = np.ones(len(theta), bool)
    if penalty:
        lasso = penalty.linearised(theta)
        moving = ((lasso.norms(theta) > 0) | (lasso.levels == 0))[lasso.owner]
        hessian = (hessian + lasso.derivatives(theta)[1])[moving][:, moving]
    scaled, scale = _equilibrate(hessian)
    if not moving.any() or not lapack.dpotrf(scaled + 1e-3 * np.eye(len(scaled)))[1]:
        return None
    values, vectors = np.linalg.eigh(scaled)
    step = np.zeros(len(theta))
    step[moving] = vectors[:, 0] / scale / np.sqrt(-values[0])
    for length in (1.0, 0.2, 0.04):
        trial = theta + length * step
        new, derivatives = _evaluate(objective, trial)
        if _total(new, trial, penalty) < _total(value, theta, penalty) - 0.1 * _STALLED:
            return trial, new, derivatives
    return None


def _secant(correction: Array, hessian: Array, step: Array, change: Array) -> Array:
    """Update the part of the Hessian that its approximation misses (Dennis, Gay and Welsch)."""
    curvature, missed = change @ step, change - hessian @ step
    if curvature <= 0 or curvature > 50:
        # A long step tells little about the curvature where it ended.
        return 0 * correction
    if claimed := abs(step @ correction @ step):
        correction = correction * min(1.0, abs(step @ missed) / claimed)
    residual, direction = missed - correction @ step, change / curvature
    update = np.outer(residual - 0.5 * (residual @ step) * direction, direction)
    return correction + update + update.T
