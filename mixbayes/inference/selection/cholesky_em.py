"""Selection by constrained EM on the modified Cholesky factor (Bondell, Krishna and Ghosh, 2010).

The relative covariance is (D Gamma)(D Gamma)', so the entries of D are the pivots of the ordinary
Cholesky factor L = D Gamma. The work is done on L, and an effect leaves when its pivot is zero.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import EstimateWarning, MixbayesWarning, check_count, listing
from mixbayes.inference.criteria import penalty_per_parameter
from mixbayes.inference.group_lasso import solve_group_lasso
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.newton import minimize, positive_definite
from mixbayes.inference.outcome import Outcome, Step, Task, choose, require_estimable
from mixbayes.inference.penalties import Penalty, adaptive_weights
from mixbayes.inference.problem import Params
from mixbayes.inference.selection.exact_e_step import expected_products
from mixbayes.inference.selection.term_groups import (
    TermGroups,
    absolute,
    relative,
    residual_squares,
)
from mixbayes.models.design import Structure


def select_cholesky_em(
    task: Task,
    *,
    criterion: Literal["bic", "aic", "hqic"] = "bic",
    adaptive_weights: Literal["mle", "ridge"] = "mle",
    n_lambdas: int = 30,
) -> Outcome:
    """Select by one adaptive lasso on the fixed effects and the pivots."""
    check_count("n_lambdas", n_lambdas, 2)
    problem = task.problem
    require_estimable(problem, Structure.full(problem.design))
    method = ConstrainedEM(task, adaptive_weights)
    structure, params, steps = method.start.structure, method.start.params, []
    for strength in np.geomspace(0.1, problem.n_obs, n_lambdas):
        structure, params, converged = method.solve(structure, params, strength)
        level = 2 * strength * np.exp(2 * params.coef[-1])
        chosen = replace(problem.support(params, task.keep), random=structure.random)
        layout = Layout(problem, chosen)
        loglik = method.likelihood.loglik(layout, layout.pack(params))
        score = penalty_per_parameter(criterion, problem.n_obs) * (layout.size - 1) - 2 * loglik
        steps.append(Step(chosen, params, score, converged, {"lambda": level, "loglik": loglik}))
        task.tick()
        if chosen == task.keep:
            break
    path, best = choose(steps)
    return Outcome(
        f"Selection by constrained EM (modified Cholesky), tuned by {criterion.upper()}",
        best.structure,
        best.params,
        method.likelihood,
        best.converged and method.start.converged,
        path,
        {"lambda": best.values["lambda"], "iterations": method.iterations},
        method.warnings(best.structure),
    )


class ConstrainedEM:
    """Minimises the expected residual sum of squares plus lambda times the penalty (eq. 3.5)."""

    def __init__(self, task: Task, pilot: str) -> None:
        self.problem, self.terms, self.iterations = task.problem, TermGroups(task), 0
        self.likelihood = GaussianLikelihood(self.problem)
        reml = GaussianLikelihood(self.problem, True, self.likelihood.data)
        self.start = reml.fit(Structure.full(self.problem.design))
        layout = Layout(self.problem, self.start.structure, whiten=False)
        estimates = relative(layout, self.terms.pilot(self.likelihood, self.start.params, pilot))
        groups = Penalty(self._owner(layout), np.zeros(self.terms.rest + 1))
        self.pilot_norms = groups.norms(estimates)
        sizes = groups.norms(np.ones(layout.size))
        self.weights = sizes * adaptive_weights(self.pilot_norms) * self.terms.penalised

    def _owner(self, layout: Layout) -> Array:
        """Group the parameters by term, leaving the entries below the pivots free."""
        owner, (rows, columns) = self.terms.owner(layout), layout.blocks[0].free
        owner[layout.n_coef :][rows != columns] = self.terms.rest
        return owner

    def em_step(self, layout: Layout, theta: Array, level: float) -> Array:
        """Take one E-step and one M-step, and update sigma."""
        p, (block,), sigma = len(layout.fixed), layout.blocks, np.exp(theta[layout.n_coef - 1])
        products, _ = expected_products(
            self.likelihood, layout, np.append(theta[: p + 1], sigma * theta[p + 1 :])
        )
        # The paper's random effects have variance sigma^2, not 1.
        used = np.r_[:p, p + np.ravel_multi_index(block.free, (block.size,) * 2), -1]
        scale = np.r_[np.ones(p), np.full(layout.n_covariance, sigma), 1]
        products = products[np.ix_(used, used)] * np.outer(scale, scale)
        penalty = Penalty(np.delete(self._owner(layout), p), level / 2 * self.weights)
        delta, _ = solve_group_lasso(
            positive_definite(products[:-1, :-1]), products[:-1, -1], penalty, np.delete(theta, p)
        )
        gram = self.likelihood.group_sums(layout).system(layout.lowers(delta[p:])).gram
        variance = residual_squares(gram, delta[:p]) / self.problem.n_obs
        return np.insert(delta, p, np.log(variance) / 2)

    def solve(
        self, structure: Structure, params: Params, strength: float
    ) -> tuple[Structure, Params, bool]:
        """Reach EM's fixed point at lambda = 2 sigma^2 `strength`, jumping ahead by Newton steps.

        At such a point the marginal score balances `strength` times the penalty's slope.
        """
        for _ in range(len(structure.random[0]) + 10):
            layout = Layout(self.problem, structure, whiten=False)
            penalty = Penalty(
                self._owner(layout), self.weights, scale=strength, traps=self.terms.is_random
            )
            objective = self.likelihood.relative(layout)
            jump = minimize(objective, relative(layout, params), penalty, tolerance=1e-9).theta
            theta = self.em_step(layout, jump, 2 * strength * np.exp(2 * jump[layout.n_coef - 1]))
            self.iterations += 1
            params = absolute(layout, theta)
            gone = ((penalty.norms(theta) == 0) & self.terms.penalised)[self.terms.is_random]
            kept = structure.random[0] - set(np.flatnonzero(gone).tolist())
            if kept == structure.random[0] and np.allclose(theta, jump, rtol=1e-5, atol=1e-5):
                return structure, params, True
            structure = replace(structure, random=(kept,))
        return structure, params, False

    def warnings(self, selected: Structure) -> list[MixbayesWarning]:
        """Name the effects that were dropped only because of their place in the formula."""
        terms, params = self.terms, self.start.params
        (projection,) = self.likelihood.candidates(params).projections
        se = ((np.einsum("mii->mi", projection.random) ** 2).sum(axis=0) / 2) ** -0.5
        clear = terms.random.terms_of((params.roots[0] ** 2).sum(axis=1) > 4 * se)
        pivots, norms = self.pilot_norms * np.exp(params.coef[-1]), terms.norms(params)
        lost = [
            k
            for k in clear - selected.random[0]
            if pivots[terms.first_random + k] < 0.2 * norms[terms.first_random + k]
        ]
        if not lost:
            return []
        return [
            EstimateWarning(
                f"The random effect(s) {listing(terms.random.term_names(lost))} vary clearly, but "
                "were dropped because the effects before them explain that variation in the REML "
                "fit. List them earlier, or use method='auto'."
            )
        ]
