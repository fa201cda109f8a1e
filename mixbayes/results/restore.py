"""From a record back to the likelihood that it maximised."""

from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.kenward_roger import LinkedVariation, Variation, exact_information
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.likelihood.choose import (
    best_likelihood,
    is_laplace,
    quick_likelihood,
    restricted_likelihood,
)
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.likelihood.laplace.linked import LinkedLaplace
from mixbayes.inference.problem import Params, Problem
from mixbayes.results.record import Record


class Restored(NamedTuple):
    """A record's estimates as the vector `theta` of a layout, on the standard scale."""

    likelihood: Likelihood
    layout: Layout
    theta: Array

    @property
    def is_laplace(self) -> bool:
        """Whether the likelihood is only the Laplace approximation."""
        return is_laplace(self.likelihood)

    def information(self) -> Array:
        """Return the observed information of `vector`."""
        return exact_information(*self)

    @property
    def vector(self) -> Array:
        """`theta`, and then the parameters of any latent terms."""
        return self.likelihood.with_shape(self.layout, self.theta)[1]

    def variation(self) -> Variation | LinkedVariation:
        """Return how a Gaussian fit's coefficients depend on its variance parameters."""
        if isinstance(self.likelihood, LinkedLaplace):
            return LinkedVariation(self.likelihood, self.layout, self.theta)
        assert isinstance(self.likelihood, GaussianLikelihood)
        return Variation(self.likelihood, self.layout, self.theta)


def standard_params(problem: Problem, record: Record) -> Params:
    """Return a record's estimates on the standard scale of its problem."""
    estimates, kept = record.estimates, Layout(problem, record.structure, whiten=False).coef
    origin, matrix = problem.user_map(kept)
    user, coef = np.append(estimates.fixed, estimates.nuisance), np.zeros(problem.n_coef)
    coef[kept] = np.linalg.solve(matrix, user[kept] - origin)
    roots = []
    for k, (each, scale) in enumerate(zip(estimates.random, problem.z_scales)):
        root = np.zeros((len(scale), each.root.shape[1]))
        root[record.random_columns(k)] = each.root
        roots.append(root * (scale / problem.y_scale)[:, None])
    return Params(coef, tuple(roots))


def restore(record: Record) -> Restored:
    """Rebuild the likelihood by which a record's estimates are reported."""
    problem = Problem(record.spec)
    if record.reml:
        likelihood = restricted_likelihood(problem)
    else:
        likelihood = (quick_likelihood if record.method == "laplace" else best_likelihood)(problem)
    layout = Layout(problem, record.structure)
    return Restored(likelihood, layout, layout.pack(standard_params(problem, record)))
