"""One grouping factor: per-group sums that stand in for the rows of a linear model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixbayes._arrays import (
    Array,
    chunks,
    identity,
    inverse_root,
    log_determinant,
    premultiply,
    product,
    sandwich,
    summed_products,
    times,
)
from mixbayes._limits import check_memory
from mixbayes.inference.layout import Layout
from mixbayes.inference.linalg.padded_groups import PaddedGroups
from mixbayes.inference.problem import Problem

# The most numbers to keep of the sums over very many candidates.
_MAX_KEPT = 2**24
# Up to this many products in a group are quickest to add up one at a time.
_NARROW = 20
# Up to this many products in all are quickest to add up in one call.
_FEW = 2**15


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Weighted products of the random columns Z and other columns W, usually [X y]."""

    zz: Array
    """Z'Z of each group."""
    zw: Array
    """Z'W of each group."""
    ww: Array
    """W'W in total."""

    def restrict(self, columns: Array, basis: Array) -> "GroupSums":
        """Return the sums for some `columns` of W, and for Z times `basis`."""
        zw, ww = self.zw, self.ww.copy()
        if len(columns) < len(ww):
            zw, ww = zw.take(columns, axis=2), ww[columns][:, columns]
        return GroupSums(sandwich(self.zz, basis), premultiply(basis.T, zw), ww)

    def system(self, roots: list[Array]) -> "GroupSystem":
        """Factorise V for one covariance root."""
        (root,) = roots
        matrices = sandwich(self.zz, root)
        for i in range(root.shape[1]):
            matrices[:, i, i] += 1
        return GroupSystem(self, root, inverse_root(matrices))

    def grams(self, roots: Array) -> tuple[Array, Array]:
        """Return `GroupSystem`'s gram and log-determinant for each of a stack of roots."""
        (m, _, width), d = self.zw.shape, roots.shape[2]
        grams, log_determinants = np.tile(self.ww, (len(roots), 1, 1)), np.zeros(len(roots))
        for part in chunks(len(roots) * bool(d), m * d * (d + width), 2**17):
            some = roots[part].mT
            loaded = np.tensordot(some, self.zz, (2, 1)).reshape(len(some), d * m, -1) @ some.mT
            inner = loaded.reshape(-1, d, m, d).swapaxes(1, 2).reshape(-1, d, d)
            whitener = inverse_root(inner + np.eye(d))
            loaded = np.tensordot(some, self.zw, (2, 1)).swapaxes(1, 2).reshape(-1, d, width)
            whitened = (whitener @ loaded).reshape(-1, m * d, width)
            grams[part] -= whitened.mT @ whitened
            log_determinants[part] = -2 * np.log(whitener.diagonal(0, 1, 2)).reshape(-1, m * d).sum(
                axis=1
            )
        return grams, log_determinants


class GroupSystem:
    """V = I + Z root root' Z', through the Woodbury identity in each group.

    `whitener` is the inverse Cholesky factor of I + root' Z'Z root.
    """

    products = None

    def __init__(self, sums: GroupSums, root: Array, whitener: Array) -> None:
        self._sums = sums
        self.half = times(whitener, root.T)
        """F, with F'F the relative covariance of each group's effects given the data."""
        self.whitened = product(self.half, sums.zw)
        self.log_determinant = log_determinant(whitener)
        self.gram = sums.ww - summed_products(self.whitened, self.whitened)
        """W'V^-1 W."""

    def projections(self) -> list[tuple[Array, Array]]:
        """Return Z'V^-1 Z and Z'V^-1 W for each group."""
        half = product(self.half, self._sums.zz)
        left = half.mT if half.shape[1] <= 2 else half.mT.copy()
        zz, zw = product(left, half), product(left, self.whitened)
        return [(np.subtract(self._sums.zz, zz, zz), np.subtract(self._sums.zw, zw, zw))]


class GroupStatistics:
    """The sums of a one-factor Gaussian problem, from a single pass over its rows.

    With very many candidates, each layout makes its own pass instead.
    """

    def __init__(self, problem: Problem) -> None:
        (factor,) = problem.design.factors
        self._problem, self._factor = problem, factor
        q, width = len(factor.effects.names), problem.n_fixed + 1
        self._is_wide = q + width > 64 and factor.n_groups * q * (q + width) + width**2 > _MAX_KEPT
        self._latest: tuple[object, GroupSums] | None = None

    @cached_property
    def _tiles(self) -> PaddedGroups:
        return PaddedGroups.of(self._factor.group_index, self._factor.sizes)

    @cached_property
    def _everything(self) -> tuple[GroupSums, Array]:
        # Products of uncentred columns would lose most digits for years or time stamps.
        effects = self._factor.effects
        same = identity(len(effects.names))
        means = np.zeros(same.shape)
        if (j := effects.intercept) is not None:
            means[j], means[j, j] = self._problem.z_grams[0][j], 0
        return self._sum(slice(None), slice(None), same - means), same + means

    def _sum(self, fixed: Array | slice, random: Array | slice, basis: Array) -> GroupSums:
        """Add up the products of some `fixed` columns, and `random` ones times `basis`."""
        problem, n_groups = self._problem, self._factor.n_groups
        q, width = len(basis), len(problem.x_scale[fixed]) + 1
        check_memory(
            3 * n_groups * q * (q + width) + 3 * width**2,
            f"{n_groups:,} groups with {q} random and {width - 1:,} fixed columns",
            "Use fewer candidates.",
        )
        if problem.n_obs * q * (q + width) <= _FEW:
            return self._sum_at_once(fixed, problem.Z(0, columns=random) @ basis)
        if q * (q + width) <= _NARROW:
            return self._sum_by_column(
                np.arange(problem.n_fixed)[fixed], problem.Z(0, columns=random), basis
            )
        zz, zw = np.zeros((n_groups, q, q)), np.zeros((n_groups, q, width))
        ww, precision = np.zeros((width, width)), problem.rows.get("precision")
        for part in self._tiles.parts(min(width + q, 128), whole=False):
            rows = part.rows.ravel()
            both = np.empty((len(rows), q + width))
            both[:, :q] = problem.Z(0, rows, random) @ basis
            both[:, q:-1], both[:, -1] = problem.X(rows, fixed), problem.rows["y"][rows]
            if precision is not None:
                both *= np.sqrt(precision[rows])[:, None]
            both[~part.real.ravel()] = 0
            tiled = both.reshape(*part.rows.shape, -1)
            sums = part.group_sum(tiled[:, :, :q].mT @ tiled)
            zz[part.groups] += sums[:, :, :q]
            zw[part.groups] += sums[:, :, q:]
            ww += both[:, q:].T @ both[:, q:]
        return GroupSums(zz, zw, ww)

    def _sum_at_once(self, fixed: Array | slice, random: Array) -> GroupSums:
        """Do the same for few rows."""
        problem, q = self._problem, random.shape[1]
        both = np.concatenate([random.T, problem.X(columns=fixed).T, problem.rows["y"][None]])
        if "precision" in problem.rows:
            both *= np.sqrt(problem.rows["precision"])
        count, n_groups = q * len(both), self._factor.n_groups
        cells = np.arange(count)[:, None] + count * self._factor.group_index
        sums = np.bincount(cells.ravel(), (both[:q, None] * both).ravel(), count * n_groups)
        sums = sums.reshape(n_groups, q, len(both))
        return GroupSums(sums[:, :, :q], sums[:, :, q:], both[q:].dot(both[q:].T))

    def _sum_by_column(self, fixed: Array, random: Array, basis: Array) -> GroupSums:
        """Do the same for a few columns, where sorting the rows would take longer."""
        problem, index, n_groups = self._problem, self._factor.group_index, self._factor.n_groups
        both = np.empty((len(basis) + len(fixed) + 1, problem.n_obs))
        z, others = both[: len(basis)], both[len(basis) :]
        z[:], others[-1] = basis.T @ random.T, problem.rows["y"]
        for row, j in zip(others, fixed):
            row[:] = problem.X(columns=slice(j, j + 1))[:, 0]
        if "precision" in problem.rows:
            both *= np.sqrt(problem.rows["precision"])
        zz, zw = (np.empty((n_groups, len(z), len(each))) for each in (z, others))
        for i, column in enumerate(z):
            for j in range(i + 1):
                zz[:, i, j] = zz[:, j, i] = np.bincount(index, column * z[j], n_groups)
            for j, other in enumerate(others):
                zw[:, i, j] = np.bincount(index, column * other, n_groups)
        return GroupSums(zz, zw, others @ others.T)

    def restrict(self, layout: Layout) -> GroupSums:
        """Return the sums of a layout's fixed columns with the response, in its random basis."""
        (block,), sizes = layout.blocks, self._factor.sizes
        key = (layout.fixed.tobytes(), block.basis.tobytes())
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # Free the old sums first.
            if self._is_wide:
                sums = self._sum(layout.fixed, block.columns, block.basis[block.columns])
            else:
                sums, to_centred = self._everything
                columns = np.concatenate([layout.fixed, [len(sums.ww) - 1]])
                sums = sums.restrict(columns, to_centred @ block.basis)
            if sizes.max() <= block.size:
                # The effects can then absorb every residual. A trace of noise keeps sigma off zero.
                sums.ww[-1, -1] += 1e-9 * sizes.sum()
            self._latest = key, sums
        return self._latest[1]
