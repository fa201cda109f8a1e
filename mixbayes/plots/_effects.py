"""Plots of a fitted model's random effects and residuals."""

from typing import TYPE_CHECKING

import numpy as np

from mixbayes._errors import check_choice
from mixbayes.plots._axes import (
    CHOSEN,
    KEPT,
    MAX_ROWS,
    label_rows,
    legend_above,
    literal,
    prepare,
    say,
)
from mixbayes.results.imputations import first_imputation
from mixbayes.results.record import Recorded, record_of
from mixbayes.results.rows import fitted_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 20_000


def random_effects(
    result: Recorded, ax: "Axes | None" = None, *, group: str | None = None, term: str | None = None
) -> "Axes":
    """Draw a caterpillar plot: one random effect in every group, with its 95% interval.

    Parameters
    ----------
    result : Result
        Any result.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    group, term : str, optional
        The grouping factor, and a kept column of it. By default the first that are kept.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = record_of(result)
    factors = {factor.name: k for k, factor in record.spec.design.groupings.items()}
    if group is not None:
        check_choice("group", group, factors)
    kept = [
        k for name, k in factors.items() if record.structure.random[k] and group in (None, name)
    ]
    if not kept:
        return say(prepare(ax), "No random effect was kept.")
    factor, names = record.spec.design.factors[kept[0]], record.random_names(kept[0])
    term = names[0] if term is None else term
    check_choice("term", term, names)
    estimates, j = record.estimates.random[kept[0]], names.index(term)
    order = np.argsort(-estimates.mean[:, j], kind="stable")
    rows = np.unique(np.linspace(0, len(order) - 1, 2000).round().astype(int))
    mean = estimates.mean[order[rows], j]
    half = 1.96 * np.sqrt(estimates.cov[order[rows], j, j].clip(0))
    few = len(order) <= MAX_ROWS
    ax = prepare(ax, len(order) * few)
    ax.hlines(rows, mean - half, mean + half, color=KEPT, linewidth=0.9 if few else 0.3, alpha=0.7)
    ax.plot(mean, rows, "o", color=KEPT, markersize=3 if few else 1)
    ax.axvline(0, color="black", linewidth=0.6)
    if few:
        labels = factor.labels[order]
        label_rows(ax, [":".join(map(str, x)) if isinstance(x, tuple) else x for x in labels])
    else:
        ax.invert_yaxis()
    ax.set_xlabel(f"Random effect: {literal(term)}")
    ax.set_ylabel(literal(factor.name) + ("" if few else ", by rank"))
    return ax


def residuals(result: Recorded, ax: "Axes | None" = None) -> "Axes":
    """Plot residuals against fitted values, with their means in bins.

    They are Pearson residuals, except for users' families and where the variance is infinite:
    there they are the response minus its fitted value.

    Parameters
    ----------
    result : Result
        Any result.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record, ax = first_imputation(record_of(result)), prepare(ax)
    spec, rows = record.spec, record.spec.design.rows
    fitted, variance = record.fitted, None
    if fitted is None:
        point = fitted_point(spec, record.structure, record.estimates)
        fitted, variance = spec.family.mean(point, rows), spec.family.variance(point, rows)
        variance = variance if np.isfinite(variance).all() else None
    if not np.isfinite(fitted).any():
        return say(ax, "This family has no mean to take residuals from.")
    values = spec.family.observed(rows) - fitted
    values = values if variance is None else values / np.sqrt(np.maximum(variance, 1e-300))
    order = np.argsort(fitted)
    shown = order[:: -(-len(order) // _MAX_POINTS)]
    alpha = min(0.6, 20 / np.sqrt(len(shown)))
    ax.plot(
        fitted[shown], values[shown], ".", color=KEPT, markersize=4, alpha=alpha, rasterized=True
    )
    bins = np.array_split(order, int(np.clip(np.sqrt(len(order)) / 2, 2, 20)))
    middles, means = ([each[b].mean() for b in bins] for each in (fitted, values))
    ax.plot(middles, means, color=CHOSEN, label="mean in bins")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_xlabel(f"Fitted {literal(spec.response)}")
    ax.set_ylabel("Residual" if variance is None else "Pearson residual")
    legend_above(ax)
    return ax
