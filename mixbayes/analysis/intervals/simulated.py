"""Intervals for ordinal and survival models, from draws of a row's predictor and the baseline."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._arrays import Array, chunks, psd_root
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.families.ordinal import Ordinal
from mixbayes.models.families.survival import Survival

COLUMNS = ["estimate", "lower", "upper"]
_N_DRAWS = 4096


class Draws(NamedTuple):
    """The joint normal distribution of each row's linear predictor and the family's parameters."""

    eta: Array
    variance: Array
    free: Array
    free_cov: Array
    cross_cov: Array
    """Of each row's predictor with those parameters."""
    rows: Rows

    def reduce(self, summary: Callable[[Point, Rows, Array], Array]) -> Array:
        """Apply `summary(point, rows, uniforms)` to arrays (draw, row). Its last axis is the row.

        All rows share one quasi-random sample, so that no row's limits depend on the others.
        """
        from scipy.stats import qmc  # Importing it takes longer than most fits.

        uniforms = qmc.Sobol(2 + len(self.free), seed=0).random(_N_DRAWS).clip(1e-9)
        normals, root = special.ndtri(uniforms[:, 1:]), psd_root(self.free_cov)
        free = (self.free + normals[:, 1:] @ root.T).T[:, :, None]
        loadings = self.cross_cov @ np.linalg.pinv(root).T
        own = np.sqrt((self.variance - (loadings**2).sum(axis=1)).clip(0))
        loadings, found = np.column_stack([own, loadings]), []
        for part in chunks(len(own), _N_DRAWS * len(free), 2**20):
            eta = self.eta[part] + normals @ loadings[part].T
            rows = {name: values[part] for name, values in self.rows.items()}
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                found.append(summary([eta, *free], rows, uniforms[:, :1]))
        return np.concatenate(found, axis=-1)


def probability_limits(
    family: Family, draws: Draws, estimate: Array, times: Array | None, tails: list[float]
) -> pd.DataFrame:
    """Tabulate the chance of each category, or of surviving past each time, with its limits."""

    def chances(point: Point, rows: Rows) -> Array:
        return np.array(list(dict(family.predict(point, rows, times)).values()))

    names = list(family.predict([draws.eta, *draws.free], draws.rows, times))
    lower, upper = draws.reduce(lambda point, rows, _: np.quantile(chances(point, rows), tails, 1))
    # A middle category's chance has a maximum, which equal tails would leave out.
    values = np.vstack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
    return pd.DataFrame(values.T, columns=pd.MultiIndex.from_product([COLUMNS, names]))


def category_limits(family: Ordinal, draws: Draws, tails: list[float]) -> pd.DataFrame:
    """Tabulate the median category of a new response, and the limits of its range."""
    below = draws.reduce(lambda point, *_: family.cumulative(point).mean(axis=0).T)
    codes = [np.where(np.isnan(below[0]), -1, (below < p).sum(axis=0)) for p in (0.5, *tails)]
    columns = (pd.Categorical.from_codes(each, pd.Index(family.levels), True) for each in codes)
    return pd.DataFrame(dict(zip(COLUMNS, columns)))


def time_limits(family: Survival, draws: Draws, fitted: Rows, tails: list[float]) -> pd.DataFrame:
    """Tabulate the median time to a new row's event, and its limits.

    The `fitted` rows say nothing of what comes after their last time. So a lower limit stops
    there, and a median or an upper limit that is not reached is infinite.
    """

    def quantiles(point: Point, rows: Rows, uniforms: Array) -> Array:
        times = family.time_to(-np.log(uniforms), point, rows)
        return np.quantile(times, [0.5, *tails], axis=0, method="inverted_cdf")

    median, lower, upper = draws.reduce(quantiles)
    ends = pd.Series(fitted["y"]).groupby(fitted.get("stratum", 0 * fitted["y"])).max().to_numpy()
    end = ends[draws.rows["stratum"].astype(int)] if family.strata else ends[0]
    median, upper = (np.where(each > end, np.inf, each) for each in (median, upper))
    return pd.DataFrame(dict(zip(COLUMNS, (median, np.minimum(lower, end), upper))))
