"""A linear mixed model with an error structure: its sums, and derivatives in that structure.

Q is the errors' relative precision and Q_k its derivative. A tilde marks what is left of columns
once the random effects have taken their part, so that the derivative of A'V^-1 B is ~A' Q_k ~B.
Residuals e are in units of sigma.
"""

from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array, product, summed_products, times
from mixbayes.inference.likelihood.base import Projection
from mixbayes.inference.likelihood.gaussian.error_precision import ErrorModel, Errors
from mixbayes.inference.likelihood.gaussian.group_sums import GroupSums
from mixbayes.inference.likelihood.gaussian.row_sums import RowSums
from mixbayes.inference.likelihood.gaussian.sparse_system import SparseSums
from mixbayes.inference.likelihood.variance_derivatives import ErrorDerivatives
from mixbayes.inference.linalg.banded import Banded

# Past this many weights, sums for each are no quicker than going back to the rows.
_MAX_WEIGHTS = 17


class MixtureSums:
    """The same for a correlation alone that has few weights. The rows are read only at first.

    Every band is then a mixture of a few fixed ones, and is held as the mixture's weights.
    """

    def __init__(self, rows: RowSums, n_weights: int) -> None:
        self.model = model = rows.model
        scale = None if model.weights is None else np.sqrt(model.weights)
        bands = (model.band(unit, scale) for unit in np.eye(n_weights))
        each = [rows.sums(band if np.any(band.lags) else Banded(band.diagonal)) for band in bands]
        self._shapes = [each[0].zz.shape, each[0].zw.shape, each[0].ww.shape]
        self._stacks = [
            np.array([getattr(s, name).ravel() for s in each]) for name in ("zz", "zw", "ww")
        ]

    def sums(self, band: Banded) -> GroupSums:
        """Mix the sums."""
        return GroupSums(
            *((band.diagonal @ x).reshape(s) for x, s in zip(self._stacks, self._shapes))
        )

    def moments(self, cov: Array, effects: Array, columns: Array) -> Banded:
        """Return the trace of the moments with each fixed band."""
        parts = (
            cov + product(effects, effects.mT),
            times(effects, -2 * columns.T),
            columns @ columns.T,
        )
        return Banded(np.sum([x @ part.ravel() for x, part in zip(self._stacks, parts)], axis=0))


def group_source(rows: SparseSums, model: ErrorModel) -> RowSums | MixtureSums:
    """Return the quicker way to a layout's sums."""
    source, grouping = RowSums(rows, model), rows.random.grouping
    if model.correlation is None or model.design.shape[1]:
        return source
    n_weights = len(model.correlation.precision(model.correlation.start)[1])
    size = grouping.n_rows / grouping.factors[0].n_groups
    return (
        MixtureSums(source, n_weights) if n_weights <= min(2 * size + 1, _MAX_WEIGHTS) else source
    )


class GroupErrors:
    """One factor, within whose groups every series stays. The Hessian is exact."""

    def __init__(self, source: RowSums | MixtureSums, coef: Array, roots: list[Array]) -> None:
        self._source, self.errors = (
            source,
            Errors(source.model, coef, isinstance(source, MixtureSums)),
        )
        self._sums = source.sums(self.errors.precision)
        self.system = self._sums.system(roots)

    def derivatives(self, projections: list[Projection], columns: Array) -> ErrorDerivatives:
        """Differentiate. W `columns` is the residuals and then, for REML, X (X'V^-1 X)^-1/2."""
        half, back = self.system.half, self.system.half.mT.copy()
        cov, effects = product(back, half), product(back, self.system.whitened)
        taken, pulls = times(effects, columns), times(projections[0].fixed, columns)
        moments = self._source.moments(cov, taken, columns)
        tilde = np.eye(cov.shape[1]) - product(cov, self._sums.zz)
        traced, moves, cross = [], [], []
        for change in self.errors.changes:
            sums = self._source.sums(change)
            # Z'Q_k, W'Q_k and its own product with what is left of W `columns`.
            zl = times(sums.zw, columns) - product(sums.zz, taken)
            wl = sums.ww @ columns - summed_products(sums.zw, taken)
            inner = (columns.T @ wl - summed_products(taken, zl))[1:, 1:]
            cross.append(summed_products(effects, zl[:, :, :1])[:, 0] - wl[:, 0])
            # Products among the random effects count once, and those with other columns twice.
            parts = product(product(half, sums.zz), back), 2**0.5 * product(half, zl), inner
            traced.append(np.concatenate(parts, axis=None))
            shifts = -2 * product(tilde.mT, zl)
            shifts[:, :, 1:] += times(pulls[:, :, 1:], inner)
            own = summed_products(tilde, product(sums.zz, tilde))
            moves.append(own + summed_products(shifts.mT, pulls.mT))
        flat, (gradient, hessian) = np.array(traced), self.errors.derivatives(moments)
        return ErrorDerivatives(
            gradient / 2, (hessian - flat @ flat.T) / 2, np.array(cross), [np.array(moves)]
        )


class SparseErrors:
    """Any factors and series. The Hessian in the error structure is the average information."""

    def __init__(
        self, rows: SparseSums, model: ErrorModel, coef: Array, roots: list[Array]
    ) -> None:
        self._rows, self.errors = rows, Errors(model, coef)
        self.system = replace(rows, weights=self.errors.precision).system(roots)

    def derivatives(self, projections: list[Projection], columns: Array) -> ErrorDerivatives:
        """Differentiate, as `GroupErrors` does."""
        system, precision = self.system, self.errors.precision
        left = (self._rows.others - system.smoothed) @ columns
        count = 0 if precision.lags is None else len(precision.lags)
        leverages = np.array([system.precision.leverages(lag) for lag in range(count + 1)])
        moments = Banded.of(left, left, precision.neighbours) + Banded(leverages[0], leverages[1:])

        # The derivatives of V, times V^-1 and the residuals.
        variates = -precision.solve(np.column_stack([q @ left[:, 0] for q in self.errors.changes]))
        solved = system.solve(variates)
        moves = [
            np.tensordot(pulled, projection.residual, (0, 0)).transpose(1, 0, 2)
            for pulled, projection in zip(system.random.project(solved), projections)
        ]
        return ErrorDerivatives(
            self.errors.derivatives(moments, 1)[0] / 2,
            variates.T @ solved / 2,
            solved.T @ self._rows.others,
            moves,
        )
