"""EM with a Monte Carlo E-step: how many draws to take, when to replace them, and when to stop."""

from dataclasses import replace

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from mixbayes._arrays import Array, chunks, times
from mixbayes.inference._layout import Layout
from mixbayes.inference._newton import Derivatives, Solution, minimize, solve_newton
from mixbayes.inference._penalties import Penalty
from mixbayes.inference._problem import Problem
from mixbayes.inference.likelihood._grouped import GroupedLaplace
from mixbayes.inference.likelihood._integrand import Integrand
from mixbayes.inference.likelihood._rules import Rule
from mixbayes.inference.mcem._engines import Engine, Interrupt, QFunction
from mixbayes.inference.mcem._sampler import Sample, Sampler

_FIRST_DRAWS, _FINAL_DRAWS, _Q_DRAWS = 128, 1024, 1024
_N_BATCHES = 16
_MIN_EFFICIENCY = 0.8
_MAX_R_HAT = 1.1


class SampledEngine(Engine):
    """The Monte Carlo E-step. Draws are reweighted, and replaced once their weights degrade."""

    name = "Monte Carlo EM"

    def __init__(
        self, problem: Problem, seed: int, tolerance: float, max_draws: int, max_iter: int
    ) -> None:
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
        self._last: Solution | None = None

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
            self._integrand, self._rule, self._last = self._likelihood.integrand(layout), None, None
        integrand = self._integrand
        if not layout.blocks[0].size:
            objective = self._likelihood.objective(layout)
            return minimize(objective, theta, penalty, exact=False, max_iter=self.max_iter)
        if penalty and not final:
            theta = self._run_ahead(integrand, theta, penalty, interrupt)
        tolerance = self._tolerance * (1 if final else 2)
        n_draws = max(self._n_draws, min(_FINAL_DRAWS, self._max_draws) * final)
        error = 0.0

        for _ in range(self.max_iter):
            sample = None
            if final or self._rule is None:
                self._rule = None  # Free the old draws first.
                sample = self._sampler.draw(integrand, theta, n_draws, keep=final)
                self._rule = sample.rule
            solution = self._last = minimize(
                self._likelihood.regularise(layout, integrand.objective(self._rule)),
                theta,
                penalty,
                exact=False,
                tolerance=1e-6 if final else 1e-3,
                max_iter=min(self.max_iter, 50),
                interrupt=lambda now: interrupt(now) or integrand.efficiency < _MIN_EFFICIENCY,
            )
            self.iterations += max(solution.iterations, 1)
            theta = solution.theta
            if interrupt(theta) or not np.isfinite(solution.value):
                return solution
            if not solution.converged or integrand.efficiency < _MIN_EFFICIENCY:
                self._rule = None
                continue
            if sample is None:
                return solution

            previous, (error, se) = error, self._errors(integrand, sample.rule, solution, penalty)
            if final or not penalty:
                moves = np.abs(np.diff(solution.iterates, axis=0) / se).max(axis=1).tolist()
                about = {"penalised": bool(penalty), "n_draws": sample.rule.size, "mc_error": error}
                # A sample that left the estimate in place is an iteration too.
                self.trace += [about | {"change": move} for move in moves or [0.0]]
            change = np.abs((theta - solution.iterates[0]) / se).max()
            if error > tolerance and n_draws < self._max_draws:
                growth = np.clip((error / tolerance) ** 2, 2, 8)
                n_draws, self._rule = min(int(n_draws * growth), self._max_draws), None
                if not final:
                    self._n_draws = min(n_draws, _FINAL_DRAWS)
            elif not final:
                return solution
            elif change <= max(4 * np.hypot(error, previous or error), tolerance):
                mixed = self._record(layout, sample, error)
                return replace(solution, converged=mixed and error <= tolerance)
        return replace(solution, converged=False)

    def _run_ahead(
        self, integrand: Integrand, theta: Array, penalty: Penalty, interrupt: Interrupt
    ) -> Array:
        """Move most of the way on the Laplace approximation, tilted to the sample's gradient.

        It stops short of dropping a row, which is for the sample to decide.
        """
        laplace, tilt = (
            self._likelihood.regularise(integrand.layout, integrand.objective()),
            0 * theta,
        )

        def objective(now: Array) -> tuple[float, Derivatives]:
            value, plain = laplace(now)

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = plain()
                if self._last and now is theta and np.allclose(self._last.theta, theta):
                    tilt[:] = self._last.gradient - gradient
                return gradient + tilt, hessian

            return value + tilt @ (now - theta), derivatives

        ahead = minimize(
            objective, theta, penalty, exact=False, tolerance=1e-3, interrupt=interrupt
        )
        return ahead.iterates[-2] if interrupt(ahead.theta) and ahead.iterations else ahead.theta

    def _errors(
        self, integrand: Integrand, rule: Rule, solution: Solution, penalty: Penalty | None
    ) -> tuple[float, Array]:
        """Return the largest Monte Carlo error in standard errors, and those standard errors."""
        theta, hessian, (nodes, log_weights, _) = solution.theta, solution.hessian, rule
        free = np.ones(len(theta), bool)
        if penalty:
            free = ((penalty.norms(theta) > 0) | (penalty.levels == 0))[penalty.owner]
            hessian = hessian + penalty.linearised(theta).derivatives(theta)[1]
        coef, (root,) = integrand.layout.split(theta)
        gradients = []
        with np.errstate(all="ignore"):
            mode = integrand.mode(coef, root)
            for batch in chunks(rule.size, 1, rule.size // _N_BATCHES):
                moments = integrand.moments(mode, Rule(nodes[..., batch], log_weights[:, batch]))
                gradients.append(integrand.gradient(mode, moments)[free])
        cov = solve_newton(hessian[free][:, free], np.eye(free.sum()))
        se = np.full(len(theta), np.inf)
        se[free] = np.sqrt(cov.diagonal())
        error = (np.array(gradients) @ cov).std(axis=0, ddof=1) / np.sqrt(len(gradients))
        return float((error / se[free]).max()), se

    def _record(self, layout: Layout, sample: Sample, error: float) -> bool:
        """Keep the last chains and their diagnostics. Return whether they mixed."""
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
