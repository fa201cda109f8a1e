"""The check for a curved effect."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import listing
from mixbayes.analysis.checks.finding import Cure, Finding, significant
from mixbayes.analysis.checks.variables import Covariate
from mixbayes.analysis.checks.working_residuals import Working

# A cubic spline's wiggles are close to these cosines, whose sizes fall as the frequency squared.
_FREQUENCIES = np.arange(2, 10)
# The variances of the wiggles that are tried, relative to the noise in the best known of them.
_RATIOS = 2.0 ** np.arange(-2, 24)
# A misfit bears on a test if there is this much evidence of it, and its cure moves the estimate by
# this many standard errors. Both are lenient: a needless smooth costs the test next to nothing.
_SOME_EVIDENCE, _MATERIAL_SHIFT = 1.0, 0.1


class _Misfit(NamedTuple):
    """One way in which a covariate's effect may depart from the model."""

    covariate: Covariate
    term: str
    z: float
    curve: Array
    """Its estimate at each row."""
    size: float


def curvature(working: Working) -> Finding | None:
    """Test a square and a smooth of each numeric covariate that has no smooth yet."""
    squares, smooths = _misfits(working)
    if not (misfits := [*squares, *smooths]):
        return None
    # The two tests of a covariate overlap, so the smooth's takes little of the level.
    sides = [2] * len(squares) + [1] * len(smooths)
    ranked, p_value = significant(np.array([m.z for m in misfits]), sides, np.divide(sides, 2))
    best, shift = misfits[ranked[0]], 0.0
    curved = list(dict.fromkeys(misfits[j].covariate for j in ranked))
    symptom = f"The effect of {best.covariate.name} is more curved than the model allows"
    if bearing := _bearing(working, smooths):
        shift, worst = bearing
        if worst.covariate is not best.covariate:
            best, p_value = worst, float(special.ndtr(-worst.z))
        curved = [worst.covariate]
        symptom = (
            f"The effect of {best.covariate.name} is more curved than the model allows, which "
            f"biases the test of {listing(working.record.tested)}"
        )
    smooth_of, square_of = ({m.covariate: m for m in each} for each in (smooths, squares))
    cures = [
        [(first.get(x) or second[x]) for x in curved]
        for first, second in ((square_of, smooth_of), (smooth_of, square_of))
    ]
    # A square comes first only where it accounts for about as much as a smooth.
    if shift or any(a.z**2 < b.z**2 - 4 for a, b in zip(*cures)):
        cures = cures[1:]
    return Finding(
        best.covariate.name,
        best.z,
        p_value,
        best.size,
        symptom,
        tuple(dict.fromkeys(Cure.of(formula=" + ".join(m.term for m in c)) for c in cures)),
        f"look at the residuals against {best.covariate.name}",
        columns=np.column_stack([x for m in cures[0] for x in (m.covariate.standard, m.curve)]),
        shift=shift,
    )


def _misfits(working: Working) -> tuple[list[_Misfit], list[_Misfit]]:
    """Return the squares and the smooths that the model has room for."""
    design, squares, smooths = working.design, [], []
    kept = (s.curve for k, s in design.smooths.items() if working.record.structure.random[k])
    smoothed = {source for curve in kept for source in curve.covariates}
    for x in working.covariates:
        if x.is_factor or x.is_binary or x.source in smoothed:
            continue
        angles = np.pi * (x.values - x.values.min()) / np.ptp(x.values)
        wiggles = np.cos(np.outer(angles, _FREQUENCIES)) / _FREQUENCIES**2
        columns = np.column_stack([x.standard, x.standard**2, wiggles])
        white = working.whiten(columns)
        left = working.residual(white)
        # The line comes with the curve, if it was dropped.
        if (room := white[:, 0] @ left[:, 0]) > 1e-4 * white[:, 0] @ white[:, 0]:
            slopes = left[:, 0] @ white / room
            columns, white, left = (a - a[:, :1] * slopes for a in (columns, white, left))
        if not x.is_inside:
            squares += _square(working, x, columns[:, 1], white[:, 1], left[:, 1])
        if len(np.unique(x.values)) > 3:
            smooths += _smooth(working, x, columns[:, 2:], white[:, 2:], left[:, 2:])
    return squares, smooths


def _widened(working: Working, left: Array, information: Array) -> Array:
    """Return the variance of scores, which unequal or excess spread widens without any curve."""
    return information + ((working.errors**2 - working.free) / working.free @ left**2).clip(0)


def _square(
    working: Working, x: Covariate, column: Array, white: Array, left: Array
) -> list[_Misfit]:
    """Make the score test of a square."""
    score, information = working.errors @ white, white @ left
    if not information > 1e-6 * white @ white:
        return []
    z = score / np.sqrt(_widened(working, left, information))
    size = abs(score) / np.sqrt(information * working.n_obs)
    return [_Misfit(x, f"I({x.source}^2)", z, column, size)]


def _smooth(
    working: Working, x: Covariate, columns: Array, white: Array, left: Array
) -> list[_Misfit]:
    """Make the restricted likelihood ratio test of the wiggles' variance, in the linear model."""
    information, turn = np.linalg.eigh(white.T @ left)
    if not (is_new := information > 1e-9 * np.vdot(white, white)).any():
        return []
    information, turn = information[is_new], turn[:, is_new]
    score = working.errors @ white @ turn
    chi_squares = score**2 / _widened(working, left @ turn, information)
    ratios = np.outer(_RATIOS, information / information.max())
    gains = (ratios / (1 + ratios) * chi_squares - np.log1p(ratios)).sum(axis=1)
    ratio = ratios[gains.argmax()]
    wiggles = ratio / (1 + ratio) * score / information
    size = np.sqrt(wiggles**2 @ information / working.n_obs)
    z = np.sqrt(max(gains.max(), 0))
    return [_Misfit(x, f"s({x.source})", z, columns @ turn @ wiggles, size)]


def _bearing(working: Working, smooths: list[_Misfit]) -> tuple[float, _Misfit] | None:
    """Find the curve whose absence moves the tested terms most, if any does materially."""
    shifts = [(working.shift(m.curve), m) for m in smooths if m.z > _SOME_EVIDENCE]
    material = (each for each in shifts if each[0] > _MATERIAL_SHIFT)
    return max(material, key=lambda each: each[0], default=None)
