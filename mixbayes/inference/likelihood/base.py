"""The interface that fitting, searching and reporting use, whatever the family and the factors."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mixbayes._arrays import Array, sandwich, times
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.multistart import (
    MissingFixedEffects,
    slopes_without_fixed_effect,
)
from mixbayes.inference.likelihood.working_model import Projection as Projection
from mixbayes.inference.likelihood.working_model import WorkingModel
from mixbayes.inference.newton import Objective, positive_definite
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.design import Design, Structure

# The least standard deviation that an effect starts from, relative to the noise of a row.
_NEW_EFFECT = 0.15
# Effects with this standard deviation all but decide a binary outcome.
_DECISIVE = 10.0
_ROUGH = 1e-3

Expansion = Callable[[Array], tuple[Array, Array, Array]]


@dataclass(frozen=True, eq=False)
class Fit:
    """An unpenalised fit. `loglik` is in the user's units."""

    structure: Structure
    params: Params
    loglik: float
    converged: bool
    iterations: int
    diagnostics: dict[str, Any] = field(default_factory=dict)


def _height(fit: Fit) -> float:
    return fit.loglik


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
    reml = exact_hessian = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.layout = lru_cache(4)(partial(Layout, problem))
        """Lay out a structure. A fit, its start and its standard errors share the work."""

    def on(self, problem: Problem) -> "Likelihood":
        """Return the same kind of likelihood for another problem."""
        return type(self)(problem, *[True] * self.reml)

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
        """Maximise the likelihood of `structure`, from a nearby model's estimates if given.

        From those, it ends at the nearest maximum: `highest` looks for others.
        """
        layout = self.layout(structure)
        if start is None:
            fit = self.maximise(layout, self.cold_start(layout), tolerance)
            return self.highest(fit, tolerance, layout)
        return self.maximise(layout, self.lift(layout, start), tolerance)

    def cold_start(self, layout: Layout) -> Array:
        """Return the vector to start from, where no similar model has been fitted."""
        return layout.pack(self.first_guess(layout.structure))

    def usual(self, layout: Layout) -> Array:
        """Return the usual value of each parameter that may have a plateau, and NaN for others."""
        return np.full(layout.n_coef + layout.n_covariance, np.nan)

    def lift(self, layout: Layout, start: Params) -> Array:
        """Pack `start`, with no variance in the trap at zero."""
        floors = [_NEW_EFFECT * sd for sd in self.noise(start)]
        for k in self.problem.design.smooths:
            # A curve of several waves has one maximum at the line, so a new one starts far off.
            if np.abs(start.roots[k]).max(initial=0) < 0.1 * floors[k][0]:
                floors[k] = floors[k] / _NEW_EFFECT
        return layout.pack(start, floors)

    def explore(self, layout: Layout, theta: Array) -> Fit:
        """Find the nearest maximum roughly, and as cheaply as this likelihood can."""
        return self.maximise(layout, theta, _ROUGH)

    def highest(self, fit: Fit, tolerance: float = 1e-10, layout: Layout | None = None) -> Fit:
        """Return `fit`, or a higher maximum. ``n_maxima`` counts them, if there are several."""
        layout = layout or self.layout(fit.structure)
        places = slopes_without_fixed_effect(self.problem, layout)
        if not any(map(len, places)) or not np.isfinite(fit.loglik):
            return fit
        plain, found = Layout(self.problem, fit.structure, whiten=False), list[Fit]()

        def missing_effects(params: Params, k: int) -> MissingFixedEffects:
            coef, roots = plain.split(plain.pack(params))
            with np.errstate(all="ignore"):
                return MissingFixedEffects(self.working_model(plain, coef, roots), k)

        for k, own in enumerate(places):
            if not len(own) or not missing_effects(fit.params, k).is_clear(own):
                continue
            found = found or [self.explore(layout, layout.pack(fit.params))]
            near, columns = max(found, key=_height).params, plain.blocks[k].columns[own]
            random = list(fit.structure.random)
            random[k] -= set(self.problem.design.factors[k].effects.owner[columns].tolist())
            without = Layout(self.problem, replace(fit.structure, random=tuple(random)))
            base = self.explore(without, self.lift(without, near)).params
            for start in (base, *missing_effects(base, k).starts(plain, base, k, own)):
                other = self.explore(layout, self.lift(layout, start))
                if np.isfinite(other.loglik) and not self.has_diverged(other.params):
                    found.append(other)
        heights = sorted(each.loglik for each in found if each.converged)
        if found and _height(best := max(found, key=_height)) > found[0].loglik + _ROUGH:
            fit = max(fit, self.maximise(layout, layout.pack(best.params), tolerance), key=_height)
        n_maxima = 1 + int((np.diff(heights) > 0.1).sum())
        return (
            replace(fit, diagnostics=fit.diagnostics | {"n_maxima": n_maxima})
            if n_maxima > 1
            else fit
        )

    def has_diverged(self, params: Params, margin: float = 1.0) -> bool:
        """Tell whether random effects all but decide the outcomes, where maxima are false."""
        family = self.problem.family
        if not family.is_discrete or family.is_count or not family.is_built_in:
            return False
        sizes = [np.vdot(r, gram @ r) for gram, r in zip(self.problem.z_grams, params.roots)]
        for k in self.problem.design.smooths:
            # Fine wiggles need a variance far above the curve's own size.
            sizes[k] /= 100
        return bool(sum(sizes) > (margin * _DECISIVE) ** 2)

    def start_from(self, rough: Fit) -> Params:
        """Return where a more accurate method should start, given a Laplace fit."""
        if not self.has_diverged(rough.params):
            return rough.params
        guess = self.first_guess(rough.structure)
        # However many effects there are, together they start no larger than one would.
        return Params(guess.coef, tuple(root / len(root) ** 0.5 for root in guess.roots))

    def polish(self, fit: Fit) -> Fit:
        """Take a rough fit to full precision, at the highest maximum."""
        layout = self.layout(fit.structure)
        return self.highest(self.maximise(layout, layout.pack(fit.params), 1e-10), layout=layout)

    @abstractmethod
    def working_model(self, layout: Layout, coef: Array, roots: list[Array]) -> WorkingModel:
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

    def quadratics(self, layout: Layout, thetas: Array, p: int) -> tuple[Array, Array, Array]:
        """Return at each point the log-likelihood, and the first `p` scores and information.

        A point where the likelihood breaks down gets a value that is as good as impossible.
        """
        objective, count = self.objective(layout), len(thetas)
        values, scores = np.full(count, -1e100), np.zeros((count, p))
        informations = np.tile(np.eye(p), (count, 1, 1))
        for k, theta in enumerate(thetas):
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                value, derivatives = objective(theta)
                gradient, hessian = derivatives()
                if np.isfinite(value + gradient.sum() + hessian.sum()):
                    informations[k] = positive_definite(hessian[:p, :p]) if p else 0
                    values[k], scores[k] = -value, -gradient[:p]
        return values, scores, informations

    def linearised(self, layout: Layout, theta: Array) -> "Expansion | None":
        """Return a much cheaper `quadratics` that holds near `theta` up to a constant, if any."""
        return None

    def loglik(self, layout: Layout, theta: Array) -> float:
        """Return the log-likelihood in the user's units."""
        return self.problem.log_jacobian - self.objective(layout)(theta)[0]

    def conditionals(self, layout: Layout, theta: Array) -> list[Conditional]:
        """Return the distribution of each factor's random effects, under the linearised model."""
        coef, roots = layout.split(theta)
        conditionals = []
        for root, projection in zip(roots, self.working_model(layout, coef, roots).projections):
            cov = root @ root.T
            conditionals.append(
                Conditional(
                    projection.residual @ cov,
                    cov - sandwich(projection.random, cov),
                    -times(projection.fixed.mT, cov).mT,
                )
            )
        return conditionals

    def with_shape(self, layout: Layout, theta: Array) -> tuple[Objective, Array]:
        """Append the parameters of any latent terms to `theta`. Also return that objective."""
        return self.objective(layout), theta

    def design_of(self, structure: Structure) -> Design:
        """Return the design, with any parameters that it holds at their estimates."""
        return self.problem.design

    def candidates(self, params: Params) -> WorkingModel:
        """Linearise at `params`, for all candidate columns."""
        everything = Layout(self.problem, Structure.full(self.problem.design), whiten=False)
        return self.working_model(everything, params.coef, list(params.roots))
