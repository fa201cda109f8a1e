"""Plots of the way to a result: its path, its criterion and its convergence."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes.plots._axes import (
    CHOSEN,
    DROPPED,
    KEPT,
    PALETTE,
    font_size,
    legend_above,
    literal,
    prepare,
    say,
)
from mixbayes.results.record import Record, Recorded, of_groups, record_of, sd_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MAX_NAMED = 20


def coefficient_path(result: Recorded, ax: "Axes | None" = None) -> "Axes":
    """Plot the fixed coefficients along the path, with the chosen point marked.

    Each is multiplied by its column's standard deviation, so that they can be compared. With two
    penalty parameters, the random one is held at its chosen value.

    Parameters
    ----------
    result : Result
        A selection.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = record_of(result)
    fixed = record.spec.design.fixed
    columns = [j for j in range(len(fixed.names)) if j != fixed.intercept]
    values = (record.path_fixed * _spreads(fixed.matrix))[:, columns]
    names = [fixed.names[j] for j in columns]
    return _paths(prepare(ax), record, "fixed", values, names, "Coefficient per standard deviation")


def random_path(result: Recorded, ax: "Axes | None" = None) -> "Axes":
    """Plot the random standard deviations along the path, with the chosen point marked.

    Parameters
    ----------
    result : Result
        A selection.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = record_of(result)
    spreads = [_spreads(factor.effects.matrix) for factor in record.spec.design.factors]
    values = record.path_sd * np.concatenate([np.zeros(0), *spreads])
    label = "Random std. dev., per std. dev. of the covariate"
    real = of_groups(record.spec.design)
    names = [name for name, is_real in zip(sd_names(record.spec), real) if is_real]
    return _paths(prepare(ax), record, "random", values[:, real], names, label)


def _spreads(matrix: Array) -> Array:
    return np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), 1.0)


def _slice(record: Record, kind: str) -> tuple[pd.DataFrame, pd.Series]:
    """Return the steps along which the `kind` terms are selected, and their positions."""
    path = pd.DataFrame(record.tables["path"])
    if f"lambda_{kind}" in path:
        other = path["lambda_random" if kind == "fixed" else "lambda_fixed"]
        path = path[other == other[path["chosen"]].iloc[0]]
        return path, path[f"lambda_{kind}"].rename(f"Penalty on the {kind} effects")
    if "lambda" in path:
        path = path[path["stage"].isin([kind, "joint"])] if "stage" in path else path
        return path, path["lambda"].rename("Penalty")
    path = path[path["criterion"] <= path["criterion"].cummin()]
    return path, pd.Series(range(len(path)), path.index, name="Improving steps of the search")


def _position_axis(ax: "Axes", x: pd.Series, chosen: pd.Series) -> None:
    from matplotlib.ticker import MaxNLocator

    if x.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    elif (x > 0).sum() > 1:
        linear = {"linthresh": 10 ** np.floor(np.log10(x[x > 0].min())), "linscale": 0.3}
        ax.set_xscale(**({"value": "log"} if (x > 0).all() else {"value": "symlog", **linear}))
        ax.set_xlim(0.8 * x.min(), 1.25 * x.max())
    for k, position in enumerate(x[chosen]):
        label = None if k else "chosen"
        ax.axvline(position, color=CHOSEN, linestyle="--", linewidth=1, label=label)
    ax.set_xlabel(str(x.name))


def _paths(
    ax: "Axes", record: Record, kind: str, values: Array, names: list[str], label: str
) -> "Axes":
    if not names:
        return say(ax, f"The model has no {kind} candidates to show.")
    path, x = _slice(record, kind)
    values = values[path.index]
    at_choice = values[path["chosen"].to_numpy().argmax()]
    largest = np.lexsort((-np.abs(values).max(axis=0), at_choice == 0))
    shown = largest[values[:, largest].any(axis=0)]
    named = shown[: max(min(np.count_nonzero(at_choice), _MAX_NAMED), 8)]
    colours = {j: PALETTE[k % len(PALETTE)] for k, j in enumerate(named) if at_choice[j]}
    style: dict[str, Any] = {"marker": "o", "markersize": 3} if len(x) < 15 else {}
    for j in shown[::-1]:
        width = 1.6 if j in colours else 0.7
        ax.plot(x, values[:, j], color=colours.get(j, DROPPED), linewidth=width, **style)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set_ylabel(label, fontsize=9)
    _position_axis(ax, x, path["chosen"])
    # Names stand in a column at the right, in the order of their lines at the chosen point.
    order = sorted(named, key=lambda j: (-at_choice[j], -values[0, j]))
    marker = [line for line in ax.lines if line.get_label() == "chosen"]
    handles = [*(ax.plot([], [], color=colours.get(j, DROPPED))[0] for j in order), *marker]
    size = font_size(ax, 1.5 * len(handles))
    key = ax.legend(
        handles,
        ["chosen"] * len(handles),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize=size,
    )
    # Set afterwards, because a legend skips a label that starts with an underscore.
    for text, j in zip(key.get_texts(), order):
        text.set_text(literal(names[j], 30))
    return ax


def criterion(result: Recorded, ax: "Axes | None" = None) -> "Axes":
    """Plot the criterion above its minimum: a curve, or a surface over two penalty parameters.

    Parameters
    ----------
    result : Result
        A selection.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record, ax = record_of(result), prepare(ax)
    path = pd.DataFrame(record.tables["path"], copy=True)
    stages = path["stage"] if "stage" in path else pd.Series("", path.index)
    path["excess"] = path["criterion"] - path["criterion"].groupby(stages).transform("min")
    if "lambda_fixed" in path:
        n_fixed, n_random = path["lambda_fixed"].nunique(), path["lambda_random"].nunique()
        if min(n_fixed, n_random) > 1:
            return _surface(ax, path)
        x = _slice(record, "fixed" if n_fixed > 1 else "random")[1]
    elif "lambda" in path:
        x = path["lambda"].rename("Penalty")
    else:
        x = pd.Series(path.index, name="Models, in the order tried")
    style = ".-" if x.dtype.kind == "f" else "."
    for (stage, steps), colour in zip(path.groupby(stages, sort=False), PALETTE):
        label = f"{stage} stage" if stage else None
        ax.plot(x[steps.index], steps["excess"], style, color=colour, label=label)
    positive = path["excess"][path["excess"] > 0]
    linear = 10 ** np.floor(np.log10(positive.quantile(0.2))) if len(positive) else 1
    ax.set_yscale("symlog", linthresh=linear)
    ax.set_ylim(bottom=-0.1 * linear)
    ax.set_ylabel("Criterion above its minimum")
    _position_axis(ax, x, path["chosen"])
    legend_above(ax)
    return ax


def _surface(ax: "Axes", path: pd.DataFrame) -> "Axes":
    from matplotlib.colors import SymLogNorm

    grid = path.pivot_table(values="excess", index="lambda_random", columns="lambda_fixed")
    norm = SymLogNorm(1, vmin=0)
    mesh = ax.imshow(grid, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    ax.figure.colorbar(mesh, ax=ax, label="Criterion above its minimum")
    best = path[path["chosen"]].iloc[0]
    place = grid.columns.get_loc(best["lambda_fixed"]), grid.index.get_loc(best["lambda_random"])
    ax.plot(*np.array(place), "*", color=CHOSEN, markersize=14, label="chosen")
    for axis, levels in ((ax.xaxis, grid.columns), (ax.yaxis, grid.index)):
        ticks = range(0, len(levels), -(-len(levels) // 10))
        axis.set_ticks(ticks, [f"{levels[k]:.2g}" for k in ticks], fontsize=8)
    ax.set(xlabel="Penalty on the fixed effects", ylabel="Penalty on the random effects")
    legend_above(ax)
    return ax


def convergence(result: Recorded, ax: "Axes | None" = None) -> "Axes":
    """Plot how far each Monte Carlo EM iteration moved the estimates, beside its Monte Carlo error.

    Parameters
    ----------
    result : Result
        From ``method="mcem"`` with a sampled E-step. A selection shows its unpenalised fit,
        and then the precise run at the chosen penalty.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    trace, ax = record_of(result).table("trace"), prepare(ax)
    if trace is None:
        return say(ax, "This result used no Monte Carlo E-step.")
    steps = np.arange(1, len(trace) + 1)
    ax.plot(steps, trace["change"], "o-", color=KEPT, label="largest change")
    ax.plot(steps, trace["mc_error"], "s--", color=CHOSEN, label="Monte Carlo error")
    for step in steps[1:][np.diff(trace["penalised"])]:
        ax.axvline(step - 0.5, color=DROPPED, linewidth=1, label="chosen penalty from here")
    shown = slice(None, None, -(-len(steps) // 12))
    ax.set_xticks(steps[shown], [f"{k}\n{n:,}" for k, n in zip(steps, trace["n_draws"])][shown])
    ax.set_yscale("symlog", linthresh=1e-3)  # A change can be exactly zero.
    ax.set_ylim(-2e-4, 2 * max(*trace["change"], *trace["mc_error"]))
    ax.set(xlabel="Iteration, and its draws per group", ylabel="Standard errors")
    legend_above(ax)
    return ax
