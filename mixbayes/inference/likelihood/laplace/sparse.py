"""Several grouping factors, or none, and any family: the Laplace approximation."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array, is_same, numbers, product, summed_products, times
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Expansion, Fit, Projection, WorkingModel
from mixbayes.inference.likelihood.gaussian.sparse_system import (
    SparseRows,
    SparseSums,
    SparseSystem,
    layout_key,
)
from mixbayes.inference.likelihood.gaussian.starting_values import diagonal_roots
from mixbayes.inference.likelihood.laplace.base import IntegratedLikelihood
from mixbayes.inference.likelihood.laplace.family_density import SURE_STEP, Density, is_mode
from mixbayes.inference.likelihood.variance_derivatives import joint_hessian, variance_derivatives
from mixbayes.inference.linalg.banded import Banded
from mixbayes.inference.linalg.conjugate_gradients import TOLERANCE
from mixbayes.inference.linalg.precision import Columns, Precision
from mixbayes.inference.newton import Derivatives, Objective, RecentHessian
from mixbayes.inference.numerical_hessian import numerical_hessian
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.design import Structure


class _Mode(NamedTuple):
    point: list[float]
    roots: list[Array]
    u: list[Array]
    eta: Array
    log_joint: float
    slope: Array
    weights: Array
    precision: Precision
    observed: tuple[Array, Precision, Array] | None = None
    """Where those two are expected ones: the observed two, and the `third` of the expected."""


class _Joint:
    """The joint density of the rows and all random effects, which load on the first predictor."""

    def __init__(self, density: Density, X: Array, Z: Columns, offset: Array | float) -> None:
        self.density, self.X, self.Z, self.offset = density, X, Z, offset
        self._flat = X.reshape(X.shape[0] * X.shape[1], X.shape[2])
        self.last: _Mode | None = None

    def predictors(self, coef: Array) -> Array:
        """Return each row's predictors, without the random effects."""
        eta = times(self.X, coef)
        eta[:, 0] += self.offset
        return eta

    def mode(self, coef: Array, roots: list[Array], enough: float = 0.0) -> _Mode:
        """Find the most likely random effects by Newton's method, from the last ones found.

        It stops at rounding, or when a step would gain no more than `enough`.
        """
        point = numbers(coef, *roots)
        if self.last and len(point) == len(self.last.point) and is_same(point, self.last.point):
            return self.last
        loadings = [product(z, root) for z, root in zip(self.Z.compact, roots)]
        base = self.predictors(coef)

        def at(u: list[Array]) -> tuple[Array, float, Array, Array]:
            eta = base.copy()
            eta[:, 0] += self.Z.combine([each @ root.T for each, root in zip(u, roots)])
            value, slope, weights = self.density.curvature(eta)
            return eta, value.sum() - 0.5 * sum(np.vdot(each, each) for each in u), slope, weights

        def pull(u: list[Array], slope: Array) -> list[Array]:
            return [z @ root - now for z, root, now in zip(self.Z.project(slope[:, 0]), roots, u)]

        last, self.last, precision = self.last, None, None
        u = [np.zeros((f.n_groups, r.shape[1])) for f, r in zip(self.Z.grouping.factors, roots)]
        fits = last and [each.shape for each in last.u] == [each.shape for each in u]
        if last and fits and np.isfinite((found := at(last.u))[1]):
            u, precision = last.u, last.observed[1] if last.observed else last.precision
        else:
            found = at(u)
        (eta, log_joint, slope, weights), gain, newton_gain = found, np.inf, np.inf
        for _ in range(200):
            if not np.isfinite(log_joint):
                break
            is_fresh = precision is None
            precision = precision or self._factorise(loadings, weights[:, 0, 0])
            step = precision.solve(pulls := pull(u, slope))
            previous, gain = gain, sum(float(np.vdot(a, b)) for a, b in zip(pulls, step))
            if is_fresh:
                if is_mode(gain, newton_gain) or gain < enough:
                    mode = _Mode(point, roots, u, eta, log_joint, slope, weights, precision)
                    self.last = self._steady(mode, loadings)
                    return self.last
                newton_gain = gain
            for length in 0.3 ** np.arange(40):
                trial = [now + length * change for now, change in zip(u, step)]
                eta, new, slope, weights = at(trial)
                if new >= log_joint or gain <= SURE_STEP:
                    break
            u, log_joint = trial, new
            # An old factorisation serves while it gains digits quickly, until the last step.
            rate = gain / previous if previous < np.inf else gain
            if rate > 1e-3 or gain * rate <= max(enough, 1e-16):
                precision = None
        raise np.linalg.LinAlgError("the random effects have no mode here")

    def _steady(self, mode: _Mode, loadings: list[Array]) -> _Mode:
        """Take the expected curvature, where the observed one vanishes as a mode splits in two."""
        if (expected := self.density.expected(mode.eta)) is None:
            return mode
        weights, third = expected
        precision = self._factorise(loadings, weights[:, 0, 0])
        observed = mode.weights, mode.precision, third
        return mode._replace(weights=weights, precision=precision, observed=observed)

    def _factorise(self, loadings: list[Array], weights: Array) -> Precision:
        try:
            return Precision(self.Z.grouping, loadings, weights)
        except np.linalg.LinAlgError:
            # Away from the mode, a density that is not log-concave may curve the wrong way.
            return Precision(self.Z.grouping, loadings, np.abs(weights))

    def working_model(self, mode: _Mode) -> tuple[WorkingModel, SparseSystem]:
        """Linearise the model at the mode."""
        weighted = product(mode.weights, self.X)
        zx, xx = self.Z.project(weighted[:, 0]), summed_products(self.X, weighted)
        system = SparseSystem(self.Z, mode.roots, mode.precision, zx, xx)
        residuals = self.Z.project(mode.slope[:, 0])
        projections = [Projection(*pair, r) for pair, r in zip(system.projections(), residuals)]
        return WorkingModel(mode.slope.ravel() @ self._flat, system.gram, projections), system

    def gradient(self, layout: Layout, mode: _Mode) -> Array:
        """Return the exact gradient."""
        # The curvature depends on the predictors, and the mode on all parameters.
        leverage, roots = np.zeros(mode.weights.shape), mode.roots
        leverage[:, 0, 0] = mode.precision.leverages()
        if mode.observed:
            weights, precision, third = mode.observed
            by_eta = 0.5 * third * leverage[:, 0, :1]
        else:
            weights, precision = mode.weights, mode.precision
            by_eta = 0.5 * self.density.third(mode.eta, leverage)
        # What is left of the step to the mode goes in too, which takes out its error.
        pulls = self.Z.project(by_eta[:, 0] + mode.slope[:, 0])
        shifts = precision.solve([z @ root - u for z, root, u in zip(pulls, roots, mode.u)])
        moved = self.Z.combine([shift @ root.T for shift, root in zip(shifts, roots)])
        by_eta += mode.slope - weights[:, :, 0] * moved[:, None]
        gradient = [by_eta.ravel() @ self._flat]
        residuals, totals = self.Z.project(mode.slope[:, 0]), self.Z.project(by_eta[:, 0])
        for k, (block, z) in enumerate(zip(layout.blocks, self.Z.compact)):
            by_root = totals[k].T @ mode.u[k] + residuals[k].T @ shifts[k]
            gradient.append(block.covariance.gradient(by_root - mode.precision.root_gradient(k, z)))
        return -np.concatenate(gradient)

    def hessian(self, layout: Layout, mode: _Mode) -> Array:
        """Return the Hessian of the linearised model."""
        working, system = self.working_model(mode)
        variance = variance_derivatives(layout, mode.roots, working.projections, system.products)
        return joint_hessian(working.information, variance)


class SparseLaplace(IntegratedLikelihood):
    """The Laplace approximation over all random effects at once."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rows = SparseRows(problem)
        self._latest: tuple[object, _Joint] | None = None
        if not problem.design.factors:
            self.name = "maximum likelihood"

    def _joint(self, layout: Layout) -> _Joint:
        """Return the joint density of a layout. The latest is kept, with its mode."""
        problem, key = self.problem, layout_key(layout)
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # Free the old one first.
            X = self.fixed_design(layout.coef, np.arange(problem.n_obs))
            offset = 0.0 if problem.offset is None else problem.offset
            Z = Columns(self._rows.grouping, self._rows.random(layout))
            self._latest = key, _Joint(self.density(layout.family), X, Z, offset)
        return self._latest[1]

    def first_guess(self, structure: Structure) -> Params:
        """Return the fit of the fixed terms alone, with variances from its working residuals."""
        guess, layout = super().first_guess(structure), self.layout(structure)
        if not layout.n_covariance:
            return guess
        joint, coef = self._joint(layout), guess.coef[layout.coef]
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            _, slope, weights = joint.density.curvature(joint.predictors(coef))
            slope, weights = slope[:, 0], weights[:, 0, 0]
            if weights.min() > 1e-3 * (mean := weights.mean()) > 0:
                others = np.column_stack([joint.X[:, 0, : len(layout.fixed)], slope / weights])
                roots = diagonal_roots(SparseSums(joint.Z, others, Banded(weights / mean)))
                roots = [
                    b.basis @ root.clip(0, 1) / mean**0.5 for b, root in zip(layout.blocks, roots)
                ]
                return Params(guess.coef, tuple(roots))
        return guess

    def laplace(self, layout: Layout) -> Objective:
        """Return the Laplace approximation to the negative log-likelihood."""
        joint, recent = self._joint(layout), RecentHessian()

        def objective(theta: Array) -> tuple[float, Derivatives]:
            coef, roots = layout.split(theta)
            mode = joint.mode(coef, roots)
            value = 0.5 * mode.precision.log_determinant - mode.log_joint - joint.density.constant
            return value, lambda: (
                joint.gradient(layout, mode),
                recent.at(theta, lambda: joint.hessian(layout, mode)),
            )

        return objective

    def maximise(self, layout: Layout, theta: Array, tolerance: float) -> Fit:
        """Maximise it, and report the error of a stochastic log-determinant."""
        if self._rows.is_exact(layout):
            return super().maximise(layout, theta, tolerance)
        fit = super().maximise(layout, theta, max(tolerance, TOLERANCE))
        if not np.isfinite(fit.loglik):
            return fit
        mode = self._joint(layout).mode(*layout.split(layout.pack(fit.params)))
        return replace(fit, diagnostics=mode.precision.diagnostics)

    def linearised(self, layout: Layout, theta: Array) -> Expansion | None:
        """Return the quadratics of the weighted linear model that a fit's last step solves."""
        joint, p = self._joint(layout), len(layout.fixed)
        mode = joint.mode(*layout.split(theta))
        weights, slope = mode.weights[:, 0, 0], mode.slope[:, 0]
        if layout.n_coef > p or not weights.min() > 0 or not self._rows.is_exact(layout):
            return None
        working = (mode.eta - joint.predictors(theta[:p]))[:, 0] + slope / weights
        rows = SparseSums(joint.Z, np.column_stack([joint.X[:, 0], working]), Banded(weights))
        sums = rows.dense or rows

        def expansion(thetas: Array) -> tuple[Array, Array, Array]:
            systems = (sums.system(layout.split(each)[1]) for each in thetas)
            grams, volumes = map(np.array, zip(*((s.gram, s.log_determinant) for s in systems)))
            return -(grams[:, p, p] + volumes) / 2, grams[:, :p, p], grams[:, :p, :p]

        return expansion

    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the observed information or, if that is stochastic, the linearised model's."""
        joint = self._joint(layout)
        mode = joint.mode(*layout.split(theta))

        def gradient(at: Array) -> Array:
            # One step from the mode leaves an error of the same order as the difference's own.
            joint.last = mode
            return joint.gradient(layout, joint.mode(*layout.split(at), 1e-13))

        hessian = joint.hessian(layout, mode)
        if mode.precision.is_exact:
            hessian = numerical_hessian(gradient, theta, joint.gradient(layout, mode), hessian)
            joint.last = mode
        prior = np.append(self._prior_precision[layout.coef], np.zeros(layout.n_covariance))
        return (hessian + hessian.T) / 2 + np.diag(prior)

    def working_model(self, layout: Layout, coef: Array, roots: list[Array]) -> WorkingModel:
        """Linearise at the mode of the random effects."""
        joint = self._joint(layout)
        with np.errstate(all="ignore"):
            return joint.working_model(joint.mode(coef, roots))[0]
