"""Build a design from a NumPyro model that is written as if for one group.

Each named effect is one predictor. The model is run a row at a time, with each effect's site
replaced by that row's value, so that it can enter in any way.
"""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers

from mixbayes._arrays import Array
from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning, listing, suggestion
from mixbayes.models import frames
from mixbayes.models.design import Design
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.families.custom import Custom
from mixbayes.models.formula.parser import quote
from mixbayes.models.numpyro.definition import Definition, agree
from mixbayes.models.numpyro.group_codes import GroupColumn, check_codes
from mixbayes.models.numpyro.row_model import check_rules, observed_site, trace
from mixbayes.models.numpyro.spreads import Params, check_identified, find_spreads
from mixbayes.models.specification import Specification, make_factor, usable_rows


class _Probe(NamedTuple):
    """A point near the start with nothing special about it, where no 0 hides what it multiplies."""

    means: Array
    deviations: Array
    """What the random effects add to those, as if each row were a group."""
    params: Params
    rows: dict[str, Any]


def from_one_group(
    function: Callable[..., None],
    data: Any,
    groups: str,
    fixed: list[str],
    random: list[str],
    correlated: bool,
) -> Specification:
    """Trace a user's model, check its rules, and lay out its effects."""
    parameters = inspect.signature(function).parameters
    available = frames.column_names(data, [groups, *parameters])
    arguments = tuple(
        name
        for name, parameter in parameters.items()
        if name in available
        or (parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD)
    )
    if absent := [name for name in arguments if name not in available]:
        raise InputError(
            f"The function's arguments must be columns of the data, and {absent[0]!r} is not one. "
            f"{suggestion(absent[0], available)} Declare effects inside it, by numpyro.param."
        )
    notes: list[MixbayesWarning] = []
    frame = frames.as_frame(data, [groups, *arguments], notes)
    missing = {name: frames.column(frame, name).isna().to_numpy() for name in (groups, *arguments)}
    # A group keeps its code, and so its place in the user's arrays, when another is dropped.
    column = GroupColumn.of(groups, frames.column(frame, groups))
    frame = frame[usable_rows(missing, None, notes)]
    read = [*(name for name in arguments if name != groups), column]
    rows = read_arguments(read, frame)

    names = tuple(dict.fromkeys([*fixed, *random]))
    block = 0 if correlated else None
    factor = make_factor(
        (quote(groups),), [frame[groups]], _effects(random, names, len(frame), block), notes
    )
    with jax.enable_x64(True):
        columns = {key: jnp.asarray(values) for key, values in rows.items()}

        def sites_at(params: Params) -> dict[str, Any]:
            model = handlers.substitute(function, params)
            return trace(lambda: model(**{name: columns[f":{name}"] for name in arguments}))

        sites = sites_at({})
        starts = tuple(_start(name, sites, name in fixed) for name in names)
        y = np.array(observed_site(sites, names)["value"], float)
        centred = frozenset(n for n in random if n not in fixed and sites[n]["type"] == "sample")
        uses_codes = groups in arguments or any(np.size(sites[n]["value"]) > 1 for n in random)
        define = Definition(
            function, names, frozenset(random), centred, groups, arguments, uses_codes
        )
        family = Custom.of(function, define, starts=starts, is_written_in_full=True)
        _, is_discrete = check_rules(family, rows | {"y": y}, np.tile(starts, (len(frame), 1)))
        probe = _probe(dict(zip(names, starts)), fixed, random, sites, columns)
        define = _with_codes(define, probe, column, frames.column(frame, groups))
        define, spreads = _with_spreads(define, probe, sites_at, fixed, correlated, notes)
    family = Custom.of(
        function, define, starts=starts, is_written_in_full=True, is_discrete=is_discrete
    )
    if not define.uses_codes:
        del rows[f":{read.pop()}"]
    response = next((key for key, values in rows.items() if np.array_equal(values, y)), ":y")
    rows["y"] = y
    # The mean of a random effect is that effect's intercept, so it is never a candidate.
    design = Design(rows, _effects(fixed, names, len(frame), 0, random), (factor,), frame.index)
    inputs = {"data": read, "spreads": spreads}
    return Specification(design, family, response[1:], inputs=inputs, notes=tuple(notes))


def read_arguments(names: Sequence[str], frame: pd.DataFrame) -> dict[str, Array]:
    """Read the columns that a function takes. Integer columns stay integers, for indexing."""
    rows = {}
    for name in names:
        series = frames.column(frame, name)
        if isinstance(name, GroupColumn):
            rows[f":{name}"] = name.codes(series)
            continue
        values = np.array(frames.numbers(name, series))
        frames.check_finite(name, values, frame.index)
        is_integer = series.dtype.kind in "iu" and not np.isnan(values).any()
        rows[f":{name}"] = values.astype(int) if is_integer else values
    return rows


def _effects(
    chosen: list[str],
    names: tuple[str, ...],
    n_rows: int,
    block: int | None,
    protected: Sequence[str] = (),
) -> Effects:
    terms = tuple(
        Term(
            name,
            (quote(name),),
            (Column(name, slot=names.index(name)),),
            block=block,
            protected=name in protected,
        )
        for name in chosen
    )
    return Effects(np.ones((n_rows, len(terms))), terms)


def _start(name: str, sites: dict[str, Any], is_fixed: bool) -> float:
    """Check an effect's site, and return the starting value of its predictor."""
    known = {key: site for key, site in sites.items() if site["type"] in ("param", "sample")}
    if name not in known:
        raise InputError(f"The NumPyro function has no site {name!r}. {suggestion(name, known)}")
    site = known[name]
    is_param = site["type"] == "param"
    support = site["kwargs"].get("constraint") if is_param else site["fn"].support
    if support is not None and support.is_discrete:
        raise InputError(f"The effect {name!r} is a discrete latent site, which is not allowed.")
    if support not in (None, dist.constraints.real):
        raise InputError(
            f"The effect {name!r} must be one unconstrained number. For a positive quantity, make "
            "its logarithm the effect."
        )
    value = np.asarray(site["value"] if is_param else site["fn"].mean, float)
    if value.size != 1 and (is_fixed or is_param or value.ndim > 1):
        raise InputError(
            f"The effect {name!r} has the wrong shape, {value.shape}: declare each effect as one "
            "number, or a random one as one number per group."
        )
    if is_param and not is_fixed and value.item() != 0:
        raise InputError(
            f"{name!r} is only in random, so its mean is 0, but it starts at {value.item():g}. "
            "Add it to fixed as well to estimate its mean."
        )
    return float(value.item()) if is_fixed else 0.0


def _probe(
    starts: dict[str, float], fixed: list[str], random: list[str], sites: Params, rows: Params
) -> _Probe:
    generator, params = np.random.default_rng(0), {}
    for name, site in sites.items():
        if site["type"] == "param" and name not in starts:
            bind = dist.biject_to(site["kwargs"].get("constraint", dist.constraints.real))
            free = bind.inv(jnp.asarray(site["value"], float))
            params[name] = bind(free + generator.uniform(0.01, 0.02, free.shape))
    means = [x + generator.uniform(0.01, 0.02) * (name in fixed) for name, x in starts.items()]
    deviations = generator.normal(0, 0.01, (len(next(iter(rows.values()))), len(starts)))
    return _Probe(np.array(means), deviations * np.isin(list(starts), random), params, rows)


def _with_codes(
    define: Definition, probe: _Probe, column: GroupColumn, labels: pd.Series
) -> Definition:
    """Check that a row at a time gives what all rows together do, and see if codes are needed."""
    (means, deviations, params, rows), key = probe, f":{column}"
    groups = np.unique(rows[key], return_inverse=True)[1]
    point = means + deviations[groups], params, rows
    found = define.by_row(*point)
    if not agree(define.together(*point), found[0]):
        raise InputError(
            "The NumPyro function must treat each row on its own, but it mixes rows or groups (by "
            "a mean, a sum or a lag, say). Compute such columns beforehand, and index random "
            f"effects only by {define.groups!r}."
        )
    if not define.uses_codes:
        return define
    plain = replace(define, uses_codes=False)
    with contextlib.suppress(InputError):
        if agree(plain.together(*point), found[0]) and agree(plain.by_row(*point), found):
            return plain
    check_codes(lambda codes: define.together(*point[:2], rows | {key: codes}), column, labels)
    return define


def _with_spreads(
    define: Definition,
    probe: _Probe,
    sites: Callable[[Params], dict[str, Any]],
    fixed: list[str],
    correlated: bool,
    notes: list[MixbayesWarning],
) -> tuple[Definition, dict[str, Any]]:
    """Hold the parameters that only set a spread, and refuse what else cannot be estimated."""
    (means, shifts, params, rows), names = probe, define.effects
    random = [j for j, name in enumerate(names) if name in define.random]
    deviations = {names[j]: shifts[:, j] for j in random}
    _, by_effect, by_param = define.by_row(means + shifts, params, rows)

    sampled = [
        name for name, site in sites({}).items() if name in deviations and site["type"] == "sample"
    ]

    def slopes(at: Params) -> tuple[Array, dict[str, Array]]:
        _, by_effect, by_param = define.by_row(means + shifts, at, rows)
        return by_effect[:, random], by_param

    def declared(at: Params) -> dict[str, Any]:
        own = sites(at) if sampled else {}
        return {name: own[name]["fn"] for name in sampled}

    def log_scales(at: Params) -> dict[str, Any]:
        normal = {name: fn for name, fn in declared(at).items() if _is_normal(fn)}
        return {name: jnp.log(fn.variance) / 2 for name, fn in normal.items()}

    spreads = find_spreads(slopes, log_scales, params, deviations)
    by_param = {name: x.reshape(len(x), -1) for name, x in by_param.items() if name not in spreads}
    every = dict(zip(names, by_effect.T))
    if idle := [name for name, slope in (every | by_param).items() if not np.any(slope)]:
        raise InputError(f"{listing(idle)} does not affect the observed site. Remove it.")
    pairs = [(a, b) for a in deviations for b in deviations if correlated or a == b]
    covariance = np.column_stack([every[a] * deviations[b] for a, b in pairs])
    check_identified({name: every[name] for name in fixed} | by_param, covariance)

    pinned = {name: 0.0 if spread.is_log else 1.0 for name, spread in spreads.items()}
    units = {name: float(np.exp(np.mean(x))) for name, x in log_scales(params | pinned).items()}
    scaled = {spread.effect for spread in spreads.values()}
    for name, fn in declared(params).items():
        if not _is_normal(fn):
            said = "is not declared normal, but is fitted as normal, with an estimated variance"
        elif name not in scaled and units[name] != 1:
            said = (
                f"is declared with a standard deviation of {units[name]:g}, but that is estimated"
            )
        else:
            continue
        notes.append(EstimateWarning(f"The random effect {name!r} {said}."))
    record = {name: [*spread, units.get(spread.effect, 1.0)] for name, spread in spreads.items()}
    return replace(define, pinned=tuple(pinned.items())), record


def _is_normal(distribution: dist.Distribution) -> bool:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return isinstance(distribution, dist.Normal)
