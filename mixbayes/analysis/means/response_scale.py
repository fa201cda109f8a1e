"""What a mean is, as a function of the linear predictor and of the model's other parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.means.back_transform import back_transform
from mixbayes.analysis.tests.cell_means import formula_data
from mixbayes.models.design import Structure
from mixbayes.models.families.ordinal import Ordinal
from mixbayes.models.families.survival import Survival
from mixbayes.models.rows import make_point
from mixbayes.results.prediction import on_new_data
from mixbayes.results.record import Record


class Scales:
    """A result's means on the link scale and on `scale`, which needs the error `terms`."""

    def __init__(self, record: Record, scale: str) -> None:
        self._record, estimates = record, record.estimates
        self.back = back_transform(record.spec)
        errors = record.structure.errors if scale == "response" else frozenset()
        # Numbering the parameters shows which of them a prediction takes.
        numbered = replace(estimates, nuisance=np.arange(len(estimates.nuisance), dtype=float))
        self._spec, _, _, places = on_new_data(
            record.spec,
            Structure(frozenset(), (), (), errors),
            numbered,
            formula_data(record, "Marginal means")[1].iloc[:1],
        )
        self._places, self.terms = places.astype(int), self._spec.design.errors.terms

    def lay_out(self, columns: Array) -> None:
        """Take the columns of `terms`, with a row for each mean."""
        design = self._spec.design
        errors = replace(design.errors, matrix=columns)
        self._spec = replace(self._spec, design=replace(design, errors=errors))

    def link(self, eta: Array, nuisance: Array) -> Array:
        """Return the linear predictor; for ordered categories, less the mean of the thresholds."""
        family = self._spec.family
        if not isinstance(family, Ordinal):
            return eta
        return eta - family.constrain(nuisance[-family.n_free :])["thresholds"].mean()

    def response(self, eta: Array, nuisance: Array) -> Array:
        """Return what ``predict`` does, transformed back; of categories, the mean place from 1."""
        point, family = self._point(eta, nuisance), self._spec.family
        if isinstance(family, Ordinal):
            return 1 + family.mean(point, self._spec.design.rows)
        return self.back(np.asarray(family.predict(point, self._spec.design.rows, None)))

    def probabilities(self, eta: Array, nuisance: Array) -> Array:
        """Return the probability of each category (category, mean)."""
        found: Any = self._spec.family.predict(
            self._point(eta, nuisance), self._spec.design.rows, None
        )
        return np.array(list(found.values()))

    def _point(self, eta: Array, nuisance: Array) -> list[Array]:
        return make_point(self._spec, eta, nuisance[self._places])

    def linearise(
        self, scale: Callable[[Array, Array], Array], eta: Array, se: Array
    ) -> tuple[Array, Array, Array]:
        """Return a scale's values, and its slopes in `eta` and in the other kept parameters."""
        estimates, kept = self._record.estimates, self._record.kept_nuisance
        nuisance, first = estimates.nuisance, len(self._record.fixed_columns)
        up, down = (eta + side * _step(eta, se) for side in (1, -1))
        along = (scale(up, nuisance) - scale(down, nuisance)) / (up - down)
        steps = _step(nuisance[kept], np.sqrt(estimates.nuisance_cov.diagonal()[first:]))
        across = np.zeros((along.size, len(kept)))
        for j, (place, step) in enumerate(zip(kept, steps)):
            move = step * (np.arange(len(nuisance)) == place)
            across[:, j] = (scale(eta, nuisance + move) - scale(eta, nuisance - move)).ravel()
        return scale(eta, nuisance).ravel(), along.ravel(), across / (2 * steps)


def _step(values: Array, se: Array) -> Array:
    """Return steps for central differences, which are small in any units."""
    return 1e-4 * np.where(se > 0, np.minimum(se, 1), 1) + 1e-9 * np.abs(values)


def quantity(record: Record, scale: str) -> tuple[str, str]:
    """Name what the means on a scale are means of, and the means themselves."""
    name, family, kind = record.spec.response, record.spec.family, "Mean of"
    if isinstance(family, Survival):
        name = "relative hazard" if scale == "response" else "log relative hazard"
        return name, name.capitalize()
    if isinstance(family, Ordinal):
        name = f"{name} category" if scale == "response" else f"latent {name}"
    elif scale == "response":
        back = back_transform(record.spec)
        name, kind = back.name, "Back-transformed mean of" if back.steps else kind
    elif family.link != "identity":
        name = f"{family.link}({name})"
    return name, f"{kind} {name}"
