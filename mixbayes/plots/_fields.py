"""A latent series or field: its map, and its variogram."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError, check_choice
from mixbayes.models.rows import predictors
from mixbayes.models.terms.linked import LatentTerm
from mixbayes.plots._axes import legend_above, literal, prepare, say
from mixbayes.results.record import Record, Recorded, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_SERIES, _N_PAIRS, _N_BINS = 30, 200_000, 15


def _kept(record: Record, term: str | None) -> tuple[int, LatentTerm] | None:
    factors = enumerate(record.spec.design.factors)
    terms = {f.name: (k, f) for k, f in factors if isinstance(f, LatentTerm)}
    if term is not None:
        if not terms:
            raise InputError("This model has no latent term, such as ar1(t | g) or exp(x + y | 1).")
        check_choice("term", term, terms)
    named = (each for name, each in terms.items() if term in (None, name))
    return next((each for each in named if record.structure.random[each[0]]), None)


def field(result: Recorded, ax: "Axes | None" = None, *, term: str | None = None) -> "Axes":
    """Draw a latent term's predicted values: a map over two coordinates, or lines over one.

    Parameters
    ----------
    result : Result
        Of a model with a latent term. A map shows its first group, and lines its first 30.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    term : str, optional
        The latent term. By default the first that is kept.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not (found := _kept(record := record_of(result), term)):
        return say(prepare(ax), "The fitted model has no latent term.")
    factor, values = found[1], record.estimates.random[found[0]].mean[:, 0]
    places, series = factor.between.places, factor.between.series
    if places.shape[1] > 2:
        raise InputError(f"{factor.name} has more than two coordinates, so it has no map.")
    ax, names = prepare(ax), [*map(literal, factor.labels.names[-places.shape[1] :])]
    if places.shape[1] == 1:
        for code in range(min(series[-1] + 1, _MAX_SERIES)):
            ax.plot(places[series == code, 0], values[series == code], linewidth=1, alpha=0.7)
        names.append("effect")
    else:
        (x, y), top = places[series == 0].T, np.abs(values).max()
        drawn = _map(ax, x, y, values[series == 0], cmap="RdBu_r", vmin=-top, vmax=top)
        ax.figure.colorbar(drawn, ax=ax, label="effect")
    ax.set(xlabel=names[0], ylabel=names[1], title=literal(factor.name))
    return ax


def _map(ax: "Axes", x: Array, y: Array, values: Array, **style: Any) -> Any:
    """Draw tiles where the places fill at least half of a grid, and otherwise points."""
    (xs, column), (ys, row) = (np.unique(each, return_inverse=True) for each in (x, y))
    if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) > 2 * len(values):
        size = min(120, 40_000 / len(x))
        return ax.scatter(x, y, size, values, marker="s", edgecolors="0.8", **style)
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[row, column] = values
    ax.locator_params(integer=True)
    return ax.pcolormesh(xs, ys, grid, shading="nearest", **style)


def variogram(result: Recorded, ax: "Axes | None" = None, *, term: str | None = None) -> "Axes":
    """Draw a latent term's fitted variogram, and for a Gaussian model that of the residuals.

    Those have the fixed and the other random effects taken out, and the fit includes the errors.

    Parameters
    ----------
    result : Result
        Of a model with a latent term.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    term : str, optional
        The latent term. By default the first that is kept.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not (found := _kept(record := record_of(result), term)):
        return say(prepare(ax), "The fitted model has no latent term.")
    (k, factor), spec, estimates = found, record.spec, record.estimates
    between, random = factor.between, np.random.default_rng(0)
    series, places = between.series[factor.group_index], between.places[factor.group_index]
    # Pair rows at random within a series.
    order, sizes = np.argsort(series, kind="stable"), np.bincount(series)
    a = random.integers(len(series), size=_N_PAIRS)
    b = order[(sizes.cumsum() - sizes)[series[a]] + random.integers(sizes[series[a]])]
    distance = np.linalg.norm(gaps := places[a] - places[b], axis=1)
    used = (distance > 0) & (distance <= np.quantile(distance[distance > 0], 0.8))
    bins = np.unique(
        (_N_BINS * distance[used] / distance[used].max()).round(), return_inverse=True
    )[1]

    def binned(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values[used]) / np.bincount(bins)

    ax = prepare(ax)
    fitted = estimates.random[k].root.item() ** 2 * (1 - between.correlation(between.theta, gaps))
    if spec.family.underlying.is_gaussian:
        effects = [each.mean * (j != k) for j, each in enumerate(estimates.random)]
        eta = predictors(spec, record.structure, estimates.fixed, effects)[:, 0]
        left = spec.family.transform(spec.design.y) - eta
        ax.plot(binned(distance), binned((left[a] - left[b]) ** 2 / 2), "o", label="residuals")
        fitted += estimates.family_params["sigma"] ** 2
    ax.plot(binned(distance), binned(fitted), color="0.2", label=literal(factor.name))
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    legend_above(ax)
    return ax
