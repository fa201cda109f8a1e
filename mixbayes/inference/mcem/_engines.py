"""Maximise a penalised likelihood by EM, with an exact or a sampled E-step.

Both engines take the M-step as a proximal Newton step with Louis's information, which has EM's
fixed point and gets there in a few iterations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mixbayes._arrays import Array, chunks, times
from mixbayes.inference._expectation import expected_products
from mixbayes.inference._newton import Solution, minimize, solve_newton
from mixbayes.inference._penalties import Penalty
from mixbayes.inference._problem import Layout, Problem
from mixbayes.inference._terms import residual_squares
from mixbayes.inference.likelihood._gaussian import GaussianLikelihood
from mixbayes.inference.likelihood._grouped import GroupedLaplace
from mixbayes.inference.likelihood._integrand import Integrand
from mixbayes.inference.likelihood._rules import Rule

Interrupt = Callable[[Array], bool]
QFunction = Callable[[Array, Array], float]
"""Q(coefficients, square covariance root), on the standard scale."""

_FIRST_DRAWS, _FINAL_DRAWS, _Q_DRAWS = 128, 1024, 1024
_N_BATCHES = 16
_MIN_EFFICIENCY = 0.8
_MAX_R_HAT = 1.1


class Engine(ABC):
    """An E-step with its M-step."""

    name: str

    def __init__(self, max_iter: int) -> None:
        self.max_iter, self.iterations = max_iter, 0
        self.trace: list[dict[str, float]] = []
        self.chains: dict[str, Array] = {}
        self.diagnostics: dict[str, Any] = {}

    @abstractmethod
    def solve(
        self,
        layout: Layout,
        theta: Array,
        penalty: Penalty | None,
        interrupt: Interrupt,
        final: bool,
    ) -> Solution:
        """Iterate from `theta` until convergence or `interrupt`; to full precision if `final`."""

    @abstractmethod
    def q_function(self, layout: Layout, theta: Array) -> QFunction:
        """Return the expected complete-data log-likelihood, given the data at `theta`."""


class ExactEngine(Engine):
    """The closed-form E-step of a Gaussian model."""

    name = "EM (exact E-step)"

    def __init__(self, likelihood: GaussianLikelihood, max_iter: int) -> None:
        super().__init__(max_iter)
        self._likelihood = likelihood

    def solve(
        self,
        layout: Layout,
        theta: Array,
        penalty: Penalty | None,
        interrupt: Interrupt,
        final: bool,
    ) -> Solution:
        """Iterate until the optimality conditions hold."""
        solution = minimize(
            self._likelihood.objective(layout),
            theta,
            penalty,
            tolerance=1e-11 if final else 1e-5,
            max_iter=self.max_iter,
            interrupt=interrupt,
        )
        self.iterations += solution.iterations
        return solution

    def q_function(self, layout: Layout, theta: Array) -> QFunction:
        """Return Q in closed form."""
        problem = self._likelihood.problem
        products, second = expected_products(self._likelihood, layout, theta)
        n_normals = problem.n_obs + len(second) * problem.design.factors[0].n_groups
        constant = np.log(problem.rows.get("precision", 1.0)).sum() - np.trace(second)
        constant -= n_normals * np.log(2 * np.pi)

        def q(coef: Array, root: Array) -> float:
            squares = residual_squares(products, np.append(coef[:-1], root))
            return 0.5 * (constant - squares * np.exp(-2 * coef[-1])) - problem.n_obs * coef[-1]

        return q


class SampledEngine(Engine):
    """The Monte Carlo E-step. Draws are reweighted, and replaced once their weights degrade."""

    name = "Monte Carlo EM"

    def __init__(
        self, problem: Problem, seed: int, tolerance: float, max_draws: int, max_iter: int
    ) -> None:
        from mixbayes.inference.mcem._sampler import Sampler

        super().__init__(max_iter)
        self._likelihood, self._tolerance = GroupedLaplace(problem), tolerance
        self._sampler = Sampler(self._likelihood, seed)
        # The draws of all groups must fit in about 200 MB.
        factor = self._likelihood.factor
        room = int(2.5e7 / factor.n_groups / (len(factor.effects.names) + 1))
        self._max_draws = min(max_draws, max(room, _FIRST_DRAWS))
        self._n_draws = min(_FIRST_DRAWS, self._max_draws)
        self._integrand: Integrand | None = None
        self._rule: Rule | None = None

    def solve(
        self,
        layout: Layout,
        theta: Array,
        penalty: Penalty | None,
        interrupt: Interrupt,
        final: bool,
    ) -> Solution:
        """Iterate until the estimate is settled to within its Monte Carlo error.

        A `final` estimate must also stay put under a fresh sample from chains that have mixed.
        """
        if self._integrand is None or self._integrand.layout is not layout:
            self._integrand, self._rule = self._likelihood.integrand(layout), None
        integrand = self._integrand
        if not layout.blocks[0].size:
            self.chains, self.diagnostics = {}, {}
            objective = self._likelihood.objective(layout)
            return minimize(objective, theta, penalty, exact=False, max_iter=self.max_iter)
        tolerance = self._tolerance * (1 if final else 2)
        n_draws = max(self._n_draws, min(_FINAL_DRAWS, self._max_draws) * final)
        sample, error, previous = None, 0.0, 0.0

        for _ in range(self.max_iter):
            fresh = final or self._rule is None
            if fresh:
                sample = self._rule = None  # Free the old draws first.
                sample = self._sampler.draw(integrand, theta, n_draws, keep=final)
                self._rule = sample.rule
            assert self._rule is not None
            solution = minimize(
                self._likelihood.regularise(layout, integrand.objective(self._rule)),
                theta,
                penalty,
                exact=False,
                tolerance=1e-6 if final else 1e-3,
                max_iter=min(self.max_iter, 50),
                interrupt=lambda now: interrupt(now) or integrand.efficiency < _MIN_EFFICIENCY,
            )
            self.iterations += max(solution.iterations, 1)
            start, theta = theta, solution.theta
            if interrupt(theta) or not np.isfinite(solution.value):
                return solution
            settled = solution.converged and integrand.efficiency >= _MIN_EFFICIENCY
            if settled and not fresh:
                return solution
            if not settled:
                self._rule = None
                continue

            previous, (error, change) = error, self._errors(integrand, start, solution, penalty)
            self.trace.append({"n_draws": self._rule.size, "change": change, "mc_error": error})
            if error > tolerance and n_draws < self._max_draws:
                n_draws = min(
                    int(n_draws * np.clip((error / tolerance) ** 2, 2, 8)), self._max_draws
                )
                self._rule = None
                if not final:
                    self._n_draws = min(n_draws, _FINAL_DRAWS)
            elif not final:
                return solution
            elif change <= max(4 * np.hypot(error, previous or error), tolerance):
                assert sample is not None
                mixed = self._record(layout, sample, error)
                return replace(solution, converged=mixed and error <= tolerance)
        return replace(solution, converged=False)

    def _errors(
        self, integrand: Integrand, start: Array, solution: Solution, penalty: Penalty | None
    ) -> tuple[float, float]:
        """Return the largest Monte Carlo error and change of an estimate, in standard errors."""
        assert self._rule is not None
        theta, hessian, (nodes, log_weights, _) = solution.theta, solution.hessian, self._rule
        free = np.ones(len(theta), bool)
        if penalty:
            free = ((penalty.norms(theta) > 0) | (penalty.levels == 0))[penalty.owner]
            hessian = hessian + penalty.linearised(theta).derivatives(theta)[1]
        coef, (root,) = integrand.layout.split(theta)
        gradients = []
        with np.errstate(all="ignore"):
            mode = integrand.mode(coef, root)
            for batch in chunks(self._rule.size, 1, self._rule.size // _N_BATCHES):
                moments = integrand.moments(mode, Rule(nodes[..., batch], log_weights[:, batch]))
                gradients.append(integrand.gradient(mode, moments)[free])
        cov = solve_newton(hessian[free][:, free], np.eye(free.sum()))
        se = np.sqrt(cov.diagonal())
        error = (np.array(gradients) @ cov).std(axis=0, ddof=1) / np.sqrt(len(gradients))
        return float((error / se).max()), float((np.abs(theta - start)[free] / se).max())

    def _record(self, layout: Layout, sample: Any, error: float) -> bool:
        """Keep the last chains and their diagnostics. Return whether they mixed."""
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        shape, (block,) = sample.statistics["energy"].shape, layout.blocks
        u = sample.effects().mT
        by_chain = u.reshape(*shape, block.size).transpose(1, 2, 0, 3)
        with np.errstate(all="ignore"):
            r_hat = float(np.nan_to_num(split_gelman_rubin(by_chain), nan=np.inf).max())
            parts = chunks(shape[0], u[0].size)
            ess = min(np.abs(effective_sample_size(by_chain[:, :, part])).min() for part in parts)
        self.diagnostics = {
            "n_draws": sample.rule.size,
            "total_draws": self._sampler.n_drawn,
            "mc_error": error,
            "r_hat": r_hat,
            "ess": float(ess),
            "acceptance_rate": float(sample.statistics["acceptance_rate"].mean()),
            "n_divergent": int(sample.statistics["diverging"].sum()),
        }
        kept = slice(-min(_FINAL_DRAWS // shape[1], shape[2]), None)
        root = self._likelihood.problem.user_root(0, block.basis @ sample.mode.root)[block.columns]
        self.chains = {
            key: x.transpose(1, 2, 0)[:, kept].copy() for key, x in sample.statistics.items()
        }
        self.chains["effects"] = by_chain[:, kept] @ root.T
        return r_hat <= _MAX_R_HAT

    def q_function(self, layout: Layout, theta: Array) -> QFunction:
        """Return Q as the average over one set of draws."""
        integrand = self._likelihood.integrand(layout)
        u = self._sampler.draw(integrand, theta, min(_Q_DRAWS, self._max_draws)).effects()
        (n_groups, width, n_draws), K = u.shape, integrand.n_predictors
        constant = -0.5 * ((u**2).sum() / n_draws + n_groups * width * np.log(2 * np.pi))
        constant += integrand.density.constant

        def q(coef: Array, root: Array) -> float:
            base = (times(integrand.X, coef) + integrand.offset)[:, :, None]
            loadings, total = times(integrand.Z, root), 0.0
            for part in integrand.tiles.parts(K * n_draws, whole=False, numbers=2**16):
                effects = part.spread(u[part.groups])
                points = (base[part.span] + loadings[part.span] @ effects).reshape(-1, K, n_draws)
                total += integrand.density.at_nodes(points, part.cells)[0].sum()
            return constant + total / n_draws

        return q
