"""Which likelihood serves which model."""

from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.likelihood.laplace.linked import LinkedLaplace
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.likelihood.quadrature.likelihood import GroupedLaplace, GroupedQuadrature
from mixbayes.inference.problem import Problem


def quick_likelihood(problem: Problem) -> Likelihood:
    """Return the closed form if there is one, and otherwise the Laplace approximation."""
    if problem.design.is_linked:
        return LinkedLaplace(problem)
    if problem.family.is_gaussian:
        return GaussianLikelihood(problem)
    return GroupedLaplace(problem) if problem.design.is_grouped else SparseLaplace(problem)


def restricted_likelihood(problem: Problem) -> Likelihood:
    """Return a Gaussian model's likelihood for REML."""
    return (LinkedLaplace if problem.design.is_linked else GaussianLikelihood)(problem, True)


def best_likelihood(problem: Problem, quick: Likelihood | None = None) -> Likelihood:
    """Return the most accurate likelihood that the model allows; `quick` if that is it."""
    if not problem.family.is_gaussian and problem.design.is_grouped:
        return GroupedQuadrature(problem)
    return quick or quick_likelihood(problem)


def is_laplace(likelihood: Likelihood) -> bool:
    """Tell whether random effects are integrated out by the Laplace approximation, unrefined."""
    has_effects = bool(likelihood.problem.design.factors)
    if isinstance(likelihood, LinkedLaplace):
        return not likelihood.problem.family.is_gaussian
    return has_effects and type(likelihood) in (GroupedLaplace, SparseLaplace)
