"""The multifrontal Cholesky factorisation, with fronts of like size stacked for NumPy.

A front is the matrix [[A, B], [B', C]] over its own effects and its border. Eliminating it adds
C - B'A^-1 B to its parent. The inverse's entries within the fronts follow on the way back down.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array, inverse_root, log_determinant, product
from mixbayes.inference.linalg.ordering import Tree

# A stack's Python overhead is worth this many entries of padding; a larger one leaves the cache.
_PADDING, _MAX_STACK = 20_000, 2**19
# Moving one entry between fronts takes as long as this many operations of a matrix product.
_MOVE = 300


class Stack:
    """Fronts that can be eliminated at once, padded to one size.

    Effects are numbered by slots, in which a stack's `own` are consecutive. `border` gives those of
    each front, or of all if they share one. `rows` and `columns` say where it lies in the parents.
    """

    def __init__(
        self,
        start: int,
        shape: tuple[int, ...],
        own: slice,
        border: Array,
        rows: Array,
        columns: Array,
    ) -> None:
        self.own, self._shape, self._rows, self._columns = own, shape, rows, columns
        self._span = slice(start, start + math.prod(shape))
        self.size = shape[2] - border.shape[1]
        # Nothing is added to a leaf, so it holds only [A, B].
        self.has_corner, self.is_shared = shape[1] > self.size, len(border) == 1
        self.touched, n_own = border[0], own.stop - own.start
        if not self.is_shared:
            self.touched, local = np.unique(border, return_inverse=True)
            indices = local.reshape(border.shape).repeat(self.size, axis=0).ravel()
            parts = np.zeros(len(indices)), indices, border.shape[1] * np.arange(n_own + 1)
            pattern = sparse.csr_array(parts, (n_own, len(self.touched)))
            self._patterns = pattern, pattern.T

    def of(self, storage: Array) -> Array:
        """Return the fronts' part of the storage."""
        return storage[self._span].reshape(self._shape)

    def in_parents(self) -> Array:
        """Return the address of each entry of C within the parents."""
        return self._rows[:, :, None] + self._columns[:, None, :]

    def spread(self, values: Array) -> tuple[Any, Any]:
        """Return a stack shaped like B as a matrix of own by touched slots, and its transpose."""
        if self.is_shared:
            matrix = values.reshape(self.own.stop - self.own.start, len(self.touched))
            return matrix, matrix.T
        matrix, transposed = map(copy.copy, self._patterns)
        matrix.data = transposed.data = values.ravel()
        return matrix, transposed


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
        """The fronts, children before parents. Laying them out also numbers the slots."""
        tree, groups = self._tree, list(self._alike())
        own, stride, height = np.empty((3, len(tree.parent)), int)
        for fronts in groups:
            own[fronts] = self._own[fronts].max()
            stride[fronts] = own[fronts[0]] + (self._total - self._own)[fronts].max()
            height[fronts] = (stride if tree.height[fronts[0]] else own)[fronts[0]]
        order = np.concatenate([np.zeros(0, int), *groups])
        self._stride, self._base = stride, _starts(height * stride, order)
        first_slot, first_cell = _starts(own, order), _starts(stride, order)
        self.n_stored, self.n_slots = int(height @ stride), int(own.sum())
        before = _starts(self._widths)
        self._position = before - _starts(self._total)[tree.owner]
        self._position += ~self._is_own * (own - self._own)[tree.owner]

        # From here on, each member stands for its several effects.
        member = np.repeat(np.arange(len(before)), self._widths)
        within, owner = np.arange(len(member)) - before[member], tree.owner[member]
        effect, position = self._firsts[member] + within, self._position[member] + within
        self.slots, is_own = np.empty(self.size, int), self._is_own[member]
        self.slots[effect[is_own]] = (first_slot[owner] + position)[is_own]
        # A slot of padding repeats the first effect, and is linked to nothing.
        self.effects = np.zeros(self.n_slots, int)
        self.effects[self.slots] = np.arange(self.size)
        # Padding of a border adds zeros to the first slot, and to its parent's first entry.
        slots, lifted = np.zeros((2, stride.sum()), int)
        cells = first_cell[owner] + position
        slots[cells], lifted[cells] = (
            self.slots[effect],
            self._position[tree.in_parent][member] + within,
        )
        stacks = []
        for fronts in groups:
            first, size = fronts[0], own[fronts[0]]
            some = fronts[: 1 if tree.shared[first] else None, None]
            cells, parents = first_cell[some] + np.arange(size, stride[first]), tree.parent[some]
            rows = self._base[parents] + stride[parents] * lifted[cells]
            shape = (len(fronts), height[first], stride[first])
            span = slice(first_slot[first], first_slot[first] + size * len(fronts))
            stacks.append(Stack(self._base[first], shape, span, slots[cells], rows, lifted[cells]))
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


def _starts(sizes: Array, order: Array | slice = slice(None)) -> Array:
    """Return where each item starts, if they follow each other in some `order`."""
    starts = np.empty_like(sizes)
    starts[order] = sizes[order].cumsum() - sizes[order]
    return starts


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
            self.log_determinant += log_determinant(whitener)
            half = product(whitener, fronts[:, :size, size:])
            self._steps.append((stack, whitener, product(whitener.mT, half)))
            if half.size:
                half = stack.spread(half)[0][None] if stack.is_shared else half
                update = product(half.mT, half)
                if stack.has_corner:
                    update -= fronts[:, size:, size:]
                np.subtract.at(storage, stack.in_parents().ravel(), update.ravel())

    @cached_property
    def _regressions(self) -> list[tuple[Any, Any]]:
        """A^-1 B of each stack as one matrix, and its transpose."""
        return [stack.spread(regression) for stack, _, regression in self._steps]

    def solve(self, right: Array) -> Array:
        """Return the inverse times the columns of `right`."""
        plan = self._plan
        x = right.take(plan.effects, axis=0)
        for (stack, whitener, _), (_, transposed) in zip(self._steps, self._regressions):
            own = x[stack.own]
            if len(stack.touched):
                x[stack.touched] -= transposed @ own
            own = own.reshape(len(whitener), stack.size, -1)
            if stack.size == 1:
                own *= whitener**2
            else:
                own[:] = whitener.mT @ (whitener @ own)
        for (stack, *_), (regression, _) in zip(self._steps[::-1], self._regressions[::-1]):
            if len(stack.touched):
                x[stack.own] -= regression @ x.take(stack.touched, axis=0)
        return x.take(plan.slots, axis=0)

    def inverse(self) -> list[Array]:
        """Return the blocks of the inverse that lie where those of M do (Takahashi's equations)."""
        storage = np.zeros(self._plan.n_stored)
        for stack, whitener, regression in self._steps[::-1]:
            fronts, size = stack.of(storage), stack.size
            own = product(whitener.mT, whitener)
            if regression.size:
                border = storage.take(stack.in_parents())
                if stack.is_shared:
                    between = (stack.spread(regression)[0] @ border[0]).reshape(regression.shape)
                else:
                    between = product(regression, border)
                own += between @ regression.mT
                fronts[:, :size, size:] = -between
                if stack.has_corner:
                    fronts[:, size:, :size], fronts[:, size:, size:] = -between.mT, border
            fronts[:, :size, :size] = own
        return [storage.take(where) for where in self._addresses]

    def root(self) -> list[sparse.csr_array]:
        """Return matrices whose product C has CC' as the inverse."""
        size, slots, factors = self._plan.n_slots, self._plan.slots, []
        for (stack, whitener, _), (regression, _) in zip(self._steps, self._regressions):
            own = np.arange(size)[stack.own].reshape(len(whitener), -1, 1)
            rest, between = np.delete(np.arange(size), stack.own), sparse.coo_array(regression)
            parts = (
                np.broadcast_arrays(whitener.mT, own, own.mT),
                (-between.data, stack.own.start + between.row, stack.touched[between.col]),
                (np.ones(len(rest)), rest, rest),
            )
            values, rows, columns = (np.concatenate(each, axis=None) for each in zip(*parts))
            factors.append(
                sparse.csr_array((values, (rows, columns)), (size, size))[slots][:, slots]
            )
        return factors
