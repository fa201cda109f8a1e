"""Plots of marginal means and their contrasts."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, issue
from mixbayes.analysis.dates import number_source
from mixbayes.analysis.means import marginal_means
from mixbayes.analysis.means.reference_grid import Names, first_factor
from mixbayes.analysis.means.response_scale import quantity
from mixbayes.analysis.tests.cell_means import formula_data, trusted
from mixbayes.models.formula.expression import Expression
from mixbayes.plots._axes import KEPT, MAX_ROWS, PALETTE, label_rows, literal, prepare, say
from mixbayes.results.record import Record, Recorded, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP*X<"
_NO_FACTOR = "No factor was kept. Name a term."


def means(
    result: Recorded,
    term: Names = None,
    ax: "Axes | None" = None,
    *,
    by: Names = None,
    **options: Any,
) -> "Axes":
    """Draw marginal means with their confidence intervals.

    Parameters
    ----------
    result : Result
        A result of a model with a formula.
    term : str or list of str, optional
        What goes along the axis. By default the first tested factor, or else the first kept.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    by : str or list of str, optional
        Draw a series for each of its values.
    **options
        As for `Result.means`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = trusted(record_of(result), options.pop("trust_formula", False))
    if (term := first_factor(record) if term is None else term) is None:
        return say(prepare(ax), _NO_FACTOR)
    table, notes = marginal_means.means(record, term, by=by, **options)
    issue(notes)
    n_by, ax = len(table.attrs["by"]), prepare(ax)
    keys = table.index.to_frame(index=False)
    series = pd.Series(_labels(keys.iloc[:, :n_by]))
    along = keys.iloc[:, n_by:].drop_duplicates()
    places = keys.groupby(list(along), sort=False).ngroup().to_numpy()
    numbers = _numbers(record, along)
    is_numeric, x = numbers is not None, np.arange(len(along)) if numbers is None else numbers
    gap = np.diff(np.sort(x)).min(initial=np.ptp(x) or 1) * min(0.12, 0.6 / series.nunique())
    for k, (name, rows) in enumerate(table.groupby(series.to_numpy(), sort=False)):
        shift, color = gap * (k - (series.nunique() - 1) / 2), PALETTE[k % len(PALETTE)]
        at = x[places[series == name]] + shift
        ax.vlines(at, rows["lower"], rows["upper"], color=color, linewidth=1.2)
        style: dict[str, Any] = {
            "marker": _MARKERS[k % len(_MARKERS)],
            "markersize": 5,
            "linewidth": 0.8,
        }
        line = "-" if is_numeric or n_by else ""
        ax.plot(at, rows["estimate"], color=color, linestyle=line, label=name, **style)
    if not is_numeric or along.dtypes.iloc[0].kind not in "iuf":
        names, step = _labels(along), -(-len(x) // 12) if is_numeric else 1
        slanted: dict[str, Any] = (
            {"rotation": 40, "ha": "right"} if len(names) * max(map(len, names)) > 70 else {}
        )
        ax.set_xticks(x[::step], names[::step], **slanted)
    elif len(x) <= 12:
        ax.set_xticks(x)
    if not is_numeric:
        ax.set_xlim(-0.5, len(x) - 0.5)
    if n_by:
        title = literal(", ".join(map(str, keys.columns[:n_by])))
        ax.legend(
            ax.lines[-series.nunique() :],
            series.unique(),
            title=title,
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    ax.set_xlabel(literal(":".join(map(str, along.columns))))
    ax.set_ylabel(f"{_names(record, table, options)[1]}, with {_level(options)} interval")
    return _caution(ax, record, table, bool(notes))


def contrasts(
    result: Recorded, term: Names = None, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Draw the differences between marginal means, with their adjusted intervals.

    Parameters
    ----------
    result : Result
        A result of a model with a formula.
    term : str or list of str, optional
        Whose means to compare. By default the first tested factor, or else the first kept.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    **options
        As for `Result.contrasts`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = trusted(record_of(result), options.pop("trust_formula", False))
    if (term := first_factor(record) if term is None else term) is None:
        return say(prepare(ax), _NO_FACTOR)
    table, notes = marginal_means.contrasts(record, term, **options)
    if len(table) > MAX_ROWS:
        raise InputError(f"{len(table):,} contrasts are too many to draw. Use control= or at=.")
    issue(notes)
    ax, rows, is_ratio = (
        prepare(ax, len(table)),
        np.arange(len(table)),
        options.get("scale") == "ratio",
    )
    ax.hlines(rows, table["lower"], table["upper"], color=KEPT, linewidth=1.2)
    ax.plot(table["estimate"], rows, "o", color=KEPT, markersize=5)
    ax.axvline(float(is_ratio), color="black", linewidth=0.6)
    keys = table.index.to_frame(index=False)
    for name in keys.columns[:-1]:
        keys[name] = [f"{name} {value}" for value in keys[name].astype(str)]
    label_rows(ax, [": ".join(map(str, row)) for row in keys.itertuples(index=False)])
    what = f"Difference in {_names(record, table, options)[0]}"
    if is_ratio:
        from matplotlib import ticker

        what = "Odds ratio" if record.spec.family.link == "logit" else "Ratio"
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(
            ticker.FuncFormatter(lambda x, _: f"{x:g}" if _is_labelled(ax, x) else "")
        )
    what += f" per unit of {literal(options['slope'])}" if options.get("slope") else ""
    adjust = options.get("adjust", "tukey")
    how = (
        ""
        if adjust == "none" or table.index.get_level_values(-1).nunique() == 1
        else f" ({adjust} adjustment)"
    )
    ax.set_ylabel(literal(term if isinstance(term, str) else ":".join(term)))
    ax.set_xlabel(f"{what}, with {_level(options)} interval{how}")
    return _caution(ax, record, table, bool(notes))


def _is_labelled(ax: "Axes", x: float) -> bool:
    low, high = ax.get_xlim()
    return high < 4 * low or (high < 300 * low and f"{x:.0e}"[0] in "25")


def _numbers(record: Record, along: pd.DataFrame) -> Array | None:
    """Return where three or more numbers or dates lie on an axis."""
    if along.shape[1] > 1 or len(along) <= 2:
        return None
    if along.dtypes.iloc[0].kind in "iuf":
        return along.iloc[:, 0].to_numpy(float)
    recipe, data = formula_data(record, "Marginal means")
    source = number_source(along.columns[0], recipe.variables, data)
    return Expression(source).evaluate(along, {}).to_numpy(float) if source else None


def _labels(keys: pd.DataFrame) -> list[str]:
    return [literal(":".join(row[1:])) for row in keys.astype(str).itertuples()]


def _level(options: dict[str, Any]) -> str:
    return f"{100 * options.get('level', 0.95):g}%"


def _names(record: Record, table: pd.DataFrame, options: dict[str, Any]) -> list[str]:
    if record.spec.response in table.index.names:
        return ["probability", "Probability"]
    return [literal(name, 50) for name in quantity(record, options.get("scale", "link"))]


def _caution(ax: "Axes", record: Record, table: pd.DataFrame, was_warned: bool) -> "Axes":
    if record.shrunken:
        ax.set_title("Shrunken estimates have no intervals", fontsize=9, color="#555555")
    elif record.selected and was_warned and table["p_value"].isna().all():
        ax.set_title("The intervals ignore the selection", fontsize=9, color="#555555")
    return ax
