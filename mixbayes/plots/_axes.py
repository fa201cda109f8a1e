"""What the plots share. They set properties on their own Axes, never in matplotlib's defaults."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KEPT, DROPPED, CHOSEN = "#0072b2", "#999999", "#d55e00"
PALETTE = (KEPT, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#333333")
MAX_ROWS = 60


def figure_size(n_rows: int = 0) -> tuple[float, float]:
    """Return a size, in inches, with room for `n_rows` labels."""
    return 7.5, max(3.8, 1.3 + 0.17 * min(n_rows, MAX_ROWS))


def prepare(ax: "Axes | None", n_rows: int = 0) -> "Axes":
    """Return `ax`, or a new one."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=figure_size(n_rows), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object, most: int = 38) -> str:
    """Make a user's text a label: shortened in the middle, and never read as mathematics."""
    text = " ".join(str(name).split())
    if len(text) > most:
        text = f"{text[: most - 15]}\u2026{text[-14:]}"
    return text.replace("$", r"\$")


def font_size(ax: "Axes", n_rows: float) -> float:
    """Return the largest usual size, in points, at which `n_rows` labels do not touch."""
    height = ax.get_window_extent().height * 72 / ax.figure.dpi
    return float(np.clip(0.9 * height / max(n_rows, 1), 3, 9))


def label_rows(ax: "Axes", names: Sequence[object]) -> None:
    """Name the rows of a horizontal plot, from the top."""
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.tick_params(axis="y", labelsize=font_size(ax, len(names)), length=0)
    ax.set_ylim(len(names) - 0.4, -0.6)


def say(ax: "Axes", message: str) -> "Axes":
    """Show why there is nothing to draw."""
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes, color="#555555")
    ax.set(xticks=[], yticks=[])
    return ax


def legend_above(ax: "Axes") -> None:
    """Put the legend where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
    )
