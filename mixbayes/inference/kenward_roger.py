"""How the covariance of a Gaussian model's coefficients moves with its variance parameters.

Var(y) = V is written along directions V_i: each error column; then V itself; then for each factor
Z uu' Z', with u a unit vector or the sum of two that may correlate. All but the first are linear,
and a step along any of them leaves a valid covariance, even from a boundary. Everything comes from
the likelihood's own linearisation, so no matrix has a row and a column for each row of the data.
"""

from functools import cached_property, partial

import numpy as np

from mixbayes._arrays import Array, lower_root, summed_products, times
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Likelihood, WorkingModel
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.likelihood.laplace.linked import LinkedLaplace
from mixbayes.inference.numerical_hessian import numerical_hessian

# Relative steps, for a likelihood that is factorised and for one that is only iterated.
_STEP, _ROUGH_STEP = 1e-6, 1e-2


def exact_information(likelihood: Likelihood, layout: Layout, theta: Array) -> Array:
    """Return the observed information, also where a fit makes do with an approximation."""
    if isinstance(likelihood, LinkedLaplace):
        return likelihood.whole_information(layout, theta)
    if not isinstance(likelihood, GaussianLikelihood):
        return likelihood.information(layout, theta)
    objective, p = likelihood.objective(layout), len(layout.fixed)
    gradient, hessian = objective(theta)[1]()
    # A likelihood that is only iterated has so many groups that its own approximation is close.
    if likelihood.exact_hessian or not likelihood.data.is_exact(layout):
        return hessian
    return numerical_hessian(lambda at: objective(at)[1]()[0], theta, gradient, hessian, 1e-5, p)


class Variation:
    """Derivatives at one point of a Gaussian likelihood, on the standard scale."""

    def __init__(self, likelihood: GaussianLikelihood, layout: Layout, theta: Array) -> None:
        self.likelihood, self.layout, self.theta = likelihood, layout, theta
        self.n_fixed, self.n_errors = len(layout.fixed), layout.n_coef - len(layout.fixed) - 1
        self._coef, self._roots = layout.split(theta)
        self._units = [block.covariance.directions for block in layout.blocks]
        self._is_exact = likelihood.data.is_exact(layout)
        self._step = _STEP if self._is_exact else _ROUGH_STEP
        self._here = likelihood.working_model(layout, self._coef, self._roots)
        self.cov = np.linalg.inv(self._gram(self._here))

    @cached_property
    def slopes(self) -> Array:
        """X'V^-1 V_i V^-1 X for each direction."""
        gram, loads = self._gram(self._here), self._loads(self._here)
        by_error = [(gram - self._gram(working)) / self._step for working in self._error_moves]
        return np.array([*by_error, gram, *(load.T @ load for load in loads)])

    def observed_cov(self) -> Array:
        """Return the covariance of the variance parameters, from the observed information."""
        p, jacobian = self.n_fixed, self._jacobian()
        if self.likelihood.exact_hessian or self.n_errors or not self._is_exact:
            hessian = exact_information(self.likelihood, self.layout, self.theta)
            information = hessian[p:, p:] - hessian[p:, :p] @ self.cov @ hessian[:p, p:]
        else:
            # The same, from fewer and cheaper evaluations.
            information = jacobian.T @ self._information(True) @ jacobian
            parts = zip(self.layout.spans(), self._gradients(self._here, True))
            for (block, span), gradient in parts:
                information[1:, 1:][span, span] += 2 * block.covariance.curvature(gradient)
        return jacobian @ _invert(information) @ jacobian.T

    def kenward_roger(self) -> tuple[Array, Array]:
        """Return the parameters' covariance W, and the coefficients' adjusted covariance.

        That is C + 2 C sum(W_ij (Q_ij - S_i C S_j)) C, with C the plain covariance, S the slopes
        and Q_ij = X'V^-1 V_i V^-1 V_j V^-1 X (Kenward and Roger, 1997). W inverts the expected
        information or, where V is not linear in the parameters, the observed one.
        """
        own = self.n_errors + 1
        is_linear = not self.n_errors and all(b.rank == b.size for b in self.layout.blocks)
        is_expected = is_linear and self._is_exact
        weights = _invert(self._information(False)) if is_expected else self.observed_cov()
        # A change of scale moves no coefficient, so that direction takes no part.
        errors, random = np.arange(own - 1), np.arange(own, len(weights))
        loads, total = self._loads(self._here), self._error_products(weights)
        for j, (step, working) in zip(
            [*errors, *random],
            [*((self._step, working) for working in self._error_moves), *self._random_moves],
        ):
            for i, here, there in zip(random, loads, self._loads(working)):
                product = here.T @ (here - there) / step
                total += weights[i, j] * (product + product.T) * (1 if j < own else 0.5)
        moving = np.concatenate([errors, random])
        partners = np.tensordot(weights[np.ix_(moving, moving)], self.slopes[moving], 1)
        total -= (self.slopes[moving] @ self.cov @ partners).sum(axis=0)
        return weights, self.cov + 2 * self.cov @ total @ self.cov

    def _gram(self, working: WorkingModel) -> Array:
        return working.information[: self.n_fixed, : self.n_fixed]

    def _loads(self, working: WorkingModel) -> list[Array]:
        """Return u'Z'V^-1 X, by group, for each random direction."""
        pairs = zip(self._units, working.projections)
        loads = (u.T @ each.fixed[:, :, : self.n_fixed] for units, each in pairs for u in units)
        return [load.reshape(len(load) * load.shape[1], self.n_fixed) for load in loads]

    def _gradients(self, working: WorkingModel, observed: bool) -> list[Array]:
        """Return for each factor the objective's gradient in its covariance.

        The coefficients are profiled out. Unless `observed`, only the trace term counts.
        """
        p, gradients = self.n_fixed, []
        root = np.linalg.cholesky(np.linalg.inv(self._gram(working)))
        for random, fixed, residual in working.projections:
            spread = times(fixed[:, :, :p], root)
            residual = residual - times(spread, working.score[:p] @ root)
            total = random.sum(axis=0) - observed * residual.T @ residual
            gradients.append(
                (total - self.likelihood.reml * summed_products(spread.mT, spread.mT)) / 2
            )
        return gradients

    def _information(self, observed: bool) -> Array:
        """Return the observed or the expected information of the linear directions.

        The expected one is trace(P V_i P V_j) / 2: how fast the trace term falls along V_j.
        """

        def slopes(working: WorkingModel, observed: bool) -> Array:
            pairs = zip(self._units, self._gradients(working, observed))
            return np.array([np.vdot(u, gradient @ u) for units, gradient in pairs for u in units])

        here, traces = slopes(self._here, observed), slopes(self._here, False)
        df = self.likelihood.problem.n_obs - self.likelihood.reml * self.n_fixed
        information = np.full((len(here) + 1,) * 2, df / 2)
        information[0, 1:] = information[1:, 0] = traces - 2 * here * observed
        for j, (step, working) in enumerate(self._random_moves, start=1):
            information[1:, j] = (slopes(working, observed) - here) / (step if observed else -step)
        return (information + information.T) / 2

    def _error_steps(self) -> Array:
        return self._step * np.eye(len(self.theta))[self.n_fixed :][: self.n_errors]

    @cached_property
    def _error_moves(self) -> list[WorkingModel]:
        points = (self.layout.split(self.theta + step) for step in self._error_steps())
        return [self.likelihood.working_model(self.layout, *point) for point in points]

    @cached_property
    def _random_moves(self) -> list[tuple[float, WorkingModel]]:
        """A small step along each random direction, and the linearisation there."""
        moves = []
        for k, (units, projection) in enumerate(zip(self._units, self._here.projections)):
            for u in units:
                size = np.vdot(u, projection.random.mean(axis=0) @ u)
                step, roots = self._step / size, list(self._roots)
                roots[k] = lower_root(np.column_stack([roots[k], np.sqrt(step) * u]))
                moves.append((step, self.likelihood.working_model(self.layout, self._coef, roots)))
        return moves

    def _error_products(self, weights: Array) -> Array:
        """Return the sum of W_ij Q_ij over pairs of error columns."""
        likelihood, layout, theta, k = self.likelihood, self.layout, self.theta, self.n_errors
        if not k:
            return np.zeros(self.cov.shape)
        solved = likelihood.solve(layout, theta, likelihood.problem.X(columns=layout.fixed))
        here = likelihood.error_times(layout, theta, solved)
        there = [likelihood.error_times(layout, theta + h, solved) for h in self._error_steps()]
        changes = (np.array(there) - here) / self._step
        partners = np.tensordot(weights[:k, :k], changes, 1)
        pairs = zip(changes, partners)
        return np.sum([a.T @ likelihood.solve(layout, theta, b) for a, b in pairs], axis=0)

    def _jacobian(self) -> Array:
        """Return how far each of the error columns, log sigma and L moves V in each direction."""
        own = self.n_errors + 1
        jacobian = np.zeros((own + sum(map(len, self._units)), self.layout.size - self.n_fixed))
        jacobian[:own, :own] = np.diag([*[1.0] * self.n_errors, 2.0])
        start = own
        for (block, span), units, root in zip(self.layout.spans(), self._units, self._roots):
            if not block.size:
                continue
            halves = block.covariance.units @ root.T
            changes = np.array([-2 * root @ root.T, *(halves + halves.mT)])
            free = np.tril(block.pattern)
            along = np.linalg.lstsq((units @ units.mT)[:, free].T, changes[:, free].T)[0]
            rows = slice(start, start := start + len(units))
            jacobian[rows, own - 1], jacobian[rows, own:][:, span] = along[:, 0], along[:, 1:]
        return jacobian


class LinkedVariation:
    """What Satterthwaite's rule needs where groups are linked, by differences in each parameter."""

    def __init__(self, likelihood: LinkedLaplace, layout: Layout, theta: Array) -> None:
        vector, p = likelihood.with_shape(layout, theta)[1], len(layout.fixed)
        self._information = likelihood.whole_information(layout, theta)[p:, p:]
        gram = partial(likelihood.fixed_information, layout)
        self.cov, steps = np.linalg.inv(gram(vector)), 1e-4 * np.eye(len(vector))[p:]
        self.slopes = np.array([(gram(vector - h) - gram(vector + h)) / 2e-4 for h in steps])

    def observed_cov(self) -> Array:
        """Return the covariance of the variance parameters, from the observed information."""
        return _invert(self._information)


def _invert(information: Array) -> Array:
    """Invert within the directions that the data identify."""
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    known = values > 1e-7
    vectors = vectors[:, known] / scale[:, None]
    return vectors / values[known] @ vectors.T
