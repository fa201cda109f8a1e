"""Score tests of the terms that a model leaves out, a few at a time.

Work and memory grow only in proportion to the number of candidates: no information or covariance
over all of them is formed.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array, apply, outer, sandwich, times
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Likelihood, Projection, WorkingModel
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.problem import Params
from mixbayes.models.design import Structure
from mixbayes.models.effects import Effects

# Columns tested at once. Each batch pays for a linearisation, and for the square of its width.
_FIXED_BATCH, _RANDOM_BATCH = 128, 48
# The variances that are tried, relative to the noise in a typical group's own estimate.
_RATIOS = 2.0 ** np.arange(-3, 12)


class FixedScores(NamedTuple):
    """By fixed term, and zero for those in the model."""

    gain: Array
    """The forecast fall in deviance if the term entered: its score statistic."""
    pull: Array
    """The norm of the log-likelihood's gradient in its coefficients."""
    size: Array
    """The norm of its coefficients after one scoring step."""


class RandomScores(NamedTuple):
    """By random term of one factor, and zero for those in the model."""

    alone: Array
    """The forecast fall in deviance if the term entered uncorrelated."""
    loaded: Array
    """The same if it only loaded on the present effects, which keeps the covariance's rank."""
    gain: Array
    """The same with both a variance of its own and every correlation that the formula allows."""
    pull: Array
    """The norm of the log-likelihood's gradient in its rows of the covariance root."""
    size: Array
    """The norm of those rows after one scoring step."""


def screen_fixed(likelihood: Likelihood, structure: Structure, params: Params) -> FixedScores:
    """Test each fixed term that `structure` leaves out, at the estimates `params`."""
    fixed = likelihood.problem.design.fixed
    scores = np.zeros((3, len(fixed.terms)))
    for batch in _batches(fixed, structure.fixed, _FIXED_BATCH):
        wider = replace(structure, fixed=structure.fixed | batch)
        layout, (score, information, _) = linearise(likelihood, wider, params)
        new = np.isin(layout.coef, fixed.columns(batch))
        owner, between = fixed.owner[layout.coef[new]], information[~new][:, new]
        regression = solve_newton(information[~new][:, ~new], between)
        pull, total = score[new], information[new][:, new]
        score, partial = pull - score[~new] @ regression, total - between.T @ regression
        is_new = partial.diagonal() > 1e-10 * total.diagonal()
        step = score / np.where(is_new, partial.diagonal(), np.inf)
        for own in (owner == k for k in batch if fixed.terms[k].columns[1:]):
            own &= is_new
            step[own] = np.linalg.lstsq(partial[own][:, own], score[own], rcond=1e-10)[0]
        scores += _by_term(owner, [score * step, pull**2, step**2], len(fixed.terms))
    return FixedScores(scores[0], *np.sqrt(scores[1:]))


def screen_random(
    likelihood: Likelihood, structure: Structure, params: Params, k: int
) -> RandomScores:
    """Test each term of factor `k` that `structure` leaves out, at the estimates `params`."""
    factor, kept = likelihood.problem.design.factors[k], structure.random[k]
    effects, present = factor.effects, factor.effects.columns(kept)
    root = _trimmed(params.roots[k][present])
    fixed_of = likelihood.problem.design.fixed_counterparts[k]
    has_mean = np.isin(
        effects.owner, [j for j, fixed_term in fixed_of.items() if fixed_term in structure.fixed]
    )
    scores = np.zeros((5, len(effects.terms)))
    for batch in _batches(effects, kept, _RANDOM_BATCH):
        random = (*structure.random[:k], kept | batch, *structure.random[k + 1 :])
        layout, working = linearise(likelihood, replace(structure, random=random), params)
        columns = layout.blocks[k].columns
        new = ~np.isin(columns, present)
        allowed = factor.may_correlate[np.ix_(columns[new], present)] @ (root != 0)
        by_column = _random_scores(
            working.projections[k], new, root, allowed, has_mean[columns[new]]
        )
        scores += _by_term(effects.owner[columns[new]], by_column, len(effects.terms))
    return RandomScores(*scores[:3], *np.sqrt(scores[3:]))


def _batches(effects: Effects, kept: frozenset[int], width: int) -> Iterator[frozenset[int]]:
    """Cut the terms that are out into even batches of about `width` columns."""
    out = np.array([k for k in range(len(effects.terms)) if k not in kept], int)
    ends = np.bincount(effects.owner)[out].cumsum()
    if len(out):
        batch = (ends - 1) * -(-ends[-1] // width) // ends[-1]
        yield from (frozenset(out[batch == b].tolist()) for b in np.unique(batch))


def _trimmed(root: Array) -> Array:
    return root[:, root.any(axis=0)]


def linearise(
    likelihood: Likelihood, structure: Structure, params: Params
) -> tuple[Layout, WorkingModel]:
    """Linearise at `params`, for the columns of a structure that has at least their terms."""
    layout = Layout(likelihood.problem, structure, whiten=False)
    roots = [_trimmed(root[block.columns]) for root, block in zip(params.roots, layout.blocks)]
    return layout, likelihood.working_model(layout, params.coef[layout.coef], roots)


def _by_term(owner: Array, by_column: list[Array], n_terms: int) -> Array:
    return np.array([np.bincount(owner, values, n_terms) for values in by_column])


def _random_scores(
    projection: Projection, new: Array, root: Array, allowed: Array, has_mean: Array
) -> list[Array]:
    """Return `RandomScores` for each `new` column, with the norms squared.

    The present effects are `root` times a standard normal u. A new one is c'u, over the entries
    of u that are `allowed`, plus a part of its own.
    """
    P, _, r = projection
    among, between = P[:, ~new][:, :, ~new], P[:, new][:, :, ~new]
    own, present, residual = np.einsum("mii->mi", P)[:, new], r[:, ~new], r[:, new]
    u, alone = present @ root, _variance_test(own, residual, has_mean)[0]
    pull = (residual.T @ u - between.sum(axis=0) @ root) * allowed

    # A correlated effect brings only what the present ones do not span.
    regression = solve_newton(among.sum(axis=0), between.sum(axis=0).T) * allowed.any(axis=1)
    rest = between - times(among, regression).mT
    own = own - np.einsum("mja,aj->mj", between + rest, regression)
    residual, rest = residual - present @ regression, times(rest, root)
    score = (residual.T @ u - rest.sum(axis=0)) * allowed
    information = np.tensordot(own, sandwich(among, root), (0, 0))
    information += rest.transpose(1, 2, 0) @ rest.transpose(1, 0, 2)
    information *= outer(allowed, allowed)
    loadings = apply(np.linalg.pinv(information, 1e-10, hermitian=True), score)
    loaded = np.einsum("jd,jd->j", score, loadings)
    beyond, variance = _variance_test(own, residual - own * (u @ loadings.T), has_mean)
    # A step along a dimension that hardly varies overshoots what the groups themselves show.
    seen = (residual**2).sum(axis=0) / np.maximum((own**2).sum(axis=0), 1e-300)
    size = np.minimum((loadings**2).sum(axis=1) + variance, seen)
    return [alone, loaded, loaded + beyond, (pull**2).sum(axis=1), size]


def _variance_test(precision: Array, residual: Array, has_mean: Array) -> tuple[Array, Array]:
    """Return a new variance's likelihood ratio and estimate in the linearised model.

    The score alone would miss a variance that a dominant group hides. Where the effect `has_mean`
    in the model, that moves too, since the variance evens out the groups' weights.
    """
    precision = precision.clip(1e-150)
    total, squares = precision.sum(axis=0), residual**2
    moment = (squares.sum(axis=0) - total).clip(0) / (precision**2).sum(axis=0)
    variances = np.vstack([0 * moment, moment, np.outer(_RATIOS, len(precision) / total)])
    gains = np.empty(variances.shape)
    for gain, variance in zip(gains, variances):
        left = 1 / (1 + variance * precision)
        gain[:] = (variance * squares * left + np.log(left)).sum(axis=0)
        gain += has_mean * (residual * left).sum(axis=0) ** 2 / (precision * left).sum(axis=0)
    best = gains.argmax(axis=0), np.arange(len(total))
    return gains[best] - gains[0], variances[best]
