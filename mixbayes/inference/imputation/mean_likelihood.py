"""The mean of the imputations' log-likelihoods, as a function of one set of parameters.

It is EM's Q-function for the missing covariates, with the random effects integrated out. It peaks
near the pooled estimate, but has the curvature of whole data: 1 + r times too much, where r is the
ratio of the variance between imputations to that within them.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.likelihood.working_model import WorkingModel
from mixbayes.inference.newton import Derivatives, Objective, minimize
from mixbayes.inference.outcome import Task
from mixbayes.inference.problem import Params
from mixbayes.models.design import Structure


class MeanLikelihood(Likelihood):
    """Averages likelihoods on one scale, and divides by an `inflation` of their variances.

    Starting values and score tests are those of the first.
    """

    def __init__(self, each: Sequence[Likelihood], inflation: float = 1.0) -> None:
        super().__init__(each[0].problem)
        self.each, self.inflation = each, inflation
        self.name, self.exact_hessian = each[0].name, each[0].exact_hessian
        self._pairs = lru_cache(2)(self._with_layouts)

    def _with_layouts(self, layout: Layout) -> list[tuple[Likelihood, Layout]]:
        return [(own, Layout(own.problem, layout.structure, layout.whiten)) for own in self.each]

    def _mean(self, values: Sequence[Array | float]) -> Array:
        return np.mean(np.array(values), axis=0) / self.inflation

    def objective(self, layout: Layout) -> Objective:
        """Return the mean of the objectives."""
        objectives = [own.objective(same) for own, same in self._pairs(layout)]

        def objective(theta: Array) -> tuple[float, Derivatives]:
            values, inner = zip(*(each(theta) for each in objectives))

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = map(self._mean, zip(*(each() for each in inner)))
                return gradient, hessian

            return float(self._mean(values)), derivatives

        return objective

    def maximise(self, layout: Layout, theta: Array, tolerance: float) -> Fit:
        """Maximise the mean, from `theta`."""
        found = minimize(
            self.objective(layout), theta, exact=self.exact_hessian, tolerance=tolerance
        )
        params, loglik = layout.unpack(found.theta), self.problem.log_jacobian - found.value
        return Fit(layout.structure, params, loglik, found.converged, found.iterations)

    def loglik(self, layout: Layout, theta: Array) -> float:
        """Return the mean log-likelihood."""
        shift = self.problem.log_jacobian
        values = [own.loglik(same, theta) - shift for own, same in self._pairs(layout)]
        return shift + float(self._mean(values))

    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the mean information."""
        return self._mean([own.information(same, theta) for own, same in self._pairs(layout)])

    def quadratics(self, layout: Layout, thetas: Array, p: int) -> tuple[Array, Array, Array]:
        """Return the means of the values, the scores and the informations."""
        found = (own.quadratics(same, thetas, p) for own, same in self._pairs(layout))
        values, scores, informations = map(self._mean, zip(*found))
        return values, scores, informations

    def first_guess(self, structure: Structure) -> Params:
        """Return the first imputation's fit, which is near the maximum."""
        first = self.each[0]
        start = first.start_from(first.fit(structure, tolerance=1e-2))
        return self.layout(structure).unpack(self.lift(self.layout(structure), start))

    def working_model(self, layout: Layout, coef: Array, roots: list[Array]) -> WorkingModel:
        """Linearise on the first imputation."""
        return self.each[0].working_model(layout, coef, roots)

    def row_noise(self, params: Params) -> Array:
        """Return a row's noise in the first imputation."""
        return self.each[0].row_noise(params)

    def usual(self, layout: Layout) -> Array:
        """Return the first imputation's usual values."""
        return self.each[0].usual(layout)


def over_imputations(task: Task, inflation: float = 1.0) -> Likelihood:
    """Return a task's quick likelihood: with missing covariates, the mean over the imputations."""
    first = quick_likelihood(task.problem)
    if not task.completed:
        return first
    others = (first.on(problem.scaled_as(task.problem)) for problem in task.completed[1:])
    return MeanLikelihood([first, *others], inflation)


def members(likelihood: Likelihood) -> Sequence[Likelihood]:
    """Return the likelihood of each imputation, or the only one."""
    return likelihood.each if isinstance(likelihood, MeanLikelihood) else [likelihood]
