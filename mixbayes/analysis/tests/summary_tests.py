"""The tests that a summary shows, as far as they can be had at once."""

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.analysis.tests.clusters import FEW_CLUSTERS, find_clusters
from mixbayes.analysis.tests.degrees_of_freedom import Reference
from mixbayes.analysis.tests.planned import planned_tests
from mixbayes.analysis.tests.post_selection import caveat
from mixbayes.analysis.tests.rubin import Rubin
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.analysis.tests.wald import coefficients
from mixbayes.results.record import Record
from mixbayes.results.summary import Section, sections

# Degrees of freedom cost a few evaluations of the likelihood: about a second within these limits.
_MAX_NUMBERS, _MAX_CROSSED_ROWS, _MAX_LINKED_EFFECTS = 5e6, 100_000, 3000
# With this many groups in every factor, t is normal; with fewer than the second, z misleads.
_MANY_GROUPS, _FEW_GROUPS = 1000, 30


def summary(record: Record, se: str | None = None) -> list[Section]:
    """Lay out the summary with its tests."""
    errors = Uncertainty.of(record, "satterthwaite", se)
    table, df, said = _quick_tests(errors)
    if errors.clusters is not None or record.tested or se is not None:
        said = [*_which_errors(errors), *said]
    said += [note] if (note := caveat(record)) else []
    lead = None if table is None else planned_tests(record, df, errors.name)
    return sections(record, table, said, lead, _missing_information(record))


def _missing_information(record: Record) -> Array | None:
    """Return each coefficient's fraction under the model's own errors, which needs no data."""
    if not record.by_imputation or not len(columns := record.fixed_columns):
        return None
    each = [Reference.normal(e.fixed[columns], e.fixed_cov) for e in record.by_imputation]
    return Rubin.of(each).missing_information(np.eye(len(columns)))


def _quick_tests(errors: Uncertainty) -> tuple[pd.DataFrame | None, str, list[str]]:
    """Return the table of coefficients, if it is quick, with its ``df`` and what to say of it."""
    record, df, said = errors.record, "satterthwaite", []
    if not len(record.fixed_columns):
        return None, df, []
    if errors.clusters is not None:
        table = coefficients(record, df, 0.95, "robust")[0]
        return table, df, [*map(str, errors.gaps(table))]
    if record.selected and not record.tested:
        return None, df, []
    factors = zip(record.spec.design.factors, record.structure.random)
    fewest = min(
        (factor.n_groups for factor, kept in factors if kept and not factor.is_smooth),
        default=np.inf,
    )
    if not record.spec.family.underlying.is_gaussian:
        df = "normal"
        if fewest < _FEW_GROUPS:
            said = [f"With only {fewest} groups, p-values from the normal tend to be too small."]
    elif not is_quick(record):
        if fewest < _MANY_GROUPS:
            said = ["For degrees of freedom and p-values of a fit this large, call table()."]
            return None, df, said
        df = "normal"
    try:
        table = coefficients(record, df, 0.95, "model")[0]
    except InputError as error:
        return None, df, [str(error)]
    if df == "satterthwaite":
        adjusted = ", adjusted for the imputation" * bool(record.by_imputation)
        said = [f"Degrees of freedom are Satterthwaite's{adjusted}."]
        if not record.reml and table["df"].min() < 100:
            said[0] += " In small samples, p-values are more accurate with reml=True."
    return table, df, said


def _which_errors(errors: Uncertainty) -> list[str]:
    """Say which errors the tests have, and what they do not cover."""
    record, start = errors.record, f"Standard errors are {errors.description}"
    if errors.clusters is not None:
        return [
            f"{start}, with Satterthwaite's degrees of freedom. They allow for any dependence "
            "within a group, but not for a misfitted mean.",
            *map(str, errors.clusters.warnings(record)),
        ]
    line = f"{start}: they hold if the random terms and the error structure are right."
    try:
        clusters = find_clusters(record)
    except InputError:
        return [line]
    if clusters.crossed:
        line += (
            f" The factors are crossed, so se='robust' relaxes that only within groups of "
            f"{clusters.name}."
        )
    elif clusters.count < FEW_CLUSTERS:
        line += f" Robust errors would rest on only {clusters.count} groups of {clusters.name}."
    return [errors.failure or line]


def is_quick(record: Record) -> bool:
    """Tell whether the degrees of freedom take about a second at most."""
    design = record.spec.design
    widths = [len(record.random_columns(k)) for k in range(len(design.factors))]
    sizes = sorted(width * factor.n_groups for width, factor in zip(widths, design.factors))
    p = len(record.fixed_columns)
    n_fits = len(record.by_imputation) or 1
    if n_fits * (design.n_obs * (p + sum(widths)) + p**3 / 200) > _MAX_NUMBERS:
        return False
    if design.is_linked:
        return sum(sizes) <= _MAX_LINKED_EFFECTS
    if len(sizes) < 2:
        return True
    n_evaluations = sum(
        record.structure.covariance(design, k).n_parameters for k in range(len(sizes))
    )
    return (
        n_fits * design.n_obs * n_evaluations <= 4 * _MAX_CROSSED_ROWS
        and sum(sizes[:-1]) <= _MAX_LINKED_EFFECTS
    )
