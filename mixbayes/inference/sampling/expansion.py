"""A fit's likelihood to second order in its random effects, one grouping factor after another."""

from typing import Any

import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse
from scipy.sparse.linalg import splu

from mixbayes._arrays import Array, psd_root
from mixbayes.inference.estimates import Fitted
from mixbayes.inference.likelihood.laplace.family_density import make_density
from mixbayes.inference.sampling.pseudo_likelihood import PseudoLikelihood
from mixbayes.models.rows import make_point, predictors


def pseudo_likelihoods(fit: Fitted, order: list[int], places: Array) -> list[PseudoLikelihood]:
    """Return one for each factor in `order`: given those before it, and with the later integrated.

    Its coefficients are the moves from their estimates of the fixed effects and of the nuisance
    parameters at `places`, and then the earlier factors' effects.
    """
    estimates = [fit.estimates.random[k] for k in order]
    weights, slopes = _linearise(fit, places)
    Z = sparse.hstack([_design(fit, k) for k in order], "csr")
    joint = (Z.T @ weights @ Z).tocsr()
    scores = Z.T @ slopes
    scores[:, 0] += joint @ np.concatenate([each.mean.ravel() for each in estimates])
    # The estimates' own spread keeps a variance of zero from hiding its factor.
    roots = [psd_root((F := np.hstack([e.root, *e.root_spread])) @ F.T) for e in estimates]
    R = sparse.block_diag(
        [sparse.kron(sparse.eye(len(e.mean)), F) for e, F in zip(estimates, roots)]
    )
    system = (R.T @ joint @ R + sparse.eye(R.shape[1])).tocsc()
    modes = R @ splu(system, "MMD_AT_PLUS_A", 0).solve(R.T @ scores)
    scores -= joint @ modes

    found: list[PseudoLikelihood] = []
    for each, root in zip(estimates[::-1], roots[::-1]):
        end, shape = joint.shape[0], each.mean.shape
        start = end - each.mean.size
        cells = np.arange(start, end).reshape(shape)
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
        information = np.asarray(joint[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        information, earlier = _convex(information), joint[start:, :start]
        # Other groups, and later factors, follow the coefficients to their modes.
        score = (
            scores[start:end] + _blocks(information) @ modes[start:end] + earlier @ modes[:start]
        )
        cross = sparse.hstack([sparse.coo_array(-score[:, 1:]), earlier], "coo")
        is_dense = 8 * cross.nnz >= np.prod(cross.shape)
        entries: Any = cross.data, np.column_stack([cross.row, cross.col])
        matrix = cross.toarray() if is_dense else BCOO(entries, shape=cross.shape)
        found.insert(0, PseudoLikelihood(information, score[:, 0].reshape(shape), matrix))
        cov = root @ np.linalg.solve(
            root.T @ information @ root + np.eye(root.shape[1]), root.T[None]
        )
        joint = (joint[:start, :start] - earlier.T @ _blocks(cov) @ earlier).tocsr()
    return found


def _linearise(fit: Fitted, places: Array) -> tuple[sparse.sparray, Array]:
    """Return the information in all rows' predictors, their slopes and the slopes' derivatives."""
    spec, design, estimates = fit.spec, fit.spec.design, fit.estimates
    eta = predictors(spec, fit.structure, estimates.fixed, [e.mean for e in estimates.random])
    (n, count), columns = eta.shape, fit.fixed_columns
    density = make_density(
        spec.family, design.rows, np.ones(n) if design.weights is None else design.weights
    )

    def point(nuisance: Array) -> Array:
        return np.column_stack([eta, *make_point(spec, eta[:, 0], nuisance)[1:]])

    with np.errstate(all="ignore"):
        _, slope, hessian = density.curvature(centre := point(estimates.nuisance))
        expected = density.expected(centre)
        # The other predictors are linear in the nuisance parameters, or infinite if dropped.
        steps = np.eye(len(estimates.nuisance))[places]
        moves = [np.nan_to_num(point(estimates.nuisance + step) - centre) for step in steps]
    hessian = np.nan_to_num(hessian if expected is None else expected[0], posinf=0, neginf=0)
    own = _convex(hessian[:, :count, :count])
    weights, slope = _blocks(own), np.nan_to_num(slope[:, :count]).ravel()
    others = [-(hessian[:, :count] * move[:, None]).sum(axis=2).ravel() for move in moves]
    for part in design.correlated(fit.structure.errors):
        roots = sparse.diags_array(np.sqrt(own.ravel()))
        whitener = part.correlation.whitener(estimates.nuisance[part.columns]) @ roots
        weights = whitener.T @ whitener
        slope, others = weights @ (slope / own.ravel()), [0 * each for each in others]
    X = design.fixed.matrix[:, None, columns] * np.eye(count)[:, design.fixed.slots[columns]]
    return weights, np.column_stack([slope, -(weights @ X.reshape(n * count, -1)), *others])


def _design(fit: Fitted, k: int) -> sparse.sparray:
    """Return the matrix from factor `k`'s effects, by group, to the predictors, by row."""
    factor, columns = fit.spec.design.factors[k], fit.random_columns(k)
    n, count, size = len(factor.group_index), len(fit.spec.family.starts), len(columns)
    rows = count * np.arange(n)[:, None] + factor.effects.slots[columns]
    cells = size * factor.group_index[:, None] + np.arange(size)
    entries = factor.effects.matrix[:, columns].ravel(), (rows.ravel(), cells.ravel())
    return sparse.csr_array(entries, (n * count, size * factor.n_groups))


def _convex(matrices: Array) -> Array:
    """Take any negative curvature out of a stack of matrices, whatever their units."""
    sizes = np.sqrt(np.abs(matrices.diagonal(0, 1, 2)))[:, :, None] + 1e-100
    values, axes = np.linalg.eigh(matrices / sizes / sizes.mT)
    return (sizes * axes * values.clip(0)[:, None]) @ (sizes * axes).mT


def _blocks(matrices: Array) -> sparse.sparray:
    index = np.arange(len(matrices) + 1)
    return sparse.bsr_array((matrices, index[:-1], index)).tocsr()
