"""The family of a user's model that is no GLMM: its own density, one row at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
import numpyro

from mixbayes._arrays import Array
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.families.custom import Custom
from mixbayes.models.numpyro.reading import Linear, Reading


@dataclass(frozen=True, kw_only=True)
class RowFamily(Custom):
    """Each predictor stands in for its anchor, with the other elements of its sum at 0."""

    reading: Reading = field(compare=False)
    predictors: Sequence[Linear] = field(compare=False)
    free: Array = field(compare=False)
    """The places of its own parameters in the function's point."""
    places: dict[str, int] = field(compare=False)
    """The place of each column."""
    absent: tuple[int, ...] = ()
    """The effects that are dropped, of those that are not normal."""
    idle: tuple[int, ...] = ()  # type: ignore[misc]

    def without(self, columns: Sequence[str]) -> Family:
        """Drop the density of some effects, and find the parameters that then play no part."""
        reading, places = self.reading, [self.places[name] for name in columns]
        is_kept = ~np.isin(np.arange(reading.function.size), places)
        present = reading.function.is_not_normal & is_kept
        spreads = np.intersect1d(reading.spreads, self.free)
        used = reading.influential(reading.near(reading.start) * is_kept, spreads, present)
        absent = np.flatnonzero(reading.function.is_not_normal & ~is_kept)
        return replace(self, absent=tuple(absent), idle=tuple(np.setdiff1d(spreads, used)))

    def observe(self, point: Point, rows: Rows) -> None:
        """Run the model on one row."""
        function, start = self.reading.function, self.reading.start
        free = numpyro.param("free", start[self.free]) if len(self.free) else start[self.free]
        if numpyro.get_mask() is False:
            return
        held = start.copy()
        held[np.concatenate([each.places for each in self.predictors])] = 0
        anchors = np.array([each.places[each.anchor] for each in self.predictors])
        values = jnp.asarray(held).at[anchors].set(point[:, 0]).at[self.free].set(free)
        present = ~np.isin(np.arange(function.size), self.absent)
        log_density = function.log_density(values, rows["row"][0], present)
        # An idle parameter is held at its start, which adds nothing to the maximum.
        away = (values - start)[np.array(self.idle, int)]
        numpyro.factor("row", log_density - away @ away / len(self.reading.rows))
