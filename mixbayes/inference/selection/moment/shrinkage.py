"""Sparse versions of the moment estimate: the sandwich garrote and hard thresholding."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from mixbayes._arrays import Array, psd_root
from mixbayes.inference.selection.moment.loss import MomentLoss

Estimate = tuple[float, Array, bool]
"""A tuning value, its covariance, and whether the solver converged."""


class Garrote:
    """Minimises L0(D Sigma D) + lambda sum(d) over d >= 0, with one d for each term."""

    def __init__(self, loss: MomentLoss, initial: Array, owner: Array, penalised: Array) -> None:
        self._initial, self._owner, self._penalised = initial, owner, penalised
        members = (owner[:, None] == np.arange(len(penalised))).astype(float)
        weighted = loss.design.reshape(-1, *initial.shape) * initial
        # Residual k is d'T[k]d - target[k], on a scale where no covariance has loss 1.
        self._scale = loss.at_zero
        self._tensor = members.T @ (weighted + weighted.mT) @ members / (2 * np.sqrt(self._scale))
        self._target, self._sizes = loss.target / np.sqrt(self._scale), members.sum(axis=0)
        self._free = penalised & (initial.diagonal() @ members > 0)
        self._ones = (self._free | ~penalised).astype(float)

    def path(self, variant: str, n_lambdas: int) -> Iterator[Estimate]:
        """Yield estimates from no shrinkage until every candidate has left."""
        d, levels = self._ones, np.zeros(1)
        if self._free.any():
            jacobian, target = self._linearise(self._ones)
            highest = 2 * (np.abs(jacobian.T @ target) / self._sizes)[self._free].max()
            levels = np.append(0, np.geomspace(1e-4, 1.01, n_lambdas) * highest)
        for level in levels:
            if variant == "sandwich":
                d, converged = self.exact(level, d)
            else:
                d, converged = self.approximate(level, 1 if variant == "one_step" else 200)
            shrunken = self._initial * np.outer(d[self._owner], d[self._owner])
            yield level * self._scale, shrunken, converged
            if not d[self._free].any():
                return

    def exact(self, level: float, start: Array) -> tuple[Array, bool]:
        """Minimise the quartic objective itself."""
        cost = level * self._sizes * self._penalised

        def objective(d: Array) -> tuple[float, Array]:
            half = self._tensor @ d
            residual = half @ d - self._target
            return residual @ residual + cost @ d, 4 * residual @ half + cost

        bounds = [(0, None) if free else (one, one) for free, one in zip(self._free, self._ones)]
        d = start
        if level and self._free.any():
            options = {"ftol": 1e-15, "gtol": 1e-9}
            d = optimize.minimize(objective, d, jac=True, bounds=bounds, options=options).x
        gradient = objective(d)[1]
        violation = np.where(d > 0, np.abs(gradient), -gradient)[self._free]
        return d, not level or bool((violation < 1e-5).all())

    def approximate(self, level: float, max_steps: int) -> tuple[Array, bool]:
        """Solve quadratic programs, each with D Sigma D linearised at the last solution."""
        d, free = self._ones, self._free
        for step in range(max_steps if level else 0):
            jacobian, target = self._linearise(d)
            target = target - jacobian[:, ~free] @ self._ones[~free]
            gram = jacobian[:, free].T @ jacobian[:, free]
            lower = np.linalg.cholesky(gram + np.diag(1e-12 * gram.diagonal() + 1e-30))
            linear = jacobian[:, free].T @ target - level * self._sizes[free] / 2
            new = self._ones.copy()
            new[free] = optimize.nnls(lower.T, np.linalg.solve(lower, linear), maxiter=1000)[0]
            if max_steps == 1 or np.abs(new - d).max() < 1e-7:
                return new, True
            # Halve the steps of an iteration that cycles.
            d = new if step < 20 else (d + new) / 2
        return d, not level

    def _linearise(self, d: Array) -> tuple[Array, Array]:
        half = self._tensor @ d
        return 2 * half, self._target + half @ d


def thresholded(initial: Array, units: Array, owner: Array, penalised: Array) -> Iterator[Estimate]:
    """Zero the entries up to each threshold in turn, measured on columns times `units`."""
    size = np.abs(initial) * np.outer(units, units)
    # A term's variances stay or leave together, by the largest of them.
    by_term = np.array([size.diagonal()[owner == k].max() for k in range(len(penalised))])
    np.fill_diagonal(size, np.where(penalised, by_term, np.inf)[owner])
    for threshold in np.unique(np.append(0, size[np.isfinite(size)])):
        yield float(threshold), initial * (size > threshold), True


def repair(cov: Array) -> Array:
    """Return a root of a true covariance with the variances of `cov`, and correlations near its."""
    root = psd_root(cov * np.outer(cov.diagonal() > 0, cov.diagonal() > 0))
    norms = np.linalg.norm(root, axis=1)
    return root * (np.sqrt(cov.diagonal()) / np.where(norms > 0, norms, 1))[:, None]
