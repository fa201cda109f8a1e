"""The moment loss over pairs of rows, from per-group sums, and its minimiser."""

import numpy as np

from mixbayes._arrays import Array, chunks, outer, psd_root, summed_kronecker, times
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.group_sums import GroupSums
from mixbayes.inference.problem import Problem


class MomentLoss:
    """L0(Sigma): the sum over pairs j < k in a group of (e_j e_k - z_j' Sigma z_k)^2.

    That sum is half of (all pairs - the diagonal), so it needs one pass over the rows. It is
    held as floor + |design vec(Sigma) - target|^2.
    """

    def __init__(self, problem: Problem, layout: Layout, sums: GroupSums, beta: Array) -> None:
        (block,), (factor,) = layout.blocks, problem.design.factors
        self.block, self.n_obs, q = block, problem.n_obs, block.size
        rows, columns = block.free
        self._units = np.zeros((len(rows), q, q))
        self._units[np.arange(len(rows)), rows, columns] = 1
        self._units[np.arange(len(rows)), columns, rows] = 1
        units = self._units.reshape(len(rows), q * q)

        squares, diagonal = np.zeros(factor.n_groups), np.zeros((len(rows) + 1,) * 2)
        for part in chunks(problem.n_obs, len(rows) + problem.n_fixed):
            z, residual = weighted_rows(problem, layout, beta, part)
            features = np.column_stack(
                [z[:, rows] * z[:, columns] * (2 - (rows == columns)), residual**2]
            )
            diagonal += features.T @ features
            squares += np.bincount(factor.group_index[part], residual**2, factor.n_groups)
        scores, pairs = times(sums.zw, np.append(-beta, 1)), summed_kronecker(sums.zz, sums.zz)
        hessian = (units @ pairs @ units.T - diagonal[:-1, :-1]) / 2
        linear = (units @ (scores.T @ scores).ravel() - diagonal[:-1, -1]) / 2
        self.at_zero = (squares @ squares - diagonal[-1, -1]) / 2
        # Without any pair of rows, what is left is rounding, and the estimate is zero.
        paired = factor.sizes.max() > 1
        self.at_zero = max(self.at_zero, 1e-12 * diagonal[-1, -1], 1e-100)

        values, vectors = np.linalg.eigh(hessian)
        known = paired & (values > 1e-10 * values.max(initial=0))
        self.identified = bool(known.all())
        self._design = (vectors[:, known] * np.sqrt(values[known])).T
        self.target = vectors[:, known].T @ linear / np.sqrt(values[known])
        self.floor = self.at_zero - self.target @ self.target
        self._to_basis = np.linalg.pinv(block.basis)
        self.design = self._design @ outer(self._to_basis[rows], self._to_basis[columns]).reshape(
            len(rows), -1
        )
        self._total, self._total_zz = squares.sum(), sums.zz.sum(axis=0)

    def __call__(self, cov: Array) -> float:
        """Return the loss of a covariance of the scaled columns."""
        residual = self.design @ cov.ravel() - self.target
        return float(self.floor + residual @ residual)

    def residual_variance(self, cov: Array) -> float:
        """Return what `cov` leaves of the mean squared residual. It can be negative."""
        return (
            self._total - np.vdot(self._total_zz, self._to_basis @ cov @ self._to_basis.T)
        ) / self.n_obs

    def minimiser(self) -> tuple[Array, bool]:
        """Return the best positive semidefinite covariance, and whether the solver reached it."""
        entries = np.linalg.lstsq(self._design, self.target)[0]
        cov, solved = np.tensordot(entries, self._units, 1), True
        if self.target.size and (not self.identified or np.linalg.eigvalsh(cov)[0] < 0):
            cov, solved = self._constrained()
        root = self.block.basis @ psd_root(cov)
        return root @ root.T * self._pattern(), solved

    def _pattern(self) -> Array:
        pattern = np.zeros((len(self.block.basis),) * 2, bool)
        pattern[np.ix_(self.block.columns, self.block.columns)] = self.block.pattern
        return pattern

    def _constrained(self) -> tuple[Array, bool]:
        import cvxpy as cp

        q, scale = self.block.size, np.sqrt(self.at_zero)
        entries = cp.Variable(len(self._units))
        cov = cp.reshape(self._units.reshape(-1, q * q).T @ entries, (q, q), order="C")
        distance = cp.norm((self._design @ entries - self.target) / scale)
        program = cp.Problem(cp.Minimize(distance), [cov >> 0])
        program.solve(solver=cp.CLARABEL)
        values, vectors = np.linalg.eigh(np.asarray(cov.value))
        # An interior-point solver stops just inside the boundary.
        return vectors * np.where(
            values > 1e-7, values, 0
        ) @ vectors.T, program.status == cp.OPTIMAL


def weighted_rows(
    problem: Problem, layout: Layout, beta: Array, rows: slice
) -> tuple[Array, Array]:
    """Return the random columns and the residuals of `rows`, scaled to equal residual variance."""
    z = problem.Z(0, rows) @ layout.blocks[0].basis
    residual = problem.rows["y"][rows] - problem.X(rows, layout.fixed) @ beta
    if "precision" not in problem.rows:
        return z, residual
    root = np.sqrt(problem.rows["precision"][rows])
    return z * root[:, None], residual * root
