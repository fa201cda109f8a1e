"""Marginal means and slopes, and the differences between them."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import EstimateWarning, InputError, check_choice, check_level, listing
from mixbayes.analysis.means import multiplicity
from mixbayes.analysis.means.reference_grid import Grid, Names
from mixbayes.analysis.means.response_scale import Scales
from mixbayes.analysis.means.slope_grid import SlopeGrid
from mixbayes.analysis.tests.degrees_of_freedom import Reference, t_critical
from mixbayes.analysis.tests.post_selection import Noted, holds_for_rows
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.analysis.tests.wald import estimates_table, withhold
from mixbayes.models.families.ordinal import Ordinal
from mixbayes.models.labels import level_name, match, meaning
from mixbayes.results.record import Record

_MAX_CONTRASTS = 20_000


class _Linear(NamedTuple):
    """Values with their slopes in the parameters, and the part that the data cannot estimate."""

    values: Array
    rows: Array
    unknown: Array

    def minus(self, first: Array, second: Array) -> "_Linear":
        return _Linear(*(each[first] - each[second] for each in self))


class _Means:
    """The means of a grid. If `by` names an ordinal response, those of each category in turn.

    With a `slope`, they are the linear predictor's derivatives in that column.
    """

    def __init__(
        self,
        record: Record,
        term: Names,
        by: Any,
        at: Any,
        scale: str,
        errors: Uncertainty,
        slope: Any = None,
    ) -> None:
        family, response = record.spec.family, record.spec.response
        if not family.is_built_in and record.spec.recipe:
            raise InputError(
                "Marginal means need a link, and a NumPyro function has none: use predict()."
            )
        by = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
        categories = family.levels if isinstance(family, Ordinal) and response in by else ()
        if slope is not None and (categories or scale == "response"):
            raise InputError(
                "Slopes are those of the linear predictor: they have no response scale."
            )
        if categories and scale != "response":
            raise InputError(f"by={response!r} gives probabilities: use scale='response'.")
        self.record, self.scales, self.by_category = record, Scales(record, scale), bool(categories)
        self.errors, terms = errors, self.scales.terms
        by, self.slope = [n for n in by if not categories or n != response], slope
        grid = (
            Grid(record, term, by, at, terms)
            if slope is None
            else SlopeGrid(record, slope, term, by, at)
        )
        self.focus, self.by, self.index = grid.focus, grid.by, grid.index
        if categories:
            keys = pd.DataFrame({response: categories}).merge(grid.index.to_frame(), how="cross")
            self.by, self.index = [response, *grid.by], pd.MultiIndex.from_frame(keys)
        self.scales.lay_out(grid.rows(terms))
        self.ref, rows = errors.population(), grid.rows()
        self.predictor = _Linear(rows @ self.ref.coef + grid.offset(), rows, grid.beyond_data())
        self.baselines = np.tile(grid.rows(grid.baselines), (len(categories) or 1, 1))
        self.notes = []
        if scale == "response" and not self.scales.back.is_whole:
            name = self.scales.back.name
            self.notes.append(
                EstimateWarning(f"The transform {name} cannot be undone: these are means of it.")
            )

    def on(self, scale: str) -> tuple[_Linear, Reference, Array]:
        """Return the means on a scale, their reference, and their slopes in the predictor."""
        scales, ref, (eta, rows, unknown) = self.scales, self.ref, self.predictor
        if self.slope is not None:
            return self.predictor, ref, np.ones(len(eta))
        function = scales.probabilities if self.by_category else getattr(scales, scale)
        values, along, across = scales.linearise(function, eta, ref.se(rows))
        rows, unknown = (np.tile(each, (len(values) // len(eta), 1)) for each in (rows, unknown))
        rows = along[:, None] * rows
        if across.any():
            rows, ref = np.hstack([rows, across]), self.errors.everything()
        if scale == "response":
            # What is unknown cancels from a difference only if both means move alike.
            lost = _is_lost(unknown)
            if lost.any() and not np.allclose(along[lost], along[lost][0], 1e-9, 0):
                unknown = 1.0 * (np.arange(len(lost))[:, None] == np.flatnonzero(lost))
        return _Linear(values, rows, unknown), ref, along


def means(
    record: Record,
    term: Names,
    by: Names = None,
    at: Mapping[str, Any] | None = None,
    scale: str = "link",
    df: str = "satterthwaite",
    level: float = 0.95,
    se: str | None = None,
) -> Noted:
    """Tabulate the mean at each level of `term`. Tests and intervals are on the link scale."""
    check_choice("scale", scale, ("link", "response"))
    check_level(level)
    found = _Means(record, term, by, at, scale, Uncertainty.of(record, df, se))
    linear, ref, _ = found.on("link")
    table = _tabulate(linear, ref, level, found.index)
    if scale == "response":
        linear = _to_response(found, table, level)
    table.attrs["by"] = found.by
    return _finish(found, table, linear, True)


def slopes(
    record: Record,
    x: Any,
    by: Names = None,
    at: Mapping[str, Any] | None = None,
    df: str = "satterthwaite",
    level: float = 0.95,
    se: str | None = None,
) -> Noted:
    """Tabulate the slope of the linear predictor in `x`, at each level of `by`."""
    check_level(level)
    if x is None:
        raise InputError("x must name a numeric column.")
    found = _Means(record, None, by, at, "link", Uncertainty.of(record, df, se), x)
    return _finish(
        found, _tabulate(found.predictor, found.ref, level, found.index), found.predictor, True
    )


def _to_response(found: _Means, table: pd.DataFrame, level: float) -> _Linear:
    """Put the means, their errors and their limits in `table` on the response scale."""
    linear, ref, along = found.on("response")
    values, se = linear.values, ref.se(linear.rows)
    reach = t_critical(1 - level, table["df"].to_numpy()) * se
    if found.by_category:
        reach /= (values * (1 - values)).clip(1e-300)
        limits = [special.expit(special.logit(values) + side * reach) for side in (-1, 1)]
        table[["statistic", "p_value"]] = np.nan
    else:
        # The limits move the linear predictor, as far as all the mean's uncertainty amounts to.
        eta, nuisance = found.predictor.values, found.record.estimates.nuisance
        own = (table["upper"] - table["estimate"]).to_numpy(copy=True)
        reach = np.divide(reach, np.abs(along), out=own, where=along != 0)
        limits = [found.scales.response(eta + side * reach, nuisance) for side in (-1, 1)]
    table[["estimate", "se", "lower", "upper"]] = np.array([values, se, *np.sort(limits, 0)]).T
    table.loc[_is_lost(linear.unknown)] = np.nan
    return linear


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
    se: str | None = None,
    slope: Any = None,
) -> Noted:
    """Tabulate the differences between the means or slopes of `term`, within each `by`."""
    check_choice("adjust", adjust, multiplicity.ADJUSTMENTS)
    check_choice("scale", scale, ("link", "response", "ratio"))
    check_level(level)
    found = _Means(record, term, by, at, scale, Uncertainty.of(record, df, se), slope)
    if not found.focus:
        raise InputError("term must name a variable of the fixed terms.")
    linear, ref, _ = found.on("response" if scale == "response" else "link")
    if scale == "ratio":
        unit = _log_unit(found)
        linear = _Linear(unit * linear.values, unit * linear.rows, linear.unknown)

    keys = found.index.to_frame(index=False)
    labels = [":".join(map(level_name, row)) for row in keys[found.focus].itertuples(index=False)]
    starts = np.flatnonzero(~keys.duplicated(found.by)) if found.by else np.zeros(1, int)
    families = _pairs(labels, np.split(np.arange(len(keys)), starts[1:]), control, adjust)
    first, second = np.vstack(families).T
    sign = " / " if scale == "ratio" else " - "
    index = pd.Index([labels[a] + sign + labels[b] for a, b in zip(first, second)], name="contrast")
    if found.by:
        index = pd.MultiIndex.from_arrays([*(keys[name].iloc[first] for name in found.by), index])

    # Each stratum's hazards are relative to its own baseline, so strata cannot be compared.
    linear = linear._replace(unknown=np.hstack([linear.unknown, found.baselines]))
    sizes, linear = np.abs(linear.rows).max(axis=0), linear.minus(first, second)
    if slope is not None and (np.abs(linear.rows) <= 1e-9 * sizes).all():
        raise InputError(
            f"The model gives {slope!r} the same slope at every level of {listing(found.focus)}. "
            "To compare slopes, it needs their interaction."
        )
    table = _tabulate(linear, ref, level, index)
    _adjust(table, linear, ref, families, adjust, level)
    if scale == "ratio":
        shown = ["estimate", "lower", "upper"]
        table[shown] = np.exp(table[shown])
        table["se"] *= table["estimate"]
    return _finish(found, table, linear, False)


def _log_unit(found: _Means) -> float:
    """Return the log of the ratio that a difference of 1 in the linear predictor stands for."""
    link, back = found.record.spec.family.link, found.scales.back
    if link == "identity" and back.steps:
        y = found.record.spec.design.y
        with np.errstate(all="ignore"):
            slopes = np.diff(np.log(back(np.linspace(y.min(), y.max(), 4)))) / (np.ptp(y) / 3)
        if np.isfinite(slopes).all() and np.allclose(slopes, slopes[0], 1e-7, 0):
            return float(slopes[0])
    if link in ("log", "logit"):
        return 1.0
    raise InputError(
        f"scale='ratio' needs a log or logit link, or a response like log(y), not the {link} link."
    )


def _pairs(labels: list[str], families: list[Array], control: Any, adjust: str) -> list[Array]:
    """Return in each family the means to compare: all pairs, or each against the control."""
    families = [places for places in families if len(places) > 1]
    if not families:
        raise InputError("Contrasts need at least two values of the term.")
    if control is None and adjust != "dunnett":
        if sum(len(each) * (len(each) - 1) // 2 for each in families) > _MAX_CONTRASTS:
            raise InputError(
                f"That asks for over {_MAX_CONTRASTS:,} contrasts. Use control= or at=."
            )
        return [np.array(list(itertools.combinations(each, 2))) for each in families]
    if control is not None:
        known, name = (
            list(dict.fromkeys(labels[k] for k in np.concatenate(families))),
            level_name(control),
        )
        # A date may be written without its time of day.
        place = -1 if name in known else match([meaning(control)], known)[0]
        check_choice("control", control := name if place < 0 else known[place], known)
    return [
        np.array([(k, base) for k in each if k != base])
        for each in families
        for base in each
        if (base == each[0] if control is None else labels[base] == control)
    ]


def _is_lost(unknown: Array) -> Array:
    return np.abs(unknown).max(axis=1, initial=0) > 1e-6


def _tabulate(linear: _Linear, ref: Reference, level: float, index: pd.Index) -> pd.DataFrame:
    table = estimates_table(linear.values, ref.se(linear.rows), ref.df(linear.rows), level, index)
    table.loc[_is_lost(linear.unknown)] = np.nan
    return table


def _adjust(
    table: pd.DataFrame,
    linear: _Linear,
    ref: Reference,
    families: list[Array],
    method: str,
    level: float,
) -> None:
    """Adjust each family of pairs for those of its comparisons that can be estimated."""
    estimate, se, df, statistic = table[["estimate", "se", "df", "statistic"]].to_numpy().T
    p_value, reach = np.full(len(table), np.nan), 0 * se
    ends = np.cumsum([len(pairs) for pairs in families])
    for pairs, family in zip(families, np.split(np.arange(len(table)), ends[:-1])):
        known = np.isfinite(statistic[family])
        if len(own := family[known]):
            rows = linear.rows[own if method == "dunnett" else own[:0]]
            n_means = len(np.unique(pairs[known]))
            p_value[own], critical = multiplicity.adjust(
                method, statistic[own], df[own], rows @ ref.cov @ rows.T, n_means, level
            )
            reach[own] = critical * se[own]
    table["p_value"], table["lower"], table["upper"] = p_value, estimate - reach, estimate + reach


def _finish(found: _Means, table: pd.DataFrame, linear: _Linear, is_means: bool) -> Noted:
    record = found.record
    sound = holds_for_rows(record, linear.rows[:, : len(found.ref.coef)])
    table, notes = found.errors.noted(withhold(record, table, sound), is_means or bool(sound.all()))
    if (lost := table["estimate"].isna()).any():
        labels = (", ".join(map(str, x)) if isinstance(x, tuple) else x for x in table.index[lost])
        notes.append(
            EstimateWarning(
                f"{listing(labels)} cannot be estimated: the data have no rows in a cell that is "
                "averaged over, or cannot tell the effect from that of another column or a "
                "stratum. Use by= or at= to keep to the combinations that the data have."
            )
        )
    return table, [*notes, *found.notes]
