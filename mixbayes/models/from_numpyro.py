"""Tell the two ways of writing a NumPyro model apart."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mixbayes._errors import InputError
from mixbayes.models.from_hierarchical import from_hierarchical
from mixbayes.models.from_one_group import from_one_group
from mixbayes.models.numpyro.arguments import read_data
from mixbayes.models.numpyro.program import Program
from mixbayes.models.specification import Specification


def from_numpyro(
    function: Callable[..., None],
    data: Any,
    groups: str | Sequence[str] | None,
    fixed: Sequence[str],
    random: Sequence[str],
    labels: Mapping[str, Any] | None,
    correlated: bool,
) -> Specification:
    """Read a function as one group's model if it can be that, and otherwise as a whole one."""
    if not callable(function):
        raise InputError(f"fn must be a NumPyro model function; got {function!r}.")
    fixed, random, several = (
        [names] if isinstance(names, str) else list(names or ())
        for names in (fixed, random, groups)
    )
    if not random or len(set(fixed)) < len(fixed) or len(set(random)) < len(random):
        raise InputError("Name at least one random effect, and no effect twice in one list.")
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError(f"labels must be a dict of names by site; got {labels!r}.")

    def as_a_whole() -> Specification:
        return from_hierarchical(function, data, several, fixed, random, labels or {}, correlated)

    if (
        not isinstance(groups, str)
        or labels
        or _has_priors(function, data, groups, [*fixed, *random])
    ):
        return as_a_whole()
    try:
        return from_one_group(function, data, groups, fixed, random, correlated)
    except InputError:
        with contextlib.suppress(InputError):
            return as_a_whole()
        raise


def _has_priors(function: Callable[..., None], data: Any, groups: str, named: list[str]) -> bool:
    """Tell whether it samples a site that is no effect, which one group's model may not."""
    if isinstance(data, Mapping):
        parameters = inspect.signature(function).parameters
        if any(np.ndim(value) != 1 for name, value in data.items() if name in parameters):
            return True
        data = {name: value for name, value in data.items() if name in parameters or name == groups}
    found: list[bool] = []

    def look() -> None:
        messages = Program(function, read_data(function, data, [groups], [])[0]).run({}).messages
        samples = (msg for msg in messages.values() if msg["type"] == "sample")
        found.extend(not msg["is_observed"] and msg["name"] not in named for msg in samples)

    with contextlib.suppress(InputError), jax.enable_x64(True):
        jax.eval_shape(look)
    return any(found)
