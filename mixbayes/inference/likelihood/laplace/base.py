"""What the likelihoods without a closed form share: starting values, fitting and information."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array, product, summed_products, times
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.likelihood.laplace.family_density import Density, make_density
from mixbayes.inference.likelihood.laplace.plateau import off_plateau, on_plateau
from mixbayes.inference.newton import Derivatives, Objective, minimize, with_ridge
from mixbayes.inference.numerical_hessian import numerical_hessian
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.design import Structure
from mixbayes.models.families.base import Family

_MAX_RESTARTS = 5


class IntegratedLikelihood(Likelihood):
    """A likelihood whose random effects are integrated out numerically."""

    name = "Laplace approximation"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._densities: dict[Family, Density] = {}

    @abstractmethod
    def laplace(self, layout: Layout) -> Objective:
        """Return the Laplace approximation to the negative log-likelihood."""

    def objective(self, layout: Layout) -> Objective:
        """Return the Laplace approximation, with the prior on separated columns."""
        return self.regularise(layout, self.laplace(layout))

    def first_guess(self, structure: Structure) -> Params:
        """Return the fit of the fixed terms alone, with effects half the size of the noise."""
        layout, coef = self.layout(structure), self._origin()
        objective = self._without_effects(layout)
        if self.problem.design.separated:
            objective = with_ridge(objective, self._prior_precision[layout.coef])
        values = minimize(objective, coef[layout.coef], tolerance=0.1).theta
        # Without the random effects, a plateau says little about the family's parameters.
        usual = self.usual(layout)[: layout.n_coef]
        values = np.where(on_plateau(objective, values, usual), usual, values)
        params = layout.unpack(np.concatenate([values, np.zeros(layout.n_covariance)]))
        return layout.unpack(layout.pack(params, [sd / 2 for sd in self.noise(params)]))

    def usual(self, layout: Layout) -> Array:
        """Return where the parameters of the family and the errors start, and NaN for the rest."""
        own = np.where(layout.coef < self.problem.n_fixed, np.nan, self._origin()[layout.coef])
        return np.append(own, np.full(layout.n_covariance, np.nan))

    def _without_effects(self, layout: Layout) -> Objective:
        """Return the negative log-likelihood of a layout's coefficients, with no random effects."""
        X, density = (
            self.fixed_design(layout.coef, np.arange(self.problem.n_obs)),
            self.density(layout.family),
        )

        def objective(theta: Array) -> tuple[float, Derivatives]:
            eta = self.predictors(X, theta)
            value, slope, weights = density.curvature(eta)

            def derivatives() -> tuple[Array, Array]:
                curvature = (density.expected(eta) or [weights])[0]
                gradient = -summed_products(slope[:, :, None], X)[0]
                return gradient, summed_products(X, product(curvature, X))

            return -float(value.sum()), derivatives

        return objective

    def predictors(self, X: Array, coef: Array) -> Array:
        """Return each row's predictors without the random effects, given its `fixed_design`."""
        eta = times(X, coef)
        if self.problem.offset is not None:
            eta[:, 0] += self.problem.offset
        return eta

    def maximise(self, layout: Layout, theta: Array, tolerance: float) -> Fit:
        """Maximise the Laplace approximation."""
        return self.optimise(layout, self.laplace(layout), theta, tolerance)

    def explore(self, layout: Layout, theta: Array) -> Fit:
        """Maximise the Laplace approximation roughly."""
        return self.optimise(layout, self.laplace(layout), theta, 1e-3)

    def optimise(self, layout: Layout, objective: Objective, theta: Array, tolerance: float) -> Fit:
        """Run the optimiser on one approximation of the likelihood."""
        objective, iterations = self.regularise(layout, objective), 0
        for _ in range(_MAX_RESTARTS):
            solution = minimize(
                objective,
                theta,
                exact=False,
                tolerance=tolerance,
                interrupt=lambda now: self.has_diverged(layout.unpack(now), margin=3),
            )
            iterations += solution.iterations
            if (lower := off_plateau(objective, solution.theta, self.usual(layout))) is None:
                break
            theta = lower
        params = layout.unpack(solution.theta)
        loglik = self.problem.log_jacobian - solution.value + self._prior_cost(params.coef)
        return Fit(
            layout.structure, params, loglik, solution.converged and lower is None, iterations
        )

    def loglik(self, layout: Layout, theta: Array) -> float:
        """Return the Laplace approximation in the user's units."""
        return self.problem.log_jacobian - self.laplace(layout)(theta)[0]

    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the observed information, from differences of the exact gradient."""
        objective = self.objective(layout)
        return numerical_hessian(lambda at: objective(at)[1]()[0], theta, *objective(theta)[1]())

    def row_noise(self, params: Params) -> Array:
        """Return the inverse root of the rows' mean curvature in each predictor."""
        problem = self.problem
        active = np.flatnonzero(params.coef)
        X = self.fixed_design(active, np.arange(problem.n_obs))
        eta = self.predictors(X, params.coef[active])
        density = self.density(problem.family_of(problem.design.parts(problem.error_terms(active))))
        with np.errstate(all="ignore"):
            curvature = np.abs(np.einsum("nkk->nk", density.curvature(eta)[2])).mean(axis=0)
        # Nearly separated binary data have almost no curvature; that is no reason to start huge.
        floor = 0.1 if problem.family.is_binary else 1e-300
        return np.where(curvature > 0, np.maximum(curvature, floor), 1.0) ** -0.5

    def density(self, family: Family) -> Density:
        """Return the density of all rows, in their own order."""
        if family not in self._densities:
            self._densities[family] = make_density(family, self.problem.rows, self.problem.weights)
        return self._densities[family]

    def fixed_design(self, coef: Array, rows: Array) -> Array:
        """Return the (row, predictor, coefficient) array that maps `coef` to the predictors."""
        problem = self.problem
        columns, parts = (
            coef[coef < problem.n_fixed],
            problem.design.predictors(problem.error_terms(coef)),
        )
        family = problem.family_of(parts)
        n_predictors = family.n_predictors + len(problem.family_start) - family.n_free
        design = np.zeros((len(rows), n_predictors, len(coef)))
        slots = problem.design.fixed.slots[columns]
        design[:, slots, np.arange(len(columns))] = problem.X(columns=columns)[rows]
        own = np.flatnonzero(coef >= problem.first_free)
        design[:, coef[own] - problem.first_free + len(family.starts), own] = 1
        for part in parts:
            own = coef.searchsorted(problem.n_fixed + part.columns)
            design[:, part.slot, own] = problem.E(part.columns)[rows]
        return design

    def _origin(self) -> Array:
        problem, family, fixed = self.problem, self.problem.family, self.problem.design.fixed
        coef = np.concatenate(
            [np.zeros(problem.n_fixed), problem.error_start, problem.family_start]
        )
        if family.is_written_in_full:
            is_anchor = (fixed.matrix == 1).all(axis=0)
            coef[: problem.n_fixed] = np.array(family.starts)[fixed.slots] * is_anchor
        elif fixed.intercept is not None:
            coef[fixed.intercept] = (family.starts if not family.is_built_in else problem.origin)[0]
        return coef

    @cached_property
    def _prior_precision(self) -> Array:
        """A standard deviation of 5 for a separated column's step, or per two of its own."""
        problem, fixed = self.problem, self.problem.design.fixed
        precision = np.zeros(problem.n_coef)
        for j in (fixed.names.index(name) for name in problem.design.separated):
            values = np.unique(fixed.matrix[:, j])
            step = np.ptp(values) / problem.x_scale[j] if len(values) == 2 else 2.0
            precision[j] = (step / 5) ** 2
        return precision

    def _prior_cost(self, coef: Array) -> float:
        return 0.5 * float(self._prior_precision @ coef**2)

    def regularise(self, layout: Layout, objective: Objective) -> Objective:
        """Add the weak prior that keeps the coefficients of separated columns finite."""
        if not self.problem.design.separated:
            return objective
        precision = np.append(self._prior_precision[layout.coef], np.zeros(layout.n_covariance))
        return with_ridge(objective, precision)
