"""Export to ArviZ: one labelled dataset per group, wrapped as the installed version wants."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mixbayes._arrays import Array
from mixbayes._errors import (
    DataWarning,
    InputError,
    MixbayesWarning,
    check_choice,
    check_count,
    check_flag,
    check_level,
)
from mixbayes._limits import check_memory
from mixbayes._version import __version__
from mixbayes.analysis.averaging.posterior import Posterior
from mixbayes.export.covariates import covariates
from mixbayes.export.draws import (
    N_CHAINS,
    Draws,
    Variables,
    approximate_draws,
    by_row,
    chain_key,
    mixed_draws,
)
from mixbayes.export.group_likelihood import GroupLikelihood
from mixbayes.inference.sampling.site_names import effects_name, family_names, unique_name
from mixbayes.models.errors import PREDICTORS
from mixbayes.models.specification import Specification
from mixbayes.results.imputations import require_whole
from mixbayes.results.record import Record, of_groups, sd_names

_DRAW = ("chain", "draw")


def wrap(groups: dict[str, xr.Dataset]) -> Any:
    """Return an InferenceData for ArviZ 0.x, and a DataTree from 1.0 on."""
    import arviz

    for dataset in groups.values():
        dataset.attrs |= {"inference_library": "mixbayes", "inference_library_version": __version__}
    if arviz.__version__.startswith("0."):
        parts: dict[str, Any] = groups
        return arviz.InferenceData(attrs=dict(groups["posterior"].attrs), **parts)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=groups["posterior"].attrs), **groups})


def export(
    record: Record,
    method: str,
    n_draws: int | None,
    posterior_predictive: bool,
    log_likelihood: bool | str,
    prior: bool,
    priors: Mapping[str, Any] | None,
    warmup: int,
    seed: int,
    chains: int | None,
    target_accept_prob: float | None,
    progress: bool | None,
) -> tuple[Any, list[MixbayesWarning]]:
    """Build all groups. Return them with any warnings about their accuracy."""
    check_choice("method", method, ("approximate", "nuts"))
    n_draws = {"approximate": 256, "nuts": 1000}[method] if n_draws is None else n_draws
    n_chains = N_CHAINS if chains is None else chains
    for name, value, least in (("draws", n_draws, 4), ("warmup", warmup, 1), ("seed", seed, 0)):
        check_count(name, value, least)
    check_count("chains", n_chains)
    if target_accept_prob is not None:
        check_level(target_accept_prob, "target_accept_prob")
    if method != "nuts" and (chains is not None or target_accept_prob is not None):
        raise InputError("chains and target_accept_prob apply only to method='nuts'.")
    check_flag("posterior_predictive", posterior_predictive)
    check_flag("prior", prior)
    if log_likelihood not in (True, False, "group"):
        raise InputError(
            f"log_likelihood must be True or False, or 'group'; got {log_likelihood!r}."
        )
    if method == "nuts" or prior:
        what = "method='nuts'" if method == "nuts" else "prior=True"
        require_whole(record, what, "Leave it out, or use Model(..., missing='drop').")
    if log_likelihood:
        reason = "They were drawn given the responses, so no row or group can be left out."
        require_whole(record, "log_likelihood", f"{reason} Use Model(..., missing='drop').")
    is_own = record.parameters is not None
    if priors and method != "nuts" and not prior:
        raise InputError("priors apply only to method='nuts', or with prior=True.")
    n_effects = sum(each.mean.size for each in record.estimates.random)
    check_memory(
        4 * n_chains * n_draws * n_effects, "Drawing the random effects", "Ask for fewer draws."
    )
    by_group = GroupLikelihood(record) if log_likelihood == "group" else None
    y, notes = _response_name(record.spec), list[MixbayesWarning]()
    can_draw = record.spec.source is None or bool(record.spec.source.program.observed)
    if not can_draw and (prior or posterior_predictive):
        notes.append(DataWarning("The NumPyro function has only factors, so no response is drawn."))
    design, obs = record.spec.design, _rows(record.spec)
    groups: dict[str, xr.Dataset] = {}

    def add(name: str, draws: Draws, dataset: xr.Dataset) -> None:
        groups[name] = dataset.assign_attrs(
            draws=draws.kind, description=draws.description, method=record.title
        )

    def rows(draws: Draws, seed: int | None) -> xr.Dataset:
        return _by_chain({y: (tuple(obs), by_row(record, draws, seed))}, obs, n_chains)

    # The prior comes first, so that one which cannot be drawn from is refused before NUTS runs.
    if prior:
        from mixbayes.export.prior import prior_draws
        from mixbayes.export.user_model import own_prior

        draws = (own_prior if is_own else prior_draws)(record, priors, n_draws, seed, n_chains)
        add("prior", draws, _parameters(record, draws))
        if can_draw:
            add("prior_predictive", draws, rows(draws, seed + 1))
    if method == "nuts":
        from mixbayes.export.nuts import posterior_draws

        draws, doubts = posterior_draws(
            record, priors, n_draws, warmup, seed, n_chains, target_accept_prob, progress
        )
        notes += doubts
    else:
        draw = mixed_draws if record.by_imputation else approximate_draws
        draws = draw(record, n_draws, np.random.default_rng(seed))
        if record.spec.source is not None:
            from mixbayes.export.user_model import with_own_sites

            draws = with_own_sites(record, draws)
    add("posterior", draws, _parameters(record, draws))
    if draws.statistics:
        statistics: Variables = {name: ((), x) for name, x in draws.statistics.items()}
        add("sample_stats", draws, _by_chain(statistics, {}, n_chains))
    if posterior_predictive and can_draw:
        add("posterior_predictive", draws, rows(draws, seed))
    if by_group:
        (values, doubts), factor = by_group(draws), by_group.factor
        names = dict(zip(design.factors, _group_names(record)))
        dim = f"{names.get(factor) or unique_name(factor.name, set())}_level"
        dataset = _by_chain({y: ((dim,), values)}, {dim: _labels(factor.labels)}, n_chains)
        add("log_likelihood", draws, dataset)
        notes += doubts
    elif log_likelihood:
        add("log_likelihood", draws, rows(draws, None))
    groups["constant_data"] = _constant(record.spec)
    groups["observed_data"] = _observed(record.spec)
    if record.spec.gaps:
        groups["imputed"] = _imputed(record.spec)
    groups["path"] = (
        _table(record, "path", "model")
        .assign(
            coefficient=(("model", "fixed_term"), record.path_fixed.copy()),
            sd=(("model", "random_term"), record.path_sd[:, of_groups(design)]),
        )
        .assign_coords(
            fixed_term=np.array(design.fixed.names, str),
            random_term=np.array(sd_names(record.spec), str)[of_groups(design)],
        )
    )
    groups |= {
        name: _table(record, name, "iteration")
        for name in ("trace", "penalty_trace")
        if name in record.tables
    }
    if record.chains:
        groups["e_step"] = _e_step(record)
    return wrap(groups), notes


def export_average(posterior: Posterior) -> Any:
    """Build the groups of an average."""
    spec, draws = posterior.spec, posterior.draws
    names = {
        "fixed_term": spec.design.fixed.names,
        "random_term": np.array(sd_names(spec), str)[of_groups(spec.design)],
        "term": posterior.terms["name"],
    }
    variables = {
        "fixed": (("fixed_term",), draws["fixed"].copy()),
        "sd": (("random_term",), draws["sd"][:, of_groups(spec.design)]),
        "included": (("term",), draws["included"].astype(int)),
        "slab_width": ((), draws["slab_width"].copy()),
    }
    source = (
        "Markov chains over models"
        if posterior.diagnostics["sampled"]
        else "independent draws from the list of models"
    )
    description = f"A posterior sample over models, by {source}. A term that is out counts as 0."
    dataset = _by_chain(variables, names).assign_attrs(
        draws="model_average", description=description
    )
    imputed = {"imputed": _imputed(spec)} if spec.gaps else {}
    return wrap({"posterior": dataset, "observed_data": _observed(spec), **imputed})


def _rows(spec: Specification) -> dict[str, Array]:
    """Return the rows' dimension with its labels. It cannot have the response's name."""
    index, dim = spec.design.index, "obs_dim_0" if _response_name(spec) == "obs" else "obs"
    return {dim: _labels(index) if index.is_unique else np.arange(len(index))}


def _response_name(spec: Specification) -> str:
    """Name the response's variable: ``y``, unless it is a site in the user's own model."""
    return "y" if spec.source is None else spec.response.replace("/", ".")


def _observed(spec: Specification) -> xr.Dataset:
    rows, obs = spec.design.rows, _rows(spec)
    y = rows.get("observed", rows["y"]).astype(int if spec.family.is_discrete else float)
    data = {_response_name(spec): (tuple(obs), y)}
    if "event" in rows:
        data["event"] = (tuple(obs), rows["event"].astype(int))
    return xr.Dataset(data, obs, {"response": spec.response})


def _stored(column: Any) -> Array:
    values = np.array(column)
    # netCDF has neither booleans nor half precision.
    kind = {"b": int, "f": float}.get(values.dtype.kind)
    return values.astype(kind) if kind else _labels(column)


def _constant(spec: Specification) -> xr.Dataset:
    columns = {name: _stored(x) for name, x in covariates(spec).items()}
    for gap in spec.gaps.columns if spec.gaps else ():
        is_text = columns[gap.name].dtype.kind == "U"
        columns[gap.name] = columns[gap.name].astype(str if is_text else float)
        columns[gap.name][gap.rows] = "" if is_text else np.nan
    taken = {*(obs := _rows(spec)), *_DRAW}
    return xr.Dataset({unique_name(k, taken): (tuple(obs), x) for k, x in columns.items()}, obs)


def _imputed(spec: Specification) -> xr.Dataset:
    """Give each incomplete column's values by imputation, in the rows that lack it."""
    assert spec.gaps and spec.data is not None
    (labels,), taken = _rows(spec).values(), {*_rows(spec), *_DRAW}
    data, coords = {}, {"draw": np.arange(spec.gaps.n_imputations)}
    for gap, name in [(gap, unique_name(gap.name, taken)) for gap in spec.gaps.columns]:
        coords[dim := unique_name(f"{name}_row", taken)] = labels[gap.rows]
        data[name] = (("draw", dim), _stored(spec.data[gap.name])[gap.donors])
    return xr.Dataset(data, coords, {"description": "The imputations of missing covariates."})


def _group_names(record: Record) -> list[str]:
    """Name the grouping factors so that their dimensions are their own."""
    taken = {"fixed", *PREDICTORS}
    return [unique_name(factor.name, taken) for factor in record.spec.design.factors]


def _labels(index: pd.Index) -> Array:
    """Return labels as coordinates that netCDF can store."""
    if isinstance(index, pd.MultiIndex):
        return np.array([":".join(map(str, label)) for label in index])
    values = np.array(index)
    return values if values.dtype.kind in "iufM" else values.astype(str)


def _by_chain(variables: Variables, coords: dict[str, Any], n_chains: int = N_CHAINS) -> xr.Dataset:
    data = {
        name: ((*_DRAW, *dims), values.reshape(n_chains, -1, *values.shape[1:]))
        for name, (dims, values) in variables.items()
        if values.size
    }
    dataset = xr.Dataset(data, {name: values for name, values in coords.items() if len(values)})
    return dataset.assign_coords({dim: np.arange(dataset.sizes.get(dim, 0)) for dim in _DRAW})


def _parameters(record: Record, draws: Draws) -> xr.Dataset:
    if draws.sites is not None:
        return _by_chain(draws.sites, draws.coords, draws.n_chains)
    design = record.spec.design
    variables: dict[str, Any] = {"fixed": (("fixed_term",), draws.fixed)}
    coords: dict[str, Any] = {"fixed_term": [design.fixed.names[j] for j in record.fixed_columns]}
    for name, safe in family_names(record).items():
        values = draws.family[name]
        dims = tuple(f"{safe}_dim_{k}" for k in range(values.ndim - 1))
        for part in design.parts(record.structure.errors):
            if part.name == name and dims:
                dims, coords[f"{name}_term"] = (f"{name}_term",), part.labels
        variables[safe] = (dims, values)
    for k, (factor, root, group) in enumerate(
        zip(design.factors, draws.roots, _group_names(record))
    ):
        names, sd = record.random_names(k), np.linalg.norm(root, axis=2)
        if not names:
            continue
        if factor.is_smooth:
            variables[f"sd_{group}"] = ((), sd[:, 0])
            variables[effects_name(factor, group)] = ((f"{group}_term",), draws.effects[k][:, 0])
            coords[f"{group}_term"] = np.arange(len(names))
            continue
        unit = root / np.where(sd > 0, sd, np.inf)[:, :, None]
        first, second = np.nonzero(np.triu(record.structure.covariance(design, k).pattern, 1))
        variables |= {
            f"sd_{group}": ((f"{group}_term",), sd),
            f"corr_{group}": ((f"{group}_pair",), (unit[:, first] * unit[:, second]).sum(axis=2)),
            f"random_{group}": ((f"{group}_level", f"{group}_term"), draws.effects[k]),
        }
        coords |= {
            f"{group}_term": names,
            f"{group}_pair": [f"{names[a]}, {names[b]}" for a, b in zip(first, second)],
            f"{group}_level": _labels(factor.labels),
        }
    return _by_chain(variables, coords, draws.n_chains)


def _table(record: Record, name: str, dim: str) -> xr.Dataset:
    columns = {key: (dim, np.array(values)) for key, values in record.tables[name].items()}
    dataset = xr.Dataset(columns)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim])})


def _e_step(record: Record) -> xr.Dataset:
    variables: dict[str, Any] = {}
    coords, groups = dict[str, Any](), _group_names(record)
    for k, (factor, group) in enumerate(zip(record.spec.design.factors, groups)):
        dims = (f"{group}_level", f"{group}_term")
        variables[effects_name(factor, group)] = (dims, np.concatenate(record.chains[chain_key(k)]))
        coords |= zip(dims, (_labels(factor.labels), record.random_names(k)))
    for name in record.chains.keys() - set(map(chain_key, range(len(groups)))):
        # Several factors are sampled together, so their statistics are not by group.
        values = np.concatenate(record.chains[name])
        variables[name] = ((), values[:, 0]) if groups[1:] else ((f"{groups[0]}_level",), values)
    dataset = _by_chain(dict(sorted(variables.items())), coords)
    description = (
        "The chains of the last E-step: the random effects given the data, at the estimates."
    )
    return dataset.assign_attrs(draws="e_step", description=description)
