"""A linear mixed model with an error structure: its sums, and derivatives in that structure.

Q is the errors' relative precision and Q_k its derivative. A tilde marks what is left of columns
once the random effects have taken their part, so that the derivative of A'V^-1 B is ~A' Q_k ~B.
Residuals e are in units of sigma.
"""

from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array, summed_products, times
from mixbayes.inference.likelihood._band import Band
from mixbayes.inference.likelihood._base import Projection
from mixbayes.inference.likelihood._crossed import CrossedSums
from mixbayes.inference.likelihood._error_model import ErrorModel, Errors
from mixbayes.inference.likelihood._statistics import GroupSums
from mixbayes.inference.likelihood._variance import ErrorDerivatives


class GroupErrors:
    """One factor, within whose groups every series stays. The Hessian is exact."""

    def __init__(
        self, rows: CrossedSums, model: ErrorModel, coef: Array, roots: list[Array]
    ) -> None:
        self._rows, self.errors = rows, Errors(model, coef)
        (self._z,), precision = rows.random.compact, self.errors.precision
        self._bins = rows.random.grouping.bins[0]
        weighted = precision @ self._z
        self._sums = GroupSums(
            self._bins.products(weighted, self._z),
            self._bins.products(weighted, rows.others),
            rows.others.T @ (precision @ rows.others),
        )
        self.system = self._sums.system(roots)

    def derivatives(self, projections: list[Projection], columns: Array) -> ErrorDerivatives:
        """Differentiate. W `columns` is the residuals and then, for REML, X (X'V^-1 X)^-1/2."""
        z, others, random = self._z, self._rows.others, self._rows.random
        half, q = self.system.half, z.shape[1]
        cov = half.mT @ half
        effects = half.mT @ self.system.whitened
        left = others @ columns - random.combine([times(effects, columns)], columns.shape[1:])
        moments = self.errors.precision.products(random.combine([cov], (q,)), z)
        moments += self.errors.precision.products(left, left)

        tilde, pulls = np.eye(q) - self._sums.zz @ cov, times(projections[0].fixed, columns)
        whitened, inner, moves, cross = [], [], [], []
        for change in self.errors.changes:
            moved = change @ left
            zz, zl = self._bins.products(change @ z, z), self._bins.products(z, moved)
            inner.append(left.T @ moved)
            cross.append(summed_products(effects, zl[:, :, :1])[:, 0] - moved[:, 0] @ others)
            # Products of the random effects count once, and those with other columns twice.
            whitened.append(np.append(half @ zz @ half.mT, 2**0.5 * half @ zl))
            shifts = -2 * tilde @ zl
            shifts[:, :, 1:] += times(pulls[:, :, 1:], inner[-1][1:, 1:])
            moves.append(
                summed_products((tilde @ zz).mT, tilde.mT) + summed_products(shifts.mT, pulls.mT)
            )
        flat = np.array([np.append(w, each[1:, 1:]) for w, each in zip(whitened, inner)])
        return ErrorDerivatives(
            self.errors.gradient(moments) / 2,
            (self.errors.hessian(moments) - flat @ flat.T) / 2,
            np.array(cross),
            [np.array(moves)],
        )


class CrossedErrors:
    """Any factors and series. The Hessian in the error structure is the average information."""

    def __init__(
        self, rows: CrossedSums, model: ErrorModel, coef: Array, roots: list[Array]
    ) -> None:
        self._rows, self.errors = rows, Errors(model, coef)
        self.system = replace(rows, weights=self.errors.precision).system(roots)

    def derivatives(self, projections: list[Projection], columns: Array) -> ErrorDerivatives:
        """Differentiate, as `GroupErrors` does."""
        system, precision = self.system, self.errors.precision
        left = (self._rows.others - system.smoothed) @ columns
        lag = None if precision.lag is None else system.precision.leverages(1)
        moments = precision.products(left, left) + Band(system.precision.leverages(), lag)

        # The derivatives of V, times V^-1 and the residuals.
        variates = -precision.solve(np.column_stack([q @ left[:, 0] for q in self.errors.changes]))
        solved = system.solve(variates)
        moves = [
            np.tensordot(pulled, projection.residual, (0, 0)).transpose(1, 0, 2)
            for pulled, projection in zip(system.random.project(solved), projections)
        ]
        return ErrorDerivatives(
            self.errors.gradient(moments) / 2,
            variates.T @ solved / 2,
            solved.T @ self._rows.others,
            moves,
        )
