"""The order in which the groups of several factors are eliminated, and the fill-in that follows.

It is worked out on the graph of groups, so it serves every choice of slopes and all parameters.
The groups of one factor, the leaves, go first. They leave the others linked as by `_schur`.
"""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from mixbayes._arrays import Array

# QDLDL factorises as it orders, at about a billion operations a second.
_MAX_ORDERING = 3e9
_FIRST_TRIAL = 1500
# A matrix with this share of its entries is quicker to treat as dense.
_DENSE = 0.1
# A tree of fronts this tall, with borders this thin, is cut at no more than about so many groups.
_TALL, _THIN, _MAX_CUTS = 60, 8, 300


class Tree:
    """Fronts: sets of groups that are eliminated together, each with the border that it links.

    A group's place is its turn to be eliminated. A front's members are its own groups and then
    its border, which is among its parent's members.

    `leaves` marks the other groups that each leaf touches, and `others` those that touch each
    other. The leaves are numbered first.
    """

    def __init__(self, leaves: sparse.csr_array, others: sparse.csr_array) -> None:
        n_leaves, self.size = leaves.shape[0], sum(leaves.shape)
        order, front, border = _dissect(leaves, others)
        self.place = np.concatenate([np.arange(n_leaves), n_leaves + np.argsort(order)])
        self.front = np.concatenate([np.arange(n_leaves), n_leaves + front])
        owner = np.concatenate([leaves.tocoo().row, n_leaves + border.row]).astype(int)
        member = np.concatenate([self.place[n_leaves + leaves.indices], n_leaves + border.col])

        first = np.full(n_leaves + border.shape[0], self.size)
        np.minimum.at(first, owner, member)
        fronts, linked = np.arange(len(first)), first < self.size
        self.parent = np.where(linked, self.front[first * linked], fronts)
        """A front without a border is its own parent."""
        self.height = (fronts >= n_leaves).astype(int)
        for child in np.flatnonzero(linked[n_leaves:]) + n_leaves:
            parent = self.parent[child]
            self.height[parent] = max(self.height[parent], self.height[child] + 1)

        owner, member = np.append(self.front, owner), np.append(np.arange(self.size), member)
        self.shared, owner, member = self._share(n_leaves, owner, member)
        """Leaves that link so much of the largest front that they take all of it as border."""
        self._keys = np.sort(owner * self.size + member)
        self.owner, self.member = np.divmod(self._keys, self.size)
        self.in_parent = self.find(self.parent[self.owner], self.member)
        """For a member of a border, where it stands as a member of the parent."""

    def find(self, front: Array, place: Array) -> Array:
        """Return where some members of some fronts stand in the list of all members."""
        return np.searchsorted(self._keys, front * self.size + place)

    def _share(self, n_leaves: int, owner: Array, member: Array) -> tuple[Array, Array, Array]:
        if n_leaves in (0, self.size):
            return np.zeros(len(self.parent), bool), owner, member
        sizes = np.bincount(owner)
        largest = n_leaves + sizes[n_leaves:].argmax()
        shared = (self.parent == largest) & (sizes > _DENSE * sizes[largest])
        shared[n_leaves:] = False
        if (sizes[shared] ** 2).sum() < min(1e5, (sizes[:n_leaves] ** 2).sum() / 2):
            shared[:] = False
        kept = ~shared[owner] | (member < n_leaves)
        fronts, border = np.meshgrid(np.flatnonzero(shared), member[owner == largest])
        return shared, np.append(owner[kept], fronts), np.append(member[kept], border)


class _Fronts(NamedTuple):
    order: Array
    front: Array
    """Of each place. Children are numbered before their parents."""
    border: sparse.coo_array
    """Fronts by places."""


def _dissect(leaves: sparse.csr_array, others: sparse.csr_array) -> _Fronts:
    """Split the groups that the leaves leave: by minimum degree, or else into dense parts."""
    n_leaves, size = leaves.shape
    part = np.zeros(size, int)
    if size > 32 and leaves.nnz <= _DENSE * n_leaves * size:
        graph = sparse.block_array([[None, leaves], [leaves.T, others]], format="csr")
        part = connected_components(graph, directed=False)[1][n_leaves:]
        part = np.unique(part, return_inverse=True)[1]
        sizes = np.bincount(part).astype(float)
        if sizes.max() > 32 and (found := _minimum_degree(graph, leaves, others, sizes @ sizes)):
            fronts = _merge(*found)
            if len(cuts := _cuts(fronts)):
                # Linked to each other, the cuts go last, and the pieces between go side by side.
                marks = sparse.csr_array(np.isin(np.arange(size), cuts)[None].astype(float))
                found = _minimum_degree(graph, leaves, others + marks.T @ marks, sizes @ sizes)
            return _merge(*found) if len(cuts) and found else fronts
    return _Fronts(np.arange(size), part, sparse.coo_array((part.max(initial=-1) + 1, size)))


def _cuts(fronts: _Fronts) -> Array:
    """Return groups that cut a long thin chain, whose fronts would go one by one, into pieces."""
    border = fronts.border.tocsr()
    sizes, height = np.diff(border.indptr), np.zeros(border.shape[0], int)
    children = np.flatnonzero(sizes)
    if len(children) < _TALL or np.median(sizes) > _THIN:
        return children[:0]
    parents = fronts.front[np.minimum.reduceat(border.indices, border.indptr[children])]
    for child, parent in zip(children.tolist(), parents.tolist()):
        height[parent] = max(height[parent], height[child] + 1)
    spacing = max(_TALL // 4, int(sizes.sum()) // _MAX_CUTS)
    chosen = (height % spacing == spacing - 1) & (height.max() > max(_TALL, 4 * spacing))
    return fronts.order[np.unique(border[np.flatnonzero(chosen)].indices)]


def _schur(leaves: sparse.csr_array, others: sparse.csr_array) -> sparse.csr_array:
    """Return a positive definite matrix with the pattern that eliminating the leaves gives."""
    links = leaves.T @ leaves + others
    return links + sparse.diags_array(1.0 + links.sum(axis=0))


def _minimum_degree(
    graph: sparse.csr_array, leaves: sparse.csr_array, others: sparse.csr_array, dense: float
) -> tuple[Array, sparse.csc_array] | None:
    """Return an order and its Cholesky pattern, unless that is nearly `dense` or too costly.

    The cost is not known until it is paid, so ever larger neighbourhoods are tried first.
    """
    n_leaves, size = leaves.shape
    trials = [size >> k + 1 for k in range(size.bit_length()) if size >> k > _FIRST_TRIAL]
    if trials:
        nearby = reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
        nearby = nearby[nearby >= n_leaves] - n_leaves
    for count in [*trials[::-1], size]:
        some = nearby[:count] if count < size else slice(None)
        touched = leaves[:, some]
        if (np.diff(touched.indptr).astype(float) ** 2).sum() > _DENSE * _MAX_ORDERING:
            return None
        matrix = _schur(touched, others[some][:, some])
        if matrix.nnz > _DENSE * dense:
            return None
        lower, _, order = qdldl.Solver(sparse.triu(matrix, format="csc"), upper=True).factors()
        # Twice the groups may take eight times the work.
        if count < size and 8 * (np.diff(lower.indptr).astype(float) ** 2).sum() > _MAX_ORDERING:
            return None
    return order, sparse.csc_array(lower)


def _merge(order: Array, lower: sparse.csc_array) -> _Fronts:
    """Join columns to their parents in the elimination tree while few zeros come with that."""
    lower.sort_indices()
    size, counts = len(order), np.diff(lower.indptr)
    children = np.flatnonzero(counts)
    own, border, entries, top = [1] * size, counts.tolist(), (counts + 1).tolist(), np.arange(size)
    for child, parent in zip(children.tolist(), lower.indices[lower.indptr[children]].tolist()):
        both = own[child] + own[parent]
        if 0.75 * both * (both / 2 + border[parent]) <= entries[child] + entries[parent] + 150:
            own[parent], top[child] = both, parent
            entries[parent] += entries[child]
    while (top != top[top]).any():
        top = top[top]
    tops, front = np.unique(top, return_inverse=True)
    return _Fronts(order, front, lower[:, tops].T.tocoo())
