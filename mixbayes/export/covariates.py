"""The covariates of a model's rows, by name."""

from typing import Any

import numpy as np

from mixbayes.models.formula.model_frame import wanted_columns
from mixbayes.models.specification import Specification


def covariates(spec: Specification) -> dict[str, Any]:
    """Return the columns that a formula or a function reads, or else those of the design."""
    columns: dict[str, Any]
    design, data = spec.design, spec.data
    if spec.source is not None:
        given, extra = spec.source.columns(), dict[str, Any]()
        columns = {name: x for name, x in given.items() if not np.array_equal(x, design.y)}
    elif spec.recipe is not None and data is not None:
        response = set(wanted_columns([spec.recipe.left], data))
        response -= set(wanted_columns(list(spec.recipe.variables), data))
        columns = {str(name): data[name] for name in data if name not in response}
        extra = {"trials": design.rows.get("trials")}
    else:
        columns = {
            name: x
            for effects in (design.fixed, *(factor.effects for factor in design.factors))
            for name, x in zip(effects.names, effects.matrix.T)
            if np.ptp(x)
        }
        columns |= {factor.name: factor.labels[factor.group_index] for factor in design.factors}
        extra = {k: x for k, x in design.rows.items() if k not in ("y", "observed", "event")}
        extra |= {"offset": design.offset, "weights": design.weights}
    return columns | {k: x for k, x in extra.items() if x is not None and k not in columns}
