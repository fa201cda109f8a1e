"""Lower the penalty on the chosen terms, as the relaxed lasso does (Meinshausen, 2007).

A penalty that is high enough to remove the false terms shrinks the true ones more than they need.
"""

import contextlib
from dataclasses import replace

import numpy as np

from mixbayes._errors import InputError
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.penalties import Penalty
from mixbayes.inference.selection.mcem.em import Engine, converge
from mixbayes.inference.selection.mcem.penalised import PenalisedProblem, Point

# How many standard errors the penalty may move any combination of the parameters.
_REACH = 1 / 3


def relax(
    penalised: PenalisedProblem, engine: Engine, chosen: Point, sides: list[bool]
) -> tuple[Point, float, Penalty]:
    """Refit the chosen terms under a share of the penalty on `sides`, the fixed and the random.

    The share is the largest that stays within reach of their unpenalised fit, by the quadratic
    approximation there. Return the estimate, the share and the penalty that is left.
    """
    quick, layout, start = penalised.quick, penalised.layout(chosen.structure), chosen.params
    # Where the terms have no finite fit of their own, the penalised one tells the curvature.
    with contextlib.suppress(InputError):
        refit = quick.fit(chosen.structure, start, 1e-4)
        if np.isfinite(refit.loglik) and not quick.has_diverged(refit.params):
            start = refit.params
    penalty = penalised.penalty(layout, chosen.lambdas, penalised.spared(chosen.structure))
    theta, relaxed = layout.pack(start), np.where(penalised.terms.is_fixed, *sides)
    # A concave penalty is steepest at the shrunken estimate.
    pull = penalty.linearised(layout.pack(chosen.params)).derivatives(theta)[0]
    pull *= relaxed[penalty.owner]
    distance = np.sqrt(pull @ solve_newton(quick.objective(layout)(theta)[1]()[1], pull))
    share = float(_REACH / np.fmax(distance, _REACH))
    penalty = replace(penalty, scale=penalty.scale * np.where(relaxed, share, 1))
    solution = converge(engine, layout, theta, penalty, final=True)
    converged = chosen.converged and solution.converged
    params = layout.unpack(solution.theta)
    return (
        replace(chosen, params=params, converged=converged, misfit=solution.value),
        share,
        penalty,
    )
