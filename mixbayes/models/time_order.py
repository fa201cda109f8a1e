"""The order of rows in time, within each of several series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array


@dataclass(frozen=True, eq=False)
class TimeOrder:
    """Each row's series and time."""

    group_index: Array
    time: Array
    source: "TimeOrder | None" = None
    """The rows that these were taken from."""

    @cached_property
    def visits(self) -> Array:
        """The distinct times. A resample keeps them all, and so its parameters."""
        return self.source.visits if self.source else np.unique(self.time)

    @cached_property
    def order(self) -> Array:
        """The rows by group, and in each by time."""
        step, same = np.diff(self.group_index), np.diff(self.time) > 0
        if ((step > 0) | ((step == 0) & same)).all():
            return np.arange(len(self.time))
        return np.lexsort((self.time, self.group_index))

    @cached_property
    def previous(self) -> Array:
        """The row before each row in its group, or -1."""
        order, previous = self.order, np.full(len(self.time), -1)
        follows = np.diff(self.group_index[order]) == 0
        previous[order[1:][follows]] = order[:-1][follows]
        return previous

    @cached_property
    def gap(self) -> Array:
        """The time since that row; infinite if there is none."""
        return np.where(self.previous < 0, np.inf, self.time - self.time[self.previous])

    @cached_property
    def gaps(self) -> Array:
        """The distinct gaps, from the smallest."""
        return np.unique(self.gap[self.previous >= 0])

    @cached_property
    def is_signed(self) -> bool:
        """Whether a correlation rho^gap may be negative: the gaps are whole, and not all even."""
        whole = self.gaps.round()
        return bool(np.allclose(self.gaps, whole, 0, 1e-9) and (whole % 2 == 1).any())

    def earlier(self, count: int) -> Array:
        """Return by (lag, row) the `count` rows before each row in its series, or -1."""
        found = [self.previous]
        for _ in range(count - 1):
            found.append(np.where(found[-1] < 0, -1, self.previous[found[-1]]))
        return np.array(found)

    def is_within(self, codes: Array) -> bool:
        """Tell whether each series stays inside one of the groups that `codes` form."""
        return bool(((codes == codes[self.previous]) | (self.previous < 0)).all())

    def take(self, rows: Array, copy: Array | int = 0) -> "TimeOrder":
        """Keep `rows`, in that order. Each `copy` of a series is a new series."""
        return TimeOrder(self.group_index[rows] + len(self.time) * copy, self.time[rows], self)
