"""The grid of the two penalty parameters, its floors, and the walk over it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.inference.selection.mcem.em import Engine
from mixbayes.inference.selection.mcem.penalised import PenalisedProblem, Point

# At the low end of a grid without a floor, a term of this many standard errors would just leave.
_SLIGHT = 0.7
_HALVINGS = 2


class Grid:
    """Places the penalty parameters, by the quadratic approximation at the unpenalised fit."""

    def __init__(self, penalised: PenalisedProblem) -> None:
        self._penalised, terms, full = penalised, penalised.terms, penalised.full
        estimate, cov = penalised.marginal(penalised.mle)
        owner, self._norms = terms.owner(full), terms.norms(estimate)
        direction = full.pack(estimate) / np.maximum(self._norms, 1e-100)[owner]
        within = direction * (cov @ direction)
        self._se = np.sqrt(np.bincount(owner, within, len(self._norms)))
        self._sides = [side & terms.penalised for side in (terms.is_fixed, terms.is_random)]

    def _leaving_levels(self, members: Array, z: Array | float) -> Array:
        """Return the lambda at which each term would leave, were it `z` standard errors."""
        penalised, se = self._penalised, self._se[members]
        size, weight = z * se, penalised.weights[members]
        if penalised.kind == "alasso":
            weight = weight * self._norms[members] / size
        precision = se**-2 / penalised.scale[members]
        # A concave penalty leaves an estimate alone until the level reaches a third of it.
        return size * precision.clip(min=1 / 3 if penalised.shape.concave else 0) / weight

    def floors(self) -> list[float]:
        """Return the least parameters that meet the conditions for sparsity, with m groups.

        The adaptive lasso needs m lambda to grow, yet more slowly than the root of m; the other
        penalties need the root of m times lambda to grow, and lambda to vanish. Both hold if a
        term leaves unless it exceeds z standard errors, with z^2 of the order of log m. Here z is
        such that some term without an effect stays with chance at most 1 / sqrt(m), half on a side.
        """
        m, floors = self._penalised.terms.n_groups, []
        # A coefficient can err to either side of zero, and a variance only upwards.
        for side, n_tails in zip(self._sides, (2, 1)):
            z = -special.ndtri(0.5 / (n_tails * max(1, side.sum()) * np.sqrt(m)))
            members = side & (self._norms > 1e-6)
            if self._penalised.kind == "alasso" or not members.any():
                floors.append(z**2 / m * side.any())
            else:
                floors.append(float(np.median(self._leaving_levels(members, z))))
        return floors

    def levels(self, n_lambdas: int, with_floors: bool) -> list[Array]:
        """Return the fixed and the random grid, each up to where its every term has left.

        Neither goes so low that a term outside the working set would enter; but the plain lasso
        can keep the true terms only along with false ones.
        """
        penalised, grids = self._penalised, []
        holding = penalised.holding_levels(penalised.outside.pull) * (penalised.kind != "lasso")
        for side, floor in zip(self._sides, self.floors()):
            members = side & (self._norms > 1e-6)
            least = max(floor * with_floors, 1.3 * holding[side].max(initial=0))
            if not members.any():
                grids.append(np.array([max(least, side.any() / penalised.terms.n_groups)]))
                continue
            z = self._norms[members] / self._se[members]
            highest = max(1.1 * self._leaving_levels(members, z).max(), 10 * least)
            lowest = min(np.quantile(self._leaving_levels(members, _SLIGHT), 0.25), highest / 10)
            grids.append(np.geomspace(max(lowest, least), highest, n_lambdas))
        return grids


def walk(
    penalised: PenalisedProblem, engine: Engine, grids: list[Array], extend: list[bool]
) -> Iterator[Point]:
    """Fit the grid from dense to sparse, the only direction in which zero is no trap.

    A grid that may be extended goes on until its terms have all left.
    """
    terms = penalised.terms

    def n_left(axis: int, point: Point) -> int:
        members = terms.penalised & (terms.is_fixed, terms.is_random)[axis]
        return (members & terms.marks(point.structure) & ~penalised.spared(point.structure)).sum()

    def moved(axis: int, point: Point, level: float) -> Point:
        lambdas = (point.lambdas[0], float(level)) if axis else (float(level), point.lambdas[1])
        if lambdas == point.lambdas or not (axis or n_left(axis, point)):
            return replace(point, lambdas=lambdas)
        penalised.task.tick()
        return penalised.solve(engine, lambdas, point)

    def reach(axis: int, point: Point, level: float, depth: int) -> Iterator[Point]:
        """Go to `level`, halving the step where several terms leave at once."""
        end = moved(axis, point, level)
        if not depth or n_left(axis, point) - n_left(axis, end) < 2:
            yield end
            return
        *before, middle = reach(axis, point, np.sqrt(point.lambdas[axis] * level), depth - 1)
        yield from (*before, middle)
        yield from reach(axis, middle, level, depth - 1)

    def sweep(axis: int, point: Point) -> Iterator[Point]:
        grid = grids[axis]
        for k, level in enumerate([*grid, *grid[-1] * 3.0 ** np.arange(1, 5)]):
            if k >= len(grid) and not (extend[axis] and n_left(axis, point)):
                return
            # The quadratic approximation places the random grid only roughly.
            depth = _HALVINGS if axis and k and extend[axis] else 0
            *before, point = reach(axis, point, level, depth)
            yield from (*before, point)

    start = Point((float(grids[0][0]), np.nan), penalised.full.structure, penalised.mle, True, 0.0)
    for first in sweep(1, start):
        yield from sweep(0, first)
