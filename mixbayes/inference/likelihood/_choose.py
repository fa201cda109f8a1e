"""Which likelihood serves which model."""

from mixbayes.inference._problem import Problem
from mixbayes.inference.likelihood._base import Likelihood
from mixbayes.inference.likelihood._crossed_laplace import CrossedLaplace
from mixbayes.inference.likelihood._gaussian import GaussianLikelihood
from mixbayes.inference.likelihood._grouped import GroupedLaplace, GroupedQuadrature


def quick_likelihood(problem: Problem) -> Likelihood:
    """Return the closed form if there is one, and otherwise the Laplace approximation."""
    if problem.family.is_gaussian:
        return GaussianLikelihood(problem)
    return GroupedLaplace(problem) if len(problem.design.factors) == 1 else CrossedLaplace(problem)


def best_likelihood(problem: Problem, quick: Likelihood | None = None) -> Likelihood:
    """Return the most accurate likelihood that the model allows; `quick` if that is it."""
    if not problem.family.is_gaussian and len(problem.design.factors) == 1:
        return GroupedQuadrature(problem)
    return quick or quick_likelihood(problem)
