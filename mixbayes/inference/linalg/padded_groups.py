"""Ragged groups as equal tiles, so that one large group does not pad all the small ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array

# The bookkeeping for one tile costs about as much as this many rows.
_OVERHEAD = 4
_POWERS = [2**k for k in range(11)]


@dataclass(frozen=True, eq=False)
class PaddedGroups:
    """Rows sorted by group and cut into tiles, each of which lies within one group."""

    rows: Array
    """The row in each cell. Padding repeats a row of the same group, so it is always valid."""
    real: Array
    owner: Array
    """The group of each tile, counted from the first of `groups`."""
    groups: slice
    span: slice
    """Where these tiles stand among all."""

    @classmethod
    def of(cls, group_index: Array, sizes: Array) -> "PaddedGroups":
        """Tile the rows, with the tile length that wastes least."""
        distinct = (counts := np.bincount(sizes)).nonzero()[0]
        lengths = np.array(sorted({*distinct[distinct < 1024][:200].tolist(), *_POWERS}))
        cost = (-(-distinct // lengths[:, None]) @ counts[distinct]) * (lengths + _OVERHEAD)
        length = lengths[cost.argmin()]
        per_group = -(-sizes // length)
        owner = np.repeat(np.arange(len(sizes)), per_group)
        ends = sizes.cumsum()
        within = np.arange(len(owner)) - (per_group.cumsum() - per_group)[owner]
        cells = ((ends - sizes)[owner] + within * length)[:, None] + np.arange(length)
        last = ends[owner, None] - 1
        real = cells <= last
        rows = np.argsort(group_index, kind="stable")[np.minimum(cells, last, out=cells)]
        return cls(rows, real, owner, slice(0, len(sizes)), slice(0, len(owner)))

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.owner, np.arange(self.groups.stop - self.groups.start))

    @property
    def cells(self) -> slice:
        """Where these tiles' cells stand among all."""
        return slice(self.span.start * self.rows.shape[1], self.span.stop * self.rows.shape[1])

    def group_sum(self, by_tile: Array) -> Array:
        """Add up the tiles of each group."""
        if self.groups.stop - self.groups.start == len(self.owner):
            return by_tile
        return np.add.reduceat(by_tile, self._starts, axis=0)

    def spread(self, by_group: Array) -> Array:
        """Give each tile its group's value."""
        return by_group if len(by_group) == len(self.owner) else by_group[self.owner]

    def parts(self, width: int, whole: bool, numbers: int = 2**18) -> Iterator["PaddedGroups"]:
        """Cut into runs of about `numbers` / `width` rows, keeping groups `whole` if asked."""
        step = max(1, numbers // width // self.rows.shape[1])
        cuts = np.arange(0, len(self.owner), step)
        if whole:
            cuts = np.unique(self._starts[self.owner[cuts]])
        for start, stop in zip(cuts, [*cuts[1:], len(self.owner)]):
            span, first = slice(start, stop), self.owner[start]
            groups = slice(first, self.owner[stop - 1] + 1)
            yield PaddedGroups(
                self.rows[span], self.real[span], self.owner[span] - first, groups, span
            )
