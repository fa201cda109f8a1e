"""One penalised fit of the working set, for given penalty parameters."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.laplace.plateau import off_plateau
from mixbayes.inference.likelihood.variance_derivatives import covariance_gradient
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.penalties import SHAPES, Penalty, adaptive_weights
from mixbayes.inference.problem import Params
from mixbayes.inference.selection.mcem.em import Engine
from mixbayes.inference.selection.mcem.working_set import WorkingSet
from mixbayes.inference.selection.score_tests import linearise
from mixbayes.models.design import Structure


@dataclass(frozen=True, eq=False)
class Point:
    """A penalised estimate, with its (fixed, random) penalty parameters."""

    lambdas: tuple[float, float]
    structure: Structure
    params: Params
    converged: bool
    misfit: float
    """The negative log-likelihood, up to a constant."""


class PenalisedProblem:
    """Maximises loglik - n sum(phi(norm of each term)), for n groups (Ibrahim et al., eq. 2).

    `mle` is the unpenalised fit of the working set `structure`. A term is not penalised while
    one that needs it is in the model: an interaction, a higher power or, with `hierarchy`, its
    random slope.
    """

    def __init__(
        self,
        working: WorkingSet,
        structure: Structure,
        mle: Params,
        kind: str,
        pilot: str,
        hierarchy: bool,
    ) -> None:
        self.task, self.quick, self.terms = task, quick, terms = (
            working.task,
            working.quick,
            working.terms,
        )
        self.kind, self.mle, self.hierarchy = kind, mle, hierarchy
        self.layout = cache(lambda structure: Layout(task.problem, structure, False))
        self.full, self.inside = self.layout(structure), terms.marks(structure)
        self.outside = working.outside(structure, mle)
        sizes = np.bincount(terms.owner(self.full), minlength=terms.rest + 1)
        self.weights = np.sqrt(np.where(self.inside, sizes, self.outside.n_parameters))
        self.weights *= terms.penalised
        if kind == "alasso":
            norms = terms.norms(self.marginal(terms.pilot(quick, mle, pilot, structure))[0])
            self.weights *= adaptive_weights(norms + self.outside.size)
        self.shape, self.scale = SHAPES[kind], np.full(len(sizes), float(terms.n_groups))
        if self.shape.concave:
            # Its knots are placed for unit information. With more, it would act as a lasso.
            information = terms.group_information(quick, mle)
            self.weights, self.scale = self.weights / information, self.scale * information

    @cached_property
    def hessian(self) -> Array:
        """The curvature at the unpenalised fit."""
        return self.quick.objective(self.full)(self.full.pack(self.mle))[1]()[1]

    def marginal(self, params: Params) -> tuple[Params, Array]:
        """Estimate each fixed margin as if the terms that need it had left, as in a type II test.

        Only then is it penalised, and beside them its size depends on an arbitrary origin. Also
        return the covariance within each term.
        """
        owner, coef, theta = self.terms.owner(self.full), params.coef.copy(), self.full.pack(params)
        cov = solve_newton(self.hessian, np.eye(len(theta)))
        within, (terms, needed) = cov * (owner[:, None] == owner), self.terms.margin_pairs
        for k in np.unique(needed[self.inside[terms] & self.terms.is_fixed[terms]]):
            own, above = np.flatnonzero(owner == k), np.isin(owner, terms[needed == k])
            between = cov[above][:, own]
            regression = solve_newton(cov[above][:, above], between)
            coef[self.full.coef[own]] -= theta[above] @ regression
            within[np.ix_(own, own)] -= between.T @ regression
        return Params(coef, params.roots), within

    def levels(self, lambdas: tuple[float, float]) -> Array:
        """Return each term's own penalty parameter."""
        return self.weights * np.where(self.terms.is_fixed, *lambdas)

    def spared(self, structure: Structure) -> Array:
        """Mark the terms that others in a structure free of their penalty."""
        return self.terms.needed_by(self.terms.marks(structure), self.hierarchy)

    def penalty(self, layout: Layout, lambdas: tuple[float, float], spared: Array) -> Penalty:
        """Return the penalty on a layout's vector."""
        levels, owner = self.levels(lambdas) * ~spared, self.terms.owner(layout)
        return Penalty(owner, levels, self.shape, self.scale, self.terms.is_random)

    def holding_levels(self, pull: Array) -> Array:
        """Return the least lambda that holds each term at zero against the likelihood's `pull`."""
        resistance = self.scale * self.weights
        return np.divide(pull, resistance, out=np.zeros(len(pull)), where=resistance > 0)

    def solve(
        self, engine: Engine, lambdas: tuple[float, float], start: Point, final: bool = False
    ) -> Point:
        """Fit from `start`. A row that reaches zero leaves, so that the rest stays identified.

        So does an interaction that reaches zero beside its free margins: once those are shrunken,
        it would only come back to stand in for them.
        """
        terms, fixed = self.terms, self.full.structure.fixed
        params, untried, has_probed = start.params, self.inside.copy(), False
        has_margins = np.isin(np.arange(len(untried)), terms.margin_pairs[0])
        support = self._support(params, start.structure)
        while True:
            previous, support = support, self._support(params, start.structure)
            fixed -= {k for k in previous.fixed - support.fixed if has_margins[k]}
            layout, spared = (
                self.layout(replace(support, fixed=fixed | support.fixed)),
                self.spared(support),
            )
            penalty = self.penalty(layout, lambdas, spared)
            watched = terms.marks(support) & terms.is_random & terms.penalised & ~spared

            def dropped(theta: Array, penalty: Penalty = penalty, watched: Array = watched) -> bool:
                return not penalty.norms(theta)[watched].all()

            solution = engine.solve(layout, layout.pack(params), penalty, dropped, final)
            params = layout.unpack(solution.theta)
            if (
                dropped(solution.theta)
                or (self.spared(self._support(params, support)) != spared).any()
            ):
                continue
            if not has_probed and (lower := self._off_plateau(layout, solution.theta)) is not None:
                params, has_probed = layout.unpack(lower), True
                continue
            readmitted = (
                self._readmit(layout, params, lambdas, untried) if solution.converged else None
            )
            if readmitted is None:
                support = self._support(params, support)
                return Point(lambdas, support, params, solution.converged, solution.value)
            params = readmitted

    def _off_plateau(self, layout: Layout, theta: Array) -> Array | None:
        """Shrinking a term can bring out overdispersion that the last fit had none of."""
        if np.isnan(usual := self.quick.usual(layout)).all():
            return None
        return off_plateau(self.quick.objective(layout), theta, usual)

    def _support(self, params: Params, like: Structure) -> Structure:
        marks = (self.terms.norms(params) > 0) | (self.inside & ~self.terms.penalised)
        return self.terms.completed(marks, like, self.hierarchy)

    def _readmit(
        self, layout: Layout, params: Params, lambdas: tuple[float, float], untried: Array
    ) -> Params | None:
        """Nudge off zero any `untried` dropped row whose correlations outweigh its penalty."""
        terms, factors = self.terms, self.task.problem.design.factors
        out = untried & terms.is_random & ~terms.marks(layout.structure)
        if not out.any() or not layout.n_covariance:
            return None
        wider, working = linearise(self.quick, self.full.structure, params)
        pulls, steps = [], []
        for factor, block, projection, root in zip(
            factors, wider.blocks, working.projections, params.roots
        ):
            pull, step, rows = np.zeros(root.shape), np.zeros(root.shape), block.columns
            allowed = factor.may_correlate[np.ix_(rows, rows)] @ (root[rows] != 0)
            pull[rows] = -(covariance_gradient(projection) @ root[rows]) * allowed
            step[rows] = 0.1 * pull[rows] / projection.random.sum(axis=0).diagonal()[:, None]
            pulls.append(pull)
            steps.append(step)
        needed = self.holding_levels(terms.norms(Params(params.coef, tuple(pulls))))
        entering = out & (needed > 1.000001 * lambdas[1])
        if not entering.any():
            return None
        untried[entering] = False
        roots = (
            root + step * entering[start + factor.effects.owner, None]
            for root, step, start, factor in zip(params.roots, steps, terms.starts[1:], factors)
        )
        return Params(params.coef, tuple(roots))
