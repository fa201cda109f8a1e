"""The uncertainty of predicted effects, where some are correlated between groups."""

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array
from mixbayes.models.design import Design
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.linked import LatentTerm, LinkedTerm
from mixbayes.results.random_design import RandomDesign
from mixbayes.results.record import Record
from mixbayes.results.rows import working_weights


def linked_uncertainty(
    record: Record, design: Design, slopes: Array, sensitivities: list[Array]
) -> tuple[Array, Array, Array, Array]:
    """Add the effects' part to the `slopes` of the predictions, and return their three variances.

    Those are: before the data, for what the fitted groups account for; for the rest; and given the
    data, for the first.
    """
    old, new = record.spec.design, {factor.name: factor for factor in design.factors}
    loadings, reads, (prior, unseen) = [], [], np.zeros((2, design.n_obs))
    for k, (fitted, each) in enumerate(zip(old.factors, record.estimates.random)):
        loadings.append(fitted.effects.matrix[:, record.random_columns(k)] @ each.root)
        if (factor := new.get(fitted.name)) is None:
            reads.append(sparse.csr_array((design.n_obs, fitted.n_groups * each.root.shape[1])))
            continue
        z, (weights, known) = np.nan_to_num(factor.effects.matrix), _weights(factor)
        for j, column in enumerate(z.T):
            moves = weights @ sensitivities[k][:, j]
            slopes[:, : moves.shape[1]] += column[:, None] * moves
        size = ((z @ each.root) ** 2).sum(axis=1)
        size *= fitted.between.variance if isinstance(fitted, LinkedTerm) else 1
        prior, unseen = prior + size * known, unseen + size * (1 - known)
        units = np.eye(each.root.shape[1])
        pairs = zip((z @ each.root).T, units)
        reads.append(sum(sparse.kron(weights * u[:, None], unit[None]) for u, unit in pairs))
    if not prior.any():
        return slopes, prior, unseen, prior
    precision = RandomDesign(record).linked_precision(loadings, working_weights(record))
    rows = sparse.hstack(reads, "csr")
    is_fitted = rows.shape == precision.U.shape and not (rows != precision.U).nnz
    return slopes, prior, unseen, precision.leverages() if is_fitted else precision.variances(rows)


def _weights(factor: RandomTerm) -> tuple[sparse.csr_array, Array]:
    """Regress each row's effect on the fitted groups'. Also return the share that this explains."""
    index = factor.group_index
    if isinstance(factor, LatentTerm) and factor.new is not None:
        series, places = factor.new
        return factor.between.kriging_weights(np.where(index < 0, -1, series), places)
    rows, shape = np.flatnonzero(index >= 0), (len(index), factor.n_groups)
    return sparse.csr_array((np.ones(len(rows)), (rows, index[rows])), shape), 1.0 * (index >= 0)
