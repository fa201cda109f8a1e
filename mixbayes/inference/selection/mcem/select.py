"""Fitting and selection by Monte Carlo EM."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import (
    ConvergenceWarning,
    InputError,
    check_count,
    check_flag,
    check_positive,
)
from mixbayes.inference.fitting import single_step
from mixbayes.inference.imputation.mean_likelihood import members, over_imputations
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.outcome import Outcome, Task, require_estimable
from mixbayes.inference.problem import Params
from mixbayes.inference.selection.mcem.em import Engine, ExactEngine, converge
from mixbayes.inference.selection.mcem.missing import gathered, redrawn
from mixbayes.inference.selection.mcem.penalised import PenalisedProblem, Point
from mixbayes.inference.selection.mcem.relaxation import relax
from mixbayes.inference.selection.mcem.tuning import tune
from mixbayes.inference.selection.mcem.working_set import WorkingSet
from mixbayes.inference.selection.term_groups import read_levels, require_fixed_effects

EStep = Literal["auto", "exact", "sample"]

_PENALTY_NAMES = {"alasso": "adaptive lasso", "scad": "SCAD", "lasso": "lasso", "mcp": "MCP"}
_TUNING_NAMES = {
    "ebic": "the critical-value criterion",
    "bic": "BIC",
    "icq": "IC_Q (BIC type)",
    "icq_aic": "IC_Q (AIC type)",
    "re": "the random-effects estimator",
}
_MAX_ROUNDS = 8


def fit_mcem(
    task: Task,
    *,
    e_step: EStep = "auto",
    mc_tolerance: float = 0.05,
    max_draws: int = 16_384,
    max_iter: int = 200,
) -> Outcome:
    """Fit the terms that `task` keeps, without a penalty."""
    make_engine = partial(_make_engine, e_step, mc_tolerance, max_draws, max_iter)
    quick = quick_likelihood(task.problem)
    engine = make_engine(task, quick)
    require_estimable(task.problem, task.keep)
    rough = quick.fit(task.keep, tolerance=1e-8)

    def outcome(engine: Engine, params: Params, converged: bool) -> Outcome:
        layout = Layout(problem := engine.likelihood.problem, task.keep)
        likelihood = engine.reporter(layout, theta := layout.pack(params))
        fit = Fit(task.keep, params, likelihood.loglik(layout, theta), converged, 0)
        title, path = f"Fit by {engine.name}", single_step(problem, fit)
        done = Outcome(title, task.keep, params, likelihood, converged, path, estimator=engine.name)
        return _with_diagnostics(done, engine, mc_tolerance)

    if task.completed:
        each = redrawn(task, rough, None, make_engine)
        return gathered([outcome(own, fit.params, fit.converged) for own, fit in each])
    return outcome(engine, *_unpenalised(task, engine, rough, True))


def select_mcem(
    task: Task,
    *,
    penalty: Literal["alasso", "scad", "lasso", "mcp"] = "alasso",
    criterion: Literal["ebic", "bic", "icq", "icq_aic", "re"] = "ebic",
    hierarchy: bool = False,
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
    problem, design = task.problem, task.problem.design
    if criterion == "re" and design.correlations:
        raise InputError("criterion='re' needs independent errors. Use another criterion.")
    if criterion == "re":
        cure = "It samples by independent groups, and all share a curve. Use another criterion."
        design.refuse_smooths("criterion='re'", cure)
    if task.completed and criterion not in ("ebic", "bic"):
        raise InputError(
            f"criterion={criterion!r} would take imputed covariates for observed ones. With "
            "missing='impute', use 'ebic' or 'bic'."
        )
    check_flag("hierarchy", hierarchy)
    if hierarchy:
        require_fixed_effects(design)
    make_engine = partial(_make_engine, e_step, mc_tolerance, max_draws, max_iter)
    quick = over_imputations(task)
    engine = make_engine(task, members(quick)[0])
    name, rough = engine.name, Engine(quick, max_iter)
    if task.completed:
        # The path is that of all imputations together. Only its chosen point is sampled, on each.
        engine = rough
    elif problem.family.is_gaussian and e_step != "sample":
        rough = engine
    working, relaxed = WorkingSet(task, quick), [each is None for each in given]

    fit, n_missing = working.grow()
    for rounds_left in range(_MAX_ROUNDS)[::-1]:
        mle, mle_converged = _unpenalised(task, engine, fit, False)
        penalised = PenalisedProblem(
            working, fit.structure, mle, penalty, adaptive_weights, hierarchy
        )
        search = tune(penalised, rough, engine, criterion, given, n_lambdas)
        chosen = _finish(working, penalised, engine, search.best, not any(relaxed))
        excess = _violations(working, penalised, chosen)
        if not rounds_left or not (wider := working.admit(fit, -excess)):
            break
        fit = wider

    final, share, plain = chosen, 1.0, penalised.layout(chosen.structure)
    left = penalised.penalty(plain, chosen.lambdas, penalised.spared(chosen.structure))
    if any(relaxed):
        final, share, left = relax(penalised, engine, chosen, relaxed)
    notes = list(search.notes)
    if not mle_converged:
        notes.append(ConvergenceWarning("The unpenalised fit behind the path did not converge."))
    if n_missing := max(n_missing, np.isfinite(excess).sum()):
        notes.append(
            ConvergenceWarning(
                f"{n_missing:,} more term(s) would enter, but there are too few rows to fit any "
                "more at once. Use fewer candidates, or higher penalties."
            )
        )
    layout = Layout(problem, final.structure)
    ranks = {
        factor.name: block.rank
        for factor, block in zip(design.factors, layout.blocks)
        if block.rank < block.size and factor.rank is None
    }
    outcome = Outcome(
        f"Selection by {name}: {_PENALTY_NAMES[penalty]}, tuned by {_TUNING_NAMES[criterion]}",
        final.structure,
        final.params,
        quick if task.completed else engine.reporter(layout, layout.pack(final.params)),
        final.converged and not notes,
        search.path_to(chosen),
        dict(zip(("lambda_fixed", "lambda_random"), final.lambdas))
        | {"lambda_relaxation": share, "n_working_terms": int(penalised.inside.sum())}
        | ({"ranks": ranks} if ranks else {})
        | search.diagnostics,
        notes,
        tables=search.tables,
        criterion=criterion,
    )
    if not task.completed:
        return _with_diagnostics(outcome, engine, mc_tolerance)
    each, start = [], Fit(final.structure, final.params, np.nan, final.converged, 0)
    for engine, fit in redrawn(task, start, left, make_engine):
        layout = Layout(engine.likelihood.problem, fit.structure)
        likelihood = engine.reporter(layout, layout.pack(fit.params))
        converged = outcome.converged and fit.converged
        own = replace(outcome, params=fit.params, likelihood=likelihood, converged=converged)
        each.append(_with_diagnostics(own, engine, mc_tolerance))
    return gathered(each)


def _finish(
    working: WorkingSet, penalised: PenalisedProblem, engine: Engine, best: Point, final: bool
) -> Point:
    """Give the best point the ranks that suit its terms, and full precision if it is `final`."""
    if fit := working.reranked(best.structure, best.params):
        best = replace(best, structure=fit.structure, params=fit.params)
    return penalised.solve(engine, best.lambdas, best, final) if fit or final else best


def _violations(working: WorkingSet, penalised: PenalisedProblem, point: Point) -> Array:
    """Return each outside term's pull over its penalty, where that breaks optimality; else NaN."""
    if not (working.terms.penalised & ~penalised.inside).any():
        return np.full(len(penalised.inside), np.nan)
    pull = working.outside(point.structure, point.params).pull
    needed = penalised.holding_levels(pull * ~penalised.inside)
    given = np.where(working.terms.is_fixed, *point.lambdas)
    return np.where(needed > given, needed / np.maximum(given, 1e-100), np.nan)


def _make_engine(
    e_step: str,
    tolerance: float,
    max_draws: int,
    max_iter: int,
    task: Task,
    quick: Likelihood | None = None,
) -> Engine:
    check_positive("mc_tolerance", tolerance)
    check_count("max_draws", max_draws, 64)
    check_count("max_iter", max_iter)
    quick = quick or quick_likelihood(task.problem)
    if isinstance(quick, GaussianLikelihood) and e_step != "sample":
        return ExactEngine(quick, max_iter)
    if e_step == "exact":
        raise InputError("Only a Gaussian model has an exact E-step: use e_step='sample'.")
    if task.problem.design.correlations:
        raise InputError("Correlated errors have only the exact E-step: use e_step='auto'.")
    from mixbayes.inference.selection.mcem.monte_carlo import SampledEngine

    return SampledEngine(task.problem, task.seed, tolerance, max_draws, max_iter)


def _unpenalised(task: Task, engine: Engine, rough: Fit, final: bool) -> tuple[Params, bool]:
    """Run EM from the Laplace fit."""
    layout = Layout(task.problem, rough.structure)
    theta = layout.pack(engine.likelihood.start_from(rough))
    solution = converge(engine, layout, theta, None, final)
    task.tick()
    return layout.unpack(solution.theta), solution.converged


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
