"""Plots of the tests of many responses."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, check_choice, check_count, check_level, listing
from mixbayes.plots._axes import CHOSEN, DROPPED, KEPT, legend_above, literal, prepare, say

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_TESTS = "No p-values: after a selection, only the terms named in test= have them."


def volcano(
    table: pd.DataFrame,
    term: str | None = None,
    ax: "Axes | None" = None,
    *,
    fdr: float = 0.05,
    labels: int = 5,
) -> "Axes":
    """Plot each response's evidence for a term against its estimate.

    Parameters
    ----------
    table : pandas.DataFrame
        From `fit_many` or `select_many`.
    term : str, optional
        It may be left out if only one term besides the intercept has p-values.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    fdr : float
        Responses with a q-value up to this are marked as discoveries.
    labels : int
        How many of the strongest discoveries to name, where their names have room.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_level(fdr, "fdr")
    check_count("labels", labels, 0)
    rows, ax = _tests(table, term), prepare(ax)
    if rows.empty:
        return say(ax, _NO_TESTS)
    x, y = rows["estimate"].to_numpy(), -np.log10(rows["p_value"].to_numpy().clip(1e-300))
    found = rows["q_value"].to_numpy() <= fdr
    for among, color, name in ((~found, DROPPED, f"q > {fdr:g}"), (found, KEPT, f"q ≤ {fdr:g}")):
        style = {"label": f"{name} ({among.sum():,})", "rasterized": len(x) > 5000}
        ax.plot(x[among], y[among], ".", color=color, alpha=0.7, mew=0, ms=7, **style)  # type: ignore[arg-type]
    ax.axvline(0, color=DROPPED, linewidth=0.6, zorder=0)
    ax.margins(0.06)
    (left, right), top, taken = ax.get_xlim(), ax.get_ylim()[1], list[int]()
    for j in np.argsort(-y)[: min(labels, found.sum())]:
        if all(
            abs(y[j] - y[k]) > 0.04 * top or abs(x[j] - x[k]) > (right - left) / 3 for k in taken
        ):
            taken.append(j)
            side = -1 if x[j] > (left + right) / 2 else 1
            ax.annotate(
                literal(rows["response"].iloc[j], 24),
                (x[j], y[j]),
                (4 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=8,
            )
    ax.set(xlabel=f"Estimate of {literal(rows['term'].iloc[0])}", ylabel="\u2212log10 p-value")
    legend_above(ax)
    return ax


def p_values(table: pd.DataFrame, term: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a histogram of a term's p-values. Sound tests give a flat one, but for a peak at 0.

    Parameters
    ----------
    table, term, ax
        As for `volcano`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    rows, ax = _tests(table, term), prepare(ax)
    if rows.empty:
        return say(ax, _NO_TESTS)
    counts = ax.hist(rows["p_value"], 20, range=(0, 1), color=KEPT, edgecolor="white")[0]
    ax.axhline(len(rows) / len(counts), color=CHOSEN, ls="--", label="If no response had an effect")
    ax.set(xlabel=f"P-value of {literal(rows['term'].iloc[0])}", ylabel="Responses", xlim=(0, 1))
    legend_above(ax)
    return ax


def _tests(table: pd.DataFrame, term: str | None) -> pd.DataFrame:
    """Return one term's rows, of those that count as tests."""
    needed = {"response", "term", "estimate", "p_value", "q_value"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table.columns):
        raise InputError("Expected the table that fit_many or select_many returns.")
    tests = table[table["q_value"].notna()]
    if term is not None:
        check_choice("term", term, list(table["term"].unique()))
        return tests[tests["term"] == term]
    terms = [name for name in tests["term"].unique() if name != "Intercept"]
    if terms[1:]:
        raise InputError(f"Say which term to plot: {listing(terms, 20)}.")
    return tests[tests["term"] == terms[0]] if terms else tests
