"""One grouping factor and any family: the Laplace approximation and adaptive quadrature."""

import contextlib
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mixbayes._arrays import Array, apply, outer, sandwich, times
from mixbayes._limits import check_memory
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Conditional, Fit, WorkingModel
from mixbayes.inference.likelihood.gaussian.starting_values import scored_root
from mixbayes.inference.likelihood.laplace.base import IntegratedLikelihood
from mixbayes.inference.likelihood.laplace.family_density import make_density
from mixbayes.inference.likelihood.quadrature.gauss_hermite import Rule, make_rule, rule_sizes
from mixbayes.inference.likelihood.quadrature.integrand import Integrand
from mixbayes.inference.linalg.padded_groups import PaddedGroups
from mixbayes.inference.newton import Objective, solve_newton
from mixbayes.inference.problem import Problem

# No rule beyond the second may ask for more row evaluations than this.
_CHEAP_WORK = 5e4
_MAX_WORK = 2e8


class GroupedLaplace(IntegratedLikelihood):
    """The Laplace approximation, group by group."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        (self.factor,) = problem.design.factors
        self.padded = PaddedGroups.of(self.factor.group_index, self.factor.sizes)
        self.rows = {name: values[self.padded.rows] for name, values in problem.rows.items()}
        self.weights = problem.weights[self.padded.rows] * self.padded.real
        flat = {name: values.ravel() for name, values in self.rows.items()}
        self._density = cache(partial(make_density, data=flat, weights=self.weights.ravel()))
        self._latest: Integrand | None = None

    def integrand(self, layout: Layout) -> Integrand:
        """Lay out the rows of a structure. The latest is kept, and with it its modes."""
        if self._latest is None or self._latest.layout is not layout:
            self._latest = None  # Free the old rows first.
            self._latest = self._lay_out(layout)
        return self._latest

    def _lay_out(self, layout: Layout) -> Integrand:
        problem, rows = self.problem, self.padded.rows.ravel()
        K = self.fixed_design(layout.coef, rows[:0]).shape[1]
        (block,) = layout.blocks
        slots = self.factor.effects.slots[block.columns]
        check_memory(
            4 * len(rows) * K * (layout.n_coef + K) + 4 * len(rows) * len(slots),
            f"{problem.n_obs:,} rows with {layout.n_coef:,} coefficients",
            "Use fewer candidates.",
        )
        n_loaded = slots.max(initial=0) + 1
        Z, offset = np.zeros((len(rows), n_loaded, len(slots))), np.zeros((len(rows), K))
        Z[:, slots, np.arange(len(slots))] = problem.Z(0, columns=block.columns)[rows]
        offset[:, 0] = 0.0 if problem.offset is None else problem.offset[rows]
        shape = (len(self.padded.rows), K * self.padded.rows.shape[1])
        return Integrand(
            layout,
            self.padded,
            self._density(layout.family),
            self.fixed_design(layout.coef, rows).reshape(*shape, layout.n_coef),
            times(Z, block.basis[block.columns]).reshape(
                shape[0], n_loaded * self.padded.rows.shape[1], block.size
            ),
            offset.reshape(shape),
        )

    def cold_start(self, layout: Layout) -> Array:
        """Improve the first guess by a step of scoring, which goes much further than Newton's."""
        theta, (block,) = super().cold_start(layout), layout.blocks
        if block.rank < block.size or not 0 < block.size**2 < self.factor.n_groups:
            return theta
        coef, roots = layout.split(theta)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            score, information, ((P, R, r),) = self.working_model(layout, coef, roots)
            step = solve_newton(information + np.diag(self._prior_precision[layout.coef]), score)
            root = scored_root(block, P, r - times(R, step), roots[0])
            better = np.concatenate([coef + step, root[block.free]])
            objective = self.regularise(layout, self.laplace(layout))
            if objective(theta)[0] > objective(better)[0]:
                return better
        return theta

    def laplace(self, layout: Layout) -> Objective:
        """Return the Laplace approximation to the negative log-likelihood."""
        return self.integrand(layout).objective()

    def working_model(self, layout: Layout, coef: Array, roots: list[Array]) -> WorkingModel:
        """Linearise at the modes of the random effects."""
        integrand = self.integrand(layout)
        with np.errstate(all="ignore"):
            return integrand.working_model(integrand.mode(coef, roots[0]))


class GroupedQuadrature(GroupedLaplace):
    """The likelihood by a rule that is refined until the next finer one agrees with it."""

    name = "maximum likelihood (adaptive quadrature)"

    def __init__(self, problem: Problem, accuracy: float = 0.004) -> None:
        super().__init__(problem)
        # Errors of the same sign add up over groups, but move no estimate.
        self.accuracy = accuracy * max(1.0, self.factor.n_groups / 1000)
        self._max_work, self._slack = _MAX_WORK, 1
        if not problem.family.is_log_concave:
            # Where a group has several modes, finer rules gain slowly and at great cost.
            self._max_work, self._slack = _MAX_WORK / 200, 10
        self._refinements: dict[int, int] = {}
        """The refinement of the rule that has sufficed so far, for each dimension."""

    def rule(self, layout: Layout, finer: int = 0) -> Rule | None:
        """Return the present rule for a layout, or a `finer` one; None if there is none."""
        dimension = layout.blocks[0].rank
        sizes, refinement = rule_sizes(dimension), self._refinements.get(dimension, 0) + finer
        if refinement >= len(sizes):
            return None
        rule = make_rule(dimension, sizes[refinement], self.problem.group_rank)
        return rule if refinement < 2 or rule.size * self.problem.n_obs <= self._max_work else None

    def refine(self, layout: Layout, theta: Array) -> tuple[float, bool]:
        """Climb until two rules agree at `theta`. Return their gap, and if the rule changed."""
        dimension, integrand = layout.blocks[0].rank, self.integrand(layout)
        gap, changed = 0.0, False
        with np.errstate(all="ignore"):
            value = integrand.objective(self.rule(layout))(theta)[0]
            while finer := self.rule(layout, 1):
                previous, value = value, integrand.objective(finer)(theta)[0]
                gap = abs(value - previous)
                slack = self._slack if finer.size * self.problem.n_obs > _CHEAP_WORK else 1
                if gap <= slack * self.accuracy or not self.rule(layout, 2):
                    break
                self._refinements[dimension], changed = (
                    self._refinements.get(dimension, 0) + 1,
                    True,
                )
        return gap, changed

    def objective(self, layout: Layout) -> Objective:
        """Return the negative log-likelihood by the present rule."""
        return self.regularise(layout, self.integrand(layout).objective(self.rule(layout)))

    def loglik(self, layout: Layout, theta: Array) -> float:
        """Return the log-likelihood by the present rule, in the user's units."""
        if layout.blocks[0].rank not in self._refinements:
            self.refine(layout, theta)
            self._refinements.setdefault(layout.blocks[0].rank, 0)
        objective = self.integrand(layout).objective(self.rule(layout))
        with np.errstate(all="ignore"):
            return self.problem.log_jacobian - objective(theta)[0]

    def maximise(self, layout: Layout, theta: Array, tolerance: float) -> Fit:
        """Maximise the likelihood, by way of the Laplace fit."""
        fit = super().maximise(layout, theta, max(tolerance, 1e-2))
        if not np.isfinite(fit.loglik):
            return fit
        theta, iterations = layout.pack(self.start_from(fit)), fit.iterations
        gap, changed = self.refine(layout, theta)[0], True
        while changed:
            objective = self.integrand(layout).objective(self.rule(layout))
            fit = self.optimise(layout, objective, theta, max(tolerance, 1e-8))
            theta, iterations = layout.pack(fit.params), iterations + fit.iterations
            gap, changed = self.refine(layout, theta)
        return replace(fit, iterations=iterations, diagnostics={"integration_error": gap})

    def conditionals(self, layout: Layout, theta: Array) -> list[Conditional]:
        """Return the true conditional means and covariances."""
        (linearised,), rule = super().conditionals(layout, theta), self.rule(layout)
        if rule is None:
            return [linearised]
        coef, (root,) = layout.split(theta)
        integrand = self.integrand(layout)
        with np.errstate(all="ignore"):
            mode = integrand.mode(coef, root)
            nodes = integrand.moments(mode, rule).nodes
        mean, W = nodes[:, 1:, 0], mode.whitener
        cov = sandwich(W.mT @ (nodes[:, 1:, 1:] - outer(mean, mean)) @ W, root.T)
        return [linearised._replace(mean=(mode.u + apply(W.mT, mean)) @ root.T, cov=cov)]
