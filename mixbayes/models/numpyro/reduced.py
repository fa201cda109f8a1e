"""A user's model with its dropped candidates fixed at 0."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from mixbayes._arrays import Array
from mixbayes.models.design import Design, Structure
from mixbayes.models.numpyro.decentring import decentred
from mixbayes.models.numpyro.program import support_of
from mixbayes.models.numpyro.source import Source


class ReducedModel:
    """Call it with no arguments for the fitted data, or with some that replace theirs.

    Under ``Predictive`` it draws new responses.
    """

    def __init__(self, source: Source, design: Design, structure: Structure) -> None:
        self.source, function = source, source.reading.function
        is_dropped, self.pinned = np.zeros(function.size, bool), np.full(function.size, np.nan)
        is_dropped[source.reading.fixed] = True
        is_dropped[
            [source.places[design.fixed.names[j]] for j in design.fixed.columns(structure.fixed)]
        ] = False
        self.decentred = set[str]()
        """The random sites that are drawn as standard normals, and then scaled."""
        for k, factor in enumerate(source.reading.factors):
            pattern, scales = source.reading.patterns[k], source.scales[k]
            dropped = [j for j in range(len(factor.places)) if j not in structure.random[k]]
            # Where effects correlate, each is a mixture of the standard ones, which must stay.
            is_dropped[factor.places[dropped]] = [
                j not in scales or pattern is None or pattern[j].sum() == 1 for j in dropped
            ]
            for name in factor.sites:
                own = [j for j in dropped if factor.places[j] in function.places[name]]
                is_normal = not function.is_not_normal[function.places[name]].any()
                if own and is_normal and not is_dropped[function.places[name]].all():
                    self.decentred.add(name)
                if is_normal or len(own) == len(function.places[name]):
                    for place, far in (scales[j] for j in own if j in scales):
                        self.pinned[place] = far
        self.dropped = is_dropped

    def __call__(self, **arguments: Any) -> Any:
        """Run the model."""
        return self.run(not arguments and numpyro.get_mask() is False, arguments)[0]

    def run(self, is_predicting: bool, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return the function's own value, and the inputs that its sites have in a `Source`.

        Of the random sites, only the decentred ones have an input.
        """
        with (handler := _Reduce(self, is_predicting)):
            value = self.source.program.call(**arguments)
        # Out here, no plate or scope of the user's applies to them a second time.
        for name, site in handler.values.items():
            numpyro.deterministic(name, site)
        for name, ratio in handler.ratios.items():
            numpyro.factor(f"{name}_density", ratio)
        return value, handler.inputs


@dataclass(eq=False)
class _Reduce(Messenger):
    """Draws a site that must change under another name, and gives the function its new value."""

    model: ReducedModel
    is_predicting: bool
    values: dict[str, Any] = field(default_factory=dict)
    ratios: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Any] = field(default_factory=dict)

    def _own(self, marks: Array, name: str) -> Array:
        """Return a site's part of something that is given for a whole point."""
        function = self.model.source.reading.function
        own, layout = marks[function.places[name]], function.groups.get(name)
        return layout.site(own[None]) if layout else own.reshape(function.shapes[name])

    def process_message(self, msg: dict[str, Any]) -> None:
        name, model = msg.get("name", ""), self.model
        if self.is_predicting and name in model.source.program.observed:
            msg["value"], msg["is_observed"] = None, False
        if name not in model.source.reading.function.places or msg["type"] not in (
            "sample",
            "param",
            "deterministic",
        ):
            return
        dropped, pinned = self._own(model.dropped, name), self._own(model.pinned, name)
        if msg["type"] == "deterministic":
            msg["value"] = jnp.where(dropped, 0.0, msg["value"])
        elif name in model.decentred:
            shape = msg["fn"].shape(msg["kwargs"]["sample_shape"])
            msg["original"], msg["name"] = (name, dict(msg)), standard_name(name)
            msg["fn"] = dist.Normal().expand(shape).to_event(msg["fn"].event_dim)
            msg["kwargs"] = msg["kwargs"] | {"sample_shape": ()}
        elif dropped.any() or not np.isnan(pinned).all():
            msg["original"], msg["name"] = (name, dict(msg)), f"{name}_free"
            if dropped.all() or not np.isnan(pinned).any():
                # Nothing is left to draw, so no outer handler hears of it.
                shape = model.source.program.sites[name].shape
                msg["value"], msg["stop"] = jnp.zeros(shape), True

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        name, original = msg.get("original", (msg.get("name"), msg))
        program, drawn = self.model.source.program, msg["value"]
        if "original" in msg:
            msg["value"] = self.values[name] = self._changed(name, original, drawn)
        if msg["type"] == "plate" or name not in self.model.source.reading.function.places:
            return
        if name in self.model.decentred:
            self.inputs[name] = jnp.where(self._own(self.model.dropped, name), 0, drawn)
        elif name in program.fixed:
            self.inputs[name] = msg["value"]
        elif name not in program.effects:
            self.inputs[name] = dist.biject_to(support_of(original)).inv(msg["value"])

    def _changed(self, name: str, original: dict[str, Any], value: Any) -> Any:
        model = self.model
        dropped, pinned = self._own(model.dropped, name), self._own(model.pinned, name)
        if name in model.source.program.effects:
            centre = decentred(name, original["fn"], jnp.zeros(value.shape))[0]
            if name in model.decentred:
                value, _, ratio = decentred(name, original["fn"], value)
                self.ratios |= {} if ratio is None else {name: jnp.where(dropped, 0, ratio).sum()}
            value = jnp.where(dropped, centre, value)
        elif dropped.any():
            value = jnp.where(dropped, 0.0, value)
        else:
            far = dist.biject_to(support_of(original))(np.nan_to_num(pinned))
            value = jnp.where(np.isnan(pinned), value, far)
        return value


def standard_name(name: str) -> str:
    """Name the standard normal site behind a decentred one."""
    return f"{name}_standard"
