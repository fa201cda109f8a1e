"""Plots of missing covariates, and of their imputations."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixbayes.inference.imputation.covariate_models import is_categorical
from mixbayes.models import frames
from mixbayes.models.gaps import Gap, Gaps, name_units, observed_rows
from mixbayes.models.labels import factorize, level_name
from mixbayes.models.model import Model, unwrap
from mixbayes.plots._axes import CHOSEN, KEPT, MAX_ROWS, label_rows, literal, prepare, say
from mixbayes.results.record import Recorded, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS, _MAX_STRIPES = 18, 2000
_NOTHING = "No covariate was imputed. See Model(..., missing='impute')."


def missing(source: Model | Recorded, ax: "Axes | None" = None) -> "Axes":
    """Plot which cells of the covariates are missing, with the rows sorted by their pattern.

    Parameters
    ----------
    source : Model or Result
        With ``missing="impute"``. The 60 columns that lack most are shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib.colors import ListedColormap

    gaps = (unwrap(source) if isinstance(source, Model) else record_of(source).spec).gaps
    if gaps is None:
        return say(prepare(ax), _NOTHING)
    columns, n = _emptiest(gaps, MAX_ROWS), len(gaps.order)
    cells = np.array([np.isin(np.arange(n), gap.rows) for gap in columns])
    cells, ax = cells[:, np.lexsort(~cells[::-1])], prepare(ax, len(columns))
    ax.imshow(
        cells[:, :: -(-n // _MAX_STRIPES)],
        cmap=ListedColormap(["#e8e8e8", CHOSEN]),
        vmin=0,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
        extent=(0, n, len(columns) - 0.5, -0.5),
    )
    ax.hlines(np.arange(1, len(columns)) - 0.5, 0, n, color="white", linewidth=1.5)
    label_rows(ax, [f"{gap.name} ({100 * len(gap.rows) / n:.2g}%)" for gap in columns])
    ax.set_xlabel(f"The {n:,} rows, sorted by pattern; missing cells are coloured")
    return ax


def imputed(result: Recorded, figure: "Figure | None" = None) -> "Figure":
    """Compare the distribution of each covariate's imputed values with that of its observed ones.

    They need not agree: values that are missing at random can still differ from the rest. A
    covariate of groups counts once for each group.

    Parameters
    ----------
    result : Result
        With ``missing="impute"``. The 18 columns that lack most are shown.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from matplotlib.lines import Line2D

    spec = record_of(result).spec
    columns = _emptiest(spec.gaps, _MAX_PANELS) if spec.gaps else []
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=imputed_size(len(columns)), layout="constrained")
    if not columns or spec.data is None:
        say(prepare(figure.add_subplot()), _NOTHING)
        return figure
    for k, gap in enumerate(columns, 1):
        ax = figure.add_subplot(-(-len(columns) // 3), min(len(columns), 3), k)
        _compare(prepare(ax), spec.data[gap.name], gap)
    handles = [Line2D([], [], color=KEPT, linewidth=2), Line2D([], [], color=CHOSEN)]
    labels = ["observed", "each imputation"]
    figure.legend(handles, labels, loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    return figure


def imputed_size(n_columns: int) -> tuple[float, float]:
    """Return the size of a figure that has three covariates to a row."""
    return 7.5, 0.8 + 1.9 * max(1, -(-min(n_columns, _MAX_PANELS) // 3))


def _emptiest(gaps: Gaps, count: int) -> list[Gap]:
    return sorted(gaps.columns, key=lambda gap: -len(gap.rows))[:count]


def _compare(ax: "Axes", values: pd.Series, gap: Gap) -> None:
    known = observed_rows(gap.rows, gap.units)
    units, first = np.unique(gap.units[gap.rows], return_index=True)
    seen, drawn = known[known >= 0], gap.donors[:, first[known[units] < 0]]
    what = name_units(gap.level)
    ax.set_title(f"{literal(gap.name, 30)}\n{drawn.shape[1]:,} {literal(what, 26)}", fontsize=9)
    ax.tick_params(labelsize=8)
    if not drawn.size:
        say(ax, "Known from\nother rows")
    elif is_categorical(values, gap):
        codes, levels = factorize(values)
        places = np.arange(len(levels))
        shares = [
            np.bincount(codes[rows], None, len(levels)) / len(rows) for rows in (seen, *drawn)
        ]
        ax.bar(places, shares[0], color=KEPT, alpha=0.6)
        for shift, share in zip(np.linspace(-0.25, 0.25, len(drawn)), shares[1:]):
            ax.plot(places + shift, share, ".", color=CHOSEN, markersize=4)
        names = [literal(level_name(level), 20) for level in levels]
        ax.set_xticks(places, names, rotation=90 * (sum(map(len, names)) > 24))
        ax.set_ylabel("Share", fontsize=8)
    else:
        x = frames.numbers(gap.name, values)
        for rows in drawn:
            ax.ecdf(x[rows], color=CHOSEN, linewidth=0.6, alpha=0.6)
        ax.ecdf(x[seen], color=KEPT, linewidth=1.8)
        ax.set_ylabel("Share at or below", fontsize=8)
