"""The tests that a summary shows, as far as they can be had at once."""

import numpy as np
import pandas as pd

from mixbayes._errors import InputError
from mixbayes.analysis.tests.post_selection import caveat
from mixbayes.analysis.tests.wald import coefficients
from mixbayes.results.record import Record
from mixbayes.results.summary import Section, sections

# Degrees of freedom cost a few evaluations of the likelihood: about a second within these limits.
_MAX_NUMBERS, _MAX_CROSSED_ROWS, _MAX_LINKED_EFFECTS = 5e6, 100_000, 3000
# With this many groups in every factor, t is normal; with fewer than the second, z misleads.
_MANY_GROUPS, _FEW_GROUPS = 1000, 30


def summary(record: Record) -> list[Section]:
    """Lay out the summary with its tests."""
    return sections(record, *quick_tests(record))


def quick_tests(record: Record) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the table of coefficients, if it has p-values and is quick, and what to say of it."""
    said = [note] if (note := caveat(record)) else []
    if (record.selected and not record.tested) or not len(record.fixed_columns):
        return None, said
    factors = zip(record.spec.design.factors, record.structure.random)
    fewest = min(
        (factor.n_groups for factor, kept in factors if kept and not factor.is_smooth),
        default=np.inf,
    )
    if not record.spec.family.underlying.is_gaussian:
        if fewest < _FEW_GROUPS:
            said.append(
                f"With only {fewest} groups, p-values from the normal tend to be too small."
            )
        return coefficients(record, "normal", 0.95)[0], said
    if not is_quick(record):
        if fewest >= _MANY_GROUPS:
            return coefficients(record, "normal", 0.95)[0], said
        return None, [
            "For degrees of freedom and p-values of a fit this large, call table().",
            *said,
        ]
    try:
        table = coefficients(record, "satterthwaite", 0.95)[0]
    except InputError as error:
        return None, [str(error), *said]
    line = "Degrees of freedom are Satterthwaite's."
    if not record.reml and table["df"].min() < 100:
        line += " In small samples, p-values are more accurate with reml=True."
    return table, [line, *said]


def is_quick(record: Record) -> bool:
    """Tell whether the degrees of freedom take about a second at most."""
    design = record.spec.design
    widths = [len(record.random_columns(k)) for k in range(len(design.factors))]
    sizes = sorted(width * factor.n_groups for width, factor in zip(widths, design.factors))
    p = len(record.fixed_columns)
    if design.n_obs * (p + sum(widths)) + p**3 / 200 > _MAX_NUMBERS:
        return False
    if design.is_linked:
        return sum(sizes) <= _MAX_LINKED_EFFECTS
    if len(sizes) < 2:
        return True
    n_evaluations = sum(
        record.structure.covariance(design, k).n_parameters for k in range(len(sizes))
    )
    return (
        design.n_obs * n_evaluations <= 4 * _MAX_CROSSED_ROWS
        and sum(sizes[:-1]) <= _MAX_LINKED_EFFECTS
    )
