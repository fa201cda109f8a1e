"""The checks of counts: overdispersion and extra zeros."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.checks.finding import Cure, Finding, families, significant, unskewed
from mixbayes.analysis.checks.score_covariance import Scores
from mixbayes.analysis.checks.working_residuals import Working
from mixbayes.models.errors import ZeroInflation
from mixbayes.models.families.base import Point

# The best test of a slight fault rests on the few largest counts, or the least likely zeros. These
# limit their weight, for a statistic that is nearly normal and loses little against a large fault.
_LARGE_COUNT, _RARE_ZERO = 5.0, 0.1
_DISPERSED = {
    "poisson": ("negative_binomial", "nbinom1"),
    "truncated_poisson": ("truncated_negative_binomial",),
    "binomial": ("beta_binomial",),
}
_ROBUST = 'test with se="robust"'
_TRUNCATED = {"poisson": "truncated_poisson", "negative_binomial": "truncated_negative_binomial"}


def overdispersion(working: Working) -> Finding | None:
    """Test for variance beyond the Poisson's or the binomial's."""
    family, rows = working.family, working.rows
    trials = rows.get("trials", np.inf)
    if family.has_spread or not (family.is_count or family.is_binary) or np.all(trials == 1):
        return None

    def excess(point: Point) -> Array:
        """Return the score for a variance in the row's predictor, and its scale."""
        if family.is_binary:
            p = family.mean(point, rows)
            error, variance = rows["y"] - trials * p, trials * p * (1 - p)
            score = error**2 - variance - (1 - 2 * p) * error
        else:
            _, first, second = family.derivatives(point, rows, 2)
            score, variance = first[0] ** 2 + second[0][0] - first[0], np.exp(point[0])
        return np.array([score, variance * np.sqrt(1 - 1 / trials)]) / (1 + variance / _LARGE_COUNT)

    score, reach = working.expected(excess)
    scores = working.covariance().diagonal(
        score / np.maximum(reach, 1e-100), reach[:, None], np.zeros((working.n_obs, 0))
    )
    if not scores.variance.any():
        return None
    third = (8 * reach + 4) * reach**2 @ working.free**3
    z = unskewed(scores.z, third / (2 * reach**2 @ working.free**2) ** 1.5)
    size = float(scores.estimate[0] * reach.mean())
    return Finding(
        working.spec.response,
        z[0],
        significant(z, 1)[1],
        size,
        f"The counts vary more than the {family.name} family allows",
        (_effect_by_row(working) if family.is_binary else ())
        + families(*_DISPERSED.get(family.name, ())),
        _ROBUST,
        1 + size,
    )


def _effect_by_row(working: Working) -> tuple[Cure, ...]:
    """Give each row a random effect, through columns that tell the rows apart if there are any."""
    design, spec = working.design, working.spec
    for factor in design.groupings.values() if spec.recipe else ():
        for each in [*working.times, *working.covariates]:
            levels, codes = np.unique(each.values, return_inverse=True)
            cells = np.unique(factor.group_index * len(levels) + codes)
            if factor.n_groups < len(cells) == design.n_obs:
                return (Cure.of(formula=f"(1 | {':'.join([*factor.product, each.source])})"),)
    return ()


def zero_inflation(working: Working) -> Finding | None:
    """Test for extra zeros or, in a model that has them, for a covariate that they depend on."""
    if not working.family.is_count:
        return None
    is_inflated = bool(working.kept_errors(ZeroInflation.argument).size)
    if working.family.is_truncated and not is_inflated:
        return None
    tested = [(working.spec.response, "1", np.ones(working.n_obs))]
    if is_inflated:
        tested = [
            (each.name, each.source, x) for each in working.covariates for x in each.directions
        ]
    if not tested:
        return None
    z, shares = _zero_scores(working, np.column_stack([x for *_, x in tested]))
    name = working.family.name
    if lacks_zeros := name in _TRUNCATED and not is_inflated and working.design.y.all():
        z = -z
    (best, *_), p_value = significant(z, 2 if is_inflated else 1)
    # Extra zeros add to a count's variance in proportion to its mean.
    size = float(abs(shares[best]) * max(np.median(working.weights), 2.0))
    term, source, _ = tested[best]
    symptom, cures = (
        f"There are more zeros than the {name} family allows",
        [Cure.of(zero_inflation=source)],
    )
    if lacks_zeros:
        symptom = f"There are no zeros, although the {name} family expects some"
        cures = [Cure.of(family=_TRUNCATED[name])]
    elif name in _TRUNCATED:
        cures.append(Cure.of(family=_TRUNCATED[name], zero_inflation=source))
    if is_inflated:
        symptom = f"The share of extra zeros changes with {term}"
    return Finding(
        term,
        abs(z[best]) if is_inflated else z[best],
        p_value,
        size,
        symptom,
        tuple(cures),
        _ROBUST,
        1 + size,
    )


def _zero_scores(working: Working, X: Array) -> tuple[Array, Array]:
    """Compare the zeros with their chances, along each column. Estimate the extra ones' share."""
    family, rows = working.family, working.rows
    # Each of the family's fitted parameters: the predictor that it adds to, and its column.
    parts = {1: working.spread} if family.has_spread else {}
    parts[-1] = working.kept_errors(ZeroInflation.argument)
    slots = [0, *(slot for slot, columns in parts.items() for _ in columns.T)]
    fitted = np.hstack(list(parts.values()))
    zeros = rows | {"y": 0 * rows["y"]}

    def moments(point: Point) -> Array:
        value, at_zero = family.derivatives(point, zeros, 1)
        _, first, second = family.derivatives(point, rows, 2)
        p = np.exp(value)
        weight = 1 / (p + _RARE_ZERO)
        own = [((rows["y"] == 0) - p) * weight, p * (1 - p) * weight**2, (1 - p) * weight]
        return np.array([own, *([p * weight * at_zero[k], first[k], -second[0][k]] for k in slots)])

    (score, variance, rate), (with_mean, *_), *others = working.expected(moments)
    cross, slopes, mixed = np.reshape(others, (-1, 3, working.n_obs)).transpose(1, 2, 0) * fitted
    # What the fitted coefficients and random effects take from the variance of each score.
    root, plain = np.sqrt(working.weights)[:, None], (variance @ X**2).clip(1e-100)
    along = X * with_mean[:, None] / root
    taken = along - working.residual(along)
    scores = Scores(score @ X, plain - (along * taken).sum(axis=0)).given(
        slopes.sum(axis=0), slopes.T @ slopes, X.T @ cross - taken.T @ (mixed / root)
    )
    # The parts are estimated in different ways, so their difference needs a floor.
    left = np.maximum(scores.variance, 0.1 * plain)
    z = unskewed(scores.value / np.sqrt(left), (rate * variance) @ X**3 / plain**1.5)
    return z, scores.value / (rate @ X**2) * plain / left
