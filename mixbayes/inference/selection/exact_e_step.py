"""The exact E-step of a Gaussian model."""

import numpy as np

from mixbayes._arrays import Array, outer, sandwich, summed_kronecker
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.error_precision import Errors
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.linalg.banded import Banded
from mixbayes.inference.linalg.precision import Columns, Precision

_LOG_2PI = np.log(2 * np.pi)


def expected_products(
    likelihood: GaussianLikelihood, layout: Layout, theta: Array
) -> tuple[Array, Array]:
    """Return the expected products of [X, u' (x) Z, y], and the expected sum of uu'.

    In y = X beta + Z L u + error, the middle columns multiply the entries of L, row by row. The
    expectation is over the standard normal u, given the data at `theta`. It is for one factor and
    no error structure.
    """
    coef, (root,) = layout.split(theta)
    (projection,) = likelihood.working_model(layout, coef, [root]).projections
    mean = projection.residual @ root
    second = np.eye(root.shape[1]) - sandwich(projection.random, root) + outer(mean, mean)

    sums = likelihood.group_sums(layout)
    p, both = len(layout.fixed), summed_kronecker(sums.zz, second)
    mixed = summed_kronecker(sums.zw, mean[:, :, None])
    products = np.block([[sums.ww, mixed.T], [mixed, both]])
    order = np.r_[:p, p + 1 : p + 1 + root.size, p]
    return products[np.ix_(order, order)], second.sum(axis=0)


class ExpectedLoglik:
    """Q given the data at `theta`, for any grouping factors and error structure.

    The standard normal effects u have a mean and a precision H. With y = X beta + U u + error, Q
    needs H^-1 only where U'WU is not zero, for the errors' precision W.
    """

    def __init__(self, likelihood: GaussianLikelihood, layout: Layout, theta: Array) -> None:
        self._rows, self._errors = likelihood.data.rows(layout)
        self._n_fixed = len(layout.fixed)
        residuals, U, weights, _ = self._at(*layout.split(theta))
        precision = Precision(U.grouping, U.compact, weights)
        self._mean = precision.solve(U.project(weights @ residuals[:, None]))
        self._cov = precision.inverse()
        # H = I + U'WU, which gives the trace of its inverse.
        squares = sum((u**2).sum() + u.size * (1 + _LOG_2PI) for u in self._mean)
        self._constant = squares - self._spread(U, weights) + len(residuals) * _LOG_2PI

    def _at(self, coef: Array, roots: list[Array]) -> tuple[Array, Columns, Banded, float]:
        """Return y - X beta and U in units of sigma, W, and log|the errors' covariance|."""
        rows, p, sigma = self._rows, self._n_fixed, np.exp(coef[-1])
        residuals = rows.others @ np.append(-coef[:p], 1) / sigma
        loadings = [z @ root / sigma for z, root in zip(rows.random.compact, roots)]
        weights, log_determinant = rows.weights, 2 * len(residuals) * coef[-1]
        log_determinant -= np.log(weights.diagonal).sum()
        if self._errors:
            errors = Errors(self._errors, coef[p:-1])
            weights, log_determinant = errors.precision, log_determinant + errors.log_determinant
        return residuals, Columns(rows.random.grouping, loadings), weights, log_determinant

    def _spread(self, U: Columns, weights: Banded) -> float:
        """Return trace(H^-1 U'WU)."""
        pairs = zip(self._cov.items(), U.blocks(weights))
        return sum((1 + (k != j)) * float((cov * block).sum()) for ((k, j), cov), block in pairs)

    def __call__(self, coef: Array, roots: list[Array]) -> float:
        """Return Q."""
        residuals, U, weights, log_determinant = self._at(coef, roots)
        errors = residuals[:, None] - U.combine(self._mean, (1,))
        squares = np.vdot(errors, weights @ errors) + self._spread(U, weights)
        return -0.5 * float(self._constant + log_determinant + squares)
