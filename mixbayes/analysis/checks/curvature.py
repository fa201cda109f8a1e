"""The check for a curved effect, and for any misfit of a trend that biases a test."""

from collections.abc import Iterator
from dataclasses import replace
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
_CLEAR, _MAX_PERIODS = 2.5, 60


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
    if biasing := _biasing(working, smooths):
        return biasing
    if not (misfits := [*squares, *smooths]):
        return None
    # The two tests of a covariate overlap, so the smooth's takes less of the level.
    sides = [2] * len(squares) + [1] * len(smooths)
    ranked, p_value = significant(np.array([m.z for m in misfits]), sides, np.divide(sides, 2))
    best, curved = misfits[ranked[0]], dict.fromkeys(misfits[j].covariate for j in ranked)
    smooth_of, square_of = ({m.covariate: m for m in each} for each in (smooths, squares))
    cure = [
        square_of[x] if x in square_of and not _needs_smooth(working, x) else smooth_of.get(x, best)
        for x in curved
    ]
    symptom = f"The effect of {best.covariate.name} is more curved than the model allows"
    return _finding(best, p_value, symptom, [cure])


def _needs_smooth(working: Working, x: Covariate) -> bool:
    """Tell whether a curve goes clearly beyond a square, which is easier to report."""
    columns = _beyond_first(_beyond_line(working, x, _shapes(x)))
    return any(misfit.z > _CLEAR for misfit in _penalised(working, x, "", *columns))


def _biasing(working: Working, smooths: list[_Misfit]) -> Finding | None:
    """Find the covariate whose misfit moves the tested terms most, if any does materially."""
    if not working.record.tested:
        return None
    seen = (m for m in [*smooths, *_periods(working)] if m.z > _SOME_EVIDENCE)
    shifts = [(shift, m) for m in seen if (shift := working.shift(m.curve)) > _MATERIAL_SHIFT]
    if not shifts:
        return None
    shift, worst = max(shifts, key=lambda each: each[0])
    cures = [[m] for _, m in shifts if m.covariate is worst.covariate]
    symptom = (
        f"The model misfits the trend in {worst.covariate.name}, which biases the test of "
        f"{listing(working.record.tested)}"
    )
    return replace(_finding(worst, special.ndtr(-worst.z), symptom, cures), shift=shift)


def _finding(best: _Misfit, p_value: float, symptom: str, cures: list[list[_Misfit]]) -> Finding:
    return Finding(
        best.covariate.name,
        best.z,
        p_value,
        best.size,
        symptom,
        tuple(dict.fromkeys(Cure.of(formula=" + ".join(m.term for m in c)) for c in cures)),
        f"look at the residuals against {best.covariate.name}",
        columns=np.column_stack([x for m in cures[0] for x in (m.covariate.standard, m.curve)]),
    )


def _misfits(working: Working) -> tuple[list[_Misfit], list[_Misfit]]:
    """Return the squares and the smooths that the model has room for."""
    design, squares, smooths = working.design, [], []
    kept = (s.curve for k, s in design.smooths.items() if working.record.structure.random[k])
    smoothed = {source for curve in kept for source in curve.covariates}
    for x in working.covariates:
        if x.is_factor or x.is_binary or x.source in smoothed:
            continue
        columns = _beyond_line(working, x, _shapes(x))
        if not x.is_inside:
            squares += _square(working, x, *(each[:, 0] for each in columns))
        if len(np.unique(x.values)) > 3:
            smooths += _penalised(working, x, f"s({x.source})", *(each[:, 1:] for each in columns))
        del columns  # They are large, and the next covariate needs as much.
    return squares, smooths


def _shapes(x: Covariate) -> Array:
    """Return a covariate's square, and then the wiggles of a smooth."""
    angles = np.pi * (x.values - x.values.min()) / np.ptp(x.values)
    return np.column_stack(
        [x.standard**2, np.cos(np.outer(angles, _FREQUENCIES)) / _FREQUENCIES**2]
    )


def _periods(working: Working) -> Iterator[_Misfit]:
    """Test an effect of each value that many rows share: a visit can lie off any smooth trend."""
    taken = {factor.product for factor in working.design.groupings.values()}
    columns = {x.source for x in working.times}
    for x in working.covariates:
        if x.source in columns and not x.is_factor and (x.source,) not in taken:
            values = np.unique(x.values)
            if 2 < len(values) <= min(_MAX_PERIODS, working.n_obs / 4):
                indicators = _beyond_line(working, x, 1.0 * (x.values[:, None] == values))
                yield from _penalised(working, x, f"(1 | {x.source})", *indicators)


def _beyond_line(working: Working, x: Covariate, columns: Array) -> list[Array]:
    """Return columns as they are, whitened, and less what the model fits."""
    columns = np.column_stack([x.standard, columns])
    white = working.whiten(columns)
    # The line comes with the curve, if it was dropped.
    return _beyond_first([columns, white, working.residual(white)])


def _beyond_first(forms: list[Array]) -> list[Array]:
    """Adjust the later columns for the first, in all three of those forms and in place."""
    _, white, left = forms
    room = white[:, 0] @ left[:, 0]
    slopes = left[:, 0] @ white[:, 1:] / room if room > 1e-4 * white[:, 0] @ white[:, 0] else 0
    for each in forms:
        each[:, 1:] -= each[:, :1] * slopes
    return [each[:, 1:] for each in forms]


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


def _penalised(
    working: Working, x: Covariate, term: str, columns: Array, white: Array, left: Array
) -> list[_Misfit]:
    """Make the restricted likelihood ratio test of the variance of the columns' effects."""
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
    return [_Misfit(x, term, z, columns @ turn @ wiggles, size)]
