"""Confidence intervals for every parameter."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import (
    EstimateWarning,
    InputError,
    MixbayesWarning,
    check_choice,
    check_level,
    listing,
)
from mixbayes._progress import progress_bar
from mixbayes.analysis.intervals.bootstrap import bootstrap
from mixbayes.analysis.intervals.parameters import Along, parameters, user_map
from mixbayes.analysis.intervals.profile import Profile
from mixbayes.analysis.tests.degrees_of_freedom import t_critical
from mixbayes.analysis.tests.post_selection import Noted, noted, require_unshrunken
from mixbayes.analysis.tests.rubin import rubins_rules
from mixbayes.analysis.tests.wald import coefficients
from mixbayes.inference.newton import solve_newton
from mixbayes.results.imputations import by_imputation, require_whole
from mixbayes.results.record import Record
from mixbayes.results.restore import Restored, restore

N_RESAMPLES = 999


def intervals(
    record: Record,
    method: str,
    level: float,
    n_resamples: int | None,
    n_jobs: int | None,
    seed: int,
    progress: bool | None,
    se: str | None = None,
) -> Noted:
    """Tabulate the limits."""
    check_choice("method", method, ("wald", "profile", "bootstrap"))
    check_level(level)
    require_unshrunken(record, "Confidence intervals")
    if method != "bootstrap" and (n_resamples, n_jobs) != (None, None):
        raise InputError(f"n_resamples and n_jobs are for method='bootstrap', not {method!r}.")
    if method != "wald" and se not in (None, "model"):
        raise InputError(f"se={se!r} is for method='wald'; {method} intervals trust the model.")
    if method != "wald":
        require_whole(record, f"method={method!r}", "Use method='wald'.")
    # The restricted likelihood says nothing of the coefficients, so it has no profile for them.
    fits = [
        _Fit(each, restore(replace(each, reml=False) if method == "profile" else each), level)
        for each in by_imputation(record)
    ]
    if method != "wald" and record.method == "mcem" and fits[0].restored.is_laplace:
        raise InputError(
            f"With several grouping factors, {method} intervals rest on the Laplace approximation, "
            "which this fit does not maximise. Use method='wald', or refit()."
        )
    names, notes = fits[0].names, list[MixbayesWarning]()
    if method == "bootstrap":
        count = N_RESAMPLES if n_resamples is None else n_resamples
        vectors, notes = bootstrap(record, count, n_jobs, seed, progress)
        limits = np.array([_percentiles(along, vectors, level) for along in fits[0].wanted])
    elif method == "profile":
        limits = np.full((len(names), 2), np.nan)
        fits[0].add_profiles(limits, np.arange(len(names)), progress)
    else:
        fixed, said = coefficients(record, "satterthwaite", level, se)
        limits = _wald(fits, len(fixed), level, progress)
        limits[: len(fixed)] = fixed[["lower", "upper"]]
    if lost := [name for name, row in zip(names, limits) if np.isnan(row).any()]:
        notes.append(EstimateWarning(f"No limit could be found for {listing(lost)}."))
    table = pd.DataFrame(limits, pd.Index(names, name="parameter"), ["lower", "upper"])
    table, caveats = noted(record, table, True)
    table.attrs["se"] = fixed.attrs["se"] if method == "wald" else "model"
    return table, [*(said if method == "wald" else caveats), *notes]


def _percentiles(along: Along, vectors: Array, level: float) -> Any:
    parameter = along.parameter
    values = parameter.working(vectors[:, parameter.places])
    if np.isnan(values).mean() > (1 - level) / 2:
        # A correlation means nothing in the resamples that lose one of its variances.
        return parameter.ends
    tails = [(1 - level) / 2, (1 + level) / 2]
    return parameter.natural(np.nanquantile(values, tails, method="weibull"))


class _Fit:
    """The parameters of a fit to whole data."""

    def __init__(self, record: Record, restored: Restored, level: float) -> None:
        self.restored, self.z, maps = restored, special.ndtri((1 + level) / 2), user_map(restored)
        self.wanted = [Along(each, *maps) for each in parameters(record, restored)]
        self.names = [along.parameter.name for along in self.wanted]

    def normal_scale(self) -> Array:
        """Return each parameter's estimate and standard error; NaN on or near a boundary.

        They are by the delta method, for the log of a deviation and Fisher's z of a correlation.
        """
        theta, found = self.restored.vector, np.full((len(self.wanted), 2), np.nan)
        cov = solve_newton(self.restored.information(), np.eye(len(theta)))
        for along, row in zip(self.wanted, found):
            parameter, center = along.parameter, along(theta)
            if np.isnan(center) or any(parameter.is_at_end(center, side) for side in (-1, 1)):
                continue
            gradient = along.derivatives(theta)[0]
            se = np.sqrt(gradient @ cov @ gradient)
            if parameter.kind == "sd":
                se /= -2 * np.expm1(-center)
                row[:] = (np.log(parameter.natural(center)), se) if se < 3 else np.nan
            elif parameter.kind == "corr":
                row[:] = np.arctanh(center), se / (1 - center**2)
            elif se < 3 * parameter.usual_se:
                row[:] = center, se
        return found

    def limits(self, centers: Array, reaches: Array) -> Array:
        """Turn intervals on those scales into limits."""
        limits = centers[:, None] + np.outer(reaches, [-1, 1])
        for along, row in zip(self.wanted, limits):
            back = {"sd": np.exp, "corr": np.tanh}.get(along.parameter.kind)
            if not np.isnan(row).any():
                row[:] = (back or along.parameter.natural)(row)
        return limits

    def add_profiles(self, limits: Array, places: Array, progress: bool | None) -> None:
        """Fill those of some `places` in `limits` that are empty, from the profile likelihood."""
        if not len(places := places[np.isnan(limits[places]).any(axis=1)]):
            return
        profile = Profile(self.restored)
        with progress_bar(progress, "Profiling", "parameters", len(places)) as tick:
            for k in places:
                # If a variance may be 0, any correlation fits as well as any other.
                deviations = self.wanted[k].parameter.deviations
                is_free = any(limits[self.names.index(sd), 0] == 0 for sd in deviations)
                limits[k] = (-1, 1) if is_free else profile.limits(self.wanted[k], self.z)
                tick()


def _wald(fits: list[_Fit], first: int, level: float, progress: bool | None) -> Array:
    """Return Wald limits, by Rubin's rules if there are several imputations.

    A parameter from `first` on that is on its boundary has none, and gets its profile's. Of
    several imputations' limits it gets the widest, which hold those of their mixture.
    """
    centers, errors = np.transpose([fit.normal_scale() for fit in fits], (2, 0, 1))
    center, variance, df = rubins_rules(centers, errors**2)
    limits = fits[0].limits(center, t_critical(1 - level, df) * np.sqrt(variance))
    left = first + np.flatnonzero(np.isnan(limits[first:]).any(axis=1))
    if len(left):
        each = np.array([f.limits(c, f.z * se) for f, c, se in zip(fits, centers, errors)])
        for fit, own in zip(fits, each):
            fit.add_profiles(own, left, progress)
        limits[left] = np.column_stack([each[:, left, 0].min(0), each[:, left, 1].max(0)])
    return limits
