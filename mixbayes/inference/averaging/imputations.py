"""What missing covariates take from the evidence for a term.

Imputations are drawn under the model with all terms, so they repeat a null term's chance effect.
A mixture of their posteriors would count that as evidence. Instead there is one posterior, under
their mean log-likelihood, flattened to the variances that Rubin's rules give.
"""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.averaging.importance_sample import ImportanceSample
from mixbayes.inference.imputation.mean_likelihood import MeanLikelihood
from mixbayes.inference.imputation.pooling import between
from mixbayes.inference.outcome import Task


def variance_inflation(task: Task) -> float:
    """Return 1 + r for the variances: r is the covariates' mean, or a slope's own if higher."""
    if task.inflation is None:
        return 1.0
    design, fixed = task.problem.design, task.problem.design.fixed
    covariates = {k for k, term in enumerate(fixed.terms) if not term.is_intercept}
    sets = [
        covariates,
        *(covariates & {k} for of in design.fixed_counterparts for k in of.values()),
    ]
    sets += [set(smooth.lines(fixed)) for smooth in design.smooths.values()]
    ratio = max((task.inflation[fixed.columns(own)].mean() for own in sets if own), default=0.0)
    return float(1 + (1 + 1 / len(task.completed)) * ratio)


def with_own_inflations(
    matrices: Array, likelihood: MeanLikelihood, sample: ImportanceSample
) -> Array:
    """Give each fixed term its own 1 + r in some quadratics, keeping the place and height of each.

    The ratios r are those of the model with all fixed terms, and the random part of `sample`.
    """
    each = np.array([sample.quadratics(own, 1).matrices[0] for own in likelihood.each])
    within = np.linalg.inv(each[:, :-1, :-1])
    estimates, owner = (within @ each[:, :-1, -1:])[..., 0], likelihood.problem.design.fixed.owner
    extra, plain = (
        np.bincount(owner, cov.diagonal()) for cov in (between(estimates), within.mean(axis=0))
    )
    return rescaled(matrices, np.sqrt((1 + extra / plain) / likelihood.inflation)[owner])


def rescaled(matrices: Array, widths: Array) -> Array:
    """Stretch quadratics about their peaks, so that each standard error is `widths` times more."""
    information, linear = matrices[..., :-1, :-1], matrices[..., :-1, -1:]
    peak, new = np.linalg.solve(information, linear), information / np.outer(widths, widths)
    moved = new @ peak
    corner = matrices[..., -1:, -1:] + peak.mT @ (moved - linear)
    return np.block([[new, moved], [moved.mT, corner]])
