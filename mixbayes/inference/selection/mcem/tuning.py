"""Score the penalised fits, and choose among them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, lower_root
from mixbayes._errors import ConvergenceWarning, InputError, MixbayesWarning
from mixbayes.inference.criteria import complexity
from mixbayes.inference.imputation.mean_likelihood import members
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.likelihood.quadrature.likelihood import GroupedQuadrature
from mixbayes.inference.outcome import Step
from mixbayes.inference.selection.auto.pooled_search import pooled_complexity
from mixbayes.inference.selection.mcem.em import Engine
from mixbayes.inference.selection.mcem.grid import Grid, walk
from mixbayes.inference.selection.mcem.penalised import PenalisedProblem, Point
from mixbayes.inference.selection.mcem.working_set import bic_penalty
from mixbayes.models.design import Structure

_PENALTIES: dict[str, Callable[..., float]] = {
    "ebic": partial(complexity, "ebic"),
    "bic": bic_penalty,
}
_MAX_FAILURES = 3


@dataclass(frozen=True, eq=False)
class Tuning:
    """A scored path with its best point, and what the result should say of it."""

    path: list[Step]
    best: Point
    score: "_Scorer"
    diagnostics: dict[str, float]
    tables: dict[str, pd.DataFrame]
    notes: list[MixbayesWarning]

    def path_to(self, final: Point) -> list[Step]:
        """Return the path with `final` as its chosen step, which keeps the score that won."""
        new = self.score(final)
        return [
            replace(new, criterion=step.criterion, values=step.values | new.values, chosen=True)
            if step.chosen
            else step
            for step in self.path
        ]


def tune(
    penalised: PenalisedProblem,
    rough: Engine,
    engine: Engine,
    criterion: str,
    given: list[Array | None],
    n_lambdas: int,
) -> Tuning:
    """Choose the penalty parameters: among those `given`, or from the data's own grids."""
    grid, diagnostics, tables = Grid(penalised), {}, {}
    own = grid.levels(n_lambdas, with_floors=criterion == "icq")
    grids = [ours if theirs is None else theirs for ours, theirs in zip(own, given)]
    notes: list[MixbayesWarning] = []
    if criterion == "re":
        from mixbayes.inference.selection.mcem.hyperparameter import estimate_lambdas

        lambdas, tables["penalty_trace"], settled = estimate_lambdas(
            penalised, own, engine.max_iter
        )
        diagnostics = dict(zip(("estimated_lambda_fixed", "estimated_lambda_random"), lambdas))
        grids = list(np.maximum(lambdas, grid.floors())[:, None])
        if not settled:
            notes.append(
                ConvergenceWarning("The estimates of the penalty parameters did not settle.")
            )
    score = _Scorer(penalised, engine, "ebic" if criterion == "re" else criterion)
    extend = [theirs is None and criterion != "re" for theirs in given]
    points = list(walk(penalised, rough, grids, extend))
    path, best = _settle(penalised, engine, score, points, rough is engine)
    return Tuning(path, best, score, diagnostics, tables, notes)


class _Scorer:
    """Turns a penalised fit into a step of the path, scored by BIC or IC_Q."""

    def __init__(self, penalised: PenalisedProblem, engine: Engine, criterion: str) -> None:
        self._penalised, self._criterion = penalised, criterion
        problem = penalised.task.problem
        by_quadrature = not problem.family.is_gaussian and len(problem.design.factors) == 1
        self._likelihoods = [
            (quick, GroupedQuadrature(quick.problem, accuracy=0.1) if by_quadrature else quick)
            for quick in members(penalised.quick)
        ]
        self._logliks: dict[Structure, float] = {}
        if criterion not in _PENALTIES:
            theta = penalised.full.pack(penalised.mle)
            self._q = engine.q_function(penalised.full, theta)
            self._references = penalised.full.split(theta)[1]

    def _loglik(self, point: Point) -> float:
        """Return what a point's terms reach without a penalty.

        At the shrunken estimates, BIC would buy less shrinkage of true terms with false ones.
        """
        if point.structure not in self._logliks:
            each = [_reached(quick, accurate, point) for quick, accurate in self._likelihoods]
            self._logliks[point.structure] = float(np.mean(each))
        return self._logliks[point.structure]

    def __call__(self, point: Point) -> Step:
        """Return the step."""
        penalised, params = self._penalised, point.params
        problem, terms, full = penalised.task.problem, penalised.terms, penalised.full
        values = dict(zip(("lambda_fixed", "lambda_random"), point.lambdas))
        if self._criterion in _PENALTIES:
            values["loglik"] = self._loglik(point)
            penalty = partial(_PENALTIES[self._criterion], problem.design)
            value = pooled_complexity(penalised.task, problem.design, penalty, point.structure)
            value -= 2 * values["loglik"]
        else:
            roots = [
                _aligned(root[block.columns], reference)
                for root, block, reference in zip(params.roots, full.blocks, self._references)
            ]
            value = penalised.layout(point.structure).size * (
                2 if self._criterion == "icq_aic" else np.log(terms.n_groups)
            )
            value -= 2 * (self._q(params.coef[full.coef], roots) + problem.log_jacobian)
        return Step(point.structure, params, float(value), point.converged, values)


def _reached(quick: Likelihood, accurate: Likelihood, point: Point) -> float:
    """Return the `accurate` log-likelihood that a point's terms reach on one set of data."""
    layout, tried = Layout(quick.problem, point.structure, False), [point.params]
    # The refit can be worse: it may diverge by the Laplace approximation, or interpolate.
    with contextlib.suppress(InputError):
        tried.append(quick.fit(point.structure, point.params, 1e-3).params)
    thetas = [layout.pack(params) for params in tried]
    logliks = np.nan_to_num([accurate.loglik(layout, x) for x in thetas], nan=-np.inf)
    best = logliks.max()
    if isinstance(accurate, GroupedQuadrature):
        objective = accurate.integrand(layout).objective(accurate.rule(layout))
        fit = accurate.optimise(layout, objective, thetas[logliks.argmax()], 0.2)
        best = np.fmax(best, fit.loglik)
    return float(best)


def _aligned(root: Array, reference: Array) -> Array:
    """Write a covariance root in the draws' coordinates, on which Q, unlike the fit, depends."""
    rows = np.flatnonzero(root.any(axis=1))
    if rows.max(initial=-1) < len(rows) <= reference.shape[1]:
        square = np.zeros(reference.shape)
        square[np.ix_(rows, rows)] = lower_root(root[rows])
        return square * np.where((square * reference).sum(axis=0) < 0, -1, 1)
    # A zero row frees its column for the later rows; take the rotation nearest the draws'.
    left, _, right = np.linalg.svd(root.T @ reference, full_matrices=False)
    return root @ left @ right


def _settle(
    penalised: PenalisedProblem, engine: Engine, score: _Scorer, points: list[Point], exact: bool
) -> tuple[list[Step], Point]:
    """Return the path and its best point: of those that tie, the least shrunken.

    Points that are not `exact` were fitted by the Laplace approximation. The engine refits the
    best of them, until none is left that would win by gaining as much as a refit ever has.
    """
    path, order = [score(point) for point in points], range(len(points))

    def merit(k: int) -> tuple[bool, float, float]:
        criterion = np.nan_to_num(path[k].criterion, nan=np.inf)
        return not path[k].converged, criterion, round(points[k].misfit, 1)

    settled, gain = list(order if exact else ()), 0.0
    for k in () if exact else sorted(order, key=merit):
        if settled and merit(min(settled, key=merit))[:2] <= (False, path[k].criterion - gain):
            break
        if len(settled) >= _MAX_FAILURES and not any(path[j].converged for j in settled):
            break
        start = points[k]
        if penalised.quick.has_diverged(start.params):
            start = replace(start, params=penalised.mle)
        points[k] = penalised.solve(engine, start.lambdas, start)
        before, path[k] = path[k], score(points[k])
        if path[k].structure == before.structure:
            gain = max(gain, before.criterion - path[k].criterion)
        settled.append(k)
        penalised.task.tick()
    best = min(settled, key=merit)
    for k in () if exact else order:
        path[k].values["e_step"] = "sampled" if k in settled else "Laplace"
    path[best] = replace(path[best], chosen=True)
    return path, points[best]
