"""Moment estimates of relative covariances, from which Newton's method needs half the steps."""

from itertools import pairwise

import numpy as np

from mixbayes._arrays import (
    Array,
    cholesky,
    exceeds,
    invert_lower,
    solve,
    submatrix,
    summed_kronecker,
    times,
    total,
)
from mixbayes.inference.layout import Block
from mixbayes.inference.likelihood.base import Projection
from mixbayes.inference.likelihood.gaussian.sparse_system import SparseSums


def one_factor_root(
    block: Block, projection: Projection, root: Array, squares: float, n_obs: int
) -> Array:
    """Equate the quadratic forms of the score at `root` to their expectations (MIVQUE).

    `squares` is r'V^-1 r there.
    """
    P, _, r = projection
    traces, pairs = total(P).ravel(), summed_kronecker(P, P)
    start, free = (root @ root.T).ravel(), block.pattern.ravel().nonzero()[0]
    expected, observed = np.empty((len(free) + 1,) * 2), np.empty(len(free) + 1)
    expected[:-1, :-1], expected[:-1, -1] = submatrix(pairs, free), (traces - pairs @ start)[free]
    expected[-1, :-1], expected[-1, -1] = traces[free], n_obs - traces @ start
    observed[:-1], observed[-1] = r.T.dot(r).take(free), squares
    estimates, cov = solve(expected, observed), np.zeros(block.pattern.shape)
    cov.put(free, estimates[:-1] / max(estimates[-1], 0.05 * squares / n_obs))
    # No direction starts nearer to zero than the data can tell it from zero.
    return _bounded_root(cov, len(P) ** 0.5 / n_obs, 1e6)


def _bounded_root(cov: Array, least: float, most: float) -> Array:
    """Return the Cholesky factor of `cov`, with its eigenvalues kept within bounds."""
    if not exceeds(cov, least) or sum(cov.diagonal().tolist()) > most:
        values, vectors = np.linalg.eigh(cov)
        cov = vectors * values.clip(least, most) @ vectors.T
    return cholesky(cov)


def scored_root(block: Block, P: Array, r: Array, root: Array) -> Array:
    """Do the same where the noise is known: a step of Fisher scoring in the covariance.

    `P` is Z'V^-1 Z and `r` is Z'V^-1 times the residuals. No direction shrinks below a third.
    """
    used, cov = block.pattern.ravel(), root @ root.T
    excess = (r.T @ r - total(P))[block.pattern]
    cov[block.pattern] += solve(summed_kronecker(P, P)[used][:, used], excess)
    inverse = invert_lower(root)
    return root @ _bounded_root(inverse @ cov @ inverse.T, 1 / 9, 1e6)


def diagonal_roots(sums: SparseSums) -> list[Array]:
    """Estimate a variance for each column of each factor, by an analysis of variance.

    The squares of the least squares residuals, in total and as each column explains them within
    its groups, are set to their expectations. With balanced data that is the REML estimate.
    """
    grouping, columns, (zw, ww) = sums.random.grouping, sums.random.compact, sums.products
    whitener = invert_lower(cholesky(ww)).T
    whitened = [times(each, whitener) for each in zw]
    spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *sums.random.widths]))]
    expected, observed = np.zeros((spans[-1].stop + 1,) * 2), np.ones(spans[-1].stop + 1)
    expected[-1, -1], inverses = grouping.n_rows - len(ww) + 1, []
    fixed = [each[:, :, :-1] for each in whitened]
    for k, (span, z) in enumerate(zip(spans, columns)):
        own = grouping.group_sum(k, z * (sums.weights @ z))
        left = own - np.einsum("map,map->ma", fixed[k], fixed[k])
        inverses.append(1 / np.where(own > 0, own, np.inf))
        observed[span] = (whitened[k][:, :, -1] ** 2 * inverses[k]).sum(axis=0)
        expected[span, -1], expected[-1, span] = (left * inverses[k]).sum(axis=0), left.sum(axis=0)

    # Each squared product of two groups' columns, less what the fixed columns take of it.
    plain = [x.transpose(1, 2, 0) @ x.transpose(1, 0, 2) for x in fixed]
    scaled = [
        x.transpose(1, 2, 0) * w.T[:, None] @ x.transpose(1, 0, 2) for x, w in zip(fixed, inverses)
    ]
    for k, j in grouping.graph(sums.random.widths).pairs:
        first, second, _ = grouping.edges(k, j)
        squares = grouping.blocks(k, j, grouping.weigh(sums.weights, columns[k]), columns[j])
        taken = np.einsum("eap,ebp->eab", fixed[k].take(first, 0), fixed[j].take(second, 0))
        squares *= squares - 2 * taken
        for a, b, groups, each in ((k, j, first, squares), (j, k, second, squares.mT)):
            expected[spans[a], spans[b]] = np.einsum("eab,ea->ab", each, inverses[a][groups])
            expected[spans[a], spans[b]] += np.einsum("apq,bpq->ab", scaled[a], plain[b])
    variances = np.linalg.lstsq(expected, observed, 1e-12)[0]
    relative = variances[:-1] / max(variances[-1], 0.01 / grouping.n_rows)
    floors = np.sqrt(expected[:-1, -1].clip(1)) / grouping.n_rows
    return [np.diag(np.sqrt(np.maximum(relative, floors)[span])) for span in spans]
