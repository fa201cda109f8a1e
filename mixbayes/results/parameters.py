"""A record's parameters beyond its fixed and random effects, and the options that declare them."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes.models.errors import PREDICTORS, CorrelatedErrors
from mixbayes.models.terms.linked import LinkedTerm
from mixbayes.results.record import Record


def _spreads(record: Record) -> dict[str, Array]:
    """Return the parameters of a NumPyro function that only set a random effect's spread."""
    values = {}
    for name, (effect, power, is_log, unit) in record.spec.inputs.get("spreads", {}).items():
        root = record.estimates.random[0].root[np.array(record.random_names(0), str) == effect]
        with np.errstate(divide="ignore"):
            log = np.log(np.linalg.norm(root) / unit) / power
        values[name] = np.array(log if is_log else np.exp(log))
    return values


def _correlated(record: Record) -> list[CorrelatedErrors]:
    """Return the errors' correlation. If a selection kept none, the first stands at 0."""
    design = record.spec.design
    return design.correlated(record.structure.errors) or design.correlated()[:1]


def parameter_labels(record: Record) -> dict[str, list[str]]:
    """Name the entries of those `family_params` that have several, and names for them."""
    return {part.name: part.labels for part in _correlated(record) if part.labels[1:]}


def family_params(record: Record) -> dict[str, Array]:
    """Return the family's own parameters, and the correlations of the errors."""
    if record.parameters is not None:
        return record.parameters
    nuisance, parts = record.estimates.nuisance, _correlated(record)
    own = record.estimates.family_params | _spreads(record)
    for factor, kept in zip(record.spec.design.factors, record.structure.random):
        if kept and isinstance(factor, LinkedTerm):
            values = factor.between.values(factor.between.theta).items()
            own = own | {f"{name}[{factor.name}]": np.array(value) for name, value in values}
    return own | {p.name: np.array(p.values(nuisance)) for p in parts}


def error_table(record: Record, argument: str) -> pd.DataFrame | None:
    """Tabulate the linear model that an argument of ``Model`` declares, if it does."""
    errors, estimates = record.spec.design.errors, record.estimates
    if record.spec.options.get(argument) is None:
        return None
    terms = tuple(k for k, term in enumerate(errors.terms) if term.part == argument)
    part, kept = PREDICTORS[argument](errors, terms), record.kept_nuisance
    se = np.zeros(len(estimates.nuisance))
    se[kept] = np.sqrt(estimates.nuisance_cov.diagonal()[len(record.fixed_columns) :])
    table = {"estimate": part.values(estimates.nuisance), "se": part.values(se)}
    return pd.DataFrame(table | {"kept": np.isin(part.places, kept)}, part.labels)


def error_coefficients(record: Record, part: str) -> pd.Series | None:
    """Return the estimates of `error_table`."""
    table = error_table(record, part)
    return None if table is None else table["estimate"]


def model_options(record: Record) -> dict[str, Any]:
    """Return the arguments of ``Model``, other than the formula and data, as selected."""
    spec, family = record.spec, record.spec.family
    if spec.recipe is None:
        return {}
    kept = {f.name for f, terms in zip(spec.design.factors, record.structure.random) if terms}
    known = {name: x for name, x in spec.options.get("group_cov", {}).items() if name in kept}
    return {
        "family": family.name if family.is_built_in else spec.options.get("family") or family.name,
        "link": family.link,
        "weights": copy.copy(spec.options.get("weights")),
        **spec.recipe.write_errors(spec.design, record.structure),
        "cuts": getattr(family, "cuts_option", None),
        **({"group_cov": known} if known else {}),
        **({"missing": "impute"} if "missing" in spec.options else {}),
    }
