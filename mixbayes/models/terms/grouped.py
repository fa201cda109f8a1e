"""Random effects that vary between the groups of a factor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, chunks, submatrix
from mixbayes.models.covariances.diagonal import Diagonal
from mixbayes.models.covariances.known import Known
from mixbayes.models.covariances.reduced_rank import ReducedRank
from mixbayes.models.covariances.unstructured import Unstructured
from mixbayes.models.effects import Effects, Product
from mixbayes.models.labels import locate


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Random candidates as a compact matrix, their grouping factor as codes, and a covariance."""

    name: str
    product: Product
    labels: pd.Index
    group_index: Array
    effects: Effects
    rank: int | None = None
    """The rank of its covariance, if the formula limits that."""
    is_standard: bool = False
    """Whether its effects have variance 1, and the family holds their true distribution."""
    is_smooth: ClassVar[bool] = False
    """Whether its effects are the wiggles of a curve, and so part of the population's mean."""
    is_linked: ClassVar[bool] = False
    """Whether the effects of different groups are correlated."""

    @cached_property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.labels)

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each group."""
        return np.bincount(self.group_index, minlength=self.n_groups)

    @cached_property
    def may_correlate(self) -> Array:
        """Which pairs of columns the formula allows a covariance, or a variance."""
        blocks = [self.effects.terms[k].block for k in self.effects.owner]
        codes = np.array([-1 - j if block is None else block for j, block in enumerate(blocks)])
        return codes[:, None] == codes[None, :]

    @cached_property
    def _member(self) -> Array:
        """One row of each group."""
        member = np.zeros(self.n_groups, int)
        member[self.group_index] = np.arange(len(self.group_index))
        return member

    def is_constant(self, values: Array) -> bool:
        """Tell whether `values`, by row, never vary within a group."""
        index = self.group_index
        # Most columns vary within the first few rows' groups already.
        if np.count_nonzero(values[:64] != values[self._member[index[:64]]]):
            return False
        by_group = values[self._member]
        return all((values[rows] == by_group[index[rows]]).all() for rows in chunks(len(index), 16))

    def centred(self, values: Array) -> Array:
        """Take each group's mean out of `values`, by row."""
        sums = np.bincount(self.group_index, values, self.n_groups)
        return values - (sums / self.sizes.clip(1))[self.group_index]

    def is_within(self, other: "RandomTerm") -> bool:
        """Tell whether each group lies inside one group of `other`."""
        return self.is_constant(other.group_index)

    def covariance(self, kept: frozenset[int], correlated: bool, rank: int | None) -> Unstructured:
        """Return the covariance of the `kept` terms, within the limits that the formula sets."""
        columns = self.effects.columns(kept)
        if self.is_standard:
            return Known(len(columns))
        pattern = submatrix(self.may_correlate, columns)
        if not correlated or np.count_nonzero(pattern) == len(columns) > 1:
            return Diagonal(len(columns))
        rank = min(rank or len(columns), self.rank or len(columns))
        if rank < len(columns) and pattern.all():
            return ReducedRank(pattern, rank)
        return Unstructured(pattern)

    def correlate(self, normals: Array) -> Array:
        """Give standard normals, a row for each group, the covariance between the groups."""
        return normals

    def share(self, values: Array) -> Array:
        """Return the covariance between the groups times one value for each."""
        return values

    def on_new_rows(self, labels: list[pd.Series], effects: Effects) -> "RandomTerm":
        """Return it for rows with these `labels`, numbered as `new_effects` has them."""
        return replace(self, group_index=locate(labels, self.labels), effects=effects)

    def new_effects(self, fitted: Array) -> Array:
        """Return the effects that new rows read. A group that was not seen, coded -1, has none."""
        return np.vstack([fitted, np.zeros(fitted.shape[1])])

    def take(self, rows: Array) -> "RandomTerm":
        """Keep `rows`, in that order, with all the groups."""
        return replace(self, group_index=self.group_index[rows], effects=self.effects.take(rows))
