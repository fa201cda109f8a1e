"""The check for a field over a grid, such as the rows and columns of a field trial."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.checks.finding import Cure, Finding, significant
from mixbayes.analysis.checks.variables import Covariate, numbered_groups
from mixbayes.analysis.checks.working_residuals import Working
from mixbayes.models.time_order import TimeOrder

_LEAST_LINES, _LEAST_FILLED = 4, 0.5
# The numbers of groups may be mere labels. They are places only if each axis has this statistic.
_EACH_AXIS = 2.5


class _Grid(NamedTuple):
    axes: tuple[Covariate, Covariate]
    group: str
    group_index: Array
    are_labels: bool


def spatial_correlation(working: Working) -> Finding | None:
    """Test the correlation of neighbours on each grid that two columns form (after Moran's I)."""
    if working.design.is_linked:
        return None
    found, z, rho = [], [], []
    for grid in _grids(working):
        products = [_neighbours(working, grid, axis) for axis in (0, 1)]
        if grid.are_labels and not min(map(_statistic, products)) > _EACH_AXIS:
            continue
        found.append(grid)
        z.append(_statistic(both := np.concatenate(products)))
        rho.append(both.mean() / np.mean(working.errors**2))
    if not found:
        return None
    # Fitting leaves neighbours negatively correlated, so the test errs on the side of caution.
    (best, *_), p_value = significant(np.array(z), 1)
    (first, second), size = found[best].axes, float(np.clip(rho[best], 0, 0.9))
    return Finding(
        f"{first.name}, {second.name}",
        z[best],
        p_value,
        size,
        f"Errors that are neighbours on the grid of {first.name} and {second.name} are correlated",
        (Cure.of(formula=f"ar1({first.source} + {second.source} | {found[best].group})"),),
        "look at a map of the residuals",
        (1 + size) / (1 - size),
    )


def _statistic(products: Array) -> float:
    return float(products.sum() / np.linalg.norm(products))


def _neighbours(working: Working, grid: _Grid, axis: int) -> Array:
    """Multiply the error of each row by that of the one before it along an axis."""
    lines = np.unique(grid.axes[1 - axis].values, return_inverse=True)[1]
    lines = np.unique(grid.group_index * working.n_obs + lines, return_inverse=True)[1]
    previous = TimeOrder(lines, grid.axes[axis].values).previous
    return (working.errors * working.errors[previous])[previous >= 0]


def _grids(working: Working) -> Iterator[_Grid]:
    """Yield the pairs of columns that give each row a cell of its own, in all or in each group."""
    n_obs, groupings = working.n_obs, working.design.groupings.values()
    wholes = {"1": np.zeros(n_obs, int)} | {":".join(f.product): f.group_index for f in groupings}
    known = {x.source for x in working.times}
    labels = [x for x in numbered_groups(working.spec) if x.source not in known]
    for columns, are_labels in ((working.times, False), (labels, True)):
        if len(columns) < 2:
            continue
        axes = [
            (x, np.unique(x.values, return_inverse=True)[1]) for x in columns if _is_axis(x.values)
        ]
        for (first, rows), (second, cols) in combinations(axes, 2):
            n_cells = (rows.max() + 1) * (cols.max() + 1)
            for group, index in wholes.items():
                if _LEAST_FILLED * n_cells * (index.max() + 1) <= n_obs:
                    cells = index * n_cells + rows * (cols.max() + 1) + cols
                    if len(np.unique(cells)) == n_obs:
                        yield _Grid((first, second), group, index, are_labels)
                        break


def _is_axis(values: Array) -> bool:
    """Tell whether a column counts off lines, with some left out at most, and is no measurement."""
    if not _LEAST_LINES <= len(lines := np.unique(values)) <= len(values) / 2:
        return False
    steps = np.diff(lines) / np.diff(lines).min()
    return bool(np.median(steps) < 1.5 and steps.mean() < 1 / _LEAST_FILLED)
