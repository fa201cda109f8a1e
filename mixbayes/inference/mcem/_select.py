"""Fitting and selection by Monte Carlo EM."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, lower_root
from mixbayes._errors import (
    ConvergenceWarning,
    InputError,
    MixbayesWarning,
    check_count,
    check_positive,
)
from mixbayes.inference._fitting import single_step
from mixbayes.inference._layout import Layout
from mixbayes.inference._outcome import Outcome, Step, Task, choose, require_estimable
from mixbayes.inference._problem import Params
from mixbayes.inference._terms import read_levels
from mixbayes.inference.likelihood._base import Fit, Likelihood
from mixbayes.inference.likelihood._choose import best_likelihood, quick_likelihood
from mixbayes.inference.likelihood._gaussian import GaussianLikelihood
from mixbayes.inference.likelihood._grouped import GroupedQuadrature
from mixbayes.inference.mcem._engines import Engine, ExactEngine
from mixbayes.inference.mcem._penalised import PenalisedProblem, Point
from mixbayes.models._design import Structure

EStep = Literal["auto", "exact", "sample"]

_PENALTY_NAMES = {"alasso": "adaptive lasso", "scad": "SCAD", "lasso": "lasso", "mcp": "MCP"}
_TUNING_NAMES = {
    "bic": "BIC",
    "icq": "IC_Q (BIC type)",
    "icq_aic": "IC_Q (AIC type)",
    "re": "the random-effects estimator",
}


def fit_mcem(
    task: Task,
    *,
    e_step: EStep = "auto",
    mc_tolerance: float = 0.05,
    max_draws: int = 16_384,
    max_iter: int = 200,
) -> Outcome:
    """Fit the terms that `task` keeps, without a penalty."""
    problem, quick = task.problem, quick_likelihood(task.problem)
    engine = _make_engine(task, quick, e_step, mc_tolerance, max_draws, max_iter)
    params, converged = _unpenalised(task, engine, quick, task.keep, final=True)
    likelihood, layout = best_likelihood(problem, quick), Layout(problem, task.keep)
    fit = Fit(task.keep, params, likelihood.loglik(layout, layout.pack(params)), converged, 0)
    outcome = Outcome(
        f"Fit by {engine.name}", task.keep, params, likelihood, converged, single_step(problem, fit)
    )
    return _with_diagnostics(outcome, engine, mc_tolerance)


def select_mcem(
    task: Task,
    *,
    penalty: Literal["alasso", "scad", "lasso", "mcp"] = "alasso",
    criterion: Literal["bic", "icq", "icq_aic", "re"] = "bic",
    lambda_fixed: Any = None,
    lambda_random: Any = None,
    n_lambdas: int = 8,
    adaptive_weights: Literal["mle", "ridge"] = "mle",
    e_step: EStep = "auto",
    mc_tolerance: float = 0.05,
    max_draws: int = 16_384,
    max_iter: int = 200,
) -> Outcome:
    """Select terms by the penalised likelihood, over a grid of the two penalty parameters."""
    check_count("n_lambdas", n_lambdas, 2)
    given = [
        None if values is None else read_levels(name, values)
        for name, values in (("lambda_fixed", lambda_fixed), ("lambda_random", lambda_random))
    ]
    if criterion == "re" and (penalty == "mcp" or any(each is not None for each in given)):
        raise InputError(
            "criterion='re' estimates both penalty parameters itself, for the penalties "
            "'alasso', 'scad' and 'lasso'."
        )
    if adaptive_weights == "ridge" and penalty != "alasso":
        raise InputError("adaptive_weights applies only to penalty='alasso'.")
    problem, quick = task.problem, quick_likelihood(task.problem)
    engine = _make_engine(task, quick, e_step, mc_tolerance, max_draws, max_iter)
    mle, mle_converged = _unpenalised(task, engine, quick, Structure.full(problem.design), False)
    penalised = PenalisedProblem(task, engine, quick, penalty, mle, adaptive_weights)
    grids = [own if user is None else user for own, user in zip(penalised.grids(n_lambdas), given)]

    notes: list[MixbayesWarning] = []
    tables = {}
    if criterion == "re":
        from mixbayes.inference.mcem._hyperparameter import estimate_lambdas

        lambdas, tables["penalty_trace"], settled = estimate_lambdas(penalised, grids, max_iter)
        grids = [np.array([value]) for value in lambdas]
        if not settled:
            notes.append(
                ConvergenceWarning("The estimates of the penalty parameters did not settle.")
            )
    score = _scorer(penalised, "bic" if criterion == "re" else criterion)
    points = list(
        _walk(penalised, grids, extend=[user is None and criterion != "re" for user in given])
    )
    path = [score(point) for point in points]
    best = path.index(choose(path)[1])
    final = penalised.solve(points[best].lambdas, points[best].params, final=True)
    step = score(final)
    # The path keeps the score that won, which a more precise estimate may move a little.
    path[best] = replace(step, criterion=path[best].criterion, chosen=True)

    if not mle_converged:
        notes.append(ConvergenceWarning("The unpenalised fit behind the path did not converge."))
    diagnostics = dict(zip(("lambda_fixed", "lambda_random"), final.lambdas))
    outcome = Outcome(
        f"Selection by {engine.name}: {_PENALTY_NAMES[penalty]}, "
        f"tuned by {_TUNING_NAMES[criterion]}",
        step.structure,
        final.params,
        best_likelihood(problem, quick),
        final.converged and not notes,
        path,
        diagnostics,
        notes,
        tables=tables,
    )
    return _with_diagnostics(outcome, engine, mc_tolerance)


def _make_engine(
    task: Task, quick: Likelihood, e_step: str, tolerance: float, max_draws: int, max_iter: int
) -> Engine:
    check_positive("mc_tolerance", tolerance)
    check_count("max_draws", max_draws, 64)
    check_count("max_iter", max_iter)
    if isinstance(quick, GaussianLikelihood) and e_step != "sample":
        return ExactEngine(quick, max_iter)
    if e_step == "exact":
        raise InputError("Only a Gaussian model has an exact E-step: use e_step='sample'.")
    from mixbayes.inference.mcem._sampled import SampledEngine

    return SampledEngine(task.problem, task.seed, tolerance, max_draws, max_iter)


def _unpenalised(
    task: Task, engine: Engine, quick: Likelihood, structure: Structure, final: bool
) -> tuple[Params, bool]:
    """Run EM from the Laplace fit."""
    require_estimable(task.problem, structure)
    layout = Layout(task.problem, structure)
    theta = layout.pack(quick.start_from(quick.fit(structure, tolerance=1e-8)))
    for precise in (False, True)[: 1 + final]:
        solution = engine.solve(layout, theta, None, lambda _: False, precise)
        theta = solution.theta
        task.tick()
    return layout.unpack(theta), solution.converged


def _walk(penalised: PenalisedProblem, grids: list[Array], extend: list[bool]) -> Iterator[Point]:
    """Fit the grid from dense to sparse, the only direction in which zero is no trap."""
    terms = penalised.terms

    def sweep(axis: int, point: Point) -> Iterator[Point]:
        """Raise one parameter along its grid and, if allowed, on until all its terms have left."""
        grid, members = grids[axis], terms.penalised & (terms.is_fixed, terms.is_random)[axis]
        for k, level in enumerate([*grid, *grid[-1] * 3.0 ** np.arange(1, 5)]):
            if k >= len(grid) and not (extend[axis] and terms.norms(point.params)[members].any()):
                return
            lambdas = (point.lambdas[0], float(level)) if axis else (float(level), point.lambdas[1])
            if lambdas != point.lambdas:
                point = penalised.solve(lambdas, point.params)
                penalised.task.tick()
            yield point

    for first in sweep(1, Point((float(grids[0][0]), np.nan), penalised.mle, True)):
        yield from sweep(0, first)


def _scorer(penalised: PenalisedProblem, criterion: str) -> Callable[[Point], Step]:
    """Return the function that turns a penalised fit into a scored step of the path."""
    task, n_groups = penalised.task, penalised.n_groups
    problem, likelihood = task.problem, penalised.quick
    if not problem.family.is_gaussian:
        likelihood = GroupedQuadrature(problem, accuracy=0.1)
    reference = lower_root(penalised.mle.roots[0])
    if criterion != "bic":
        q = penalised.engine.q_function(penalised.full, penalised.full.pack(penalised.mle))

    def score(point: Point) -> Step:
        structure = problem.support(point.params, task.keep)
        layout = Layout(problem, structure, whiten=False)
        values = dict(zip(("lambda_fixed", "lambda_random"), point.lambdas))
        if criterion == "bic":
            values["loglik"] = likelihood.loglik(layout, layout.pack(point.params))
            value = np.log(problem.n_obs) * layout.n_coef + np.log(n_groups) * layout.n_covariance
            value -= 2 * values["loglik"]
        else:
            root = _aligned(point.params.roots[0], layout.blocks[0].columns, reference)
            value = layout.size * (2 if criterion == "icq_aic" else np.log(n_groups))
            value -= 2 * (q(point.params.coef, root) + problem.log_jacobian)
        return Step(structure, point.params, float(value), point.converged, values)

    return score


def _aligned(root: Array, columns: Array, reference: Array) -> Array:
    """Write a covariance root in the draws' coordinates, on which Q, unlike the fit, depends."""
    square = np.zeros(reference.shape)
    square[np.ix_(columns, columns)] = lower_root(root[columns])
    if len(columns) and columns[-1] >= len(columns):
        # A zero row frees its column for the later rows; take the rotation nearest the draws'.
        left, _, right = np.linalg.svd(square.T @ reference)
        return square @ left @ right
    return square * np.where((square * reference).sum(axis=0) < 0, -1, 1)


def _with_diagnostics(outcome: Outcome, engine: Engine, tolerance: float) -> Outcome:
    diagnostics = {"iterations": engine.iterations, **outcome.diagnostics, **engine.diagnostics}
    notes, tables = list(outcome.notes), dict(outcome.tables)
    if engine.trace:
        tables["trace"] = pd.DataFrame(engine.trace)
    if diagnostics.get("mc_error", 0) > tolerance:
        notes.append(
            ConvergenceWarning(
                f"The Monte Carlo error is {diagnostics['mc_error']:.2g} standard errors at "
                f"{diagnostics['n_draws']:,} draws, above mc_tolerance. Raise max_draws."
            )
        )
    return replace(
        outcome, diagnostics=diagnostics, notes=notes, tables=tables, chains=engine.chains
    )
