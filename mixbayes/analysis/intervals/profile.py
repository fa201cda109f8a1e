"""Profile-likelihood limits of any smooth function of the parameters.

The likelihood is maximised with a quadratic pull of the function towards a target. Wherever that
ends is a point of the function's profile, so the target is moved until the point is the limit.
No parameter has to be eliminated, and a boundary is simply where the pull stops having an effect.
"""

from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.intervals.parameters import Along
from mixbayes.inference.newton import Derivatives, Objective, minimize, solve_newton
from mixbayes.results.restore import Restored

# The pull's width in standard errors: narrow enough to hold where a profile is concave.
_WIDTH = 0.2
# A profile that is still flat this many standard errors out has no limit on that side.
_FAR = 200.0
_ACCURACY, _MAX_STEPS = 2e-3, 40


class _Point(NamedTuple):
    """Distances are from the estimate, in standard errors."""

    target: float
    reached: float
    root: float
    """The square root of the rise in deviance."""
    theta: Array


class Profile:
    """The neighbourhood of a likelihood's maximum."""

    def __init__(self, restored: Restored) -> None:
        likelihood, layout, theta = restored
        # This settles a quadrature's rule, and the remains of any Monte Carlo error.
        theta = layout.pack(likelihood.maximise(layout, theta, 1e-10).params)
        self._objective, theta = likelihood.with_shape(layout, theta)
        self._exact = likelihood.exact_hessian
        self._theta, (self._value, derivatives) = theta, self._objective(theta)
        self._hessian = derivatives()[1]

    def limits(self, along: Along, z: float) -> list[float]:
        """Return the values at which the deviance has risen by z^2; NaN for one not found."""
        parameter, center = along.parameter, along(self._theta)
        if np.isnan(center):
            return list(parameter.ends)
        gradient = along.derivatives(self._theta)[0]
        move = solve_newton(self._hessian, gradient)
        se = max(float(gradient @ move), 0.0) ** 0.5
        at_end = any(parameter.is_at_end(center, side) for side in (-1, 1))
        if at_end or not 0 < se < 3 * parameter.usual_se:
            se, move = parameter.usual_se, 0 * move
        limits = []
        for side in (-1, 1):
            # A profile far steeper than `se` suggests needs a stiffer pull.
            units = side * np.array([1, 0.1, 0.01])
            tries = (self._limit(along, center, unit * se, unit * move / se, z) for unit in units)
            limits.append(
                float(parameter.natural(next((x for x in tries if not np.isnan(x)), np.nan)))
            )
        return limits

    def _limit(self, along: Along, center: float, unit: float, move: Array, z: float) -> float:
        """Search in steps of `unit`, for each of which theta should `move`."""
        parameter, end = along.parameter, along.parameter.ends[int(unit > 0)]
        if parameter.is_at_end(center, np.sign(unit)):
            return end
        inside, outside = _Point(0.0, 0.0, 0.0, self._theta), None
        target, start = z * (1 + _WIDTH**2), self._theta + z * move
        for step in range(_MAX_STEPS):
            pulled = _pulled(self._objective, along, center + target * unit, _WIDTH * abs(unit))
            solution = minimize(pulled, start, exact=self._exact, tolerance=1e-6, max_iter=60)
            if not np.isfinite(solution.value):
                target, start = (inside.target + target) / 2, inside.theta
                continue
            reached = (along(solution.theta) - center) / unit
            rise = solution.value - ((target - reached) / _WIDTH) ** 2 / 2 - self._value
            point = _Point(target, reached, np.sqrt(2 * max(rise, 0.0)), solution.theta)
            if abs(point.root - z) < _ACCURACY and solution.converged:
                return float(np.clip(center + unit * reached * z / point.root, *parameter.ends))
            if point.root > z:
                outside = point
            elif parameter.is_at_end(center + unit * reached, np.sign(unit)) or target > _FAR:
                return end
            else:
                inside = point
            # Only a start from inside is sure to follow the ridge that leads from the maximum.
            start = inside.theta
            if outside and outside.target - inside.target < 1e-3:
                break
            if outside is None:
                # Overshoot a little, so that a profile which levels off is soon left behind.
                target = inside.target * min(z / max(inside.root, 1e-9), 2.0) ** 1.3
                is_far = target > 5 * z or parameter.is_at_end(
                    center + unit * target, np.sign(unit)
                )
                target = max(target * (3 if is_far else 1), 0.1)
            else:
                share = (z - inside.root) / (outside.root - inside.root)
                share = 0.5 if step % 3 == 2 else share
                target = inside.target + share * (outside.target - inside.target)
        return np.nan


def _pulled(objective: Objective, along: Along, target: float, width: float) -> Objective:
    def pulled(theta: Array) -> tuple[float, Derivatives]:
        value, plain = objective(theta)
        miss = (along(theta) - target) / width

        def derivatives() -> tuple[Array, Array]:
            (gradient, hessian), (slope, curvature) = plain(), along.derivatives(theta)
            hessian = hessian + np.outer(slope, slope) / width**2 + miss * curvature / width
            return gradient + miss * slope / width, hessian

        return value + miss**2 / 2, derivatives

    return pulled
