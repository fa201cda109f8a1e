"""The checks of the errors' distribution: heavy tails and skewness."""

import re
from collections.abc import Callable

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.analysis.checks.finding import Cure, Finding, families, significant, unskewed
from mixbayes.analysis.checks.heteroscedasticity import evened
from mixbayes.analysis.checks.working_residuals import Working

_LEAST_ROWS = 20
# A row that its own effects all but fit says little about the errors.
_LEAST_FREE = 0.05
# As on a scale from 0 to 10.
_MOST_GRADES = 11
_COUNTS = 'family="negative_binomial" if it is a count with no upper limit'
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def heavy_tails(working: Working, spread: Array | None = None) -> Finding | None:
    """Test for tails like those of a t distribution, given columns that the spread follows."""
    family, z = working.family, _standardised(working, spread)
    if z is None or "df" in family.parameters:
        return None
    # Unlike the fourth power, this is not ruled by one row, and its sum is soon nearly normal.
    values, null = _beyond(z, lambda x: -np.log1p(x**2 / 4), 2)
    # Residuals of a small group repeat one another; there are only so many free ones.
    n_free = working.free.sum()
    statistic = unskewed(
        np.array([values.mean() * np.sqrt(n_free)]), _WEIGHTS @ null**3 / np.sqrt(n_free)
    )
    # With very many ties, a t's scale would shrink towards 0.
    few_values = _few_values(working)
    has_more = "precision" in working.rows or working.design.correlations
    suits = family.name == "gaussian" and not (few_values or has_more)
    return Finding(
        working.spec.response,
        statistic[0],
        significant(statistic, 1)[1],
        float(values.mean()) / 2,
        f"The errors have heavier tails than the {family.name} family allows",
        families("student_t") if suits else (),
        few_values or "look at the rows with the largest residuals",
    )


def skewness(working: Working) -> Finding | None:
    """Test for errors that lean to one side."""
    z = _standardised(working)
    if z is None:
        return None
    values = _beyond(z, lambda x: -np.tanh(x), 1)[0]
    statistic = np.array([values.mean() * np.sqrt(len(z) / max(values.var(), 1.0))])
    side, few_values = "right" if statistic[0] > 0 else "left", _few_values(working)
    return Finding(
        working.spec.response,
        statistic[0],
        significant(statistic)[1],
        float(abs(values.mean())) / 1.5,
        f"The errors are more skewed to the {side} than the {working.family.name} family allows",
        () if few_values else _skewed_families(working, side),
        few_values or _transformation(working, side),
    )


def _standardised(working: Working, spread: Array | None = None) -> Array | None:
    if not working.is_continuous:
        return None
    rows = working.free > _LEAST_FREE
    z = working.scores[rows]
    if len(z) < _LEAST_ROWS or not z.std() > 0:
        return None
    z = z if spread is None else evened(z, spread[rows])
    return (z - z.mean()) / z.std()


def _beyond(z: Array, function: Callable[[Array], Array], degree: int) -> tuple[Array, Array]:
    """Return a function of `z` and of the nodes, less all that a normal's first moments explain."""
    null, values = function(_NODES), function(z)
    for k in range(degree + 1):
        basis = special.eval_hermitenorm(k, _NODES)
        slope = _WEIGHTS @ (null * basis) / (_WEIGHTS @ basis**2)
        null, values = null - slope * basis, values - slope * special.eval_hermitenorm(k, z)
    sd = np.sqrt(_WEIGHTS @ null**2)
    return values / sd, null / sd


def _few_values(working: Working) -> str | None:
    """Advise on a response with few values: the data cannot tell a bounded score from a count."""
    y = working.design.y
    if (n_values := len(np.unique(y))) > _MOST_GRADES:
        return None
    if n_values == 2:
        return 'family="bernoulli"' + ", with the response as 0 and 1" * (set(y) != {0, 1})
    advice = 'family="ordinal" if it is a score'
    if y.min() < 0 or (y != y.round()).any():
        return advice
    advice += '; family="binomial" if it counts successes out of a known number'
    # A negative binomial's variance is above its mean.
    return f"{advice}; {_COUNTS}" if y.var() > y.mean() else advice


def _skewed_families(working: Working, side: str) -> tuple[Cure, ...]:
    """Offer the families that can have the response's values."""
    design, y = working.design, working.design.y
    # An offset or a weight would mean something else under another link.
    if y.min() <= 0 or design.offset is not None or working.spec.options.get("weights") is not None:
        return ()
    names = ["beta"] * bool(y.max() < 1)
    # The log of a gamma variable leans to the left.
    names += (
        ["lognormal", "gamma"] if side == "right" else ["gamma"] * (working.family.link == "log")
    )
    return families(*(name for name in names if name != working.family.name))


def _transformation(working: Working, side: str) -> str:
    y, spec = working.design.y, working.spec
    left = spec.recipe.left if spec.recipe else spec.response
    if working.family.link == "logit":
        return f"model log({left} / (1 - {left})) as Gaussian"
    if side == "right" and (logged := re.fullmatch(r"log\(([^()]*)\)", left)):
        return f"model 1 / ({logged[1]})"
    if side == "right" and y.min() > 0:
        is_multiplicative = working.family.link == "log"
        return f"model 1 / ({left})" if is_multiplicative else f"model log({left})"
    if side == "right" and y.min() == 0:
        if (y != y.round()).any() or y.var() <= y.mean():
            return f"model sqrt({left})"
        return f"{_COUNTS}, or else model sqrt({left})"
    return f"transform {left}, or look for a floor or a ceiling in it"
