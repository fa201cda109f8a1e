"""Fits without a penalty."""

import numpy as np

from mixbayes._errors import EstimateWarning, MixbayesWarning
from mixbayes.inference.criteria import complexity
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.likelihood.choose import (
    best_likelihood,
    is_laplace,
    quick_likelihood,
    restricted_likelihood,
)
from mixbayes.inference.outcome import Outcome, Step, Task, require_estimable
from mixbayes.inference.problem import Problem


def fit_accurately(task: Task, *, reml: bool = False) -> Outcome:
    """Fit the terms that `task` keeps, by the most accurate likelihood there is."""
    return _fit(
        task, restricted_likelihood(task.problem) if reml else best_likelihood(task.problem)
    )


def fit_laplace(task: Task, *, reml: bool = False) -> Outcome:
    """Fit them by the Laplace approximation, which is exact for a Gaussian model."""
    return _fit(
        task, restricted_likelihood(task.problem) if reml else quick_likelihood(task.problem)
    )


def _fit(task: Task, likelihood: Likelihood) -> Outcome:
    problem = task.problem
    require_estimable(problem, task.keep)
    fit = likelihood.fit(task.keep)
    task.tick()
    return Outcome(
        f"Fit by {likelihood.name}",
        fit.structure,
        fit.params,
        likelihood,
        fit.converged,
        single_step(problem, fit),
        {"iterations": fit.iterations, **fit.diagnostics},
        laplace_warnings(likelihood, fit),
    )


def single_step(problem: Problem, fit: Fit) -> list[Step]:
    """Return the path of a fit that tried one model, scored by BIC."""
    bic = complexity("bic", problem.design, fit.structure) - 2 * fit.loglik
    return [Step(fit.structure, fit.params, bic, fit.converged, {"loglik": fit.loglik}, True)]


def laplace_warnings(likelihood: Likelihood, fit: Fit) -> list[MixbayesWarning]:
    """Warn where the Laplace approximation is known to be poor for binary outcomes."""
    problem = likelihood.problem
    if not problem.family.is_binary or not is_laplace(likelihood):
        return []
    notes: list[MixbayesWarning] = []
    cure = (
        " Use method='auto'."
        if len(fit.structure.random) == 1
        else " fit(model, 'mcem') gives the maximum likelihood fit."
    )
    cure = "" if problem.design.is_linked else cure
    if likelihood.has_diverged(fit.params):
        notes.append(
            EstimateWarning(
                f"The Laplace approximation has false maxima at such large random effects.{cure}"
            )
        )
    cure = " Write ns(x, 4) for s(x) to allow other methods." if problem.design.smooths else cure
    for factor, kept in zip(problem.design.factors, fit.structure.random):
        trials = np.median(np.bincount(factor.group_index, problem.rows["trials"]))
        if kept and trials < 8:
            notes.append(
                EstimateWarning(
                    f"A typical group of {factor.name!r} has only {trials:g} binary outcomes, and "
                    f"the Laplace approximation can then bias the estimates badly.{cure}"
                )
            )
    return notes
