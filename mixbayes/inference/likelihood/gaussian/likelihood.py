"""The Gaussian likelihood in closed form, by maximum likelihood or REML."""

import contextlib
from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array, apply, solve, times
from mixbayes._errors import InputError
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Fit, Likelihood, Projection, WorkingModel
from mixbayes.inference.likelihood.gaussian.deviance import Deviance, Profile, residual_weights
from mixbayes.inference.likelihood.gaussian.error_precision import Errors
from mixbayes.inference.likelihood.gaussian.group_sums import GroupSums
from mixbayes.inference.likelihood.gaussian.linear_model import LinearData, State, Sums
from mixbayes.inference.likelihood.gaussian.starting_values import diagonal_roots, one_factor_root
from mixbayes.inference.linalg.conjugate_gradients import TOLERANCE
from mixbayes.inference.newton import Derivatives, Objective, minimize
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.design import Structure

# Standard deviations within this factor of their moment estimates are the better start.
_NEAR = 1.25


class GaussianLikelihood(Likelihood):
    """Var(y) = sigma^2 V. Inside, covariance roots are relative to sigma.

    V depends on its *shape*: the error coefficients, then the relative Cholesky entries.
    """

    def __init__(
        self, problem: Problem, reml: bool = False, data: LinearData | None = None
    ) -> None:
        super().__init__(problem)
        problem.design.require_independent("This method")
        self.reml, self.name = reml, "REML" if reml else "maximum likelihood"
        self.data = data or LinearData(problem)
        self.exact_hessian = self.data.series_within_groups
        self._deviance = Deviance(problem, reml)
        self.profile = self._deviance.profile

    def row_noise(self, params: Params) -> Array:
        """Return sigma."""
        return np.exp(params.coef[-1:])

    def first_guess(self, structure: Structure) -> Params:
        """Return a moment estimate, which saves half the iterations."""
        layout = self.layout(structure)
        roots = [0.5 * np.eye(block.size) for block in layout.blocks]
        with contextlib.suppress(np.linalg.LinAlgError):
            if layout.n_covariance and not self.data.is_grouped:
                roots = diagonal_roots(self.data.plain(layout))
            elif layout.n_covariance:
                errors = self.problem.error_start[layout.errors]
                state = self.data.state(self.data.restrict(layout), errors, roots)
                (beta, variance, _), ((zz, zw),) = self.profile(state.gram), state.projections
                projection = Projection(zz, zw, times(zw, residual_weights(beta)))
                squares, n_obs = variance * self._deviance.df(len(beta)), self.problem.n_obs
                roots = [one_factor_root(layout.blocks[0], projection, roots[0], squares, n_obs)]
        return Params(
            np.zeros(self.problem.n_coef),
            tuple(block.basis @ root for block, root in zip(layout.blocks, roots)),
        )

    def fit(
        self, structure: Structure, start: Params | None = None, tolerance: float = 1e-10
    ) -> Fit:
        """Maximise it. Several factors' variances start afresh if a move has changed them much."""
        if start is None or self.data.is_grouped or structure.errors:
            return super().fit(structure, start, tolerance)
        layout = self.layout(structure)
        if not 0 < layout.n_covariance == sum(block.size for block in layout.blocks):
            return super().fit(structure, start, tolerance)
        near, fresh = layout.pack(start), layout.pack(self.first_guess(structure))
        ratios = near[layout.n_coef :] / fresh[layout.n_coef :] / np.exp(start.coef[-1])
        is_near = (ratios > 1 / _NEAR).all() and (ratios < _NEAR).all()
        return self.maximise(layout, near if is_near else fresh, tolerance)

    def maximise(self, layout: Layout, theta: Array, tolerance: float) -> Fit:
        """Maximise over the shape of V, with the rest profiled out."""
        sums, split = self.data.restrict(layout), layout.n_coef
        shape = np.append(
            theta[len(layout.fixed) : split - 1], theta[split:] / np.exp(theta[split - 1])
        )
        if not self.data.is_exact(layout):
            tolerance = max(tolerance, TOLERANCE)
        exact = self.data.has_independent_groups(layout)
        solution = minimize(self.profiled(layout, sums), shape, exact=exact, tolerance=tolerance)
        if not np.isfinite(solution.value):
            raise InputError(
                "The model fits the response exactly, so it has no residual variance. Is the "
                "response computed from the predictors?"
            )
        return Fit(
            layout.structure,
            self.complete(layout, sums, solution.theta),
            self.problem.log_jacobian - solution.value,
            solution.converged,
            solution.iterations,
            self._state(layout, sums, solution.theta)[0].diagnostics,
        )

    def group_sums(self, layout: Layout) -> GroupSums:
        """Return the per-group sums of a layout, for the methods that need independent groups."""
        return self.data.statistics.restrict(layout)

    def _state(self, layout: Layout, sums: Sums, shape: Array) -> tuple[State, list[Array]]:
        lowers = layout.lowers(shape[len(layout.errors) :])
        return self.data.state(sums, shape[: len(layout.errors)], lowers), lowers

    def complete(self, layout: Layout, sums: Sums, shape: Array) -> Params:
        """Return the estimates that go with a shape of V."""
        beta, variance, _ = self.profile(self._state(layout, sums, shape)[0].gram)
        count = len(layout.errors)
        sigma, errors, entries = variance**0.5, shape[:count], shape[count:]
        return layout.unpack(np.concatenate([beta, errors, [np.log(sigma)], sigma * entries]))

    def profiled(self, layout: Layout, sums: Sums) -> Objective:
        """Return the objective in the shape of V alone."""
        split = len(layout.fixed) + 1

        def objective(shape: Array) -> tuple[float, Derivatives]:
            state, lowers = self._state(layout, sums, shape)
            point = self.profile(state.gram)

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = self._deviance.derivatives(layout, state, lowers, point)
                mixed = hessian[:split, split:]
                through = mixed.T @ solve(hessian[:split, :split], mixed)
                return gradient[split:], hessian[split:, split:] - through

            return self._deviance.value(layout, state, point), derivatives

        return objective

    def relative(self, layout: Layout) -> Objective:
        """Return the objective in a layout's vector, but with the Cholesky entries relative."""
        sums, p, last = self.data.restrict(layout), len(layout.fixed), layout.n_coef - 1
        order = np.arange(layout.size)
        order[p:last], order[last] = order[p:last] + 1, p

        def objective(theta: Array) -> tuple[float, Derivatives]:
            state, lowers = self._state(layout, sums, theta[order > p])
            root = self.profile(state.gram).root if self.reml else np.zeros((p, 0))
            point = Profile(theta[:p], np.exp(2 * theta[last]), root)

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = self._deviance.derivatives(layout, state, lowers, point)
                return gradient[order], hessian[order][:, order]

            return self._deviance.value(layout, state, point), derivatives

        return objective

    def objective(self, layout: Layout) -> Objective:
        """Return the objective in a layout's vector."""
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

    def quadratics(self, layout: Layout, thetas: Array, p: int) -> tuple[Array, Array, Array]:
        """Return the same for the fixed columns, which are `p`; for one factor, all at once."""
        sums, split = self.data.restrict(layout), layout.n_coef
        sigma, weights = np.exp(thetas[:, split - 1]), np.insert(-thetas[:, :p], p, 1, axis=1)
        shapes = np.hstack([thetas[:, p : split - 1], thetas[:, split:] / sigma[:, None]])
        try:
            if isinstance(sums, GroupSums):
                roots = np.array([layout.lowers(shape)[0] for shape in shapes])
                grams, log_determinants = sums.grams(roots)
            else:
                states = (self._state(layout, sums, shape)[0] for shape in shapes)
                pairs = ((state.gram, state.log_determinant) for state in states)
                grams, log_determinants = map(np.array, zip(*pairs))
        except np.linalg.LinAlgError:
            return super().quadratics(layout, thetas, p)
        grams /= sigma[:, None, None] ** 2
        scores = apply(grams, weights)
        deviances = self.problem.n_obs * np.log(2 * np.pi * sigma**2) - self._deviance.log_precision
        deviances += log_determinants + np.einsum("np,np->n", scores, weights)
        return -deviances / 2, scores[:, :p], grams[:, :p, :p]

    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the information, with coefficients apart from variances as in expectation."""
        information, p = self.objective(layout)(theta)[1]()[1], len(layout.fixed)
        information[:p, p:] = information[p:, :p] = 0
        return information

    def working_model(self, layout: Layout, coef: Array, roots: list[Array]) -> WorkingModel:
        """Return the exact scores of the fixed columns. The other coefficients stand apart."""
        p, size, variance = len(layout.fixed), len(coef), np.exp(2 * coef[-1])
        errors, weights = coef[p:-1], residual_weights(coef[:p]) / variance
        roots = [root / np.sqrt(variance) for root in roots]
        state = self.data.state(self.data.restrict(layout), errors, roots)
        score, information = np.zeros(size), 2.0 * self.problem.n_obs * np.eye(size)
        score[:p], information[:p, :p] = state.gram[:p] @ weights, state.gram[:p, :p] / variance
        projections = []
        for zz, zw in state.projections:
            zx = np.zeros((*zw.shape[:2], size))
            np.divide(zw[:, :, :p], variance, out=zx[:, :, :p])
            projections.append(Projection(zz / variance, zx, times(zw, weights)))
        return WorkingModel(score, information, projections)

    def solve(self, layout: Layout, theta: Array, values: Array) -> Array:
        """Return Var(y)^-1 times the columns of `values`, on the standard scale."""
        (coef, roots), (rows, model) = layout.split(theta), self.data.rows(layout)
        if model:
            rows = replace(rows, weights=Errors(model, coef[len(layout.fixed) : -1]).precision)
        system = rows.system([root * np.exp(-coef[-1]) for root in roots])
        return system.solve(values) * np.exp(-2 * coef[-1])

    def error_times(self, layout: Layout, theta: Array, values: Array) -> Array:
        """Return the errors' covariance times the columns of `values`, on the standard scale."""
        coef, (rows, model) = theta[: layout.n_coef], self.data.rows(layout)
        weights = Errors(model, coef[len(layout.fixed) : -1]).precision if model else rows.weights
        return weights.solve(values) * np.exp(2 * coef[-1])
