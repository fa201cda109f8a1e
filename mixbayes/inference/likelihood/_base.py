"""The interface that fitting, searching and reporting use, whatever the family and the factors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mixbayes._arrays import Array, sandwich, times
from mixbayes.inference._layout import Layout
from mixbayes.inference._newton import Objective
from mixbayes.inference._problem import Params, Problem
from mixbayes.models._design import Structure

# The least standard deviation that an effect starts from, relative to the noise of a row.
_NEW_EFFECT = 0.15
# Effects with this standard deviation all but decide a binary outcome.
_DECISIVE = 10.0


@dataclass(frozen=True, eq=False)
class Fit:
    """An unpenalised fit. `loglik` is in the user's units."""

    structure: Structure
    params: Params
    loglik: float
    converged: bool
    iterations: int
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Projection(NamedTuple):
    """One factor's columns Z against the (linearised) marginal covariance V, group by group."""

    random: Array
    """Z'V^-1 Z."""
    fixed: Array
    """Z'V^-1 X."""
    residual: Array
    """Z'V^-1 (y - X beta)."""


class Local(NamedTuple):
    """The model linearised at a point: scores and information for the columns of a layout."""

    score: Array
    information: Array
    projections: list[Projection]


class Conditional(NamedTuple):
    """One factor's random effects given the data, in a layout's basis."""

    mean: Array
    cov: Array
    sensitivity: Array
    """How the mean moves with the layout's coefficients."""


class Likelihood(ABC):
    """The marginal likelihood of any structure within a problem."""

    name: str
    """How the likelihood is computed, for the summary."""
    exact_hessian = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def objective(self, layout: Layout) -> Objective:
        """Return the negative log-likelihood of a layout's vector, on the standard scale."""

    @abstractmethod
    def maximise(self, layout: Layout, theta: Array, tolerance: float) -> Fit:
        """Maximise the likelihood of a layout, from `theta`."""

    @abstractmethod
    def first_guess(self, structure: Structure) -> Params:
        """Return estimates to start from, with no variance at zero."""

    def fit(
        self, structure: Structure, start: Params | None = None, tolerance: float = 1e-10
    ) -> Fit:
        """Maximise the likelihood of `structure`, from a nearby model's estimates if given."""
        layout = Layout(self.problem, structure)
        if start is None:
            return self.maximise(layout, layout.pack(self.first_guess(structure)), tolerance)
        floors = [_NEW_EFFECT * sd for sd in self.noise(start)]
        return self.maximise(layout, layout.pack(start, floors), tolerance)

    def has_run_off(self, params: Params) -> bool:
        """Tell whether random effects separate binary outcomes, where Laplace has false maxima."""
        return self.problem.family.is_binary and any(
            (np.linalg.norm(root, axis=1) > _DECISIVE).any() for root in params.roots
        )

    def start_from(self, rough: Fit) -> Params:
        """Return where a more accurate method should start, given a Laplace fit."""
        if not self.has_run_off(rough.params):
            return rough.params
        guess = self.first_guess(rough.structure)
        # However many effects there are, together they start no larger than one would.
        return Params(guess.coef, tuple(root / len(root) ** 0.5 for root in guess.roots))

    def polish(self, fit: Fit) -> Fit:
        """Take a rough fit to full precision."""
        layout = Layout(self.problem, fit.structure)
        return self.maximise(layout, layout.pack(fit.params), 1e-10)

    @abstractmethod
    def local(self, layout: Layout, coef: Array, roots: list[Array]) -> Local:
        """Linearise at a layout's coefficients, and covariance roots in its basis."""

    @abstractmethod
    def row_noise(self, params: Params) -> Array:
        """Return a row's noise, as a standard deviation of each of its predictors."""

    def noise(self, params: Params) -> list[Array]:
        """Return for each random column the standard deviation that matches a row's noise."""
        noise = self.row_noise(params)
        return [noise[factor.effects.slots] for factor in self.problem.design.factors]

    @abstractmethod
    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the observed information of a layout's vector."""

    def loglik(self, layout: Layout, theta: Array) -> float:
        """Return the log-likelihood in the user's units."""
        return self.problem.log_jacobian - self.objective(layout)(theta)[0]

    def conditionals(self, layout: Layout, theta: Array) -> list[Conditional]:
        """Return the distribution of each factor's random effects, under the linearised model."""
        coef, roots = layout.split(theta)
        conditionals = []
        for root, projection in zip(roots, self.local(layout, coef, roots).projections):
            cov = root @ root.T
            conditionals.append(
                Conditional(
                    projection.residual @ cov,
                    cov - sandwich(projection.random, cov),
                    -times(projection.fixed.mT, cov).mT,
                )
            )
        return conditionals

    def candidates(self, params: Params) -> Local:
        """Linearise at `params`, for all candidate columns."""
        everything = Layout(self.problem, Structure.full(self.problem.design), whiten=False)
        return self.local(everything, params.coef, list(params.roots))
