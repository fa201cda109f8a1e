"""The rows of a fit: their predictors at the estimates, and a repeat of the study."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.estimates import Estimates, Fitted
from mixbayes.models.design import Structure
from mixbayes.models.families.base import Rows
from mixbayes.models.rows import custom_rows, draw_rows, make_point, predictors
from mixbayes.models.specification import Specification
from mixbayes.results.user_sites import redraw_own


def fitted_point(
    spec: Specification, structure: Structure, estimates: Estimates, random_effects: bool = True
) -> list[Array]:
    """Return a built-in family's point for the fitted rows, with or without the groups' effects."""
    effects = [each.mean for each in estimates.random]
    structure = structure if random_effects else structure.population(spec.design)
    eta = predictors(spec, structure, estimates.fixed, effects)[:, 0]
    return make_point(spec, eta, estimates.nuisance)


def working_weights(fit: Fitted) -> Array:
    """Return the information in each fitted row about its linear predictor."""
    spec, design = fit.spec, fit.spec.design
    point = fitted_point(spec, fit.structure, fit.estimates)
    weights = (-spec.family.derivatives(point, design.rows, 2)[2][0][0]).clip(0)
    return weights * np.broadcast_to(1 if design.weights is None else design.weights, design.n_obs)


def redraw(
    spec: Specification, structure: Structure, estimates: Estimates, random: np.random.Generator
) -> Rows:
    """Draw the rows of a repeat of the study, with new random effects and the same curves."""
    effects = [
        factor.correlate(random.standard_normal((len(e.mean), e.root.shape[1]))) @ e.root.T
        for factor, e in zip(spec.design.factors, estimates.random)
    ]
    for k in spec.design.smooths:
        effects[k] = estimates.random[k].mean
    if spec.source and not spec.family.is_built_in:
        return spec.design.rows | {
            "y": redraw_own(Fitted(spec, structure, estimates), effects, random)
        }
    eta = predictors(spec, structure, estimates.fixed, effects)
    if not spec.family.is_built_in:
        return spec.design.rows | {"y": custom_rows(spec, eta, estimates.family_params, random)}
    return draw_rows(spec, eta[:, 0], estimates.nuisance, random)
