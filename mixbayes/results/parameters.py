"""A record's parameters beyond its fixed and random effects, and the options that declare them."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes.models.design import DISPERSION
from mixbayes.models.families.custom import Custom
from mixbayes.models.families.zero_inflated import NO_ZEROS
from mixbayes.results.record import Record
from mixbayes.results.rows import serial_parameter


def kept_nuisance(record: Record) -> Array:
    """Return the places in `Estimates.nuisance` that were estimated."""
    errors = record.spec.design.errors
    free = np.arange(len(errors.names), len(record.estimates.nuisance))
    return np.append(errors.columns(record.structure.errors), free)


def family_params(record: Record) -> dict[str, Array]:
    """Return the family's own parameters, and the correlation of AR(1) errors."""
    params, serial = record.estimates.family_params, record.spec.design.serial
    if serial is None:
        return params
    phi = serial_parameter(record.spec, record.estimates.nuisance)
    return params | {"rho": np.array(serial.rho(phi))}


def error_table(record: Record, part: str) -> pd.DataFrame | None:
    """Tabulate the linear model of the dispersion or the extra zeros, if there is one."""
    errors, estimates = record.spec.design.errors, record.estimates
    if record.spec.options.get(part) is None:
        return None
    places = errors.of_part(part)
    names = [errors.names[j].removeprefix(f"{part}~") for j in places]
    if part == DISPERSION:
        places, names = np.append(len(errors.names), places), ["1", *names]
    kept, se = kept_nuisance(record), np.zeros(len(estimates.nuisance))
    se[kept] = np.sqrt(estimates.nuisance_cov.diagonal()[len(record.fixed_columns) :])
    values, is_kept = estimates.nuisance[places], np.isin(places, kept)
    if part != DISPERSION:
        values[0] = values[0] + NO_ZEROS if is_kept[0] else -np.inf
    table = {"estimate": values, "se": se[places], "kept": is_kept}
    return pd.DataFrame(table, ["Intercept", *names[1:]])


def error_coefficients(record: Record, part: str) -> pd.Series | None:
    """Return the estimates of `error_table`."""
    table = error_table(record, part)
    return None if table is None else table["estimate"]


def model_options(record: Record) -> dict[str, Any]:
    """Return the arguments of ``Model``, other than the formula and data, as selected."""
    spec, family = record.spec, record.spec.family
    if spec.recipe is None:
        return {}
    return {
        "family": (spec.options.get("family") or family.name)
        if isinstance(family, Custom)
        else family.name,
        "link": family.link,
        "weights": copy.copy(spec.options.get("weights")),
        **spec.recipe.write_errors(spec.design, record.structure),
        "cuts": getattr(family, "cuts_option", None),
    }
