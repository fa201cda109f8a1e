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
from mixbayes.analysis.tests.post_selection import Noted, noted, require_unshrunken
from mixbayes.analysis.tests.wald import coefficients
from mixbayes.inference.newton import solve_newton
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
    # The restricted likelihood says nothing of the coefficients, so it has no profile for them.
    restored = restore(replace(record, reml=False) if method == "profile" else record)
    if method != "wald" and record.method == "mcem" and restored.is_laplace:
        raise InputError(
            f"With several grouping factors, {method} intervals rest on the Laplace approximation, "
            "which this fit does not maximise. Use method='wald', or refit()."
        )
    maps, z = user_map(restored), special.ndtri((1 + level) / 2)
    wanted = [Along(each, *maps) for each in parameters(record, restored)]
    names, notes = [along.parameter.name for along in wanted], list[MixbayesWarning]()
    if method == "bootstrap":
        count = N_RESAMPLES if n_resamples is None else n_resamples
        vectors, notes = bootstrap(record, count, n_jobs, seed, progress)
        limits = np.array([_percentiles(along, vectors, level) for along in wanted])
    else:
        limits = np.full((len(wanted), 2), np.nan)
        if method == "wald":
            limits = _wald(restored, wanted, z)
            fixed, said = coefficients(record, "satterthwaite", level, se)
            limits[: len(fixed)] = fixed[["lower", "upper"]]
        # A parameter on its boundary has no Wald interval, and gets its profile's.
        left = np.flatnonzero(np.isnan(limits).any(axis=1))
        if len(left := left[left >= len(record.fixed_columns) * (method == "wald")]):
            profile = Profile(restored)
            with progress_bar(progress, "Profiling", "parameters", len(left)) as tick:
                for k in left:
                    # If a variance may be 0, any correlation fits as well as any other.
                    is_free = any(
                        limits[names.index(sd), 0] == 0 for sd in wanted[k].parameter.deviations
                    )
                    limits[k] = (-1, 1) if is_free else profile.limits(wanted[k], z)
                    tick()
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


def _wald(restored: Restored, wanted: list[Along], z: float) -> Array:
    """Use the delta method on the log of a deviation, and Fisher's z of a correlation."""
    theta, limits = restored.vector, np.full((len(wanted), 2), np.nan)
    cov = solve_newton(restored.information(), np.eye(len(theta)))
    for along, row in zip(wanted, limits):
        parameter, center = along.parameter, along(theta)
        if np.isnan(center) or any(parameter.is_at_end(center, side) for side in (-1, 1)):
            continue
        gradient = along.derivatives(theta)[0]
        se, sides = np.sqrt(gradient @ cov @ gradient), np.array([-z, z])
        if parameter.kind == "sd":
            se /= -2 * np.expm1(-center)
            row[:] = parameter.natural(center) * np.exp(sides * se) if se < 3 else np.nan
        elif parameter.kind == "corr":
            row[:] = np.tanh(np.arctanh(center) + sides * se / (1 - center**2))
        elif se < 3 * parameter.usual_se:
            row[:] = parameter.natural(center + sides * se)
    return limits
