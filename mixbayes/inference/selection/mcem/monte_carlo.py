"""EM with a Monte Carlo E-step: how many draws to take, when to replace them, and when to stop."""

from dataclasses import replace

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from mixbayes._arrays import Array, chunks
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.likelihood.quadrature.likelihood import GroupedLaplace
from mixbayes.inference.newton import Solution, minimize, solve_newton
from mixbayes.inference.penalties import Penalty
from mixbayes.inference.problem import Problem
from mixbayes.inference.sampling.group_sampler import GroupSampler
from mixbayes.inference.sampling.hmc import N_CHAINS, Sample
from mixbayes.inference.sampling.joint_sampler import JointSampler, SampledLikelihood
from mixbayes.inference.selection.mcem.em import Engine, Interrupt, QFunction

_FIRST_DRAWS, _FINAL_DRAWS, _Q_DRAWS = 128, 1024, 1024
_MAX_R_HAT = 1.1


class SampledEngine(Engine):
    """The Monte Carlo E-step. A sample serves until the estimate has moved too far from it."""

    name = "Monte Carlo EM"
    likelihood: GroupedLaplace | SparseLaplace

    def __init__(
        self, problem: Problem, seed: int, tolerance: float, max_draws: int, max_iter: int
    ) -> None:
        likelihood: GroupedLaplace | SparseLaplace
        self._sampler: GroupSampler | JointSampler
        if len(problem.design.factors) == 1:
            likelihood = GroupedLaplace(problem)
            self._sampler = GroupSampler(likelihood, seed)
        else:
            likelihood = SparseLaplace(problem)
            self._sampler = JointSampler(likelihood, seed)
        super().__init__(likelihood, max_iter)
        self._tolerance = tolerance
        self._max_draws, self._n_draws = max_draws, _FIRST_DRAWS
        self._sample: Sample | None = None

    def _allowed(self, layout: Layout) -> int:
        """Return the most draws that the user allows and that fit in about 200 MB."""
        factors = self.likelihood.problem.design.factors
        numbers = sum(f.n_groups * (block.rank + 1) for f, block in zip(factors, layout.blocks))
        return min(self._max_draws, max(int(2.5e7 / numbers), _FIRST_DRAWS))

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
        self.chains, self.diagnostics = {}, {}
        if not _has_effects(layout):
            return super().solve(layout, theta, penalty, interrupt, final)
        tolerance, allowed = self._tolerance * (1 if final else 2), self._allowed(layout)
        n_draws, error = min(max(self._n_draws, _FINAL_DRAWS * final), allowed), 0.0

        for _ in range(self.max_iter):
            fresh = final or self._sample is None or self._sample.layout is not layout
            if fresh:
                self._sample = None  # Free the old draws first.
            self._sample = self._sample or self._sampler.draw(layout, theta, n_draws, keep=final)
            solution = self._maximise(self._sample, theta, penalty, interrupt, final)
            theta = solution.theta
            if interrupt(theta) or not np.isfinite(solution.value):
                return solution
            if not solution.converged or self._sample.is_spent(theta):
                self._sample = None
                continue
            if not fresh:
                return solution

            previous, (error, se) = error, _errors(self._sample, solution, penalty)
            if final or not penalty:
                moves = np.abs(np.diff(solution.iterates, axis=0) / se).max(axis=1).tolist()
                about = {
                    "penalised": bool(penalty),
                    "n_draws": self._sample.size,
                    "mc_error": error,
                }
                # A sample that left the estimate in place is an iteration too.
                self.trace += [about | {"change": move} for move in moves or [0.0]]
            change = np.abs((theta - solution.iterates[0]) / se).max()
            if error > tolerance and n_draws < allowed:
                growth = np.clip((error / tolerance) ** 2, 2, 8)
                n_draws, self._sample = min(int(n_draws * growth), allowed), None
                if not final:
                    self._n_draws = min(n_draws, _FINAL_DRAWS)
            elif not final:
                return solution
            elif change <= max(4 * np.hypot(error, previous or error), tolerance):
                mixed = self._record(self._sample, solution.iterates[0], error)
                return replace(solution, converged=mixed and error <= tolerance)
        return replace(solution, converged=False)

    def _maximise(
        self, sample: Sample, theta: Array, penalty: Penalty | None, stop: Interrupt, final: bool
    ) -> Solution:
        solution = minimize(
            self.likelihood.regularise(sample.layout, sample.objective()),
            theta,
            penalty,
            exact=False,
            tolerance=1e-6 if final else 1e-3,
            max_iter=min(self.max_iter, 50),
            interrupt=lambda now: stop(now) or sample.is_spent(now),
        )
        self.iterations += max(solution.iterations, 1)
        return solution

    def _record(self, sample: Sample, theta: Array, error: float) -> bool:
        """Keep the last chains, drawn at `theta`, and their diagnostics. Return if they mixed."""
        layout, problem, length = sample.layout, self.likelihood.problem, sample.size // N_CHAINS
        kept = slice(-min(_FINAL_DRAWS // N_CHAINS, length), None)
        self.chains = {
            key: x.transpose(1, 2, 0)[:, kept].copy() for key, x in sample.statistics.items()
        }
        r_hat, ess = 0.0, np.inf
        for k, (block, u) in enumerate(zip(layout.blocks, sample.effects())):
            by_chain = u.reshape(*u.shape[:2], N_CHAINS, length).transpose(2, 3, 0, 1)
            for part in chunks(len(u) * bool(u.size), u[0].size):
                with np.errstate(all="ignore"):
                    r_hats = np.nan_to_num(split_gelman_rubin(by_chain[:, :, part]), nan=np.inf)
                    sizes = np.abs(effective_sample_size(by_chain[:, :, part]))
                r_hat, ess = max(r_hat, r_hats.max()), min(ess, sizes.min())
            root = problem.user_root(k, layout.unpack(theta).roots[k])[block.columns]
            self.chains[f"effects_{k}" if k else "effects"] = by_chain[:, kept] @ root.T
        self.diagnostics = {
            "n_draws": sample.size,
            "total_draws": self._sampler.n_drawn,
            "mc_error": error,
            "r_hat": float(r_hat),
            "ess": float(ess),
            "acceptance_rate": float(sample.statistics["acceptance_rate"].mean()),
            "n_divergent": int(sample.statistics["diverging"].sum()),
        }
        return r_hat <= _MAX_R_HAT

    def reporter(self, layout: Layout, theta: Array) -> Likelihood:
        """Return a likelihood for the final estimate: by sampling, if no other is accurate."""
        self._sample = None
        exact = self.likelihood.problem.family.is_gaussian or not _has_effects(layout)
        if exact or not isinstance(self._sampler, JointSampler):
            return super().reporter(layout, theta)
        n_draws = min(2 * _FINAL_DRAWS, self._allowed(layout))
        likelihood = SampledLikelihood(self._sampler, layout, theta, n_draws)
        self.diagnostics["integration_error"] = likelihood.error
        return likelihood

    def sample_effects(self, layout: Layout, theta: Array) -> list[Array] | None:
        """Return the last state of a short chain at `theta`, by (group, kept column)."""
        if not _has_effects(layout):
            return None
        problem, roots = self.likelihood.problem, layout.unpack(theta).roots
        draws = self._sampler.draw(layout, theta, 1).effects()
        return [
            u[:, :, -1] @ problem.user_root(k, root)[block.columns].T
            for k, (u, root, block) in enumerate(zip(draws, roots, layout.blocks))
        ]

    def q_function(self, layout: Layout, theta: Array) -> QFunction:
        """Return Q as the average over one set of draws."""
        likelihood, problem = self.likelihood, self.likelihood.problem
        draws = [np.zeros((factor.n_groups, 0, 1)) for factor in problem.design.factors]
        if _has_effects(layout):
            draws = self._sampler.draw(
                layout, theta, min(_Q_DRAWS, self._allowed(layout))
            ).effects()
        X = likelihood.fixed_design(layout.coef, np.arange(problem.n_obs))
        Z, density = random_designs(problem, layout), likelihood.density(layout.family)
        n_draws = draws[0].shape[2]
        log_prior = -0.5 * sum((u**2).sum() + u.size * np.log(2 * np.pi) for u in draws)
        per_row = n_draws * max(X.shape[1], *(u.shape[1] for u in draws))

        def q(coef: Array, roots: list[Array]) -> float:
            base, total = likelihood.predictors(X, coef), log_prior
            for rows in chunks(problem.n_obs, per_row, 2**17):
                points = base[rows, :, None].repeat(n_draws, axis=2)
                for factor, z, root, u in zip(problem.design.factors, Z, roots, draws):
                    points[:, : z.shape[1]] += z[rows] @ root @ u[factor.group_index[rows]]
                total += density.at_nodes(points, rows)[0].sum()
            return density.constant + total / n_draws

        return q


def random_designs(problem: Problem, layout: Layout) -> list[Array]:
    """Return each factor's (row, predictor, effect) array, up to the last predictor it moves."""
    designs = []
    for k, (factor, block) in enumerate(zip(problem.design.factors, layout.blocks)):
        slots = factor.effects.slots[block.columns]
        moves = np.arange(slots.max(initial=0) + 1)[:, None] == slots
        designs.append(
            (problem.Z(k, columns=block.columns)[:, None] * moves) @ block.basis[block.columns]
        )
    return designs


def _has_effects(layout: Layout) -> bool:
    return any(block.size for block in layout.blocks)


def _errors(sample: Sample, solution: Solution, penalty: Penalty | None) -> tuple[float, Array]:
    """Return the largest Monte Carlo error in standard errors, and those standard errors."""
    theta, hessian = solution.theta, solution.hessian
    free = np.ones(len(theta), bool)
    if penalty:
        free = ((penalty.norms(theta) > 0) | (penalty.levels == 0))[penalty.owner]
        hessian = hessian + penalty.linearised(theta).derivatives(theta)[1]
    gradients = sample.batch_gradients(theta)[:, free]
    cov = solve_newton(hessian[free][:, free], np.eye(free.sum()))
    se = np.full(len(theta), np.inf)
    se[free] = np.sqrt(cov.diagonal())
    error = (gradients @ cov).std(axis=0, ddof=1) / np.sqrt(len(gradients))
    return float((error / se[free]).max()), se
