"""The information criteria of a fit."""

import numpy as np

from mixbayes.results.record import Record


def n_parameters(record: Record) -> int:
    """Count the parameters that were estimated."""
    design = record.spec.design
    # The scales of a user's standard effects are among the family's parameters.
    n_covariance = sum(
        record.structure.covariance(design, k).df
        for k, factor in enumerate(design.factors)
        if not factor.is_standard
    )
    return len(record.fixed_columns) + len(record.kept_nuisance) + n_covariance - record.n_idle


def criteria(record: Record) -> dict[str, float]:
    """Return AIC and BIC, whose sample size is the number of rows."""
    deviance, n = -2 * record.estimates.loglik, n_parameters(record)
    return {"aic": deviance + 2 * n, "bic": deviance + n * float(np.log(record.spec.design.n_obs))}
