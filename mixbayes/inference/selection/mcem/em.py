"""Maximise a penalised likelihood by EM, with an exact or a sampled E-step.

Every engine takes the M-step as a proximal Newton step with Louis's information, which has EM's
fixed point and gets there in a few iterations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.likelihood.choose import best_likelihood
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.newton import Solution, minimize
from mixbayes.inference.penalties import Penalty
from mixbayes.inference.selection.exact_e_step import ExpectedLoglik, expected_products
from mixbayes.inference.selection.term_groups import residual_squares

Interrupt = Callable[[Array], bool]
QFunction = Callable[[Array, list[Array]], float]
"""Q(coefficients, each factor's covariance root), on the standard scale."""


class Engine:
    """An E-step with its M-step. Here the E-step is the likelihood's own: exact, or Laplace's."""

    name = "EM (Laplace E-step)"

    def __init__(self, likelihood: Likelihood, max_iter: int) -> None:
        self.likelihood, self.max_iter, self.iterations = likelihood, max_iter, 0
        self.trace: list[dict[str, float]] = []
        self.chains: dict[str, Array] = {}
        self.diagnostics: dict[str, Any] = {}

    def solve(
        self,
        layout: Layout,
        theta: Array,
        penalty: Penalty | None,
        interrupt: Interrupt,
        final: bool,
    ) -> Solution:
        """Iterate from `theta` until convergence or `interrupt`; to full precision if `final`."""
        exact = self.likelihood.exact_hessian
        solution = minimize(
            self.likelihood.objective(layout),
            theta,
            penalty,
            exact=exact,
            tolerance=1e-11 if final else 1e-5 if exact else 1e-3,
            max_iter=self.max_iter,
            interrupt=interrupt,
        )
        self.iterations += solution.iterations
        return solution

    def reporter(self, layout: Layout, theta: Array) -> Likelihood:
        """Return the likelihood by which to report the final estimate."""
        return best_likelihood(self.likelihood.problem)

    def sample_effects(self, layout: Layout, theta: Array) -> list[Array] | None:
        """Draw each factor's effects once, in the user's units; None where they are normal."""
        return None

    def q_function(self, layout: Layout, theta: Array) -> QFunction:
        """Return the expected complete-data log-likelihood, given the data at `theta`."""
        raise NotImplementedError


def converge(
    engine: Engine, layout: Layout, theta: Array, penalty: Penalty | None, final: bool
) -> Solution:
    """Run EM on all of a layout's terms: roughly, and then to full precision if `final`."""
    solution = engine.solve(layout, theta, penalty, lambda _: False, False)
    return (
        engine.solve(layout, solution.theta, penalty, lambda _: False, True) if final else solution
    )


class ExactEngine(Engine):
    """The closed-form E-step of a Gaussian model."""

    name = "EM (exact E-step)"
    likelihood: GaussianLikelihood

    def reporter(self, layout: Layout, theta: Array) -> Likelihood:
        """Return the closed form."""
        return self.likelihood

    def q_function(self, layout: Layout, theta: Array) -> QFunction:
        """Return Q in closed form: if the model allows, from sums that spare it the rows."""
        problem = self.likelihood.problem
        if len(layout.blocks) > 1 or layout.parts:
            return ExpectedLoglik(self.likelihood, layout, theta)
        products, second = expected_products(self.likelihood, layout, theta)
        n_normals = problem.n_obs + len(second) * problem.design.factors[0].n_groups
        constant = np.log(problem.rows.get("precision", 1.0)).sum() - np.trace(second)
        constant -= n_normals * np.log(2 * np.pi)

        def q(coef: Array, roots: list[Array]) -> float:
            squares = residual_squares(products, np.append(coef[:-1], roots[0]))
            return 0.5 * (constant - squares * np.exp(-2 * coef[-1])) - problem.n_obs * coef[-1]

        return q
