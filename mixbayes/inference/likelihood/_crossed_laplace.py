"""Several grouping factors, or none, and any family: the Laplace approximation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array, summed_products
from mixbayes.inference._layout import Layout
from mixbayes.inference._newton import Derivatives, Objective
from mixbayes.inference._problem import Problem
from mixbayes.inference.likelihood._base import Fit, Local, Projection
from mixbayes.inference.likelihood._crossed import CrossedRows, CrossedSystem
from mixbayes.inference.likelihood._densities import SURE_STEP, Density, is_mode
from mixbayes.inference.likelihood._integrated import IntegratedLikelihood
from mixbayes.inference.likelihood._iterative import TOLERANCE
from mixbayes.inference.likelihood._precision import Columns, Precision
from mixbayes.inference.likelihood._variance import joint_hessian, variance_derivatives


class _Mode(NamedTuple):
    roots: list[Array]
    u: list[Array]
    eta: Array
    log_joint: float
    slope: Array
    weights: Array
    precision: Precision


class _Joint:
    """The joint density of the rows and all random effects, which load on the first predictor."""

    def __init__(self, density: Density, X: Array, Z: Columns, offset: Array | float) -> None:
        self.grouping, self.density, self.X, self.Z, self.offset = Z.grouping, density, X, Z, offset
        self.project = Z.project
        self._last: list[Array] = []

    def mode(self, coef: Array, roots: list[Array]) -> _Mode:
        """Find the most likely random effects by Newton's method, from the last ones found."""
        factors = self.grouping.factors
        loadings = [z @ root for z, root in zip(self.Z.compact, roots)]
        base = self.X @ coef
        base[:, 0] += self.offset

        def at(u: list[Array]) -> tuple[Array, float, Array, Array]:
            eta = base.copy()
            eta[:, 0] += self.Z.combine([each @ root.T for each, root in zip(u, roots)])
            value, slope, weights = self.density.curvature(eta)
            return eta, value.sum() - 0.5 * sum((each**2).sum() for each in u), slope, weights

        u = self._last or [np.zeros((f.n_groups, r.shape[1])) for f, r in zip(factors, roots)]
        self._last = []
        eta, log_joint, slope, weights = at(u)
        gain = np.inf
        for _ in range(100):
            if not np.isfinite(log_joint):
                break
            try:
                precision = Precision(self.grouping, loadings, weights[:, 0, 0])
            except np.linalg.LinAlgError:
                # Away from the mode, a density that is not log-concave may curve the wrong way.
                precision = Precision(self.grouping, loadings, np.abs(weights[:, 0, 0]))
            pull = [z @ root - now for z, root, now in zip(self.project(slope[:, 0]), roots, u)]
            step = precision.solve(pull)
            previous, gain = gain, sum(float(np.vdot(a, b)) for a, b in zip(pull, step))
            if is_mode(gain, previous):
                self._last = u
                return _Mode(roots, u, eta, log_joint, slope, weights, precision)
            for length in 0.3 ** np.arange(40):
                trial = [now + length * change for now, change in zip(u, step)]
                eta, new, slope, weights = at(trial)
                if new >= log_joint or gain <= SURE_STEP:
                    break
            u, log_joint = trial, new
        raise np.linalg.LinAlgError("the random effects have no mode here")

    def local(self, mode: _Mode) -> tuple[Local, CrossedSystem]:
        """Linearise the model at the mode."""
        weighted = mode.weights @ self.X
        zx, xx = self.project(weighted[:, 0]), summed_products(self.X, weighted)
        system = CrossedSystem(self.Z, mode.roots, mode.precision, zx, xx)
        residuals = self.project(mode.slope[:, 0])
        projections = [Projection(*pair, r) for pair, r in zip(system.projections(), residuals)]
        return Local(np.einsum("nkp,nk->p", self.X, mode.slope), system.gram, projections), system

    def derivatives(self, layout: Layout, mode: _Mode, roots: list[Array]) -> tuple[Array, Array]:
        """Return the exact gradient, and the Hessian of the linearised model."""
        local, system = self.local(mode)
        # The curvature depends on the predictors, and the mode on all parameters.
        leverage = np.zeros(mode.weights.shape)
        leverage[:, 0, 0] = mode.precision.leverages()
        bend = 0.5 * self.density.third(mode.eta, leverage)
        shifts = mode.precision.solve(
            [z @ root for z, root in zip(self.project(bend[:, 0]), roots)]
        )
        bend -= mode.weights[:, :, 0] * mode.precision.smooth(bend[:, :1])
        gradient = [local.score + np.einsum("nkp,nk->p", self.X, bend)]
        bends = self.project(bend[:, 0])
        for k, (block, (zz, _, residual)) in enumerate(zip(layout.blocks, local.projections)):
            by_root = (residual + bends[k]).T @ mode.u[k] + residual.T @ shifts[k]
            gradient.append((by_root - zz.sum(axis=0) @ roots[k])[block.free])
        variance = variance_derivatives(layout, roots, local.projections, system.products)
        return -np.concatenate(gradient), joint_hessian(local.information, variance)


class CrossedLaplace(IntegratedLikelihood):
    """The Laplace approximation over all random effects at once."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rows = CrossedRows(problem)
        if not problem.design.factors:
            self.name = "maximum likelihood"

    def _joint(self, layout: Layout) -> _Joint:
        problem = self.problem
        X = self.fixed_design(layout.coef, np.arange(problem.n_obs))
        offset = 0.0 if problem.offset is None else problem.offset
        return _Joint(
            self.density, X, Columns(self._rows.grouping, self._rows.random(layout)), offset
        )

    def laplace(self, layout: Layout) -> Objective:
        """Return the Laplace approximation to the negative log-likelihood."""
        joint = self._joint(layout)

        def objective(theta: Array) -> tuple[float, Derivatives]:
            coef, roots = layout.split(theta)
            mode = joint.mode(coef, roots)
            value = 0.5 * mode.precision.log_determinant - mode.log_joint - self.density.constant
            return value, lambda: joint.derivatives(layout, mode, roots)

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

    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the observed information or, if that is stochastic, the linearised model's."""
        if self._rows.is_exact(layout):
            return super().information(layout, theta)
        return self.objective(layout)(theta)[1]()[1]

    def local(self, layout: Layout, coef: Array, roots: list[Array]) -> Local:
        """Linearise at the mode of the random effects."""
        joint = self._joint(layout)
        with np.errstate(all="ignore"):
            return joint.local(joint.mode(coef, roots))[0]
