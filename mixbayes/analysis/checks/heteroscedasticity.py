"""The check for unequal spread."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.checks.finding import Cure, Finding, families, significant, unskewed
from mixbayes.analysis.checks.variables import Covariate
from mixbayes.analysis.checks.working_residuals import Working

FITTED = "fitted values"
# A spread that is least in the middle is rarer than one that rises or falls.
_BOWL = 0.3
# The statistic that a further term needs, once the first has been found.
_STILL = 2.5
# The two negative binomials differ in how the variance follows the mean.
_RIVALS = {"negative_binomial": ("nbinom1",), "nbinom1": ("negative_binomial",)}


class _Direction(NamedTuple):
    term: str
    values: Array
    cure: str
    prior: float = 1.0


def unequal_spread(working: Working) -> Finding | None:
    """Test the family's spread against each covariate, its square, and the fitted values."""
    if not working.family.has_spread:
        return None
    directions = list(_directions(working))
    if not directions:
        return None
    excess, reach = _excess(working)
    columns = np.column_stack([each.values for each in directions])
    tested, fitted = columns * reach[:, None], working.spread * reach[:, None]
    scores = working.covariance().diagonal(excess, tested, fitted)
    if not scores.variance.any():
        return None
    # As in Koenker's test, the scores' own moments stand in for normal ones, so that heavy tails
    # are not taken for unequal spread.
    weighted, own = excess * reach, reach * working.free
    kurtosis = max(weighted @ weighted / (2 * own @ own), 1.0)
    loads = tested * working.free[:, None]
    squares = loads * loads
    third = max((weighted**3).sum() / (own**3).sum() / (2 * kurtosis) ** 1.5, 0.0)
    skewness = third * np.einsum("nk,nk->k", squares, loads) / squares.sum(axis=0) ** 1.5
    z = unskewed(scores.z / np.sqrt(kurtosis), skewness)
    ranked, p_value = significant(z, 2, np.array([each.prior for each in directions]))
    # The fitted values stand for all the kept terms, and yield to a covariate that does as well.
    rival = int(np.argmax(np.abs(z) * [each.term != FITTED for each in directions]))
    if directions[ranked[0]].term == FITTED and z[rival] ** 2 < z[ranked[0]] ** 2 - 4:
        ranked = ranked[:1]
    else:
        ranked = [j for j in ranked if directions[j].term != FITTED] or [rival]
        ranked = _needed(working, columns, ranked)
    best, term = ranked[0], directions[ranked[0]].term
    size = float(abs(scores.estimate[best]) * reach.mean() / 2)
    rivals = families(*_RIVALS.get(working.family.name, ()))
    return Finding(
        term,
        abs(z[best]),
        p_value,
        size,
        f"The spread of the errors changes with {'the ' * (term == FITTED)}{term}",
        (Cure.of(dispersion=" + ".join(directions[j].cure for j in ranked)), *rivals),
        'test with se="robust"',
        1 + size,
        columns[:, ranked],
    )


def evened(z: Array, columns: Array) -> Array:
    """Divide residuals by a spread whose log is linear in `columns`, fitted by Fisher scoring."""
    X = np.column_stack([np.ones(len(z)), columns])
    inverse = np.linalg.pinv(X)
    for _ in range(8):
        z = z * np.exp(-(X @ (inverse @ (z**2 - 1))).clip(-1, 1) / 2)
    return z


def _needed(working: Working, columns: Array, ranked: list[int]) -> list[int]:
    """Keep the directions that still matter once the spread follows those before them."""
    kept = ranked[:1]
    for j in ranked[1:]:
        X = np.column_stack([working.spread, columns[:, kept]])
        z = working.errors / np.sqrt(working.free)
        squares = evened(working.scores if working.is_continuous else z, X[:, 1:]) ** 2
        x = columns[:, j] - X @ np.linalg.lstsq(X, columns[:, j])[0]
        if abs(x @ squares) > _STILL * squares.std() * np.linalg.norm(x) + 1e-6:
            kept.append(j)
    return kept


def _excess(working: Working) -> tuple[Array, Array]:
    """Return each row's score for its variance, and the share of that which the spread governs."""
    family, rows, ones = working.family, working.rows, np.ones(working.n_obs)
    if family.underlying.is_gaussian:
        return working.errors**2 - working.free, ones
    score = working.expected(lambda point: family.derivatives(point, rows, 1)[1][1])
    reach, name = ones, family.parameters[0]
    if family.is_count:
        mean, value = np.exp(working.point[0]), family.constrain(working.point[1:])[name]
        reach = mean / (mean + value) if name == "shape" else value / (1 + value)
    # A shape or a precision falls as the variance rises.
    score = -score if name in ("shape", "precision") else score
    own = reach * working.free
    return score / reach * np.sqrt(2 * own @ own / max(score @ score, 1e-300)), reach


def _directions(working: Working) -> Iterator[_Direction]:
    for each in working.covariates:
        if each.is_factor:
            levels = each.directions
            yield from (_Direction(each.name, x, each.source, 1 / len(levels)) for x in levels)
            continue
        yield _Direction(each.name, x := each.standard, each.source)
        if not each.is_binary:
            bowl = Covariate("", x**2 - x * (x**2 @ x) / len(x)).standard
            yield _Direction(each.name, bowl, f"{each.source} + I({each.source}^2)", _BOWL)
    mean = Covariate("", working.design.fixed.matrix @ working.record.estimates.fixed)
    kept = (working.design.fixed.terms[k] for k in sorted(working.record.structure.fixed))
    sources = dict.fromkeys(source for term in kept for source in term.product)
    if len(sources) > 1 and np.ptp(mean.values):
        yield _Direction(FITTED, mean.standard, " + ".join(sources))
