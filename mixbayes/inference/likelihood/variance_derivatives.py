"""Derivatives of a Gaussian marginal likelihood in the Cholesky entries of its covariances."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import (
    Array,
    outer,
    summed_kronecker,
    summed_products,
    times,
    total,
)
from mixbayes.inference.layout import Block, Layout
from mixbayes.inference.likelihood.base import Projection
from mixbayes.models.covariances.scaled_identity import ScaledIdentity

# Past this many random times fixed columns, a small REML term costs more than it saves.
_MAX_REML_WIDTH = 1000

Products = Callable[[list[Array]], Array]
"""Given t[group, column, entry] for each factor, return the matrix (Z t)' V^-1 (Z t)."""


class VarianceDerivatives(NamedTuple):
    """Of (log|V| + r'V^-1 r) / 2, where V_k is the derivative of V in the k-th entry."""

    gradient: Array
    hessian: Array
    cross: Array
    """X'V^-1 V_k V^-1 r: the mixed derivative with the coefficients."""
    explained: Array
    """r'V^-1 V_k V^-1 r."""


class ErrorDerivatives(NamedTuple):
    """The same in the coefficients of the error structure, where `cross` is for [X y]."""

    gradient: Array
    hessian: Array
    cross: Array
    moves: list[Array]
    """For each factor, the derivatives of its `covariance_gradient`, up to symmetry."""


def covariance_gradient(projection: Projection) -> Array:
    """Return G such that the negative log-likelihood changes by trace(G dD) / 2."""
    return total(projection.random) - projection.residual.T @ projection.residual


def variance_derivatives(
    layout: Layout,
    lowers: list[Array],
    projections: list[Projection],
    products: Products | None = None,
    reml_root: Array | None = None,
) -> VarianceDerivatives:
    """Differentiate twice. With one factor the Hessian is exact.

    With several factors, `products` supplies the terms that link groups; the trace term is then
    taken within groups, and replaced by its average information between factors. `reml_root` is
    a root of (X'V^-1 X)^-1, and adds log|X'V^-1 X| / 2 to the function.
    """
    parts, variates = [], []
    for block, lower, projection in zip(layout.blocks, lowers, projections):
        change = _covariance_changes(block, lower)
        parts.append(_one_factor(block, change, projection, products is None, reml_root))
        if products:
            variates.append((change @ projection.residual.T).transpose(2, 1, 0))
    if not parts:
        return VarianceDerivatives(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
    if products is None:
        return parts[0]
    gradients, hessians, crosses, explained = zip(*parts)
    hessian = products(variates) / 2
    for (_, span), own in zip(layout.spans(), hessians):
        hessian[span, span] = own + 2 * hessian[span, span]
    return VarianceDerivatives(
        np.concatenate(gradients), hessian, np.vstack(crosses), np.concatenate(explained)
    )


def with_errors(
    layout: Layout,
    lowers: list[Array],
    parts: VarianceDerivatives,
    errors: ErrorDerivatives,
    residual: Array,
) -> VarianceDerivatives:
    """Put the error structure before the Cholesky entries. [X y] `residual` is r."""
    mixed = [np.zeros((0, len(errors.gradient)))]
    for block, lower, moves in zip(layout.blocks, lowers, errors.moves):
        mixed.append(np.tensordot(_covariance_changes(block, lower), moves, ((1, 2), (1, 2))) / 2)
    hessian = joint_hessian(errors.hessian, parts._replace(cross=np.vstack(mixed)))
    return VarianceDerivatives(
        np.append(errors.gradient, parts.gradient),
        hessian,
        np.vstack([errors.cross, parts.cross.reshape(-1, len(residual))]),
        np.append(errors.cross @ residual, parts.explained),
    )


def _covariance_changes(block: Block, lower: Array) -> Array:
    """Return the derivative of LL' in each free entry of L."""
    if isinstance(block.covariance, ScaledIdentity):
        return 2 * block.covariance.units * lower
    rows, columns = block.free
    half = np.zeros((len(rows), block.size, block.size))
    half[np.arange(len(rows)), rows] = lower.T[columns]
    return half + half.mT


def _one_factor(
    block: Block, change: Array, projection: Projection, within: bool, reml_root: Array | None
) -> VarianceDerivatives:
    P, R, r = projection
    q = block.size
    change = change.reshape(len(change), q * q)
    G = total(P) - (squares := r.T.dot(r))
    partner = (outer(2 * r, r) if within else 0) - P
    if reml_root is not None:
        spread = times(R, reml_root)
        G -= summed_products(spread.mT, spread.mT)
        partner += 2 * spread @ spread.mT
    if isinstance(block.covariance, ScaledIdentity):
        # The same, without the fourth power of a smooth's many columns.
        paired = change[:, :1] ** 2 * np.vdot(P, partner) * np.eye(len(change))
    else:
        paired = change.dot(summed_kronecker(P, partner)).dot(change.T)
    hessian = 0.5 * paired + block.covariance.curvature(G)
    if reml_root is not None and q * len(reml_root) <= _MAX_REML_WIDTH:
        moves = change @ summed_kronecker(spread, spread)
        hessian -= 0.5 * moves @ moves.T
    mixed = summed_kronecker(r[:, :, None], R)
    return VarianceDerivatives(
        0.5 * change.dot(G.ravel()), hessian, change.dot(mixed), change.dot(squares.ravel())
    )


def joint_hessian(information: Array, variance: VarianceDerivatives) -> Array:
    """Join the information of the coefficients with that of the Cholesky entries."""
    split, size = len(information), len(information) + len(variance.hessian)
    hessian = np.zeros((size, size))
    hessian[:split, :split], hessian[split:, split:] = information, variance.hessian
    hessian[split:, : variance.cross.shape[1]] = variance.cross
    hessian[:split, split:] = hessian[split:, :split].T
    return hessian
