"""Which standard errors a result gives when none are named."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.analysis.tests.clusters import FEW_CLUSTERS, find_clusters
from mixbayes.results.record import Record


def default_se(record: Record) -> str:
    """Return "robust" after ``test=``, where the model's errors would rest on its covariance.

    They hardly do if each tested column has a random effect of its own: the groups' own
    coefficients then give its variance, however a group's rows are correlated. Robust errors also
    need enough clusters, with nothing that crosses them.
    """
    if not record.tested or record.shrunken:
        return "model"
    try:
        clusters = find_clusters(record)
    except InputError:
        return "model"
    fixed = record.spec.design.fixed
    terms = (k for k in record.structure.fixed if fixed.terms[k].name in record.tested)
    tested = fixed.matrix[:, fixed.columns(terms)]
    if clusters.crossed or clusters.count < max(FEW_CLUSTERS, 2 * tested.shape[1]):
        return "model"
    covered = [_has_own_effect(record, k, tested) for k in clusters.inside]
    return "model" if covered and np.any(covered, axis=0).all() else "robust"


def _has_own_effect(record: Record, k: int, columns: Array) -> Array:
    """Tell for each column whether, in every group of factor `k`, its random columns span it."""
    factor = record.spec.design.factors[k]
    if factor.is_linked or factor.sizes.max() <= len(record.random_columns(k)):
        return np.zeros(columns.shape[1], bool)
    Z, index = factor.effects.matrix[:, record.random_columns(k)], factor.group_index
    Z = np.linalg.qr(Z)[0]
    sums = np.zeros((factor.n_groups, Z.shape[1], Z.shape[1] + columns.shape[1]))
    np.add.at(sums, index, Z[:, :, None] * np.hstack([Z, columns])[:, None])
    gram, cross = np.split(sums, [Z.shape[1]], axis=2)
    fitted = np.einsum("nq,nqc->nc", Z, (np.linalg.pinv(gram, 1e-12, True) @ cross)[index])
    return (columns - fitted).std(axis=0) < 1e-4 * columns.std(axis=0)
