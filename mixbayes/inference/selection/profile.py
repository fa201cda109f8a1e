"""Selection by penalised profile likelihoods (Pan, 2016, chapter 4 and section 7.2)."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from mixbayes._arrays import Array, summed_products, times
from mixbayes._errors import check_count
from mixbayes.inference.criteria import generalised_cv, penalty_per_parameter
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.likelihood.variance_derivatives import covariance_gradient
from mixbayes.inference.newton import minimize, with_ridge
from mixbayes.inference.outcome import Outcome, Step, Task, choose, require_estimable
from mixbayes.inference.penalties import Penalty
from mixbayes.inference.problem import Params
from mixbayes.inference.selection.term_groups import (
    TermGroups,
    absolute,
    lasso_levels,
    lasso_path,
    relative,
)
from mixbayes.models.design import Structure

_Solver = Callable[[Layout, Params, float], tuple[Params, float, bool]]


def select_profile(
    task: Task,
    *,
    variant: Literal["two_stage", "joint"] = "two_stage",
    criterion: Literal["bic", "aic", "gcv"] = "bic",
    adaptive_weights: Literal["mle", "ridge"] = "mle",
    n_lambdas: int = 30,
) -> Outcome:
    """Select by an adaptive lasso on the variances and on the fixed effects."""
    check_count("n_lambdas", n_lambdas, 2)
    require_estimable(task.problem, Structure.full(task.problem.design))
    method = ProfileSelection(task, variant == "two_stage", criterion, adaptive_weights)
    levels = np.geomspace(0.1, task.problem.n_obs, n_lambdas)
    if variant == "joint":
        path, best = choose(list(method.walk(method.solve_joint, levels, "joint")))
        converged, diagnostics = best.converged, {"lambda": best.values["lambda"]}
    else:
        first, random = choose(list(method.walk(method.solve_random, levels, "random")))
        second, best = choose(list(method.fixed_stage(random)))
        path, converged = first + second, random.converged and best.converged
        diagnostics = {
            "lambda_random": random.values["lambda"],
            "lambda_fixed": best.values["lambda"],
        }
    return Outcome(
        f"Selection by profile likelihood ({variant}), tuned by {criterion.upper()}",
        best.structure,
        best.params,
        method.ml,
        converged and method.start.converged,
        path,
        diagnostics,
    )


class ProfileSelection:
    """The penalised fits. Variances are relative to the residual variance, as in the thesis."""

    def __init__(self, task: Task, reml: bool, criterion: str, pilot: str) -> None:
        self.task, self.criterion, self.pilot = task, criterion, pilot
        self.problem, self.terms = task.problem, TermGroups(task)
        self.ml = GaussianLikelihood(self.problem)
        self.likelihood = GaussianLikelihood(self.problem, reml, self.ml.data)
        self.start = self.likelihood.fit(Structure.full(self.problem.design))
        params, random = self.start.params, self.terms.random
        variances = self.terms.norms(params)[self.terms.is_random] ** 2 / np.exp(
            2 * params.coef[-1]
        )
        variances /= np.bincount(random.owner)
        self.variance_weights = self.terms.penalised[self.terms.is_random] / np.maximum(
            variances, 1e-10
        )
        self.fixed_weights = self._fixed_weights(params)

    def _fixed_weights(self, params: Params) -> Array:
        return self.terms.fixed_weights(self.terms.pilot(self.ml, params, self.pilot).coef[:-1])

    def _ridge(self, layout: Layout, level: float) -> Array:
        """Return the penalty on variances as one on Cholesky entries, whose squares they sum."""
        rows = self.terms.owner(layout)[layout.n_coef :] - self.terms.first_random
        return 2 * level * self.variance_weights[rows]

    def solve_random(
        self, layout: Layout, start: Params, level: float
    ) -> tuple[Params, float, bool]:
        """Maximise equation 4.3. Return the estimates, -p_R up to a constant, and convergence."""
        sums = self.likelihood.group_sums(layout)
        objective, ridge = self.likelihood.profiled(layout, sums), self._ridge(layout, level)
        entries = relative(layout, start)[layout.n_coef :]
        solution = minimize(with_ridge(objective, ridge), entries, tolerance=1e-8)
        value = solution.value - 0.5 * ridge @ solution.theta**2
        return self.likelihood.complete(layout, sums, solution.theta), value, solution.converged

    def solve_joint(
        self, layout: Layout, start: Params, level: float
    ) -> tuple[Params, float, bool]:
        """Maximise equation 7.1. Return the estimates, -p_F up to a constant, and convergence."""
        ridge = np.append(np.zeros(layout.n_coef), self._ridge(layout, level))
        levels = np.zeros(self.terms.rest + 1)
        levels[self.terms.is_fixed] = level * self.fixed_weights
        objective = with_ridge(self.likelihood.relative(layout), ridge)
        penalty = Penalty(self.terms.owner(layout), levels)
        solution = minimize(objective, relative(layout, start), penalty, tolerance=1e-8)
        value = solution.value - 0.5 * ridge @ solution.theta**2
        return absolute(layout, solution.theta), value, solution.converged

    def walk(self, solve: _Solver, levels: Array, stage: str) -> Iterator[Step]:
        """Raise the penalty, removing each effect whose variance it would push below zero."""
        structure, params = self.start.structure, self.start.params
        for level in levels:
            while True:
                layout = Layout(self.problem, structure, whiten=False)
                params, value, converged = solve(layout, params, level)
                leaving = self._leaving(layout, params, level)
                if not leaving:
                    break
                structure = replace(structure, random=(structure.random[0] - leaving,))
            chosen = replace(self.problem.support(params, self.task.keep), random=structure.random)
            df = layout.n_covariance + (stage == "joint") * np.count_nonzero(params.coef[:-1])
            self.task.tick()
            score = self._score(self._negative_profile(value), int(df))
            yield Step(chosen, params, score, converged, {"stage": stage, "lambda": level})
            if chosen.random == self.task.keep.random and (
                stage != "joint" or chosen == self.task.keep
            ):
                return

    def _leaving(self, layout: Layout, params: Params, level: float) -> set[int]:
        """Find the terms whose variance a scoring step, free of the constraint, takes to zero.

        While the covariance stays positive semidefinite, a variance that has any covariance with
        another only shrinks towards zero. The thesis lets it go there unconstrained.
        """
        coef, roots = layout.split(layout.pack(params))
        working, variance = self.likelihood.working_model(layout, coef, roots), np.exp(2 * coef[-1])
        (projection,) = working.projections
        gradient = covariance_gradient(projection)
        if self.likelihood.reml:
            spread = times(
                projection.fixed, np.linalg.inv(np.linalg.cholesky(working.information)).T
            )
            gradient -= summed_products(spread.mT, spread.mT)
        owner = self.terms.random.owner[layout.blocks[0].columns]
        slope = gradient.diagonal() / 2 + level * self.variance_weights[owner] / variance
        information = (np.einsum("mii->mi", projection.random) ** 2).sum(axis=0) / 2
        stepped = np.bincount(owner, (roots[0] ** 2).sum(axis=1) - slope / information)
        return {k for k in owner.tolist() if stepped[k] <= 0 and self.variance_weights[k]}

    def fixed_stage(self, random: Step) -> Iterator[Step]:
        """Maximise equation 4.7, whose solutions are those of a lasso on the whitened rows."""
        layout, n_obs = Layout(self.problem, random.structure), self.problem.n_obs
        entries = relative(layout, random.params)[layout.n_coef :]
        gram = self.ml.group_sums(layout).system(layout.lowers(entries)).gram
        owner, weights = self.terms.fixed.owner, self._fixed_weights(random.params)
        levels, full = lasso_levels(gram, owner, weights), self.ml.profile(gram).variance
        for level, (beta, squares, converged) in zip(
            levels, lasso_path(gram, owner, weights, levels)
        ):
            theta = np.concatenate([beta, [np.log(squares / n_obs) / 2], entries])
            params = absolute(layout, theta)
            support = replace(
                self.problem.support(params, self.task.keep), random=random.structure.random
            )
            score = self._score(n_obs / 2 * np.log(squares / full), int(np.count_nonzero(beta)))
            tuning = {"stage": "fixed", "lambda": level * n_obs / squares}
            yield Step(support, params, score, converged, tuning)

    def _negative_profile(self, value: float) -> float:
        """Return -p from a negative log-likelihood, in units where the full fit has sigma = 1."""
        df = self.problem.n_obs - self.likelihood.reml * self.problem.n_fixed
        if self.likelihood.reml:
            value -= np.log(np.abs(self.problem.x_scale) / self.problem.y_scale).sum()
        return value - df / 2 * (1 + np.log(2 * np.pi / df)) - df * self.start.params.coef[-1]

    def _score(self, negative_profile: float, df: int) -> float:
        if self.criterion == "gcv":
            return generalised_cv(negative_profile, df, self.problem.n_obs)
        return 2 * negative_profile + penalty_per_parameter(self.criterion, self.problem.n_obs) * df
