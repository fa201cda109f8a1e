"""A plot of the fixed coefficients, of one result or of several side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._errors import InputError, check_level
from mixbayes.analysis.tests import wald
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.analysis.tests.summary_tests import is_quick
from mixbayes.plots._axes import (
    DROPPED,
    MAX_ROWS,
    PALETTE,
    label_rows,
    legend_above,
    literal,
    prepare,
    say,
)
from mixbayes.results.record import Recorded, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(
    result: Recorded | Mapping[str, Recorded],
    ax: "Axes | None" = None,
    *,
    level: float = 0.95,
    se: str | None = None,
) -> "Axes":
    """Plot the fixed coefficients with their intervals. A cross marks a dropped one.

    Parameters
    ----------
    result : Result, or dict of them by name
        Up to eight are shown side by side. Of more than 60 columns, the kept ones come first.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    level : float
        The coverage of the intervals. They are those of `Result.table`, or normal ones where
        the model is very large or its estimates are shrunken.
    se : {"model", "robust"}, optional
        As for `Result.table`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_level(level)
    named = result if isinstance(result, Mapping) else {"kept": result}
    if not 1 <= len(named) <= len(PALETTE):
        raise InputError(f"Give between 1 and {len(PALETTE)} results; got {len(named)}.")
    records = {name: record_of(each) for name, each in named.items()}
    errors = {name: Uncertainty.of(each, "satterthwaite", se) for name, each in records.items()}
    tables = {name: _intervals(each, level) for name, each in errors.items()}
    together = pd.concat(tables.values())
    strength = (together["estimate"].abs() / together["reach"]).groupby(level=0, sort=False).max()
    rows = strength.index[strength.fillna(-1).rank(method="first", ascending=False) <= MAX_ROWS]
    if rows.empty:
        return say(prepare(ax), "The model has no fixed effects.")

    ax = prepare(ax, len(rows) * (1 + len(tables) // 2))
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_xlim(limits := _limits(together.loc[rows]))
    for k, (name, table) in enumerate(tables.items()):
        shown = table[table.index.isin(rows)]
        place = rows.get_indexer(shown.index) + 0.7 * ((k + 0.5) / len(tables) - 0.5)
        colours = PALETTE[k], PALETTE[k] if len(tables) > 1 else DROPPED
        _draw(ax, shown.assign(place=place), literal(name), *colours, limits)
    if together.loc[rows, "reach"].isna().any():
        ax.plot([], [], "x", color=DROPPED, markersize=5, label="dropped")
    label_rows(ax, list(rows))
    caveat = " that ignores the selection" * any(record.selected for record in records.values())
    caveat += " and shrinkage" * any(record.shrunken for record in records.values())
    caveat += "\n(except for the tested terms)" * any(record.tested for record in records.values())
    hidden = f" ({len(rows)} of {len(strength):,} columns)" * (len(rows) < len(strength))
    kind = " robust" * all(each.clusters is not None for each in errors.values())
    ax.set_xlabel(f"Estimate, with a {100 * level:g}%{kind} interval{caveat}{hidden}")
    legend_above(ax)
    return ax


def _intervals(errors: Uncertainty, level: float) -> pd.DataFrame:
    """Tabulate each column's estimate and the half-width of its interval, NaN if it is dropped."""
    record, estimates = errors.record, errors.record.estimates
    reach = np.full(len(estimates.fixed), np.nan)
    if errors.clusters is not None or (is_quick(record) and not record.shrunken):
        table = wald.coefficients(record, errors.df, level, errors.name)[0]
        # A coefficient with no robust error is drawn bare, and not as if it were dropped.
        reach[record.fixed_columns] = (table["upper"] - table["estimate"]).fillna(0)
    else:
        se = np.sqrt(estimates.fixed_cov.diagonal())
        reach[record.fixed_columns] = special.ndtri((1 + level) / 2) * se
    columns = {"estimate": estimates.fixed, "reach": reach}
    return pd.DataFrame(columns, record.spec.design.fixed.names)


def _limits(table: pd.DataFrame) -> tuple[float, float]:
    """Make room for zero and every interval, but for no intercept that would crush the rest."""

    def span(part: pd.DataFrame) -> tuple[float, float]:
        estimate, reach = part["estimate"], part["reach"].fillna(0)
        return min([0.0, *(estimate - reach)]), max([0.0, *(estimate + reach)])

    whole, slopes = span(table), span(table.drop("Intercept", errors="ignore"))
    low, high = slopes if 0 < 3 * np.ptp(slopes) < np.ptp(whole) else whole
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin


def _draw(
    ax: "Axes",
    table: pd.DataFrame,
    label: str,
    colour: str,
    cross_colour: str,
    limits: tuple[float, float],
) -> None:
    kept, dropped = table.dropna(), table[table["reach"].isna()]
    lower, upper = kept["estimate"] - kept["reach"], kept["estimate"] + kept["reach"]
    ax.hlines(kept["place"], lower, upper, colour)
    ax.plot(kept["estimate"], kept["place"], "o", color=colour, markersize=4, label=label)
    ax.plot(dropped["estimate"], dropped["place"], "x", color=cross_colour, markersize=5)
    for estimate, reach, place in kept[~kept["estimate"].between(*limits)].to_numpy():
        text, right = f"{estimate:.4g} \u00b1 {reach:.2g}", bool(estimate > 0)
        ax.text(
            limits[right],
            place,
            f"{text} \u2192" if right else f"\u2190 {text}",
            color=colour,
            fontsize=8,
            ha="right" if right else "left",
            va="center",
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0},
        )
