"""One page that shows whether a model's assumptions hold."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.analysis.checks.run import Checks
from mixbayes.analysis.checks.serial_correlation import autocorrelations
from mixbayes.analysis.checks.working_residuals import Working
from mixbayes.plots._axes import CHOSEN, DROPPED, KEPT, PALETTE, literal, prepare, say
from mixbayes.results.record import Record, Recorded, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PAGE_SIZE = 10.5, 6.4
_MAX_POINTS, _MAX_EFFECTS = 4000, 4


def check(result: Recorded, figure: "Figure | None" = None) -> "Figure":
    """Draw a page of diagnostics, with the verdicts of `Result.check`.

    The residuals are quantile residuals, scaled up for what the random effects absorb. Under the
    model they are close to standard normal, whatever the family.

    Parameters
    ----------
    result : Result
        Any result. For a NumPyro function, only the random effects are drawn.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    checks = Checks(record_of(result))
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=PAGE_SIZE, layout="constrained")
    *panels, effects, verdicts = (prepare(ax) for ax in figure.subplots(2, 3).ravel())
    for ax, draw in zip(panels, (_residual_quantiles, _against_fit, _against_term, _in_time)):
        if checks.working is None:
            say(ax, "No residuals for this family.")
        else:
            draw(ax, checks.working, checks)
    _effect_quantiles(effects, checks.record)
    _verdicts(verdicts, checks)
    return figure


def _title(ax: "Axes", text: str) -> None:
    ax.set_title(text, loc="left", fontsize=10)


def _quantiles(ax: "Axes", values: Array, color: str, label: str | None = None) -> None:
    """Plot sorted values against normal quantiles, in a band that holds each with chance 99%."""
    n = len(values)
    # Thinning evenly on the normal scale keeps every point of the tails.
    spaced = special.ndtr(np.linspace(-1, 1, _MAX_POINTS) * special.ndtri(1 - 0.5 / n))
    ranks = np.unique((n * spaced).astype(int).clip(0, n - 1))
    x, shown = special.ndtri((ranks + 0.5) / n), np.sort(values)[ranks]
    if not ax.lines:
        band = (special.betaincinv(ranks + 1, n - ranks, p) for p in (0.005, 0.995))
        ax.fill_between(x, *map(special.ndtri, band), color=DROPPED, alpha=0.25, linewidth=0)
        ax.axline((0, 0), slope=1, color="black", linewidth=0.6)
    ax.plot(x, shown, ".", color=color, markersize=4, label=label, rasterized=True)
    ax.set_xlabel("Normal quantile")


def _residual_quantiles(ax: "Axes", working: Working, checks: Checks) -> None:
    _quantiles(ax, working.scores, KEPT)
    ax.set_ylabel("Residual")
    _title(ax, "Residual quantiles")


def _scatter(ax: "Axes", x: Array, z: Array, label: str) -> None:
    """Plot residuals with their mean and standard deviation in bins, which should be 0 and 1."""
    order = np.lexsort((z, x))
    shown = order[:: -(-len(order) // _MAX_POINTS)]
    alpha = min(0.6, 10 / np.sqrt(len(shown)))
    ax.plot(x[shown], z[shown], ".", color=KEPT, markersize=4, alpha=alpha, rasterized=True)
    n_bins, edges = int(np.clip(np.sqrt(len(x)) / 3, 2, 12)), np.unique(x)
    if len(edges) > max(n_bins, 12):
        edges = np.quantile(x, np.arange(n_bins) / n_bins)
    bins = np.unique(edges.searchsorted(x, "right"), return_inverse=True)[1]
    middle, mean, square = (np.bincount(bins, v) / np.bincount(bins) for v in (x, z, z**2))
    sd = np.sqrt((square - mean**2).clip(0))
    for level in (-1, 0, 1):
        style = "--" if level else "-"
        ax.axhline(level, color="black", linewidth=0.6, linestyle=style)
        ax.plot(middle, mean + level * sd, style, color=CHOSEN, linewidth=1.3)
    ax.set(xlabel=label, ylabel="Residual, with mean \u00b1 SD")


def _against_fit(ax: "Axes", working: Working, checks: Checks) -> None:
    _title(ax, "Against the fit")
    # Predictions that include a row's own random effects would slope with its residual.
    if np.ptp(working.population):
        _scatter(ax, working.population, working.scores, "Predictor, without random effects")
    else:
        say(ax, "The fixed part is constant.")


def _against_term(ax: "Axes", working: Working, checks: Checks) -> None:
    """Plot against the variable of a flagged check, or else the one that came nearest."""
    by_name = {each.name: each for each in working.covariates}
    nearest = sorted(checks.findings.items(), key=lambda pair: pair[1].p_value)
    terms = (f.term for k, f in [*checks.flagged.items(), *nearest] if k != "serial_correlation")
    covariate = next((by_name[term] for term in [*terms, *by_name] if term in by_name), None)
    if covariate is None:
        say(ax, "The model has no covariate.")
        return
    _scatter(ax, covariate.values, working.scores, literal(covariate.name))
    if levels := covariate.levels:
        names = [literal(level, 18) for level in levels]
        ax.set_xticks(range(len(names)), names, rotation=90 * (len("".join(names)) > 30))
    _title(ax, f"Against {literal(covariate.name, 28)}")


def _in_time(ax: "Axes", working: Working, checks: Checks) -> None:
    _title(ax, "Autocorrelation")
    finding = checks.findings.get("serial_correlation")
    if finding is None or finding.series is None:
        say(ax, "No column of the model\norders the rows of a group.")
        return
    seen, expected, n_pairs = autocorrelations(working, *finding.series)
    lags, half = np.arange(1, len(seen) + 1), 2 / np.sqrt(n_pairs)
    ax.use_sticky_edges = False
    ax.bar(lags, 2 * half, 0.7, expected - half, color=DROPPED, alpha=0.35, label="expected")
    ax.plot(lags, seen, "o", color=KEPT, label="seen")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel=f"Rows apart, in order of {literal(finding.term, 24)}", xticks=lags)
    ax.set_ylabel("Correlation of residuals")
    ax.legend(frameon=False, fontsize=8)


def _effect_quantiles(ax: "Axes", record: Record) -> None:
    _title(ax, "Random effects")
    columns = [
        (f"{name} | {factor.name}", values)
        for k, factor in record.spec.design.groupings.items()
        for name, values in zip(record.random_names(k), _standardised(record, k).T)
        if values.any()
    ]
    if not columns:
        say(ax, "No random effect was kept.")
        return
    # The first has the band, which is widest for the fewest groups.
    columns = sorted(columns[:_MAX_EFFECTS], key=lambda column: len(column[1]))
    for (name, values), color in zip(columns, PALETTE):
        _quantiles(ax, values, color, f" {literal(name, 30)}")
    ax.set_ylabel("Standardised prediction")
    ax.legend(frameon=False, fontsize=8, handletextpad=0, loc="upper left")


def _standardised(record: Record, k: int) -> Array:
    """Divide each predicted effect by its own standard deviation under the model."""
    estimates = record.estimates.random[k]
    variance = (estimates.root**2).sum(axis=1) - np.einsum("gaa->ga", estimates.cov)
    return estimates.mean / np.sqrt(np.where(variance > 0, variance, np.inf))


def _verdicts(ax: "Axes", checks: Checks) -> None:
    ax.set_axis_off()
    _title(ax, "Checks")
    lines = []
    for name in dict.fromkeys([*checks.flagged, *checks.findings]):
        if name in checks.flagged:
            cure = textwrap.wrap(checks.cure(name), 42, max_lines=2, placeholder=" \u2026")
            lines += [(f"{name}: flagged", CHOSEN), *((f"    {part}", "black") for part in cure)]
        else:
            lines.append((f"{name}: passed", "#555555"))
    for row, (text, color) in enumerate(lines or [("None applies.", "#555555")]):
        height = 0.97 - row / max(len(lines), 11)
        ax.text(0, height, text, color=color, fontsize=8.5, va="top", parse_math=False)
