"""The parametric bootstrap: new effects and responses from the fit, and a fit to each."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning
from mixbayes._resampling import check_resampling, fit_resamples
from mixbayes.analysis.intervals.parameters import user_map
from mixbayes.models.validation import mark_separation
from mixbayes.results.record import Record
from mixbayes.results.restore import Restored, restore
from mixbayes.results.rows import redraw


def bootstrap(
    record: Record, n_resamples: int, n_jobs: int | None, seed: int, progress: bool | None
) -> tuple[Array, list[MixbayesWarning]]:
    """Return each resample's vector of parameters. Each has its own seed, whoever computes it."""
    check_resampling(n_resamples, n_jobs, seed)
    if record.spec.design.weights is not None:
        raise InputError(
            "The bootstrap cannot draw rows whose weights multiply their log-densities. Use "
            "method='profile', or repeat each row as often as its weight says."
        )
    if "observed" in record.spec.design.rows:
        raise InputError(
            "The bootstrap cannot draw a response that the family's function transforms. Put the "
            "transform in the formula, or use method='profile'."
        )
    seeds = np.random.SeedSequence(seed).spawn(n_resamples)
    # Workers get no more than they need.
    bare = replace(record, spec=replace(record.spec, data=None, recipe=None), chains={}, tables={})
    vectors, notes = fit_resamples(partial(_repeat, bare), seeds, n_resamples, n_jobs, progress)
    return np.array(vectors), notes


def _repeat(record: Record, seed: np.random.SeedSequence) -> Array:
    spec, random = record.spec, np.random.default_rng(seed)
    if spec.source and not spec.family.is_built_in:
        raise InputError(
            "The bootstrap cannot give new responses to this NumPyro function, which holds its "
            "own data. Use method='profile', or mixbayes.stability."
        )
    rows = redraw(spec, record.structure, record.estimates, random)
    try:
        design = replace(spec.design, rows=rows)
        if spec.family.is_built_in:
            design = mark_separation(design, spec.family, [])
        likelihood, layout, theta = restore(replace(record, spec=replace(spec, design=design)))
        fit = likelihood.fit(record.structure, layout.unpack(theta), 1e-6)
    except (ValueError, np.linalg.LinAlgError) as error:
        raise InputError(f"A fit to data drawn from the model broke down: {error}") from error
    if not fit.converged:
        raise InputError("A fit to data drawn from the model did not converge. Simplify the model.")
    restored = Restored(likelihood, layout, layout.pack(fit.params))
    origin, matrix = user_map(restored)
    return origin + matrix @ restored.vector
