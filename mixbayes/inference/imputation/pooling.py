"""One set of estimates from the fits to all imputations, by Rubin's (1987) rules."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array, outer
from mixbayes.inference.estimates import Estimates, Fitted, RandomEstimates
from mixbayes.inference.outcome import Outcome, Task


def between(estimates: Array) -> Array:
    """Return what the scatter of (imputation, parameter) estimates adds to their covariance."""
    m, deviations = len(estimates), estimates - estimates.mean(axis=0)
    return (1 + 1 / m) * deviations.T @ deviations / (m - 1)


def refitted(task: Task, outcome: Outcome) -> Outcome:
    """Fit the model of an outcome on the first imputation to the others too, in the same way."""
    others = []
    for problem in task.completed[1:]:
        likelihood = outcome.likelihood.on(problem)
        fit = likelihood.fit(outcome.structure, outcome.params)
        task.tick()
        others.append(Outcome("", fit.structure, fit.params, likelihood, fit.converged, []))
    return replace(outcome, others=tuple(others))


def pooled(first: Fitted, fits: Sequence[Estimates]) -> Estimates:
    """Average the estimates of one structure, and add their scatter to their uncertainty."""

    def mean(name: str) -> Array:
        return np.mean([getattr(each, name) for each in fits], axis=0)

    p, kept = len(first.fixed_columns), (first.fixed_columns, first.kept_nuisance)
    extra = between(np.array([np.append(e.fixed[kept[0]], e.nuisance[kept[1]]) for e in fits]))
    params = {k: np.mean([e.family_params[k] for e in fits], 0) for k in fits[0].family_params}
    draws = {
        name: np.concatenate([e.family_draws[name][k :: len(fits)] for k, e in enumerate(fits)])
        for name in params
    }
    return Estimates(
        mean("fixed"),
        mean("fixed_cov") + extra[:p, :p],
        tuple(map(_pooled_effects, zip(*(each.random for each in fits)))),
        {name: np.array(value) for name, value in params.items()},
        draws,
        float(mean("loglik")),
        mean("nuisance"),
        mean("nuisance_cov") + extra,
    )


def _pooled_effects(fits: Sequence[RandomEstimates]) -> RandomEstimates:
    m, first = len(fits), fits[0]
    roots, means = (np.array([getattr(each, name) for each in fits]) for name in ("root", "mean"))
    # A root's columns have arbitrary signs.
    roots *= np.where((roots * first.root).sum(axis=1, keepdims=True) < 0, -1, 1)
    scatter = (roots - roots.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))
    deviations = means - means.mean(axis=0)
    covs = [each.cov + outer(own, own) for each, own in zip(fits, deviations)]
    return RandomEstimates(
        roots.mean(axis=0),
        np.concatenate([first.root_spread, scatter]),
        means.mean(axis=0),
        np.mean(covs, axis=0),
        np.mean([each.sensitivity for each in fits], axis=0),
    )
