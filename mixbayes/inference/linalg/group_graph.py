"""Which groups of several factors meet in a row, or in rows that are neighbours in time."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, reduce
from itertools import accumulate, combinations_with_replacement
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array
from mixbayes.inference.linalg.banded import Banded, Neighbours
from mixbayes.inference.linalg.multifrontal_cholesky import Plan
from mixbayes.inference.linalg.ordering import Tree

Pair = tuple[int, int]
Rows = Array | slice


class Groups(Protocol):
    """A partition of the rows."""

    @property
    def group_index(self) -> Array:
        """The group of each row."""

    @property
    def n_groups(self) -> int:
        """The number of groups."""


class Bins:
    """Adds up the rows that have the same `index`."""

    def __init__(self, index: Array, size: int) -> None:
        self.index, self._size = index, size

    @cached_property
    def _matrix(self) -> sparse.csc_array:
        n_rows = len(self.index)
        parts = np.ones(n_rows), self.index, np.arange(n_rows + 1)
        return sparse.csc_array(parts, (self._size, n_rows))

    def sum(self, values: Array) -> Array:
        """Return the sums of `values`, of any shape beyond the rows."""
        n_rows, shape = len(values), (self._size, *values.shape[1:])
        if values.size == n_rows:
            return np.bincount(self.index, values.ravel(), self._size).reshape(shape)
        return (self._matrix @ values.reshape(n_rows, values.size // n_rows)).reshape(shape)

    def products(self, left: Array, right: Array) -> Array:
        """Return the sums of the rows' outer products."""
        if left.shape[1] * right.shape[1] == 1:
            return self.sum(left * right)[:, :, None]
        sums = np.empty((self._size, left.shape[1], right.shape[1]))
        for a, column in enumerate(left.T):
            sums[:, a] = self.sum(column[:, None] * right)
        return sums


class Edges(NamedTuple):
    """The pairs of groups, from two factors or the same one, that some link joins."""

    left: Array
    right: Array
    bins: list[Bins]
    """For each kind of link, the edge of each row."""


class Grouping:
    """The grouping factors of a design. `rank` orders a factor's groups for random numbers."""

    def __init__(
        self,
        factors: Sequence[Groups],
        n_rows: int,
        neighbours: Neighbours | None = None,
        rank: Callable[[int], Array] | None = None,
    ) -> None:
        self.factors, self.n_rows, self.neighbours, self._rank = factors, n_rows, neighbours, rank
        self.bins = [Bins(factor.group_index, factor.n_groups) for factor in factors]
        every = slice(None)
        self.links: list[tuple[Rows, Rows]] = [(every, every)]
        """The rows and columns of a band's entries: the diagonal, then below and above it."""
        # A series that stays within its groups links no others, and needs no links of its own.
        previous = neighbours.previous if neighbours else np.zeros((0, n_rows), int)
        if any((f.group_index != f.group_index[previous]).any() for f in factors):
            self.links += [(every, rows) for rows in previous]
            self.links += [(rows, every) for rows in previous[::-1]]
        self._edges: dict[Pair, Edges] = {}
        self._graphs: dict[tuple[int, ...], Graph] = {}
        self._signs: dict[Pair, Array] = {}

    def expand(self, columns: dict[int, Array]) -> sparse.csr_array:
        """Spread compact columns of some factors over their groups, side by side."""
        indices, width = [np.zeros((self.n_rows, 0), int)], 0
        for k, block in columns.items():
            factor, q = self.factors[k], block.shape[1]
            indices.append(width + q * factor.group_index[:, None] + np.arange(q))
            width += q * factor.n_groups
        values = np.hstack([indices[0], *columns.values()], dtype=float)
        starts = values.shape[1] * np.arange(self.n_rows + 1)
        return sparse.csr_array(
            (values.ravel(), np.hstack(indices).ravel(), starts), shape=(self.n_rows, width)
        )

    def group_sum(self, k: int, values: Array) -> Array:
        """Add up `values` within each group of factor `k`."""
        return self.bins[k].sum(values)

    def edges(self, k: int, j: int) -> Edges:
        """Return the edges from factor `k` to factor `j`, which is not an earlier one."""
        if (k, j) not in self._edges:
            self._edges[k, j] = self._find_edges(k, j)
        return self._edges[k, j]

    def _find_edges(self, k: int, j: int) -> Edges:
        left, right = self.factors[k].group_index, self.factors[j].group_index
        size = self.factors[j].n_groups
        if k == j and all((left[a] == left[b]).all() for a, b in self.links[1:2]):
            return Edges(np.arange(size), np.arange(size), [self.bins[k]] * len(self.links))
        keys = np.array([left[a] * np.int64(size) + right[b] for a, b in self.links])
        keys, index = np.unique(keys, return_inverse=True)
        return Edges(*np.divmod(keys, size), [Bins(each, len(keys)) for each in index])

    def weigh(self, weights: Banded, columns: Array) -> list[Array]:
        """Return for each kind of link its first row of `columns`, times its weight."""
        if len(self.links) == 1 or weights.lags is None:
            return [weights @ columns]
        entries = weights.diagonal, *weights.lags, *weights.lags[::-1]
        return [columns[rows] * each[:, None] for (rows, _), each in zip(self.links, entries)]

    def blocks(self, k: int, j: int, weighted: list[Array], right: Array) -> Array:
        """Return the products of `weighted` columns with `right`, for the edges of two factors."""
        terms = zip(self.edges(k, j).bins, weighted, self.links)
        return reduce(np.add, (bins.products(left, right[rows]) for bins, left, (_, rows) in terms))

    def graph(self, widths: tuple[int, ...]) -> "Graph":
        """Return the graph of the factors that have effects."""
        factors = tuple(k for k, q in enumerate(widths) if q)
        if factors not in self._graphs:
            self._graphs[factors] = Graph(self, factors)
        return self._graphs[factors]

    def signs(self, k: int, count: int) -> Array:
        """Return the same `count` random signs for each group of factor `k`, at every call."""
        if (k, count) not in self._signs:
            size = self.factors[k].n_groups
            signs = np.random.default_rng(size).choice([-1.0, 1.0], (size, count))
            self._signs[k, count] = signs[self._rank(k)] if self._rank else signs
        return self._signs[k, count]


class Graph:
    """The groups of some factors, numbered from those of the `leaf` factor, if there is one.

    That is the largest factor whose groups do not touch each other.
    """

    def __init__(self, grouping: Grouping, factors: tuple[int, ...]) -> None:
        self.grouping, self.factors = grouping, factors
        self.pairs = list(combinations_with_replacement(factors, 2))
        self._sizes = {k: grouping.factors[k].n_groups for k in factors}
        apart = (k for k in factors if len(grouping.edges(k, k).left) == self._sizes[k])
        self.leaf = max(apart, key=self._sizes.__getitem__, default=None)
        self._order = sorted(factors, key=lambda k: k != self.leaf)
        self._first = dict(zip(self._order, np.cumsum([0, *map(self._sizes.get, self._order)])))
        self.plan, self.addresses = lru_cache(4)(self._plan), lru_cache(4)(self._addresses)
        self.places = lru_cache(4)(self._places)

    def _ends(self, k: int, j: int) -> tuple[Array, Array]:
        left, right, _ = self.grouping.edges(k, j)
        return left + self._first[k], right + self._first[j]

    @cached_property
    def _tree(self) -> Tree:
        size, split = sum(self._sizes.values()), 0 if self.leaf is None else self._sizes[self.leaf]
        ends = np.hstack([np.zeros((2, 0), int), *(self._ends(*pair) for pair in self.pairs)])
        ends = np.hstack([ends, ends[::-1]])
        rows, columns = ends[:, ends[1] >= split]
        links = sparse.csr_array(
            (np.ones(len(rows)), (rows, columns - split)), (size, size - split)
        )
        return Tree(links[:split], links[split:])

    def _plan(self, widths: tuple[int, ...]) -> Plan:
        """Lay out the factorisation for so many effects in a group of each factor."""
        ends = np.cumsum([f.n_groups * q for f, q in zip(self.grouping.factors, widths)])
        each = [np.full(self._sizes[k], widths[k]) for k in self._order]
        firsts = [ends[k] - widths[k] * np.arange(self._sizes[k], 0, -1) for k in self._order]
        return Plan(self._tree, *(np.concatenate([np.zeros(0, int), *x]) for x in (each, firsts)))

    def _addresses(self, widths: tuple[int, ...]) -> list[Array]:
        """Return where the plan stores the blocks of each pair."""
        plan = self.plan(widths)
        return [plan.addresses(*self._ends(k, j), (widths[k], widths[j])) for k, j in self.pairs]

    def _places(self, widths: tuple[int, ...]) -> tuple[int, list[Array]]:
        """Return the number of effects, and where the blocks of each pair lie in a dense matrix."""
        counts = (f.n_groups * q for f, q in zip(self.grouping.factors, widths))
        *firsts, size = accumulate(counts, initial=0)

        def effects(k: int, groups: Array) -> Array:
            return (firsts[k] + widths[k] * groups)[:, None] + np.arange(widths[k])

        edges = ((k, j, self.grouping.edges(k, j)) for k, j in self.pairs)
        return size, [
            size * effects(k, each.left)[:, :, None] + effects(j, each.right)[:, None]
            for k, j, each in edges
        ]
