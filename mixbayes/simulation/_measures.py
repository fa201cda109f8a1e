"""How close a result is to the truth of a design."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes._result import Result
from mixbayes.models.formula.algebra import quote
from mixbayes.results.record import record_of
from mixbayes.simulation._design import Design, covariate_names, true_cov


def measures(result: Result, design: Design) -> dict[str, float]:
    """Score a result against the design that its data came from.

    Parameters
    ----------
    result : Result
        A fit or selection of ``design.model(seed)``.
    design : Design
        The truth.

    Returns
    -------
    dict
        ``exact``, ``exact_fixed``, ``exact_random``: 1 if the terms kept are the true ones, else 0.
        ``correct_zeros_fixed``, ``incorrect_zeros_fixed`` and the same for ``random``: how many
        terms were dropped rightly and wrongly. The fixed intercept is not counted.
        ``exact_correlation``, if structures are offered: 1 if the true one is chosen, else 0.
        ``model_error``: d'E[xx']d, for the error d in the coefficients; NaN with curves.
        ``covariance_loss``: the Frobenius norm of the error in the random effects' covariance.
        ``kl``: the Kullback-Leibler discrepancy of the fitted distribution of all responses from
        the true one, given the covariates; NaN unless both are normal, with random effects,
        independent errors and no curves.
    """
    fitted = record_of(result).spec.design
    if set(fitted.fixed.names) != set(design.fixed) or [
        set(factor.effects.names) for factor in fitted.groupings.values()
    ] != [set(design.random)] * bool(len(design.random)):
        raise InputError("The result's candidates are not the design's: fit design.model(seed).")
    names, factor = fitted.fixed.names, next(iter(fitted.groupings.values()), None)
    effects = factor.effects.names if factor else []
    beta = np.array([design.fixed[name] for name in names])
    order = [list(design.random).index(name) for name in effects]
    cov = true_cov(design)[np.ix_(order, order)]
    estimate = result.random_cov[factor.name].to_numpy() if factor else cov
    error = result.fixed.to_numpy() - beta

    scores: dict[str, float] = {}
    kept_random = np.isin(effects, result.selected_random[factor.name] if factor else [])
    # A curve is a fixed term, and keeps its line.
    terms = [name for name in result.model.fixed_terms if name != "Intercept"]
    real = [*np.array(names)[beta != 0], *design.curves, *(f"s({quote(x)})" for x in design.curves)]
    for kind, true, kept in (
        ("fixed", np.isin(terms, real), np.isin(terms, result.selected_fixed)),
        ("random", cov.diagonal() > 0, kept_random),
    ):
        scores[f"exact_{kind}"] = int((true == kept).all())
        scores[f"correct_zeros_{kind}"] = int((~true & ~kept).sum())
        scores[f"incorrect_zeros_{kind}"] = int((true & ~kept).sum())

    if design.correlations:
        true_term = f"{design.correlation}(visit | group)" if np.any(design.rho) else None
        scores["exact_correlation"] = int(result.model_options["correlation"] == true_term)

    covariates, corr = covariate_names(design), design.covariate_corr
    products = np.eye(len(covariates)) if corr is None else np.asarray(corr)
    by_name = dict(zip(names, error))
    slope_error = np.array([by_name.get(name, 0.0) for name in covariates])
    variance = design.reach**2 / 3 if design.covariates == "uniform" else 1.0
    model_error = (
        variance * slope_error @ products @ slope_error + by_name.get("Intercept", 0.0) ** 2
    )

    kl = np.nan
    is_plain = not (design.error_df or np.any(design.rho) or design.correlations or design.curves)
    if factor and result.sigma and design.family == "gaussian" and is_plain:
        shift = fitted.fixed.matrix @ error
        order_of_rows = np.argsort(factor.group_index, kind="stable")
        kl = sum(
            _normal_kl(
                factor.effects.matrix[rows], shift[rows], cov, design.sigma, estimate, result.sigma
            )
            for rows in np.split(order_of_rows, factor.sizes.cumsum()[:-1])
        )
    return {
        "exact": scores["exact_fixed"] * scores["exact_random"],
        **scores,
        "model_error": np.nan if design.curves else float(model_error),
        "covariance_loss": float(np.linalg.norm(estimate - cov)),
        "kl": float(kl),
    }


def _normal_kl(
    Z: Array, shift: Array, cov: Array, sigma: float, fitted_cov: Array, fitted_sigma: float
) -> float:
    """Return one group's discrepancy. Outside the span of Z and the shift, only sigma differs."""
    reduced = np.asarray(np.linalg.qr(np.column_stack([Z, shift]), mode="r"))
    size, n_other = len(reduced), len(shift) - len(reduced)
    Z, shift = reduced[:, :-1], reduced[:, -1]
    true = Z @ cov @ Z.T + sigma**2 * np.eye(size)
    fitted = Z @ fitted_cov @ Z.T + fitted_sigma**2 * np.eye(size)
    ratio, scalar = np.linalg.solve(fitted, true), (sigma / fitted_sigma) ** 2
    distance = shift @ np.linalg.solve(fitted, shift)
    within = np.trace(ratio) - size - np.linalg.slogdet(ratio)[1] + distance
    return (within + n_other * (scalar - 1 - np.log(scalar))) / 2
