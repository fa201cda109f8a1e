"""Linear functions of the population's coefficients: the kept fixed ones, and then the wiggles.

Given the fixed coefficients, the wiggles are normal about a mean that moves with them. So any
covariance of the fixed coefficients extends to the wiggles, as a Bayesian one given the smoothness.
"""

import numpy as np
from scipy import linalg

from mixbayes.analysis.tests.degrees_of_freedom import Reference
from mixbayes.models.effects import Term
from mixbayes.results.curves import fitted_curves, kept_smooths, wiggle_covariances
from mixbayes.results.record import Record


def population_terms(record: Record) -> list[Term]:
    """Return the terms whose columns multiply those coefficients."""
    design = record.spec.design
    fixed = [design.fixed.terms[k] for k in sorted(record.structure.fixed)]
    return fixed + [design.smooths[k].effects.terms[0] for k in kept_smooths(record)]


def with_curves(record: Record, ref: Reference) -> Reference:
    """Put the wiggles after the fixed coefficients of `ref`, and before any other parameters."""
    if not (curves := fitted_curves(record)):
        return ref
    p, n, kept = len(record.fixed_columns), len(ref.coef), kept_smooths(record)
    by_term = wiggle_covariances(record)
    given = np.vstack([by_term[k][0] for k in kept])
    follows = np.vstack([record.estimates.random[k].sensitivity[0] for k in kept])
    lift = np.insert(np.eye(n), [p] * len(given), follows @ np.eye(p, n), axis=0)
    own = linalg.block_diag(np.zeros((p, p)), (given + given.T) / 2, np.zeros((n - p, n - p)))

    # A curve's variance changes in step with its line's, so that it has the line's df.
    rates = np.zeros((len(ref.changes), len(lift)))
    ends = p + np.cumsum([len(curve.wiggles) for curve in curves])
    for curve, end in zip(curves, ends):
        columns = record.spec.design.fixed.columns(curve.slopes)
        line = np.flatnonzero(np.isin(record.fixed_columns, columns))
        relative = ref.changes[:, line, line] / ref.plain[line, line] / max(len(line), 1)
        rates[:, end - len(curve.wiggles) : end] = relative.sum(axis=1, keepdims=True)
    return Reference(
        ref.method,
        np.concatenate([ref.coef[:p], *(curve.wiggles for curve in curves), ref.coef[p:]]),
        lift @ ref.cov @ lift.T + own,
        lift @ ref.plain @ lift.T + own,
        lift @ ref.changes @ lift.T + own * (rates[:, None] + rates[:, :, None]) / 2,
        ref.weights,
    )
