"""The curves of a model's smooths."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes.analysis.tests.degrees_of_freedom import quadratic
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.models.formula.parser import label
from mixbayes.plots._axes import PALETTE, legend_above, literal, prepare, say
from mixbayes.results.curves import FittedCurve, fitted_curves
from mixbayes.results.record import Record, Recorded, record_of
from mixbayes.results.rows import fitted_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_POINTS = 5000


def smooths(result: Recorded, figure: "Figure | None" = None, *, se: str | None = None) -> "Figure":
    """Draw each kept curve with its line, a pointwise 95% band and the partial residuals.

    Curves are on the scale of the linear predictor, centred over the rows of each level. A smooth
    of two covariates is drawn as a map of its values at the rows.

    Parameters
    ----------
    result : Result
        Any result.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.
    se : {"model", "robust"}, optional
        For the bands: as for `Result.table`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    record = record_of(result)
    curves, errors = fitted_curves(record), Uncertainty.of(record, "normal", se)
    n_columns = int(np.clip(len(curves), 1, 2))
    n_rows = max(1, -(-len(curves) // n_columns))
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=page_size(len(curves)), layout="constrained")
    if not curves:
        say(prepare(figure.add_subplot()), "No curve was kept.")
    end = len(record.fixed_columns)
    for k, curve in enumerate(curves, 1):
        columns = record.spec.design.fixed.columns(curve.slopes)
        coef, cov = curve.joint(line := 1.0 * (columns[:, None] == record.fixed_columns))
        own = np.r_[line.argmax(axis=1), end : end + len(curve.wiggles)]
        end += len(curve.wiggles)
        if errors.clusters is not None or record.by_imputation:
            cov = errors.population().cov[np.ix_(own, own)]
        _draw(prepare(figure.add_subplot(n_rows, n_columns, k)), record, curve, coef, cov)
    return figure


def page_size(n_curves: int) -> tuple[float, float]:
    """Return the size of a figure that has two curves to a row."""
    return 7.5, 0.8 + 3 * max(1, -(-n_curves // 2))


def _draw(ax: "Axes", record: Record, curve: FittedCurve, coef: Array, cov: Array) -> None:
    """Draw a curve, given the coefficients of its line and wiggles and their covariance."""
    spec, written = record.spec, curve.smooth.curve
    assert spec.recipe is not None and spec.data is not None
    x, *z = (np.asarray(spec.recipe.evaluate(s, spec.data), float) for s in written.covariates)
    by = spec.recipe.labels(written.by, spec.data)
    level, names = pd.factorize(by[0], sort=True) if by else (np.zeros(len(x), int), pd.Index([""]))
    columns = spec.design.fixed.columns(curve.slopes)
    line = pd.DataFrame(spec.design.fixed.matrix[:, columns])
    rows = np.hstack([line - line.groupby(level).transform("mean"), curve.smooth.effects.matrix])
    values, title = rows @ coef, f"{literal(curve.smooth.name)}, {curve.df:.1f} df"
    shown = np.argsort(x, kind="stable")
    shown = shown[np.linspace(0, len(x) - 1, min(len(x), _MAX_POINTS)).round().astype(int)]
    ax.set_xlabel(literal(label(written.covariates[:1])))
    if z:
        most = np.abs(values).max()
        dots = ax.scatter(x[shown], z[0][shown], 12, values[shown], cmap="coolwarm")
        dots.set_clim(-most, most)
        ax.figure.colorbar(dots, ax=ax, label=title)
        ax.set_ylabel(literal(label(written.covariates[1:])))
        return
    partial, half = values + _residuals(record), 1.96 * np.sqrt(quadratic(rows, cov).clip(0))
    alpha = min(0.5, 8 / np.sqrt(len(shown)))
    for j, name in enumerate(names):
        own, color = shown[level[shown] == j], PALETTE[j % len(PALETTE)]
        ax.plot(x[own], partial[own], ".", color=color, markersize=3, alpha=alpha, rasterized=True)
        band = (values - half)[own], (values + half)[own]
        ax.fill_between(x[own], *band, color=color, alpha=0.25, linewidth=0)
        ax.plot(x[own], values[own], color=color, label=literal(name), zorder=3)
    if spec.family.is_built_in and spec.family.link != "identity":
        # A few working residuals can be huge, and would flatten the curve.
        reach = np.append([values - half, values + half], np.nanquantile(partial, [0.05, 0.95]))
        ax.set_ylim(reach.min() - 0.1 * np.ptp(reach), reach.max() + 0.1 * np.ptp(reach))
    ax.set_ylabel(title)
    if by:
        legend_above(ax)


def _residuals(record: Record) -> Array:
    """Return the working residuals: each row's own Newton step in its linear predictor."""
    spec, rows = record.spec, record.spec.design.rows
    if not spec.family.is_built_in:
        return np.full(spec.design.n_obs, np.nan)
    point = fitted_point(spec, record.structure, record.estimates)
    if spec.family.link == "identity":
        return spec.design.y - point[0]
    _, first, second = spec.family.derivatives(point, rows, 2)
    return first[0] / np.where(second[0][0] < 0, -second[0][0], np.nan)
