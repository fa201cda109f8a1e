"""Predictions, for the rows that were fitted and for new ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.inference.estimates import Estimates, Fitted
from mixbayes.models import frames
from mixbayes.models.design import Design, Structure
from mixbayes.models.effects import Effects, Term
from mixbayes.models.families.base import Family, Rows
from mixbayes.models.families.survival import Survival, read_times
from mixbayes.models.formula.factors import places
from mixbayes.models.from_arrays import as_matrix
from mixbayes.models.rows import make_point, predictors
from mixbayes.models.specification import Specification
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.smooth import Smooth
from mixbayes.results.sizes import new_sizes, weights_move_mean
from mixbayes.results.user_sites import predict_own


def custom_mean(
    family: Family, params: dict[str, Array], eta: Array, rows: dict[str, Array]
) -> Array:
    """Return the expected response under a user's function."""
    import jax

    from mixbayes.models.numpyro.row_model import row_model

    with jax.enable_x64(True):
        mean = jax.jit(jax.vmap(row_model(family, rows).mean, (0, None, 0)))
        return np.array(mean(eta, params, rows), float)


def predict(
    spec: Specification,
    structure: Structure,
    estimates: Estimates,
    data: Any,
    random_effects: bool,
    times: Any = None,
) -> pd.Series | pd.DataFrame:
    """Predict for `data`, or for the fitted rows. A group that was not seen has no effects."""
    times = prediction_times(spec.family, times)
    if not random_effects:
        structure = structure.population(spec.design)
    if spec.source:
        return predict_own(Fitted(spec, structure, estimates), data)
    fixed, nuisance = estimates.fixed, estimates.nuisance
    effects = [each.mean for each in estimates.random]
    if data is not None:
        new, fixed, effects, nuisance = on_new_data(spec, structure, estimates, data)
        sizes = new_sizes(spec, data) if weights_move_mean(spec) else {}
        spec = replace(new, design=replace(new.design, rows=new.design.rows | sizes))
        structure = Structure.full(spec.design)
    eta, rows, index = (
        predictors(spec, structure, fixed, effects),
        spec.design.rows,
        spec.design.index,
    )
    if not spec.family.is_built_in:
        return pd.Series(
            custom_mean(spec.family, estimates.family_params, eta, rows), index, name=spec.response
        )
    point = make_point(spec, eta[:, 0], nuisance)
    values = spec.family.predict(point, rows, times)
    if isinstance(values, dict):
        return pd.DataFrame(values, index)
    return pd.Series(values, index, name=spec.response)


def prediction_times(family: Family, times: Any) -> Array | None:
    """Check the `times` of a prediction."""
    if times is not None and not isinstance(family, Survival):
        raise InputError(f"times applies only to survival, not the {family.name} family.")
    return None if times is None else read_times("times", times)


def _spread_moves_mean(spec: Specification) -> bool:
    """Tell whether the family's mean depends on its spread, as a lognormal one would."""
    if not spec.family.has_spread:
        return False
    point = np.zeros((spec.family.n_predictors, 2))
    point[1, 1], rows = 1, {name: values[[0, 0]] for name, values in spec.design.rows.items()}
    return bool(np.ptp(spec.family.mean(list(point), rows)))


def on_new_data(
    spec: Specification,
    structure: Structure,
    estimates: Estimates,
    data: Any,
    with_spread: bool = False,
) -> tuple[Specification, Array, list[Array], Array]:
    """Lay out the kept terms on `data`, with the predictors of the mean and perhaps of the spread.

    Return that model and its coefficients, effects and nuisance parameters, all of them kept.
    """
    design, with_spread = spec.design, with_spread or _spread_moves_mean(spec)
    parts = [p for p in design.predictors(structure.errors) if p.moves_mean or with_spread]
    errors = frozenset(k for part in parts for k in part.terms)
    new = _new_design(spec, replace(structure, errors=errors), data)
    fitted = (each.mean for each, kept in zip(estimates.random, structure.random) if kept)
    effects = [factor.new_effects(mean) for factor, mean in zip(new.factors, fitted)]
    slopes, free = np.split(estimates.nuisance, [len(design.errors.names)])
    nuisance = np.append(slopes[design.errors.columns(errors)], free)
    fixed = estimates.fixed[design.fixed.columns(structure.fixed)]
    return replace(spec, design=new), fixed, effects, nuisance


def _new_design(spec: Specification, structure: Structure, data: Any) -> Design:
    """Lay out the kept terms on new data, which need no other column."""
    design, recipe = spec.design, spec.recipe
    if not recipe and not spec.inputs:
        raise InputError(
            "For a hierarchical NumPyro model only predict takes new data, and it needs the "
            "function, which no saved file holds. Predictive on numpyro_model() gives intervals."
        )
    if "X" in spec.inputs:
        return _new_arrays(spec, structure, data)
    sides = [(design.fixed, structure.fixed), (design.errors, structure.errors)]
    sides += [(f.effects, kept) for f, kept in zip(design.factors, structure.random)]
    groups = [f for f, kept in zip(design.factors, structure.random) if kept]
    if recipe:
        terms = [term for old, kept in sides for term in _kept(old, kept)]
        products = [term.product for term in terms] + [factor.product for factor in groups]
        sources = [source for product in products for source in product]
        frame = recipe.read(data, sources + (recipe.strata if "stratum" in design.rows else []))
    else:
        arguments = [name for name in spec.inputs["data"] if name != spec.response]
        frame = frames.as_frame(data, [*arguments, *(factor.name for factor in groups)])

    def effects(old: Effects, kept: frozenset[int]) -> Effects:
        terms = _kept(old, kept)
        return (
            recipe.effects(terms, frame)
            if recipe
            else Effects(np.ones((len(frame), len(terms))), terms)
        )

    factors: list[RandomTerm] = []
    for factor, kept in zip(design.factors, structure.random):
        if kept and factor.is_smooth:
            factors.append(Smooth.of(effects(factor.effects, kept)))
        elif kept:
            labels = (
                recipe.labels(factor.product, frame)
                if recipe
                else [frames.column(frame, factor.name)]
            )
            factors.append(factor.on_new_rows(labels, effects(factor.effects, kept)))
    rows = _typical_rows(design, len(frame))
    if recipe is None:
        from mixbayes.models.from_one_group import read_arguments

        rows |= read_arguments(arguments, frame)
    elif isinstance(spec.family, Survival) and spec.family.strata:
        rows["stratum"] = places(recipe.stratum_names(frame), spec.family.strata, "strata()")
    offset = recipe.offset(frame) if recipe else None
    fixed, errors = effects(design.fixed, structure.fixed), effects(design.errors, structure.errors)
    return Design(rows, fixed, tuple(factors), frame.index, offset, errors=errors)


def _new_arrays(spec: Specification, structure: Structure, data: Any) -> Design:
    design = spec.design
    needed = [
        "X",
        *["Z", "groups"] * any(structure.random),
        *["offset"] * (design.offset is not None),
    ]
    if not isinstance(data, Mapping) or not all(key in data for key in needed):
        raise InputError(
            f"This model was built from arrays: predict from a dict with the keys {needed}."
        )

    def effects(key: str, old: Effects, kept: frozenset[int]) -> Effects:
        (matrix, names), known = as_matrix(key, data[key]), spec.inputs[key]
        order = (
            [names.index(name) for name in known] if set(known) <= set(names) else range(len(names))
        )
        if len(order) != len(known):
            raise InputError(
                f"{key} must have {len(known)} columns, as it had; it has {len(names)}."
            )
        frames.check_finite(key, matrix, pd.RangeIndex(len(matrix)))
        terms = _kept(old, kept)
        return Effects(matrix[:, [order[term.columns[0].picks[0]] for term in terms]], terms)

    frames.check_lengths({key: data[key] for key in needed})
    fixed = effects("X", design.fixed, structure.fixed)
    factors = tuple(
        factor.on_new_rows(
            [frames.as_vector("groups", data["groups"])], effects("Z", factor.effects, kept)
        )
        for factor, kept in zip(design.factors, structure.random)
        if kept
    )
    offset = (
        frames.numbers("offset", frames.as_vector("offset", data["offset"]))
        if "offset" in data
        else None
    )
    rows = _typical_rows(design, len(fixed.matrix))
    return Design(rows, fixed, factors, pd.RangeIndex(len(fixed.matrix)), offset)


def _typical_rows(design: Design, n_rows: int) -> Rows:
    """Fill new rows. Their weight is the one that gives the fitted rows' mean residual variance."""
    # The response is not used, but a NumPyro function expects one.
    typical = {name: values[0] for name, values in design.rows.items()}
    if "precision" in typical:
        typical["precision"] = 1 / np.mean(1 / design.rows["precision"])
    return {name: np.full(n_rows, value) for name, value in typical.items()}


def _kept(effects: Effects, kept: frozenset[int]) -> tuple[Term, ...]:
    return tuple(effects.terms[k] for k in sorted(kept))
