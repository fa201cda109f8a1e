"""R-squared and the intraclass correlation."""

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.analysis.tests.degrees_of_freedom import quadratic
from mixbayes.models.terms.linked import LinkedTerm
from mixbayes.results.curves import fitted_curves
from mixbayes.results.imputations import by_imputation
from mixbayes.results.record import Record
from mixbayes.results.rows import fitted_point

# The variance of the latent error that each link stands for; a hazard's is that of the cloglog.
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6, "log": np.pi**2 / 6}


def r_squared(record: Record) -> pd.Series:
    """Return the shares of variance due to the fixed effects, and to all effects."""
    fixed, random, residual = _mean_variances(record)
    shares = np.array([fixed, fixed + random]) / (fixed + random + residual)
    return pd.Series(shares, ["marginal", "conditional"], name="r2")


def intraclass(record: Record) -> float:
    """Return the random effects' share of the variance that the fixed effects leave."""
    _, random, residual = _mean_variances(record)
    return float(random / (random + residual))


def _mean_variances(record: Record) -> Array:
    return np.mean([_variances(each) for each in by_imputation(record)], axis=0)


def _variances(record: Record) -> tuple[float, float, float]:
    """Return the fixed, random and residual variance on the scale of the linear predictor.

    See Nakagawa, Johnson and Schielzeth (2017); random slopes are averaged over the rows.
    """
    spec, estimates = record.spec, record.estimates
    design, family = spec.design, spec.family
    if not family.is_built_in:
        raise InputError(
            "r2 and icc need a link and a residual variance: a NumPyro function has none."
        )
    weights = np.ones(design.n_obs) if design.weights is None else design.weights
    # A row counts as often as it would appear with one row for each trial.
    weights = weights * design.rows.get("trials", 1)
    explained, count = design.fixed.matrix @ estimates.fixed, max(weights.sum(), design.n_obs)
    explained += sum(curve.smooth.effects.matrix @ curve.wiggles for curve in fitted_curves(record))
    fixed = float(np.cov(explained - explained[0], aweights=weights, ddof=0) * count / (count - 1))
    by_row = [
        quadratic(factor.effects.matrix[:, record.random_columns(k)], each.root @ each.root.T)
        * (factor.between.variance if isinstance(factor, LinkedTerm) else 1)
        for k, (factor, each) in enumerate(zip(design.factors, estimates.random))
        if not factor.is_smooth
    ]
    variances = np.array([np.average(each, weights=weights) for each in by_row])
    # An effect for each row is overdispersion, and so part of the residual.
    is_row = np.array(
        [f.n_groups == design.n_obs and not f.is_linked for f in design.groupings.values()], bool
    )

    point = fitted_point(spec, record.structure, estimates, False)
    if family.is_binary or not family.has_intercept:
        residual = _LATENT[str(family.link)]
    elif family.underlying.link == "identity":
        residual = np.average(family.underlying.variance(point, design.rows), weights=weights)
    elif family.link == "log":
        # The log-normal approximation, at the mean response over rows and effects.
        point[0] = np.full(
            design.n_obs, np.log(np.average(np.exp(point[0] + sum(by_row) / 2), weights=weights))
        )
        relative = 1 / family.expected_weights(point, design.rows)
        residual = np.average(np.log1p(relative), weights=weights)
    else:
        # The delta method, at the mean predictor.
        point[0] = np.full(design.n_obs, np.average(point[0], weights=weights))
        residual = np.average(1 / family.expected_weights(point, design.rows), weights=weights)
    if not np.isfinite(residual):
        raise InputError(
            "r2 and icc are undefined: with df of 2 or less, the errors have no variance."
        )
    return fixed, float(variances[~is_row].sum()), float(residual + variances[is_row].sum())
