"""The multifrontal Cholesky factorisation, with fronts of like size stacked for NumPy.

A front is the matrix [[A, B], [B', C]] over its own effects and its border. Eliminating it adds
C - B'A^-1 B to its parent. The inverse's entries within the fronts follow on the way back down.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array, inverse_root, log_diagonal, product
from mixbayes.inference.likelihood._ordering import Tree

# A stack's Python overhead is worth this many entries of padding; a larger one leaves the cache.
_PADDING, _MAX_STACK = 20_000, 2**19
# Moving one entry between fronts takes as long as this many operations of a matrix product.
_MOVE = 300


class Stack:
    """Fronts that can be eliminated at once, padded to one size."""

    def __init__(self, start: int, own: Array, border: Array, is_leaf: bool) -> None:
        self.own, self._border, self.is_leaf = own, border, is_leaf
        (n_fronts, self.size), width = own.shape, own.shape[1] + border.shape[1]
        # Nothing is added to a leaf, so it needs only [A, B].
        self._shape = (n_fronts, self.size if is_leaf else width, width)
        self._span = slice(start, start + int(np.prod(self._shape)))
        self.is_shared = len(border) == 1
        self.touched = border[0]
        if not self.is_shared:
            self.touched, local = np.unique(border, return_inverse=True)
            self._indices = local.reshape(border.shape).repeat(self.size, axis=0).ravel()
            self._starts = border.shape[1] * np.arange(own.size + 1)
        self.rows = self.columns = border
        """The border's rows, as addresses, and its columns within the parents."""

    def of(self, storage: Array) -> Array:
        """Return the fronts' part of the storage."""
        return storage[self._span].reshape(self._shape)

    def in_parents(self) -> Array:
        """Return the address of each entry of C within the parents."""
        return self.rows[:, :, None] + self.columns[:, None, :]

    def spread(self, values: Array) -> Any:
        """Return a stack shaped like B as one matrix, with a column for each touched effect."""
        shape = (self.own.size, len(self.touched))
        if self.is_shared:
            return values.reshape(shape)
        return sparse.csr_array((values.ravel(), self._indices, self._starts), shape)


class Plan:
    """Where every entry is stored, given each group's number of effects and the first of them."""

    def __init__(self, tree: Tree, widths: Array, firsts: Array) -> None:
        self._tree, self.size = tree, int(widths.sum())
        by_place = np.argsort(tree.place)[tree.member]
        self._widths, self._firsts = widths[by_place], firsts[by_place]
        self._is_own = tree.front[tree.member] == tree.owner
        self._own = np.bincount(tree.owner, self._widths * self._is_own).astype(int)
        self._total = np.bincount(tree.owner, self._widths).astype(int)
        own, total = self._own.astype(float), self._total.astype(float)
        self.cost = 2 * own @ total**2 + _MOVE * ((total - own)[~tree.shared] ** 2).sum()
        """The operations of a factorisation and its inverse."""
        self.solve_cost = 4 * own @ total + _MOVE * total.sum() / 4
        self.numbers = float(np.where(tree.height, total, own) @ total)

    @cached_property
    def stacks(self) -> list[Stack]:
        """The fronts, children before parents."""
        tree, groups = self._tree, list(self._alike())
        own, self._stride, self._base, listed = np.empty((4, len(tree.parent)), int)
        self.n_stored = n_listed = 0
        for fronts in groups:
            own[fronts] = size = self._own[fronts].max()
            self._stride[fronts] = width = size + (self._total - self._own)[fronts].max()
            each = width * (width if tree.height[fronts[0]] else size)
            self._base[fronts] = self.n_stored + each * np.arange(len(fronts))
            listed[fronts] = n_listed + width * np.arange(len(fronts))
            self.n_stored += each * len(fronts)
            n_listed += width * len(fronts)
        before = self._widths.cumsum() - self._widths
        self._position = before - (self._total.cumsum() - self._total)[tree.owner]
        self._position += ~self._is_own * (own - self._own)[tree.owner]

        # Padding stands for one spare effect, and adds zeros to its parent's first entry.
        effects, lifted = np.full(n_listed, self.size), np.zeros(n_listed, int)
        member = np.repeat(np.arange(len(before)), self._widths)
        within = np.arange(len(member)) - before[member]
        cells = (listed[tree.owner] + self._position)[member] + within
        effects[cells] = self._firsts[member] + within
        lifted[cells] = self._position.take(tree.in_parent, mode="clip")[member] + within
        stacks = []
        for fronts in groups:
            first, size = fronts[0], own[fronts[0]]
            cells = listed[fronts, None] + np.arange(self._stride[first])
            some = slice(1 if tree.shared[first] else None)
            border, parents = cells[some, size:], tree.parent[fronts[some], None]
            stack = Stack(
                self._base[first], effects[cells[:, :size]], effects[border], not tree.height[first]
            )
            stack.columns = lifted[border]
            stack.rows = self._base[parents] + self._stride[parents] * stack.columns
            stacks.append(stack)
        return stacks

    def _alike(self) -> Iterator[Array]:
        """Group the fronts of each height, so that little is padding."""
        tree, border = self._tree, self._total - self._own
        if tree.shared.any():
            yield np.flatnonzero(tree.shared)
        order = np.lexsort((-self._total, tree.height))
        order = order[~tree.shared[order]]
        for fronts in np.split(order, np.flatnonzero(np.diff(tree.height[order])) + 1):
            while len(fronts):
                some = fronts[: 1 + _MAX_STACK // self._total[fronts[0]] ** 2]
                width = np.maximum.accumulate(self._own[some]) + np.maximum.accumulate(border[some])
                padding = width**2 * np.arange(1, len(some) + 1) - (self._total[some] ** 2).cumsum()
                count = np.searchsorted(padding, _PADDING)
                yield fronts[:count]
                fronts = fronts[count:]

    def addresses(self, left: Array, right: Array, shape: tuple[int, int]) -> Array:
        """Return where the blocks between groups `left` and `right` are stored."""
        tree, _ = self._tree, self.stacks
        left, right = tree.place[left], tree.place[right]
        front = tree.front[np.minimum(left, right)]
        stride = self._stride[front]
        steps = np.where(left <= right, stride, 1), np.where(left <= right, 1, stride)
        rows, columns = (
            step[:, None] * (self._position[tree.find(front, place), None] + np.arange(size))
            for step, place, size in zip(steps, (left, right), shape)
        )
        return (self._base[front, None] + rows)[:, :, None] + columns[:, None, :]


class Cholesky:
    """The factorisation of I + M, where M is given as blocks with their addresses."""

    error = 0.0

    def __init__(self, plan: Plan, addresses: list[Array], blocks: list[Array]) -> None:
        self._plan, self._addresses, self.log_determinant = plan, addresses, 0.0
        self._steps: list[tuple[Stack, Array, Array]] = []
        stacks = plan.stacks
        storage = np.zeros(plan.n_stored)
        for where, values in zip(addresses, blocks):
            storage[where] = values
        for stack in stacks:
            fronts, size = stack.of(storage), stack.size
            np.einsum("mii->mi", fronts[:, :size, :size])[:] += 1
            whitener = inverse_root(fronts[:, :size, :size].mT)
            self.log_determinant -= 2 * float(log_diagonal(whitener).sum())
            half = product(whitener, fronts[:, :size, size:])
            self._steps.append((stack, whitener, product(whitener.mT, half)))
            if half.size:
                half = stack.spread(half)[None] if stack.is_shared else half
                update = product(half.mT, half)
                if not stack.is_leaf:
                    update -= fronts[:, size:, size:]
                np.subtract.at(storage, stack.in_parents().ravel(), update.ravel())

    @cached_property
    def _regressions(self) -> list[tuple[Any, Any]]:
        """A^-1 B of each stack as one matrix, and its transpose."""
        spread = [stack.spread(regression) for stack, _, regression in self._steps]
        return [(each, each.T) for each in spread]

    def solve(self, right: Array) -> Array:
        """Return the inverse times the columns of `right`."""
        x = np.vstack([right, np.zeros(right.shape[1])])
        owns = []
        for (stack, whitener, _), (_, transposed) in zip(self._steps, self._regressions):
            own = x.take(stack.own, axis=0)
            x[stack.touched] -= transposed @ own.reshape(stack.own.size, -1)
            owns.append(product(whitener.mT, product(whitener, own)))
        for (stack, *_), (regression, _) in zip(self._steps[::-1], self._regressions[::-1]):
            own = owns.pop()
            x[stack.own] = own - (regression @ x.take(stack.touched, axis=0)).reshape(own.shape)
        return x[:-1]

    def inverse(self) -> list[Array]:
        """Return the blocks of the inverse that lie where those of M do (Takahashi's equations)."""
        storage = np.zeros(self._plan.n_stored)
        for stack, whitener, regression in self._steps[::-1]:
            fronts, size = stack.of(storage), stack.size
            own = product(whitener.mT, whitener)
            if regression.size:
                border = storage.take(stack.in_parents())
                if stack.is_shared:
                    between = (stack.spread(regression) @ border[0]).reshape(regression.shape)
                else:
                    between = product(regression, border)
                own += between @ regression.mT
                fronts[:, :size, size:] = -between
                if not stack.is_leaf:
                    fronts[:, size:, :size], fronts[:, size:, size:] = -between.mT, border
            fronts[:, :size, :size] = own
        return [storage.take(where) for where in self._addresses]

    def root(self) -> list[sparse.csr_array]:
        """Return matrices whose product C has CC' as the inverse."""
        size, factors = self._plan.size, []
        for (stack, whitener, _), (regression, _) in zip(self._steps, self._regressions):
            rest, between = np.setdiff1d(np.arange(size), stack.own), sparse.coo_array(regression)
            own = stack.own[:, :, None]
            parts = (
                np.broadcast_arrays(whitener.mT, own, own.mT),
                (-between.data, own.ravel()[between.row], stack.touched[between.col]),
                (np.ones(len(rest)), rest, rest),
            )
            values, rows, columns = (np.concatenate(each, axis=None) for each in zip(*parts))
            factor = sparse.csr_array((values, (rows, columns)), (size + 1, size + 1))
            factors.append(factor[:size, :size])
        return factors
