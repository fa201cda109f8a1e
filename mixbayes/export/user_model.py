"""A hierarchical NumPyro model's selected form, and draws under its own site names."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.export.draws import Draws
from mixbayes.export.prior import forward_samples
from mixbayes.inference.sampling.potential import Potential
from mixbayes.inference.sampling.user_posterior import UserPosterior
from mixbayes.models.numpyro.reduced import ReducedModel
from mixbayes.models.numpyro.source import Source, Values
from mixbayes.results.record import Record
from mixbayes.results.user_sites import values_of


def reduced_model(record: Record, priors: Mapping[str, Any] | None) -> ReducedModel:
    """Return the user's function with the dropped candidates at 0."""
    if priors:
        raise InputError("The NumPyro function has its own priors. Change them there.")
    if record.spec.source is None:
        raise InputError(
            "A saved file holds no code, so this result lacks its NumPyro function. Build the "
            "model again to do this."
        )
    return ReducedModel(record.spec.source, record.spec.design, record.structure)


def with_own_sites(record: Record, draws: Draws) -> Draws:
    """Add the function's sites to draws that are in the engines' terms."""
    source, design, structure = record.spec.source, record.spec.design, record.structure
    fixed = np.zeros((len(draws.fixed), len(design.fixed.names)))
    fixed[:, record.fixed_columns] = draws.fixed
    values = Values(fixed, roots := list(draws.roots), draws.effects, draws.nuisance)
    points, fitted = (
        source.solve(design, structure, values)[0],
        source.points(design, values_of(record.estimates)),
    )
    for k in (k for k, factor in enumerate(design.factors) if factor.is_standard):
        # Their root follows the function's own parameters, and the effects must stay as drawn.
        kept = record.random_columns(k)
        change = np.linalg.pinv(source.roots(k, fitted), 1e-10) @ source.roots(k, points)
        roots[k] = roots[k] @ change[:, kept][:, :, kept]
    inputs = source.inputs(design, structure, values, points)
    (sites,) = source.evaluate(("sites",), inputs)
    draws = replace(draws, **_parameters(record, points))
    return replace(draws, rows=partial(_rows, record, inputs), **_labelled(source, sites))


def own_prior(
    record: Record, priors: Mapping[str, Any] | None, n_draws: int, seed: int, n_chains: int
) -> Draws:
    """Draw the sites, and the responses with them, from the function's priors."""
    model, source = _bayesian(record, priors), record.spec.source
    sites = forward_samples(partial(model.run, True, {}), n_chains * n_draws, seed)
    rows = source.reading.rows
    y = [sites[name].reshape(n_chains * n_draws, -1)[:, rows] for name in source.program.observed]
    none = np.zeros((n_chains * n_draws, 0))
    description = "Independent draws from the function's own priors."
    return Draws(
        "prior",
        description,
        none,
        [],
        [],
        {},
        none,
        {},
        n_chains,
        rows=lambda _: y[0],
        **_labelled(source, sites),
    )


def own_posterior(
    record: Record,
    priors: Mapping[str, Any] | None,
    sample: Callable[[Potential], Any],
    n_chains: int,
) -> Draws:
    """Draw from the posterior under the function's priors, by a sampler of potentials."""
    source = _bayesian(record, priors).source
    with jax.enable_x64(True):
        found, statistics = sample(UserPosterior(record, values_of(record.estimates)).potential())
    sites, inputs = (
        {key.removeprefix(prefix): x for key, x in found.items() if key.startswith(prefix)}
        for prefix in ("site ", "input ")
    )
    points = np.array([source.point(dict(zip(inputs, draw))) for draw in zip(*inputs.values())])
    description = (
        "A posterior sample of the selected model under the function's own priors, by NUTS in "
        "NumPyro. It is conditional on the selection."
    )
    return Draws(
        "posterior",
        description,
        effects=[],
        statistics=statistics,
        n_chains=n_chains,
        **_parameters(record, points),
        rows=partial(_rows, record, inputs),
        **_labelled(source, sites),
    )


def _bayesian(record: Record, priors: Mapping[str, Any] | None) -> ReducedModel:
    """Return the selected model, if it has a prior for everything."""
    model = reduced_model(record, priors)
    if unknown := model.source.program.without_priors():
        raise InputError(
            f"{listing(unknown)} is a numpyro.param, which has no prior. Make it a sample site."
        )
    return model


def _parameters(record: Record, points: Array) -> dict[str, Any]:
    """Return the fields of `Draws` that a likelihood by group needs."""
    source = record.spec.source
    fixed, roots, _, nuisance = source.values(record.spec.design, record.structure, points)
    family = {"free": nuisance} if nuisance.size and not source.glmm else {}
    return {
        "fixed": fixed[:, record.fixed_columns],
        "roots": roots,
        "family": family,
        "nuisance": nuisance,
    }


def _rows(record: Record, inputs: dict[str, Array], seed: int | None) -> Array:
    what = "log_density" if seed is None else "y"
    return record.spec.source.evaluate((what,), inputs, (seed or 0) % 2**63)[0]


def _labelled(source: Source, draws: Mapping[str, Array]) -> dict[str, Any]:
    """Return `Draws.sites` and `Draws.coords`. An axis has the name of its plate, if it has one."""
    variables, coords = {}, dict[str, Any]()
    for name, site in source.program.sites.items():
        if name not in draws or site.kind not in ("latent", "deterministic"):
            continue
        dims, layout = [], source.reading.function.groups.get(name)
        for axis, (plate, size) in enumerate(zip(site.plates, site.shape)):
            # A netCDF file takes a slash for a path, and one name for one thing.
            is_usable = plate and plate not in (*source.program.sites, "chain", "draw", "obs")
            dims.append(
                dim := (str(plate) if is_usable else f"{name}_dim_{axis}").replace("/", ".")
            )
            holder = source.arguments[name] if layout and axis == layout.axis else None
            given = (source.labels.get(key or "", ()) for key in (plate, holder, name))
            if labels := next((each for each in given if len(each) == size), None):
                coords[dim] = np.array(labels) if np.ndim(labels) == 1 else list(map(str, labels))
            coords.setdefault(dim, np.arange(size))
        # A scale of 0 is held a little above it.
        values = draws[name] * (np.abs(draws[name]) > 1e-15)
        variables[name.replace("/", ".")] = (tuple(dims), values)
    return {"sites": variables, "coords": coords}
