"""One penalised fit, for given penalty parameters, and the grid of those parameters."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference._layout import Layout
from mixbayes.inference._newton import solve_newton
from mixbayes.inference._outcome import Task
from mixbayes.inference._penalties import SHAPES, Penalty, adaptive_weights
from mixbayes.inference._problem import Params
from mixbayes.inference._terms import TermGroups
from mixbayes.inference.likelihood._base import Likelihood
from mixbayes.inference.likelihood._variance import covariance_gradient
from mixbayes.inference.mcem._engines import Engine
from mixbayes.models._design import Structure


@dataclass(frozen=True, eq=False)
class Point:
    """A penalised estimate, with its (fixed, random) penalty parameters."""

    lambdas: tuple[float, float]
    params: Params
    converged: bool


class PenalisedProblem:
    """Maximises loglik - n sum(phi(norm of each term)), for n groups (Ibrahim et al., eq. 2)."""

    def __init__(
        self, task: Task, engine: Engine, quick: Likelihood, kind: str, mle: Params, pilot: str
    ) -> None:
        self.task, self.engine, self.quick, self.kind, self.mle = task, engine, quick, kind, mle
        self.terms, full = TermGroups(task), Structure.full(task.problem.design)
        self.layout = cache(
            lambda random: Layout(task.problem, replace(full, random=(random,)), False)
        )
        self.full = self.layout(full.random[0])
        sizes = np.bincount(self.terms.owner(self.full), minlength=self.terms.rest + 1)
        self.weights = np.sqrt(sizes) * self.terms.penalised
        if kind == "alasso":
            self.weights *= adaptive_weights(self.terms.norms(self.terms.pilot(quick, mle, pilot)))
        self.n_groups = task.problem.design.factors[0].n_groups
        self.shape, self.scale = SHAPES[kind], np.full(len(sizes), float(self.n_groups))
        if self.shape.concave:
            # Its bends are placed for unit information. With more, it would act as a lasso.
            information = self.terms.group_information(quick, mle)
            self.weights, self.scale = self.weights / information, self.scale * information

    def penalty(self, layout: Layout, lambdas: tuple[float, float]) -> Penalty:
        """Return the penalty on a layout's vector."""
        levels = self.weights * np.where(self.terms.is_fixed, *lambdas)
        owner = self.terms.owner(layout)
        return Penalty(owner, levels, self.shape, self.scale, self.terms.is_random)

    def solve(self, lambdas: tuple[float, float], start: Params, final: bool = False) -> Point:
        """Fit from `start`. A row that reaches zero leaves, so that the rest stays identified."""
        params, tried = start, set[int]()
        while True:
            random = self._random_terms(params)
            layout = self.layout(random)
            penalty = self.penalty(layout, lambdas)
            watched = [self.terms.first_random + k for k in random - self.task.keep.random[0]]

            def dropped(
                theta: Array, penalty: Penalty = penalty, watched: list[int] = watched
            ) -> bool:
                return not penalty.norms(theta)[watched].all()

            solution = self.engine.solve(layout, layout.pack(params), penalty, dropped, final)
            params = layout.unpack(solution.theta)
            if dropped(solution.theta):
                continue
            readmitted = (
                self._readmit(layout, params, penalty, tried) if solution.converged else None
            )
            if readmitted is None:
                return Point(lambdas, params, solution.converged)
            params = readmitted

    def _random_terms(self, params: Params) -> frozenset[int]:
        return self.task.problem.support(params, self.task.keep).random[0]

    def _readmit(
        self, layout: Layout, params: Params, penalty: Penalty, tried: set[int]
    ) -> Params | None:
        """Nudge off zero any dropped row whose correlations outweigh its penalty."""
        terms, (root,), (block,) = self.terms, params.roots, layout.blocks
        out = set(range(len(terms.random.terms))) - layout.structure.random[0] - tried
        if not out or not block.size:
            return None
        (projection,) = self.quick.candidates(params).projections
        allowed = terms.problem.design.factors[0].may_correlate[:, block.columns]
        pull = -(covariance_gradient(projection) @ root) * allowed
        norms = terms.norms(Params(params.coef, (pull,)))
        excess = norms > 1.000001 * penalty.slopes(np.zeros(len(norms)))
        entering = [k for k in out if excess[terms.first_random + k]]
        if not entering:
            return None
        tried.update(entering)
        rows, root = terms.random.columns(entering), root.copy()
        root[rows] = 0.1 * pull[rows] / projection.random.sum(axis=0).diagonal()[rows, None]
        return Params(params.coef, (root,))

    def grids(self, n_lambdas: int) -> list[Array]:
        """Return fixed and random grids, from barely any shrinkage to where every term has left.

        Both ends come from the quadratic approximation at the unpenalised fit.
        """
        theta, owner = self.full.pack(self.mle), self.terms.owner(self.full)
        hessian = self.quick.objective(self.full)(theta)[1]()[1]
        cov, norms = solve_newton(hessian, np.eye(len(theta))), self.terms.norms(self.mle)
        direction = (owner[:, None] == np.arange(len(norms))) * theta[:, None]
        direction /= np.maximum(norms, 1e-100)
        se = np.sqrt(np.einsum("ig,ig->g", direction, cov @ direction))
        grids = []
        for members in (self.terms.is_fixed, self.terms.is_random):
            chosen = members & (self.weights > 0) & (norms > 1e-6)
            if not chosen.any():
                grids.append(np.array([float(self.weights[members].any())]) / self.n_groups)
                continue
            size, error, weight = norms[chosen], se[chosen], self.weights[chosen]
            precision = error**-2 / self.scale[chosen]
            # At the low end, a term of 0.7 standard errors would just leave.
            weak = weight * (size / (0.7 * error) if self.kind == "alasso" else 1)
            highest = 1.1 * self._leaving_level(size, precision, weight).max()
            lowest = np.quantile(self._leaving_level(0.7 * error, precision, weak), 0.25)
            grids.append(np.geomspace(min(lowest, highest / 10), highest, n_lambdas))
        return grids

    def _leaving_level(self, size: Array, precision: Array, weight: Array) -> Array:
        # A concave penalty leaves an estimate alone until the level reaches a third of it.
        return size * precision.clip(min=1 / 3 if self.shape.concave else 0) / weight
