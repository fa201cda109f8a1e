"""The Gaussian likelihood in closed form, by maximum likelihood or REML."""

import contextlib
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array, summed_kronecker, times
from mixbayes._errors import InputError
from mixbayes.inference._layout import Block, Layout
from mixbayes.inference._newton import Derivatives, Objective, minimize
from mixbayes.inference._problem import Params, Problem
from mixbayes.inference.likelihood._base import Fit, Likelihood, Local, Projection
from mixbayes.inference.likelihood._crossed import CrossedRows, CrossedSums, CrossedSystem
from mixbayes.inference.likelihood._statistics import GroupStatistics, GroupSums, GroupSystem
from mixbayes.inference.likelihood._variance import joint_hessian, variance_derivatives
from mixbayes.models._design import Structure

System = GroupSystem | CrossedSystem
Sums = GroupSums | CrossedSums


class Profile(NamedTuple):
    """The best coefficients and residual variance for a given relative covariance."""

    beta: Array
    variance: float
    root: Array
    """A root of (X'V^-1 X)^-1."""


class GaussianLikelihood(Likelihood):
    """Var(y) = sigma^2 V. Inside, covariance roots are relative to sigma."""

    def __init__(
        self,
        problem: Problem,
        reml: bool = False,
        data: GroupStatistics | CrossedRows | None = None,
    ) -> None:
        super().__init__(problem)
        self.reml, self.name = reml, "REML" if reml else "maximum likelihood"
        one_factor = len(problem.design.factors) == 1
        self.exact_hessian = one_factor
        self.data = data or (GroupStatistics(problem) if one_factor else CrossedRows(problem))
        precision = problem.rows.get("precision")
        self._log_precision = 0.0 if precision is None else float(np.log(precision).sum())

    def row_noise(self, params: Params) -> Array:
        """Return sigma."""
        return np.exp(params.coef[-1:])

    def first_guess(self, structure: Structure) -> Params:
        """Return a one-step moment estimate for one factor, which saves half the iterations."""
        layout = Layout(self.problem, structure)
        roots = [0.5 * np.eye(block.size) for block in layout.blocks]
        if isinstance(self.data, GroupStatistics) and layout.n_covariance:
            with contextlib.suppress(np.linalg.LinAlgError):
                system = self.data.restrict(layout).system(roots)
                roots = [self._moment_root(layout.blocks[0], system, roots[0])]
        entries = [root[block.free] for root, block in zip(roots, layout.blocks)]
        return layout.unpack(np.concatenate([np.zeros(layout.n_coef), *entries]))

    def _moment_root(self, block: Block, system: GroupSystem, root: Array) -> Array:
        """Equate the quadratic forms of the score at `root` to their expectations (MIVQUE)."""
        (beta, variance, _), ((P, zw),), q = (
            self.profile(system.gram),
            system.projections(),
            len(root),
        )
        r, total, pairs = (
            times(zw, np.append(-beta, 1)),
            P.sum(axis=0).ravel(),
            summed_kronecker(P, P),
        )
        free, start = block.pattern.ravel(), (root @ root.T).ravel()
        expectations = np.block(
            [[pairs, (total - pairs @ start)[:, None]], [total, self.problem.n_obs - total @ start]]
        )
        observed, used = np.append(r.T @ r, variance * self._df(len(beta))), np.append(free, True)
        *entries, noise = np.linalg.solve(expectations[np.ix_(used, used)], observed[used])
        cov = np.zeros((q, q))
        cov[block.pattern] = np.array(entries) / max(noise, 0.05 * variance)
        # No direction starts nearer to zero than the data can tell it from zero.
        values, vectors = np.linalg.eigh(cov)
        values = values.clip(np.sqrt(len(P)) / self.problem.n_obs, 1e6)
        return np.linalg.cholesky(vectors * values @ vectors.T)

    def maximise(self, layout: Layout, theta: Array, tolerance: float) -> Fit:
        """Maximise over the relative covariance, with the rest profiled out."""
        sums = self.data.restrict(layout)
        solution = minimize(
            self.profiled(layout, sums),
            theta[layout.n_coef :] / np.exp(theta[layout.n_coef - 1]),
            exact=self.exact_hessian,
            tolerance=tolerance,
        )
        if not np.isfinite(solution.value):
            raise InputError(
                "The model fits the response exactly, so it has no residual variance. Is the "
                "response computed from the predictors?"
            )
        loglik = self.problem.log_jacobian - solution.value
        params = self.complete(layout, sums, solution.theta)
        return Fit(layout.structure, params, loglik, solution.converged, solution.iterations)

    def group_sums(self, layout: Layout) -> GroupSums:
        """Return the per-group sums of a layout, for the methods that need independent groups."""
        assert isinstance(self.data, GroupStatistics)
        return self.data.restrict(layout)

    def complete(self, layout: Layout, sums: Sums, entries: Array) -> Params:
        """Return the estimates that go with relative Cholesky `entries`."""
        beta, variance, _ = self.profile(sums.system(layout.lowers(entries)).gram)
        sigma = np.sqrt(variance)
        return layout.unpack(np.concatenate([beta, [np.log(sigma)], sigma * entries]))

    def profile(self, gram: Array) -> Profile:
        """Solve the generalised least squares problem whose products of [X y] are `gram`."""
        lower = np.linalg.cholesky(gram)
        if lower[-1, -1] ** 2 < 1e-14 * self.problem.n_obs:
            raise np.linalg.LinAlgError("no residual variance")
        root = np.linalg.inv(lower[:-1, :-1]).T
        return Profile(root @ lower[-1, :-1], lower[-1, -1] ** 2 / self._df(len(root)), root)

    def profiled(self, layout: Layout, sums: Sums) -> Objective:
        """Return the objective in the relative Cholesky entries alone."""

        def objective(entries: Array) -> tuple[float, Derivatives]:
            lowers = layout.lowers(entries)
            system = sums.system(lowers)
            beta, variance, root = self.profile(system.gram)

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = self._derivatives(layout, system, lowers, beta, variance, root)
                split = layout.n_coef
                mixed = hessian[:split, split:]
                through = mixed.T @ np.linalg.solve(hessian[:split, :split], mixed)
                return gradient[split:], hessian[split:, split:] - through

            return self._value(layout, system, beta, variance, root), derivatives

        return objective

    def relative(self, layout: Layout) -> Objective:
        """Return the objective in the coefficients, log sigma and the relative Cholesky entries."""
        sums = self.data.restrict(layout)

        def objective(theta: Array) -> tuple[float, Derivatives]:
            coef, lowers = layout.split(theta)
            system = sums.system(lowers)
            root = self.profile(system.gram).root if self.reml else None
            point = (coef[:-1], np.exp(2 * coef[-1]), root)
            value = self._value(layout, system, *point)
            return value, lambda: self._derivatives(layout, system, lowers, *point)

        return objective

    def objective(self, layout: Layout) -> Objective:
        """Return the objective in the coefficients, log sigma and the Cholesky entries."""
        relative, split = self.relative(layout), layout.n_coef

        def objective(theta: Array) -> tuple[float, Derivatives]:
            shrink = np.exp(-theta[split - 1])
            entries = shrink * theta[split:]
            value, inner = relative(np.concatenate([theta[:split], entries]))

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = inner()
                jacobian = np.diag(np.where(np.arange(len(theta)) < split, 1.0, shrink))
                jacobian[split:, split - 1] = -entries
                hessian = jacobian.T @ hessian @ jacobian
                hessian[split - 1, split - 1] += gradient[split:] @ entries
                hessian[split - 1, split:] -= shrink * gradient[split:]
                hessian[split:, split - 1] -= shrink * gradient[split:]
                return jacobian.T @ gradient, hessian

            return value, derivatives

        return objective

    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the information, with coefficients apart from variances as in expectation."""
        information, p = self.objective(layout)(theta)[1]()[1], len(layout.fixed)
        information[:p, p:] = information[p:, :p] = 0
        return information

    def local(self, layout: Layout, coef: Array, roots: list[Array]) -> Local:
        """Return the exact scores. The last coefficient, log sigma, is orthogonal to the rest."""
        variance, weights = np.exp(2 * coef[-1]), np.append(-coef[:-1], 1)
        system = self.data.restrict(layout).system([root / np.sqrt(variance) for root in roots])
        information = system.gram / variance
        score = information @ weights
        information[-1], information[:, -1], score[-1] = 0, 0, 0
        information[-1, -1] = 2 * self.problem.n_obs
        projections = []
        for zz, zw in system.projections():
            residual = times(zw, weights)
            zw[:, :, -1] = 0
            projections.append(Projection(zz / variance, zw / variance, residual / variance))
        return Local(score, information, projections)

    def _df(self, n_columns: int) -> int:
        return self.problem.n_obs - self.reml * n_columns

    def _value(
        self, layout: Layout, system: System, beta: Array, variance: float, root: Array | None
    ) -> float:
        weights = np.append(-beta, 1)
        deviance = self._df(len(beta)) * np.log(2 * np.pi * variance) - self._log_precision
        deviance += system.log_determinant + weights @ system.gram @ weights / variance
        if self.reml and root is not None:
            # The restricted likelihood depends on the units of the columns: use the user's.
            scales = np.abs(self.problem.x_scale[layout.fixed]) / self.problem.y_scale
            deviance += 2 * np.log(scales / np.abs(root.diagonal())).sum()
        return deviance / 2

    def _derivatives(
        self,
        layout: Layout,
        system: System,
        lowers: list[Array],
        beta: Array,
        variance: float,
        root: Array | None,
    ) -> tuple[Array, Array]:
        """Differentiate in the coefficients, log sigma and the relative Cholesky entries."""
        p, sigma, weights = len(beta), np.sqrt(variance), np.append(-beta, 1)
        projections = [
            Projection(zz, zw, times(zw, weights / sigma)) for zz, zw in system.projections()
        ]
        # The last column of zw is the response's, which takes no part in these two.
        reml_root = np.vstack([root, np.zeros(p)]) if self.reml and root is not None else None
        parts = variance_derivatives(layout, lowers, projections, system.products, reml_root)
        score = system.gram @ weights / variance
        squares = weights @ score
        information = system.gram / variance
        information[p, :p] = information[:p, p] = 2 * score[:p]
        information[p, p] = 2 * squares
        cross = np.column_stack([parts.cross.reshape(-1, p + 1)[:, :p] / sigma, parts.explained])
        gradient = np.concatenate([-score[:p], [self._df(p) - squares], parts.gradient])
        return gradient, joint_hessian(information, parts._replace(cross=cross))
