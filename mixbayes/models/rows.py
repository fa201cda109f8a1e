"""Each row's predictors at some parameters: what a family needs for its density or a draw."""

from collections.abc import Sequence

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.design import Structure
from mixbayes.models.families.base import Rows
from mixbayes.models.specification import Specification


def predictors(
    spec: Specification, structure: Structure, fixed: Array, effects: Sequence[Array]
) -> Array:
    """Return each row's predictors (row, slot), from all coefficients and the kept effects."""
    design, slots = spec.design, np.eye(len(spec.family.starts))
    eta = design.fixed.matrix @ (fixed[:, None] * slots[design.fixed.slots])
    eta[:, 0] += 0.0 if design.offset is None else design.offset
    for factor, kept, values in zip(design.factors, structure.random, effects):
        if not kept:
            continue
        columns = factor.effects.columns(kept)
        by_row = factor.effects.matrix[:, columns] * values[factor.group_index]
        eta += by_row @ slots[factor.effects.slots[columns]]
    return eta


def make_point(spec: Specification, eta: Array, nuisance: Array) -> list[Array]:
    """Add a built-in family's parameters, row by row, to the linear predictor `eta`."""
    point = spec.family.point(eta, nuisance[len(spec.design.errors.names) :])
    for part in spec.design.predictors():
        point = part.apply(point, nuisance, spec.design.rows)
    return point


def draw_rows(
    spec: Specification, eta: Array, nuisance: Array, random: np.random.Generator
) -> Rows:
    """Draw a built-in family's rows anew, given their linear predictor."""
    design, point = spec.design, make_point(spec, eta, nuisance)
    for part in design.correlated(design.errors.terms_of(nuisance[: len(design.errors.names)])):
        noise = part.correlation.correlate(nuisance[part.columns], random.standard_normal(len(eta)))
        sd = np.sqrt(spec.family.underlying.variance(point, design.rows))
        return design.rows | {"y": spec.family.untransform(eta + noise * sd)}
    return spec.family.redraw(point, design.rows, random)


def log_densities(spec: Specification, eta: Array, nuisance: Array) -> Array:
    """Return each row's log-density; with correlated errors, given the rows before it."""
    point = make_point(spec, eta, nuisance)
    for part in spec.design.correlated():
        rows = spec.design.rows | {"y": spec.family.transform(spec.design.y)}
        point = part.apply(point, nuisance, rows)
    return spec.family.log_density(point, spec.design.rows)


def custom_rows(
    spec: Specification, eta: Array, params: dict[str, Array], random: np.random.Generator | None
) -> Array:
    """Under a user's function, draw each row's response or, with no `random`, its log-density."""
    from mixbayes.models.numpyro.row_model import row_model

    rows = spec.design.rows
    seed = None if random is None else int(random.integers(2**31))
    return row_model(spec.family, rows).by_row(eta, params, rows, seed)
