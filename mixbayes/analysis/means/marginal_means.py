"""Marginal means, and the differences between them."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import EstimateWarning, InputError, check_choice, check_level, listing
from mixbayes.analysis.intervals.prediction import with_extra_zeros
from mixbayes.analysis.means import multiplicity
from mixbayes.analysis.means.reference_grid import Grid, Names
from mixbayes.analysis.tests.degrees_of_freedom import Reference, reference
from mixbayes.analysis.tests.post_selection import Noted, holds_for_rows, noted
from mixbayes.analysis.tests.wald import estimates_table, withhold
from mixbayes.models.design import ZERO_INFLATION
from mixbayes.models.families.base import INVERSE_LINKS
from mixbayes.models.labels import level_name
from mixbayes.results.record import Record

_MAX_CONTRASTS = 20_000


class _Linear(NamedTuple):
    """Values with their slopes in the coefficients, and the part that the data cannot estimate."""

    values: Array
    rows: Array
    unknown: Array

    def minus(self, first: Array, second: Array) -> "_Linear":
        return _Linear(*(each[first] - each[second] for each in self))


def means(
    record: Record,
    term: Names,
    by: Names = None,
    at: Mapping[str, Any] | None = None,
    scale: str = "link",
    df: str = "satterthwaite",
    level: float = 0.95,
) -> Noted:
    """Tabulate the mean at each level of `term`. Tests and intervals are on the link scale."""
    check_choice("scale", scale, ("link", "response"))
    grid, family = _grid(record, term, by, at, level), record.spec.family
    if not family.has_intercept:
        raise InputError(
            f"The {family.name} family has no intercept, so only differences between means are "
            "defined: use contrasts(), or predict() for probabilities."
        )
    linear, ref = _linear(record, grid, scale, df)
    table = _tabulate(linear, ref, level, grid.index)
    if scale == "response":
        table["se"] *= _link_slope(record, linear.values)
        shown = ["estimate", "lower", "upper"]
        table[shown] = INVERSE_LINKS[str(family.link)](table[shown].to_numpy())
    table.attrs["by"] = grid.by
    return _finish(record, table, linear, True)


def contrasts(
    record: Record,
    term: Names,
    adjust: str = "tukey",
    by: Names = None,
    at: Mapping[str, Any] | None = None,
    control: Any = None,
    scale: str = "link",
    df: str = "satterthwaite",
    level: float = 0.95,
) -> Noted:
    """Tabulate the differences between the means of `term`, within each combination of `by`."""
    check_choice("adjust", adjust, multiplicity.ADJUSTMENTS)
    check_choice("scale", scale, ("link", "response", "ratio"))
    grid, family = _grid(record, term, by, at, level), record.spec.family
    if scale == "ratio" and family.link not in ("log", "logit"):
        raise InputError(f"scale='ratio' needs a log or logit link, not the {family.link} link.")
    if scale == "response" and not family.has_intercept:
        raise InputError(
            f"The {family.name} family has no mean on the response scale: use 'link' or 'ratio'."
        )
    linear, ref = _linear(record, grid, scale, df)
    if scale == "response":
        slope = _link_slope(record, linear.values)[:, None]
        values = INVERSE_LINKS[str(family.link)](linear.values)
        linear = _Linear(values, slope * linear.rows, slope / slope.max() * linear.unknown)

    frame, n = grid.index.to_frame(index=False), grid.n_means
    labels = [
        ":".join(map(level_name, row)) for row in frame[grid.focus][:n].itertuples(index=False)
    ]
    pairs = _pairs(labels, control, adjust, len(frame) // n)
    starts = np.arange(0, len(frame), n)
    first, second = (np.add.outer(starts, each).ravel() for each in pairs.T)
    sign = " / " if scale == "ratio" else " - "
    names = [labels[a] + sign + labels[b] for a, b in pairs] * len(starts)
    index = pd.Index(names, name="contrast")
    if grid.by:
        index = pd.MultiIndex.from_arrays([*(frame[name].iloc[first] for name in grid.by), index])

    linear = linear.minus(first, second)
    table = _tabulate(linear, ref, level, index)
    _adjust(table, linear, ref, pairs, adjust, level)
    if scale == "ratio":
        shown = ["estimate", "lower", "upper"]
        table[shown] = np.exp(table[shown])
        table["se"] *= table["estimate"]
    return _finish(record, table, linear, False)


def _grid(record: Record, term: Names, by: Names, at: Any, level: float) -> Grid:
    check_level(level)
    if record.spec.family.link is None and record.spec.recipe:
        raise InputError(
            "Marginal means need a link, and a NumPyro function has none: use predict()."
        )
    return Grid(record, term, by, at)


def _linear(record: Record, grid: Grid, scale: str, df: str) -> tuple[_Linear, Reference]:
    """Return the means on the link scale. Only the response's own scale counts extra zeros."""
    ref, rows, errors = reference(record, df), grid.rows(), record.spec.design.errors
    values = rows @ ref.coef + grid.offset()
    zeros = [k for k in sorted(record.structure.errors) if errors.terms[k].part == ZERO_INFLATION]
    if zeros and scale == "response":
        values, rows, cov = with_extra_zeros(
            record, values, rows, grid.rows([errors.terms[k] for k in zeros])
        )
        ref = Reference.normal(np.zeros(len(cov)), cov)
    return _Linear(values, rows, grid.beyond_data()), ref


def _link_slope(record: Record, eta: Array) -> Array:
    link, step = INVERSE_LINKS[str(record.spec.family.link)], 1e-5
    if record.spec.family.link == "identity":
        return np.ones(len(eta))
    return (link(eta + step) - link(eta - step)) / (2 * step)


def _pairs(labels: list[str], control: Any, adjust: str, n_families: int) -> Array:
    """Return the places of the means to compare: all pairs, or each against the control."""
    n = len(labels)
    if n < 2:
        raise InputError("Contrasts need at least two values of the term.")
    if control is None and adjust != "dunnett":
        if n_families * n * (n - 1) // 2 > _MAX_CONTRASTS:
            raise InputError(
                f"That asks for over {_MAX_CONTRASTS:,} contrasts. Use control= or at=."
            )
        return np.array(list(itertools.combinations(range(n), 2)))
    name = labels[0] if control is None else level_name(control)
    check_choice("control", name, labels)
    return np.array([(k, labels.index(name)) for k in range(n) if labels[k] != name])


def _tabulate(linear: _Linear, ref: Reference, level: float, index: pd.Index) -> pd.DataFrame:
    table = estimates_table(linear.values, ref.se(linear.rows), ref.df(linear.rows), level, index)
    table.loc[(np.abs(linear.unknown) > 1e-6).any(axis=1)] = np.nan
    return table


def _adjust(
    table: pd.DataFrame, linear: _Linear, ref: Reference, pairs: Array, method: str, level: float
) -> None:
    """Adjust each run of `pairs` for those of its comparisons that can be estimated."""
    estimate, se, df, statistic = table[["estimate", "se", "df", "statistic"]].to_numpy().T
    p_value, reach = np.full(len(table), np.nan), 0 * se
    for family in np.arange(len(table)).reshape(-1, len(pairs)):
        known = np.isfinite(statistic[family])
        if len(own := family[known]):
            rows = linear.rows[own if method == "dunnett" else own[:0]]
            n_means = len(np.unique(pairs[known]))
            p_value[own], critical = multiplicity.adjust(
                method, statistic[own], df[own], rows @ ref.cov @ rows.T, n_means, level
            )
            reach[own] = critical * se[own]
    table["p_value"], table["lower"], table["upper"] = p_value, estimate - reach, estimate + reach


def _finish(record: Record, table: pd.DataFrame, linear: _Linear, is_means: bool) -> Noted:
    sound = holds_for_rows(record, linear.rows[:, : len(record.fixed_columns)])
    table, notes = noted(record, withhold(record, table, sound), is_means or bool(sound.all()))
    if (lost := table["estimate"].isna()).any():
        labels = (", ".join(map(str, x)) if isinstance(x, tuple) else x for x in table.index[lost])
        notes.append(
            EstimateWarning(
                f"{listing(labels)} cannot be estimated: the data have no rows in a cell that is "
                "averaged over. Use by= or at= to keep to the cells that have rows."
            )
        )
    return table, notes
