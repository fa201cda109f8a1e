"""Build a design from a NumPyro model written in full.

Each named effect is one predictor. The model is run a row at a time, with each effect's site
replaced by that row's value, so that it can enter in any way.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.primitives import Messenger

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning, listing, suggestion
from mixbayes.models import frames
from mixbayes.models.design import Design
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.families.base import Family
from mixbayes.models.families.custom import Custom
from mixbayes.models.formula.parser import quote
from mixbayes.models.numpyro.row_model import check_rules, observed_site, row_model, trace
from mixbayes.models.specification import Specification, make_factor, usable_rows


class _Replace(Messenger):
    """Give each effect's site its value, and hide the site from outer handlers."""

    def __init__(self, values: dict[str, jax.Array], centred: frozenset[str]) -> None:
        super().__init__()
        self._values, self._centred = values, centred

    def process_message(self, msg: dict[str, Any]) -> None:
        name = msg.get("name")
        if msg["type"] not in ("param", "sample") or name not in self._values:
            return
        value = self._values[name]
        if name in self._centred:
            value = value + jnp.ravel(msg["fn"].mean)[0]
        msg["value"], msg["stop"] = value, True


@dataclass(frozen=True)
class _Definition:
    """The user's function, as a function of predictors and row data."""

    function: Callable[..., None]
    effects: tuple[str, ...]
    random: frozenset[str]
    centred: frozenset[str]
    groups: str
    arguments: tuple[str, ...]

    def __call__(self, predictors: jax.Array, row: dict[str, jax.Array]) -> None:
        # Effects have one value per row here, so indexing them by group must change nothing.
        position = jnp.arange(predictors.shape[1])
        data = {
            name: position if name == self.groups else row[f":{name}"] for name in self.arguments
        }
        values = {
            name: x if name in self.random else x[0] for name, x in zip(self.effects, predictors)
        }
        with _Replace(values, self.centred):
            self.function(**data)


def from_numpyro(
    function: Callable[..., None],
    data: Any,
    groups: str,
    fixed: Sequence[str],
    random: Sequence[str],
    correlated: bool,
) -> Specification:
    """Trace a user's model, check its rules, and lay out its effects."""
    if not callable(function):
        raise InputError(f"fn must be a NumPyro model function; got {function!r}.")
    fixed, random = (
        [names] if isinstance(names, str) else list(names) for names in (fixed, random)
    )
    if not random or len(set(fixed)) < len(fixed) or len(set(random)) < len(random):
        raise InputError("Name at least one random effect, and no effect twice in one list.")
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
    frame = frame[usable_rows(missing, None, notes)]
    rows = read_arguments([name for name in arguments if name != groups], frame)

    names = tuple(dict.fromkeys([*fixed, *random]))
    block = 0 if correlated else None
    factor = make_factor(
        (quote(groups),), [frame[groups]], _effects(random, names, len(frame), block), notes
    )
    with jax.enable_x64(True):
        columns = {key[1:]: jnp.asarray(values) for key, values in rows.items()}
        columns[groups] = jnp.asarray(factor.group_index)
        sites = trace(lambda: function(**{name: columns[name] for name in arguments}))
        starts = tuple(_start(name, sites, name in fixed) for name in names)
        y = np.array(observed_site(sites, names)["value"], float)
    centred = frozenset(n for n in random if n not in fixed and sites[n]["type"] == "sample")
    define = _Definition(function, names, frozenset(random), centred, groups, arguments)
    family = Custom.of(function, define, starts=starts, is_written_in_full=True)
    response = next((key for key, values in rows.items() if np.array_equal(values, y)), ":y")
    rows["y"] = y
    _, is_discrete = check_rules(family, rows, np.tile(starts, (len(frame), 1)))
    family = replace(family, is_discrete=is_discrete)
    _check_influence(family, rows, names)
    # The mean of a random effect is that effect's intercept, so it is never a candidate.
    design = Design(rows, _effects(fixed, names, len(frame), 0, random), (factor,), frame.index)
    inputs = {"data": [name for name in arguments if name != groups]}
    return Specification(design, family, response[1:], inputs=inputs, notes=tuple(notes))


def read_arguments(names: Sequence[str], frame: pd.DataFrame) -> dict[str, Array]:
    """Read the columns that a function takes. Integer columns stay integers, for indexing."""
    rows = {}
    for name in names:
        series = frames.column(frame, name)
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
    if value.size != 1 and (is_fixed or is_param or np.ptp(value) > 0):
        raise InputError(
            f"The effect {name!r} has the wrong shape, {value.shape}: declare each effect as one "
            "number, or a random one as one number per group with a common mean."
        )
    if is_param and not is_fixed and value.item() != 0:
        raise InputError(
            f"{name!r} is only in random, so its mean is 0, but it starts at {value.item():g}. "
            "Add it to fixed as well to estimate its mean."
        )
    return float(value.item()) if is_fixed else 0.0


def _check_influence(family: Family, rows: dict[str, Array], names: tuple[str, ...]) -> None:
    """Refuse an effect or parameter that the observed site does not depend on."""
    model = row_model(family, rows)
    with jax.enable_x64(True):
        gradient = jax.jit(jax.vmap(jax.grad(model.log_prob, (0, 1)), (None, None, 0)))
        # Away from the start, where a product of effects may hide both.
        point = jnp.array(family.starts) + 0.01 * np.sqrt(np.arange(2, len(names) + 2))
        by_effect, by_param = gradient(point, model.constrain(model.start), rows)
    slopes = dict(zip(names, np.asarray(by_effect).T)) | by_param
    if idle := [name for name, slope in slopes.items() if not np.any(slope)]:
        raise InputError(
            f"{listing(idle)} does not affect the observed site. Remove it; mixbayes estimates "
            "the spread of the random effects itself."
        )
