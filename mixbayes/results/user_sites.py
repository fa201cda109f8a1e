"""The estimates of a hierarchical NumPyro model, in the terms of its own function."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, premultiply, sandwich
from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning, listing
from mixbayes.inference.estimates import Estimates, Fitted, RandomEstimates
from mixbayes.models.rows import log_densities, predictors


def values_of(estimates: Estimates) -> Any:
    """Return estimates as the one draw of a source's `Values`."""
    from mixbayes.models.numpyro.source import Values

    roots, effects = ([getattr(e, key)[None] for e in estimates.random] for key in ("root", "mean"))
    return Values(estimates.fixed[None], roots, effects, estimates.nuisance[None])


def in_own_terms(fit: Fitted) -> tuple[Estimates, dict[str, Array], Array, list[MixbayesWarning]]:
    """Return the estimates in the function's units, its other sites, its means, and warnings."""
    source, design, estimates = fit.spec.source, fit.spec.design, fit.estimates
    random, (point,) = list(estimates.random), source.points(design, values_of(estimates))
    for k in (k for k, factor in enumerate(design.factors) if factor.is_standard):
        kept = fit.random_columns(k)
        random[k] = _rescaled(random[k], source.standard_root(k, point)[np.ix_(kept, kept)])
    values = values_of(estimates := replace(estimates, random=tuple(random)))
    points, miss = source.solve(design, fit.structure, values)
    inputs = source.inputs(design, fit.structure, values, points)
    sites, (mean,), (theirs,), outside = source.evaluate(
        ("sites", "mean", "log_density", "outside"), inputs
    )

    beyond = [name for name, marks in outside.items() if marks.any()]
    if miss > 1e-2:
        beyond.append("the scales, correlations or shape")
    elif source.glmm and np.size(theirs) > 1 and not beyond:
        eta = predictors(fit.spec, fit.structure, estimates.fixed, [e.mean for e in random])[:, 0]
        ours = log_densities(fit.spec, eta, estimates.nuisance) * (
            1 if design.weights is None else design.weights
        )
        if not np.allclose(ours, theirs, 1e-3, 1e-3):
            raise InputError(
                f"The site {fit.spec.response!r} is a generalised linear model near 0, but not at "
                "the estimates, as when a predictor is clipped. Remove that, or rescale the data."
            )
    notes: list[MixbayesWarning] = []
    if beyond:
        notes.append(
            EstimateWarning(
                f"The estimates of {listing(beyond)} lie outside what the function's priors "
                "allow. They maximise the likelihood without those limits."
            )
        )
    program, function = source.program, source.reading.function
    others = [
        n
        for n in source.shown
        if n in function.places and n not in (*program.fixed, *program.effects)
    ]
    idle = (
        fit.spec.family.without(fit.structure.dropped_standard(design)).idle
        if fit.structure.dropped_standard(design)
        else ()
    )
    unknown = np.setdiff1d(idle, [place for each in source.scales for place, _ in each.values()])
    return (
        estimates,
        {n: _shown(sites[n][0], np.isin(function.places[n], unknown)) for n in others},
        mean,
        notes,
    )


def _shown(value: Array, is_unknown: Array) -> Array:
    """Round a scale that was set to 0, and leave out what only described its effects."""
    value = np.where(np.abs(value) < 1e-17, 0.0, value)
    return np.where(
        is_unknown.reshape(value.shape) if value.size == is_unknown.size else is_unknown.all(),
        np.nan,
        value,
    )


def _rescaled(each: RandomEstimates, root: Array) -> RandomEstimates:
    if not len(root):
        return each
    effects = each.mean @ root.T, sandwich(each.cov, root.T), premultiply(root, each.sensitivity)
    return RandomEstimates(root, each.root_spread, *effects)


def predict_own(fit: Fitted, data: Any) -> pd.Series:
    """Predict by the function itself, for new arguments or for those that were fitted."""
    from mixbayes.models.numpyro.arguments import new_arguments

    source, design, values = fit.spec.source, fit.spec.design, values_of(fit.estimates)
    program, n_rows = source.program, source.reading.function.n_rows
    if not program.observed:
        raise InputError("The NumPyro function has only factors, and no response to predict.")
    inputs = source.inputs(design, fit.structure, values, source.points(design, values))
    if data is None:
        return pd.Series(
            source.evaluate(("mean",), inputs)[0][0], design.index, name=fit.spec.response
        )
    arguments, index = new_arguments(
        program.function, program.arguments, n_rows, source.coded, data
    )
    return pd.Series(source.predict(inputs, arguments), index, name=fit.spec.response)


def redraw_own(fit: Fitted, effects: list[Array], random: np.random.Generator) -> Array:
    """Draw the responses by the function itself, given new normal `effects`."""
    source, design = fit.spec.source, fit.spec.design
    if source.reading.function.is_not_normal.any() or len(source.reading.function.terms) > 1:
        raise InputError(
            "This NumPyro function has effects that are not normal, or several observed sites or "
            "factors. Simulate from it with Predictive on result.numpyro_model()."
        )
    values = values_of(fit.estimates)._replace(effects=[each[None] for each in effects])
    inputs = source.inputs(design, fit.structure, values, source.points(design, values))
    return source.evaluate(("y",), inputs, int(random.integers(2**31)))[0][0].astype(float)
