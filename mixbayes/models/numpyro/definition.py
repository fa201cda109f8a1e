"""A model written in full, run with each effect's site replaced by the rows' own values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from mixbayes._arrays import Array
from mixbayes.models.numpyro.row_model import Row, observed_site, trace


@dataclass(frozen=True)
class Definition:
    """The user's function, as a function of predictors and row data."""

    function: Callable[..., None]
    effects: tuple[str, ...]
    random: frozenset[str]
    centred: frozenset[str]
    """The random effects that vary around their distribution's mean."""
    groups: str
    arguments: tuple[str, ...]
    uses_codes: bool
    """If not, each row is a group of its own, which spares it an array over all the groups."""
    pinned: tuple[tuple[str, float], ...] = ()
    """Parameters that are held at a value."""

    def __call__(self, predictors: jax.Array, row: Row) -> None:
        """Run it. Rows of one group must have the same predictors."""
        index = row[f":{self.groups}"] if self.uses_codes else jnp.arange(predictors.shape[1])
        data = {name: index if name == self.groups else row[f":{name}"] for name in self.arguments}
        with _Replace(self, dict(zip(self.effects, predictors)), index):
            self.function(**data)

    def together(self, predictors: Any, params: dict[str, Any], rows: Row) -> Any:
        """Return the log-densities of some rows, from one run of the function on them all."""
        site = observed_site(trace(handlers.substitute(lambda: self(predictors.T, rows), params)))
        return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])

    def by_row(
        self, predictors: Array, params: dict[str, Any], rows: Row
    ) -> tuple[Array, Array, dict[str, Array]]:
        """Return each row's own log-density, with its slopes in the effects and parameters."""
        value, slopes = jax.device_get(self._by_row(predictors, params, rows))
        return value, *slopes

    @cached_property
    def _by_row(self) -> Callable[..., Any]:
        def one(predictors: Any, params: dict[str, Any], row: Row) -> Any:
            return self.together(predictors[None], params, jax.tree.map(jnp.ravel, row)).sum()

        return jax.jit(jax.vmap(jax.value_and_grad(one, (0, 1)), (0, None, 0)))


class _Replace(Messenger):
    """Give each effect's site its value, and hide the site from outer handlers."""

    def __init__(self, define: Definition, values: dict[str, Any], index: jax.Array) -> None:
        super().__init__()
        self._define, self._values, self._index = define, values | dict(define.pinned), index

    def process_message(self, msg: dict[str, Any]) -> None:
        name, define = msg.get("name"), self._define
        if msg["type"] not in ("param", "sample") or name not in self._values:
            return
        value = jnp.asarray(self._values[name], float)
        mean = msg["fn"].mean if name in define.centred else 0.0
        if name not in define.random:
            value = jnp.ravel(value)[0]
        elif msg["type"] == "sample":
            shape = msg["fn"].shape(msg["kwargs"]["sample_shape"])
            if np.prod(shape) > 1 and shape != value.shape:  # One for each group.
                if define.uses_codes:
                    value = jnp.full(shape, value[0]).at[self._index].set(value)
                else:
                    mean = jnp.ravel(mean)[0]
        msg["value"], msg["stop"] = value + mean, True


def agree(ours: Any, theirs: Any) -> bool:
    """Tell whether two trees of arrays are equal but for rounding."""
    return all(
        np.shape(a) == np.shape(b)
        and np.allclose(a, b, 1e-9, 1e-12 * np.abs(np.nan_to_num(b)).max(), equal_nan=True)
        for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs))
    )
