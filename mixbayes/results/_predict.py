"""Predictors and expected responses, for the rows that were fitted and for new ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.inference._estimates import Estimates
from mixbayes.models import _table
from mixbayes.models._design import Design, Effects, Factor, Structure, Term
from mixbayes.models._from_arrays import as_matrix
from mixbayes.models._specification import Specification
from mixbayes.models.families._base import INVERSE_LINKS, Family
from mixbayes.models.formula._transforms import level_name


def predictors(
    spec: Specification, structure: Structure, fixed: Array, effects: list[Array]
) -> Array:
    """Return each row's predictors (row, slot), from all coefficients and the kept effects."""
    design, slots = spec.design, np.eye(len(spec.family.starts))
    eta = design.fixed.matrix @ (fixed[:, None] * slots[design.fixed.slots])
    eta[:, 0] += 0.0 if design.offset is None else design.offset
    for factor, kept, values in zip(design.factors, structure.random, effects):
        columns = factor.effects.columns(kept)
        eta += (factor.effects.matrix[:, columns] * values[factor.group_index]) @ slots[
            factor.effects.slots[columns]
        ]
    return eta


def mean_response(
    family: Family, params: dict[str, Array], eta: Array, rows: dict[str, Array]
) -> Array:
    """Return the expected response; for a binomial, per trial."""
    if family.link is not None:
        return INVERSE_LINKS[family.link](eta[:, 0])
    import jax

    from mixbayes.models._row_model import row_model

    with jax.enable_x64(True):
        mean = jax.jit(jax.vmap(row_model(family, rows).mean, (0, None, 0)))
        return np.array(mean(eta, params, rows), float)


def predict(
    spec: Specification, structure: Structure, estimates: Estimates, data: Any, random_effects: bool
) -> pd.Series:
    """Predict for `data`, or for the fitted rows. A group that was not seen has no effects."""
    fixed, effects = estimates.fixed, [each.mean for each in estimates.random]
    if not random_effects:
        structure, effects = replace(structure, random=()), []
    if data is not None:
        fixed = fixed[spec.design.fixed.columns(structure.fixed)]
        effects = [np.vstack([mean, np.zeros(mean.shape[1])]) for mean in effects if mean.size]
        spec = replace(spec, design=_new_design(spec, structure, data))
        structure = Structure.full(spec.design)
    eta = predictors(spec, structure, fixed, effects)
    values = mean_response(spec.family, estimates.family_params, eta, spec.design.rows)
    return pd.Series(values, spec.design.index, name=spec.response)


def _new_design(spec: Specification, structure: Structure, data: Any) -> Design:
    """Lay out the kept terms on new data, which need no other column."""
    design, recipe = spec.design, spec.recipe
    if "X" in spec.inputs:
        return _new_arrays(spec, structure, data)
    frame = _table.as_frame(data)

    def effects(old: Effects, kept: frozenset[int]) -> Effects:
        terms = _kept(old, kept)
        return (
            recipe.effects(terms, frame)
            if recipe
            else Effects(np.ones((len(frame), len(terms))), terms)
        )

    factors = []
    for factor, kept in zip(design.factors, structure.random):
        if kept:
            labels = (
                recipe.labels(factor.product, frame)
                if recipe
                else [_table.column(frame, factor.name)]
            )
            factors.append(_locate(factor, labels, effects(factor.effects, kept)))
    # The response is not used, but a NumPyro function expects one.
    rows = {name: np.full(len(frame), values[0]) for name, values in design.rows.items()}
    if recipe is None:
        from mixbayes.models._from_numpyro import read_arguments

        rows |= read_arguments(
            [name for name in spec.inputs["data"] if name != spec.response], frame
        )
    offset = recipe.offset(frame) if recipe else None
    return Design(rows, effects(design.fixed, structure.fixed), tuple(factors), frame.index, offset)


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
        _table.check_finite(key, matrix, pd.RangeIndex(len(matrix)))
        terms = _kept(old, kept)
        return Effects(matrix[:, [order[term.columns[0].picks[0]] for term in terms]], terms)

    _table.check_lengths({key: data[key] for key in needed})
    fixed = effects("X", design.fixed, structure.fixed)
    factors = tuple(
        _locate(
            factor, [_table.as_vector("groups", data["groups"])], effects("Z", factor.effects, kept)
        )
        for factor, kept in zip(design.factors, structure.random)
        if kept
    )
    offset = (
        _table.numbers("offset", _table.as_vector("offset", data["offset"]))
        if "offset" in data
        else None
    )
    rows = {name: np.full(len(fixed.matrix), values[0]) for name, values in design.rows.items()}
    return Design(rows, fixed, factors, pd.RangeIndex(len(fixed.matrix)), offset)


def _kept(effects: Effects, kept: frozenset[int]) -> tuple[Term, ...]:
    return tuple(effects.terms[k] for k in sorted(kept))


def _locate(factor: Factor, labels: list[pd.Series], effects: Effects) -> Factor:
    """Find each row's group, or -1. Labels that only changed type, like 7 and "7", still match."""
    rows = pd.MultiIndex.from_arrays(labels) if labels[1:] else pd.Index(labels[0])
    codes, new = rows.factorize()

    def text(label: Any) -> tuple[str, ...]:
        return tuple(map(level_name, label if labels[1:] else [label]))

    known = {text(label): k for k, label in enumerate(factor.labels)}
    known |= {label: k for k, label in enumerate(factor.labels)}
    places = np.array([*(known.get(label, known.get(text(label), -1)) for label in new), -1])
    return replace(factor, group_index=places[codes], effects=effects)
