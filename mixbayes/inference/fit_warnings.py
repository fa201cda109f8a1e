"""What to warn of, given where a fit ended."""

import numpy as np

from mixbayes._arrays import Array, exceeds
from mixbayes._errors import ConvergenceWarning, EstimateWarning, MixbayesWarning, listing
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.multistart import slopes_without_fixed_effect
from mixbayes.inference.outcome import Outcome
from mixbayes.inference.problem import Problem

ZERO = 1e-4
"""A standard deviation under this share of the noise is zero."""


def fit_warnings(
    outcome: Outcome, layout: Layout, theta: Array, noise: list[Array]
) -> list[MixbayesWarning]:
    """Return a method's own warnings, and those that any method's estimates can deserve."""
    problem = outcome.likelihood.problem
    notes, factors = list(outcome.notes), problem.design.factors
    if outcome.likelihood.has_diverged(outcome.params):
        notes.append(
            ConvergenceWarning(
                "The random effects are so large that they separate the outcomes, so the estimates "
                "have diverged and cannot be trusted. Use fewer random effects."
            )
        )
    if not outcome.converged and not any(isinstance(note, ConvergenceWarning) for note in notes):
        notes.append(
            ConvergenceWarning(
                "The fit did not converge, so these are not the estimates that were asked for. "
                "Try a simpler random part or, for Monte Carlo EM, a higher max_iter or max_draws."
            )
        )
    if failed := sum(not step.converged and not step.chosen for step in outcome.path):
        notes.append(
            EstimateWarning(
                f"{failed} of the {len(outcome.path)} models tried did not converge, so a better "
                "one may have been missed; see result.path."
            )
        )
    for factor, lower, sd in zip(factors, layout.split(theta)[1], noise):
        if not factor.is_smooth and _is_singular(lower / sd[:, None]):
            notes.append(singular_warning(factor.name))
    # On the standard scale, the family's parameters are those at the covariates' means.
    if text := problem.family.plain.unbounded(outcome.params.coef[problem.first_free :]):
        notes.append(EstimateWarning(text))
    has_nugget = problem.family.is_gaussian and problem.design.is_linked
    if has_nugget and outcome.likelihood.row_noise(outcome.params)[0] < 100 * ZERO:
        notes.append(
            EstimateWarning("sigma is next to 0: the correlated effects account for all the noise.")
        )
    error = outcome.diagnostics.get("integration_error", 0)
    if error > 0.05 and error > 5e-5 * factors[0].n_groups:
        notes.append(
            EstimateWarning(
                f"The integral over the random effects is accurate only to about {error:.2g} in "
                "the log-likelihood."
            )
        )
    if error := outcome.diagnostics.get("loglik_error"):
        notes.append(
            EstimateWarning(
                "The crossed random effects are too many to factorise, so the log-likelihood is a "
                f"Monte Carlo estimate, with a standard error of {error:.2g}. The estimates are "
                "far less affected, but the variances of single groups' effects are approximate."
            )
        )
    if n_maxima := outcome.diagnostics.get("n_maxima"):
        names = [
            f"{factor.effects.names[j]} | {factor.name}"
            for factor, block, places in zip(
                factors, layout.blocks, slopes_without_fixed_effect(problem, layout)
            )
            for j in block.columns[places]
        ]
        notes.append(
            EstimateWarning(
                f"The likelihood has at least {n_maxima} maxima; this is the highest that was "
                f"found. The cause is {listing(names)}: a random effect with no fixed effect, "
                "whose variance can stand in for a trend. Add the fixed effect."
            )
        )
    return notes


def singular_warning(factor: str) -> EstimateWarning:
    """Say that a grouping factor's covariance is on the boundary."""
    return EstimateWarning(
        f"The covariance of {factor!r} is singular: a variance is 0, or some effects are perfectly "
        "correlated."
    )


def _is_singular(root: Array) -> bool:
    # Squaring loses digits, so it only clears what is plainly regular.
    if not len(root) or exceeds(root.T.dot(root), 100 * ZERO**2 * (1 + np.vdot(root, root))):
        return False
    return bool(np.linalg.svd(root, compute_uv=False)[-1] < ZERO)


def separation(problem: Problem, layout: Layout, beta: Array, cov: Array) -> list[MixbayesWarning]:
    """Notice terms that separate the outcomes only together."""
    if not problem.family.is_built_in or problem.family.link == "identity":
        return []
    if not len(loose := layout.fixed[cov.diagonal() > 50**2]):
        return []
    if np.ptp(problem.X(columns=layout.fixed) @ beta) < 10:
        return []
    return [
        ConvergenceWarning(
            f"The estimates of {listing(problem.design.fixed.names[j] for j in loose)} are "
            "unbounded: together the terms separate the outcomes, so the likelihood has no maximum."
        )
    ]
