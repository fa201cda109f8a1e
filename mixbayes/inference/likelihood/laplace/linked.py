"""Random effects that are correlated between groups, for any family."""

import contextlib
import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from mixbayes._arrays import Array, product, psd_root
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Conditional, Fit, Projection, WorkingModel
from mixbayes.inference.likelihood.gaussian.sparse_system import SparseRows, layout_key
from mixbayes.inference.likelihood.laplace.base import IntegratedLikelihood
from mixbayes.inference.likelihood.laplace.linked_joint import LinkedJoint, Mode
from mixbayes.inference.likelihood.laplace.plateau import off_plateau
from mixbayes.inference.linalg.precision import Columns
from mixbayes.inference.newton import (
    Derivatives,
    Objective,
    RecentHessian,
    Solution,
    minimize,
    solve_newton,
    with_ridge,
)
from mixbayes.inference.numerical_hessian import numerical_hessian
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Design, Structure
from mixbayes.models.terms.linked import LatentTerm

_N_PROBES = 32
# A correlation beyond this, on the unconstrained scale, is 0 or 1 for every purpose.
_FAR = 4.0
# Where to look for a higher maximum, if the curvature is less than that of a standard error of 3.
_PROBES, _FLAT, _MAX_RESTARTS = (-1.5, -0.5, 0.7, 2.0), 0.1, 3


class LinkedLaplace(IntegratedLikelihood):
    """The Laplace approximation, which is exact for a Gaussian model.

    A latent term's own parameters, the *shape*, are profiled out. They are no part of a layout's
    vector: the best for each structure are kept here, and `design_of` hands them on.
    """

    def __init__(self, problem: Problem, reml: bool = False) -> None:
        super().__init__(problem)
        self.reml, self._rows = reml, SparseRows(problem)
        if problem.family.is_gaussian:
            self.name = "REML" if reml else "maximum likelihood"
        self._between = [getattr(factor, "between", None) for factor in problem.design.factors]
        self._shapes: dict[Structure, dict[int, Array]] = {}
        self._latest: tuple[object, LinkedJoint] | None = None

    def _joint(self, layout: Layout, roots: list[Array]) -> LinkedJoint:
        problem, ranks = self.problem, tuple(root.shape[1] for root in roots)
        if self._latest is None or self._latest[0] != (layout_key(layout), ranks):
            X = self.fixed_design(layout.coef, np.arange(problem.n_obs))
            Z = Columns(self._rows.grouping, self._rows.random(layout))
            offset = 0.0 if problem.offset is None else problem.offset
            joint = LinkedJoint(self.density(layout.family), X, Z, offset, self._between, ranks)
            self._latest = (layout_key(layout), ranks), joint
        return self._latest[1]

    def _shape(self, structure: Structure, roots: list[Array]) -> Array:
        """Return the best shape so far: this structure's, or else the nearest one's."""
        present = tuple(bool(root.size) for root in roots)
        alike = [s for s in self._shapes if tuple(map(bool, s.random)) == present]
        known = self._shapes.get(structure) if structure in alike else None
        known = known or (self._shapes[alike[-1]] if alike else {})
        parts = [
            known.get(k, each.theta) for k, each in enumerate(self._between) if each and present[k]
        ]
        return np.concatenate([np.zeros(0), *parts])

    def _keep(self, layout: Layout, theta: Array, shape: Array) -> None:
        ends = self._joint(layout, layout.split(theta)[1]).ends
        self._shapes[layout.structure] = dict(enumerate(np.split(shape, ends)))

    def _extended(self, layout: Layout, theta: Array) -> Array:
        return np.append(theta, self._shape(layout.structure, layout.split(theta)[1]))

    def _mode(self, layout: Layout, vector: Array) -> tuple[LinkedJoint, Mode]:
        coef, roots = layout.split(vector[: layout.size])
        joint = self._joint(layout, roots)
        return joint, joint.mode(coef, roots, vector[layout.size :])

    def _restriction(self, layout: Layout, joint: LinkedJoint, mode: Mode) -> float:
        """Return what REML adds. It depends on the units of the columns, so use the user's."""
        p, problem = len(layout.fixed), self.problem
        scales = np.abs(problem.x_scale[layout.fixed]) / problem.y_scale / np.sqrt(2 * np.pi)
        return np.linalg.slogdet(joint.linearise(mode)[0][:p, :p])[1] / 2 + np.log(scales).sum()

    def _gradient(self, layout: Layout, vector: Array) -> Array:
        joint, mode = self._mode(layout, vector)
        by_coef, by_root, by_shape = joint.gradient(mode)
        # Each root is linear in its entries.
        units = (layout.lowers(unit) for unit in np.eye(layout.n_covariance))
        by_entry = [sum(map(np.vdot, by_root, roots)) for roots in units]
        gradient = np.concatenate([by_coef, by_entry, by_shape])
        for j in range(len(layout.fixed), len(vector)) if self.reml else ():
            ends = (vector + step * (np.arange(len(vector)) == j) for step in (1e-4, -1e-4))
            up, down = (self._restriction(layout, *self._mode(layout, end)) for end in ends)
            gradient[j] += (up - down) / 2e-4
        return gradient

    def _hessian(self, layout: Layout, vector: Array, gradient: Array, n_known: int) -> Array:
        """Difference the gradient, except in the first `n_known` coefficients."""
        joint, mode = self._mode(layout, vector)
        rough, p = np.eye(len(vector)), len(layout.fixed)
        rough[:p, :p] = joint.linearise(mode)[0][:p, :p]
        return numerical_hessian(
            lambda at: self._gradient(layout, at), vector, gradient, rough, n_exact=n_known
        )

    def _whole(self, layout: Layout) -> Objective:
        """Return the objective in a layout's vector and the shape."""
        recent, p = RecentHessian(), len(layout.fixed)

        def objective(vector: Array) -> tuple[float, Derivatives]:
            joint, mode = self._mode(layout, vector)

            def derivatives() -> tuple[Array, Array]:
                gradient = self._gradient(layout, vector)
                hessian = partial(self._hessian, layout, vector, gradient, p)
                return gradient, recent.at(vector, hessian)

            restriction = self._restriction(layout, joint, mode) if self.reml else 0
            return mode.value + restriction, derivatives

        return objective

    def _part(self, layout: Layout, vector: Array, part: slice) -> Objective:
        """Return the objective in one `part` of the vector, with the rest held."""
        whole = self._whole(layout)

        def objective(values: Array) -> tuple[float, Derivatives]:
            (moved := vector.copy())[part] = values
            value, inner = whole(moved)
            return value, lambda: ((found := inner())[0][part], found[1][part, part])

        return objective

    def with_shape(self, layout: Layout, theta: Array) -> tuple[Objective, Array]:
        """Append the best shape so far to `theta`. Also return that objective."""
        vector, ridge = self._extended(layout, theta), self._prior_precision[layout.coef]
        return with_ridge(self._whole(layout), np.pad(ridge, (0, len(vector) - len(ridge)))), vector

    def laplace(self, layout: Layout) -> Objective:
        """Return the objective at the best shape so far."""
        return self._part(layout, self._extended(layout, np.zeros(layout.size)), slice(layout.size))

    def maximise(self, layout: Layout, theta: Array, tolerance: float) -> Fit:
        """Maximise over the layout's vector and the shape together."""
        objective, start = self.with_shape(layout, theta)
        start[layout.size :] = start[layout.size :].clip(-_FAR, _FAR)
        usual, iterations = np.append(self.usual(layout), start[layout.size :] * np.nan), 0
        for _ in range(_MAX_RESTARTS):
            solution = minimize(objective, start, exact=False, tolerance=max(tolerance, 1e-7))
            iterations += solution.iterations
            lower = self._other_shape(layout, objective, solution)
            lower = off_plateau(objective, solution.theta, usual) if lower is None else lower
            if lower is None:
                break
            start = lower
        theta, shape = np.split(solution.theta, [layout.size])
        if np.isfinite(solution.value):
            self._keep(layout, theta, shape)
        params = layout.unpack(theta)
        loglik = self.problem.log_jacobian - solution.value + self._prior_cost(params.coef)
        return Fit(
            layout.structure, params, loglik, solution.converged and lower is None, iterations
        )

    def _other_shape(self, layout: Layout, objective: Objective, end: Solution) -> Array | None:
        """Return a lower point, if a latent term has ended where its shape has no gradient.

        That is at a variance of 0, or at a correlation of 0 or 1.
        """
        theta, shape = np.split(end.theta, [layout.size])
        if not (len(shape) and np.isfinite(end.value)):
            return None
        if end.hessian.diagonal()[layout.size :].min() > _FLAT:
            return None
        params = layout.unpack(theta)
        lifted = layout.pack(params, [0.1 * sd for sd in self.noise(params)])
        best, value = None, end.value - 1e-3
        for j, probe in itertools.product(range(len(shape)), _PROBES):
            trial = np.append(lifted, np.where(np.arange(len(shape)) == j, probe, shape))
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                if (new := objective(trial)[0]) < value:
                    best, value = trial, new
        return best

    def explore(self, layout: Layout, theta: Array) -> Fit:
        """Maximise it roughly."""
        return self.maximise(layout, theta, 1e-3)

    def loglik(self, layout: Layout, theta: Array) -> float:
        """Return the log-likelihood in the user's units, at the best shape for `theta`."""
        vector = self._extended(layout, theta)
        objective = self._part(layout, vector, part := slice(layout.size, None))
        if not len(vector[part]):
            return self.problem.log_jacobian - objective(vector[part])[0]
        solution = minimize(objective, vector[part], exact=False, tolerance=1e-6)
        self._keep(layout, theta, solution.theta)
        return self.problem.log_jacobian - solution.value

    def whole_information(self, layout: Layout, theta: Array) -> Array:
        """Return the observed information of a layout's vector and the shape."""
        vector, p = self._extended(layout, theta), len(layout.fixed)
        is_gaussian = self.problem.family.is_gaussian
        hessian = self._hessian(layout, vector, self._gradient(layout, vector), p * is_gaussian)
        if is_gaussian:
            # As in expectation, and as for any other Gaussian model.
            hessian[:p, p:] = hessian[p:, :p] = 0
        # A shape on a plateau has no curvature of its own.
        ridge = np.pad(self._prior_precision[layout.coef], (0, layout.n_covariance))
        return hessian + np.diag(np.append(ridge, np.full(len(vector) - layout.size, 1e-4)))

    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the observed information, allowing for the estimation of the shape."""
        hessian, size = self.whole_information(layout, theta), layout.size
        cross, own = hessian[size:, :size], hessian[size:, size:]
        return hessian[:size, :size] - (cross.T @ solve_newton(own, cross) if len(own) else 0)

    def fixed_information(self, layout: Layout, vector: Array) -> Array:
        """Return X'V^-1 X at a layout's vector followed by a shape."""
        joint, mode = self._mode(layout, vector)
        return joint.linearise(mode)[0][: len(layout.fixed), : len(layout.fixed)]

    def conditionals(self, layout: Layout, theta: Array) -> list[Conditional]:
        """Return the distribution of each group's effects, under the linearised model."""
        joint, mode = self._mode(layout, self._extended(layout, theta))
        split, roots = joint.standard.split, layout.split(theta)[1]
        parts = zip(roots, split(mode.u), joint.variances(mode), split(joint.linearise(mode)[1]))
        return [
            Conditional(u @ root.T, root @ cov @ root.T, -(root @ moves))
            for root, u, cov, moves in parts
        ]

    def working_model(self, layout: Layout, coef: Array, roots: list[Array]) -> WorkingModel:
        """Linearise at the mode. Each group's Z'V^-1 Z, which only screens, is found by probing."""
        roots = [root[:, root.any(axis=0)] for root in roots]
        joint = self._joint(layout, roots)
        with np.errstate(all="ignore"):
            mode = joint.mode(coef, roots, self._shape(layout.structure, roots))
        (information, moves), weights, Z = joint.linearise(mode), mode.weights[:, :1, 0], joint.Z
        fixed = Z.project(product(mode.weights, joint.X)[:, 0] - weights * (mode.U @ moves))
        projections = []
        for k, (z, residual) in enumerate(zip(Z.compact, Z.project(mode.slope[:, 0]))):
            signs, (m, q) = Z.grouping.signs(k, _N_PROBES), Z.shapes[k]
            blocks = np.zeros((m, q, q))
            for j, column in enumerate(z.T):
                probes = weights * column[:, None] * signs[Z.grouping.factors[k].group_index]
                probes -= weights * (mode.U @ mode.solver.solve(mode.U.T @ probes))
                blocks[:, j] = np.vecdot(Z.project(probes)[k], signs[:, None]) / _N_PROBES
            root = psd_root((blocks + blocks.mT) / 2) if q else blocks
            projections.append(Projection(root @ root.mT, fixed[k], residual))
        return WorkingModel(np.einsum("nk,nkp->p", mode.slope, joint.X), information, projections)

    def design_of(self, structure: Structure) -> Design:
        """Return the design, with each latent term at its estimates in `structure`."""
        design, known = self.problem.design, self._shapes.get(structure, {})
        factors = list(design.factors)
        for k, factor in enumerate(factors):
            if isinstance(factor, LatentTerm) and len(known.get(k, ())):
                factors[k] = replace(factor, between=replace(factor.between, theta=known[k]))
        return replace(design, factors=tuple(factors))
