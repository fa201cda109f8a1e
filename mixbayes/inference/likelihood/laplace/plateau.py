"""Where a family turns into a simpler one, the likelihood is flat in the parameter that says so.

A t's degrees of freedom, a negative binomial's shape and the logit of extra zeros all have such a
plateau. An optimiser that starts or lands on it sees no gradient, however far below the maximum.
"""

import contextlib

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.newton import Objective

# On an unconstrained scale, this is a standard error of about 3.
_FLAT = 0.1
# Distances from the usual start. The longest ones show which way the plateau's edge slopes.
_PROBES = np.arange(0.0, 10.0, 2.0)


def on_plateau(objective: Objective, theta: Array, usual: Array) -> Array:
    """Mark the parameters that are far from `usual` and flat. NaN in `usual` exempts one."""
    far = np.abs(theta - usual) > 2
    if far.any():
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            return far & (objective(theta)[1]()[1].diagonal() < _FLAT)
    return np.zeros(len(theta), bool)


def off_plateau(objective: Objective, theta: Array, usual: Array) -> Array | None:
    """Return a point lower than `theta`, with one flat parameter nearer `usual`; or None."""
    if not (flat := on_plateau(objective, theta, usual)).any():
        return None
    best, value = None, objective(theta)[0] - 1e-4
    for j in np.flatnonzero(flat):
        distance = theta[j] - usual[j]
        for probe in _PROBES[abs(distance) - 1 > _PROBES][::-1]:
            trial = theta.copy()
            trial[j] = usual[j] + np.sign(distance) * probe
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                if (new := objective(trial)[0]) < value:
                    best, value = trial, new
                elif new > value + 1:
                    break
    return best
