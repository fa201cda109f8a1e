"""A fit's random effects as the columns of a linear model, and the hat matrix of that model."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.linalg.group_graph import Grouping
from mixbayes.inference.linalg.linked_precision import LinkedPrecision
from mixbayes.inference.linalg.precision import Precision
from mixbayes.models.terms.linked import LinkedTerm
from mixbayes.results.record import Record


class HatMatrix:
    """What fitting coefficients and predicting effects takes from rows of unit noise."""

    def __init__(self, precision: Precision | LinkedPrecision, X: Array, ridge: float) -> None:
        self._precision, left = precision, X - precision.smooth(X)
        values, vectors = np.linalg.eigh(X.T @ left + ridge * np.eye(X.shape[1]))
        seen = values > 1e-12 * values[-1]
        self.fixed_part = left @ (vectors[:, seen] / np.sqrt(values[seen]))
        """F, where FF' is what estimating the coefficients takes from the errors' covariance."""
        self.leverages = precision.leverages() + np.einsum("np,np->n", *[self.fixed_part] * 2)

    def residual(self, columns: Array) -> Array:
        """Take all that was fitted out of a vector, or the columns of a matrix."""
        matrix, fixed = columns.reshape(len(columns), -1), self.fixed_part
        left = matrix - self._precision.smooth(matrix) - fixed @ (fixed.T @ matrix)
        return left.reshape(columns.shape)


class RandomDesign:
    """For each factor, the `loadings` of the rows on its standard normal effects."""

    def __init__(self, record: Record) -> None:
        design = record.spec.design
        self._grouping = Grouping(design.factors, design.n_obs, rank=design.group_rank)
        self._between = [
            f.between.inverse if isinstance(f, LinkedTerm) else None for f in design.factors
        ]
        self.group_sum = self._grouping.group_sum
        self.loadings = [
            factor.effects.matrix[:, record.random_columns(k)] @ _spanning(each.root)
            for k, (factor, each) in enumerate(zip(design.factors, record.estimates.random))
        ]

    def hat_matrix(self, X: Array, loadings: list[Array], ridge: float) -> HatMatrix:
        """Return the hat matrix of whitened columns and loadings."""
        if not any(q is not None and z.size for q, z in zip(self._between, loadings)):
            return HatMatrix(Precision(self._grouping, loadings, np.ones(len(X))), X, ridge)
        return HatMatrix(self.linked_precision(loadings, np.ones(len(X))), X, ridge)

    def linked_precision(self, loadings: list[Array], weights: Array) -> LinkedPrecision:
        """Return the precision of standard effects, some of which are linked, given the data."""
        return LinkedPrecision(self._grouping, loadings, weights, self._between)


def _spanning(root: Array) -> Array:
    """Return a root of the same covariance that has no column of zeros."""
    sd = np.linalg.norm(root, axis=1, keepdims=True)
    if not sd.any():
        return root[:, :0]
    _, sizes, right = np.linalg.svd(root / np.where(sd > 0, sd, 1), full_matrices=False)
    return root @ right[sizes > 1e-6].T
