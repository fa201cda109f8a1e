"""Plots of the support for each term."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.analysis.averaging.posterior import Averaged, posterior_of
from mixbayes.models.effects import bar_name
from mixbayes.plots._axes import DROPPED, KEPT, MAX_ROWS, label_rows, legend_above, prepare, say
from mixbayes.results.record import Recorded, record_of, selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def evidence(result: Recorded, ax: "Axes | None" = None) -> "Axes":
    """Plot how much each term lowers the criterion. Those that raise it were dropped.

    Parameters
    ----------
    result : Result
        A selection by ``method="auto"``. The 60 best supported terms are shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = record_of(result).table("evidence")
    if table is None or table["change"].isna().all():
        return say(
            prepare(ax), "Evidence by term comes from select(method='auto') with candidates."
        )
    table = table.dropna(subset="change")
    fall = table["change"] * np.where(table["selected"], 1, -1)
    support = fall.clip(-1e6, 1e6).nlargest(MAX_ROWS)
    table, ax = table.loc[support.index], prepare(ax, len(support))
    _bars(ax, support.to_numpy(), table["selected"].to_numpy())
    label_rows(ax, list(map(bar_name, table["term"], table["group"])))
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_xscale("symlog", linthresh=10)
    ticks = [-1000, -100, -30, -10, -5, 0, 5, 10, 30, 100, 300, 1000, 10_000, 100_000]
    low, high = ax.get_xlim()
    ticks = [t for t in ticks if low <= t <= high]
    ax.set_xticks(ticks, [f"{t:,}" for t in ticks])
    ax.set_xlabel("Fall in the criterion with the term (logarithmic beyond 10)")
    return ax


def stability(stability: Any, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of resamples that kept each term.

    Parameters
    ----------
    stability : Stability
        From `mixbayes.stability`. The 60 most frequent terms are shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(stability, "frequency"):
        raise InputError(
            f"Expected what mixbayes.stability returns; got {type(stability).__name__}."
        )
    record, frequency = record_of(stability.result), stability.frequency.nlargest(MAX_ROWS)
    kept, ax = selection(record.spec.design, record.structure), prepare(ax, len(frequency))
    _bars(ax, frequency.to_numpy(), np.array([kept.get(term, False) for term in frequency.index]))
    label_rows(ax, list(frequency.index))
    ax.set(xlim=(0, 1), xlabel="Share of resamples that kept the term")
    return ax


def probabilities(average: Averaged, ax: "Axes | None" = None) -> "Axes":
    """Plot the posterior probability that each term is in the model.

    Parameters
    ----------
    average : Average
        From `mixbayes.average`. The 60 likeliest of the terms that were in doubt are shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = posterior_of(average).table.query("n_needed >= 0").nlargest(MAX_ROWS, "probability")
    if table.empty:
        return say(prepare(ax), "Every term was kept.")
    ax, values = prepare(ax, len(table)), table["probability"].to_numpy()
    _bars(ax, values, values > 0.5, ("likelier in", "likelier out"))
    reach = 2 * table["mc_error"]
    ax.errorbar(values, range(len(table)), xerr=reach, fmt="none", ecolor="black", elinewidth=0.8)
    ax.axvline(0.5, color="black", linewidth=0.6, linestyle=":")
    label_rows(ax, list(table.index))
    ax.set(xlim=(0, 1), xlabel="Inclusion probability, \u00b1 2 Monte Carlo errors")
    return ax


def _bars(
    ax: "Axes", values: Array, kept: Array, labels: tuple[str, str] = ("kept", "dropped")
) -> None:
    for mark, colour, label in zip((kept, ~kept), (KEPT, DROPPED), labels):
        if mark.any():
            ax.barh(np.flatnonzero(mark), values[mark], color=colour, label=label)
    legend_above(ax)
