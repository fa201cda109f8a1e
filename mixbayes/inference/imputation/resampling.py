"""New values of one covariate given the response, by importance resampling.

Candidates come from the covariate's own model. One of them, or the present value, is chosen in
proportion to the likelihood that it gives the response, which leaves the posterior invariant.
"""

from dataclasses import dataclass, replace

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models.completion import Completion
from mixbayes.models.design import Structure
from mixbayes.models.gaps import Gap, observed_rows
from mixbayes.models.rows import log_densities, predictors
from mixbayes.models.specification import Specification

_CANDIDATES, _MAX_ROWS, _MAX_IN_SERIES = 16, 500_000, 50


@dataclass(frozen=True, eq=False)
class Draw:
    """Parameters and random effects of a structure, in the user's units."""

    structure: Structure
    fixed: Array
    nuisance: Array
    effects: list[Array]
    """By (group, kept column), for each factor. Resampling a group's covariate changes them."""
    roots: list[Array]
    noise: float
    """Roughly the standard deviation of a row, on the scale of the linear predictor."""


class Block:
    """Some `units` of a column whose values are independent given a draw, and their rows."""

    def __init__(self, spec: Specification, gap: Gap, units: Array, owner: Array) -> None:
        self.gap, self.units, self._spec, design = gap, units, spec, spec.design
        self._rows = np.flatnonzero(owner >= 0)
        self._owner = owner[self._rows]
        self._is_own = gap.units[self._rows] == units[self._owner]
        self.count = int(np.clip(_MAX_ROWS // len(self._rows), 4, _CANDIDATES))
        copies = np.repeat(np.arange(self.count + 1), len(self._rows))
        self._tiled = np.tile(self._rows, self.count + 1)
        self._cells = copies * len(units) + np.tile(self._owner, self.count + 1)
        self._design = design.take(
            self._tiled, (f.take(self._tiled) for f in design.factors), copies
        )
        self._member = np.empty(len(units), int)
        self._member[self._owner[self._is_own]] = self._rows[self._is_own]
        same = (k for k, f in design.groupings.items() if set(f.product) == set(gap.level))
        self._factor = next(same, None)

    def resample(
        self,
        completion: Completion,
        sources: dict[str, Array],
        candidates: Array,
        draw: Draw,
        random: np.random.Generator,
    ) -> None:
        """Choose among (candidate, unit) donors, and put the choice in `sources`."""
        name, own = self.gap.name, self._is_own
        candidates = np.vstack([sources[name][self._member], candidates])
        tiled = {each: rows[self._tiled] for each, rows in sources.items()}
        tiled[name] = np.where(own, candidates[:, self._owner], sources[name][self._rows]).ravel()
        spec = replace(self._spec, design=completion.design(self._design, self._tiled, tiled))
        with np.errstate(all="ignore"):
            eta = predictors(spec, draw.structure, draw.fixed, draw.effects)[:, 0]
            eta, log_prior, effects = self._with_own_effects(spec, eta, draw)
            by_row = log_densities(spec, eta, draw.nuisance)
            by_row = by_row if spec.design.weights is None else by_row * spec.design.weights
            log_weights = np.bincount(self._cells, by_row).reshape(candidates.shape) + log_prior
        log_weights[np.isnan(log_weights)] = -np.inf
        chosen = (log_weights + random.gumbel(size=candidates.shape)).argmax(axis=0)
        picked = chosen, np.arange(len(chosen))
        sources[name][self._rows[own]] = candidates[picked][self._owner[own]]
        if effects is not None and (k := self._factor) is not None:
            draw.effects[k][self._spec.design.factors[k].group_index[self._member]] = effects[
                picked
            ]

    def _with_own_effects(
        self, spec: Specification, eta: Array, draw: Draw
    ) -> tuple[Array, Array | float, Array | None]:
        """Let a group's effects take up the change in its covariate, which they would else pin.

        Return the new predictor, the log-density of the effects, and the effects. The shift is
        linear in the predictor, so it changes the coordinates and not the distribution.
        """
        if (k := self._factor) is None or not self._is_own.all() or not draw.roots[k].any():
            return eta, 0.0, None
        root, factor, n = draw.roots[k], spec.design.factors[k], len(self._rows)
        loadings = factor.effects.matrix[:, factor.effects.columns(draw.structure.random[k])] @ root
        loadings, eta = loadings.reshape(-1, n, root.shape[1]), eta.reshape(-1, n)
        if (loadings != (first := loadings[0])).any():
            return eta.ravel(), 0.0, None
        gram = np.tile(draw.noise**2 * np.eye(root.shape[1]), (len(self.units), 1, 1))
        np.add.at(gram, self._owner, first[:, :, None] * first[:, None])
        sums = [np.bincount(self._cells, ((eta - eta[0]) * x).ravel()) for x in first.T]
        cross = np.transpose(sums).reshape(len(eta), len(self.units), -1, 1)
        shifts = -(np.linalg.inv(gram) @ cross)[..., 0]
        present = draw.effects[k][self._spec.design.factors[k].group_index[self._member]]
        standard = present @ np.linalg.pinv(root, 1e-6).T + shifts
        eta = eta + (first * shifts[:, self._owner]).sum(axis=2)
        return eta.ravel(), -(standard**2).sum(axis=2) / 2, present + shifts @ root.T


def blocks(spec: Specification, gap: Gap, structure: Structure) -> list[Block]:
    """Split a column's unknown values into blocks. Correlated errors allow one for each series."""
    unknown = np.flatnonzero(observed_rows(gap.rows, gap.units) < 0)
    linked = gap.units
    for part in spec.design.correlated(structure.errors):
        times = part.correlation.times
        linked = gap.units if times.is_within(gap.units) else times.group_index
    of_unit = np.empty(gap.units.max() + 1, int)
    of_unit[gap.units] = linked
    found: list[Block] = []
    while len(unknown):
        if len(found) == _MAX_IN_SERIES or (of_unit[gap.units] != linked).any():
            raise InputError(
                f"missing='impute' cannot fill in {gap.name!r} beside correlated errors: one value "
                f"spans several series, or a series lacks over {_MAX_IN_SERIES} values."
            )
        first = np.sort(np.unique(of_unit[unknown], return_index=True)[1])
        owner = np.full(linked.max() + 1, -1)
        owner[of_unit[unknown[first]]] = np.arange(len(first))
        found.append(Block(spec, gap, unknown[first], owner[linked]))
        unknown = np.delete(unknown, first)
    return found
