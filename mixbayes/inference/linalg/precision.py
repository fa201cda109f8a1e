"""The precision of all random effects given the data, for any number of grouping factors."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array, apply, chunks, times
from mixbayes._limits import check_memory
from mixbayes.inference.linalg.banded import Banded
from mixbayes.inference.linalg.conjugate_gradients import Iterations
from mixbayes.inference.linalg.dense_cholesky import DenseCholesky, is_small
from mixbayes.inference.linalg.group_graph import Bins, Grouping
from mixbayes.inference.linalg.multifrontal_cholesky import Cholesky

# A factorisation may take this many operations, some seconds' worth, and store this many numbers.
_MAX_COST, _MAX_NUMBERS = 3e11, 1e8
# The share of that which a system may take that is widened only to look at more columns.
_WIDENING = 0.1
# A standard deviation this small, relative to the noise, changes nothing above rounding.
_TINY = 1e-7


class Columns:
    """Each factor's compact columns, as one operator from the groups' effects to the rows."""

    def __init__(self, grouping: Grouping, compact: list[Array]) -> None:
        self.grouping, self.compact = grouping, compact
        self.widths = tuple(each.shape[1] for each in compact)
        self.shapes = [(f.n_groups, q) for f, q in zip(grouping.factors, self.widths)]

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.grouping.expand(dict(enumerate(self.compact)))

    @cached_property
    def transposed(self) -> sparse.csc_array:
        """Z' as a sparse matrix."""
        return self._matrix.T

    def split(self, flat: Array) -> list[Array]:
        """Give each factor its effects, as (group, column, ...)."""
        start, parts = 0, []
        for m, q in self.shapes:
            parts.append(flat[start : (start := start + m * q)].reshape(m, q, *flat.shape[1:]))
        return parts

    def project(self, values: Array) -> list[Array]:
        """Return Z' `values`."""
        return self.split(self.transposed @ values)

    def combine(self, effects: list[Array], shape: tuple[int, ...] = ()) -> Array:
        """Return Z `effects`, with `shape` beyond the rows."""
        return self._matrix @ flatten(effects, shape)

    def blocks(self, weights: Banded) -> list[Array]:
        """Return Z' `weights` Z, as the blocks on the edges of each pair of factors."""
        grouping, widths = self.grouping, self.widths
        graph = grouping.graph(widths)
        check_memory(
            6 * sum(len(grouping.edges(k, j).left) * widths[k] * widths[j] for k, j in graph.pairs),
            f"With up to {max(widths, default=0)} random effects in a group, this design",
            "Drop a crossed factor or some of its slopes.",
        )
        weighted = {k: grouping.weigh(weights, self.compact[k]) for k in graph.factors}
        return [grouping.blocks(k, j, weighted[k], self.compact[j]) for k, j in graph.pairs]


def flatten(effects: list[Array], shape: tuple[int, ...]) -> Array:
    """Join all factors' effects, which have `shape` beyond their groups and columns."""
    parts = (each.reshape(each.shape[0] * each.shape[1], *shape) for each in effects)
    return np.concatenate(list(parts)) if effects else np.zeros((0, *shape))


class Precision:
    """H = I + U'WU, for random effects that load on the rows through U.

    H is factorised if that is affordable, and otherwise solved by iterations.
    """

    def __init__(self, grouping: Grouping, loadings: list[Array], weights: Array | Banded) -> None:
        self.grouping, self._loadings = grouping, Columns(grouping, loadings)
        self.weights = weights if isinstance(weights, Banded) else Banded(weights)
        widths = self._loadings.widths
        self._graph = graph = grouping.graph(widths)
        blocks = self._loadings.blocks(self.weights)
        self.is_exact = is_affordable(grouping, widths)
        self._solver: DenseCholesky | Cholesky | Iterations
        if is_small(grouping, widths):
            self._solver = DenseCholesky(graph, widths, blocks)
        elif self.is_exact:
            self._solver = Cholesky(graph.plan(widths), graph.addresses(widths), blocks)
        else:
            self._solver = Iterations(graph, widths, blocks)

    @property
    def log_determinant(self) -> float:
        """log|H|."""
        return self._solver.log_determinant

    @property
    def diagnostics(self) -> dict[str, float]:
        """The standard error that a stochastic log|H| gives a log-likelihood, if it is one."""
        return {} if self.is_exact else {"loglik_error": self._solver.error / 2}

    def solve(self, right: list[Array]) -> list[Array]:
        """Return H^-1 times what is given, and returned, factor by factor."""
        flat = flatten(right, right[0].shape[2:] if right else ())
        if flat.size:
            flat = self._solver.solve(flat.reshape(len(flat), -1)).reshape(flat.shape)
        return self._loadings.split(flat)

    def smooth(self, values: Array) -> Array:
        """Return U H^-1 U' values."""
        return self._loadings.combine(self.solve(self._loadings.project(values)), values.shape[1:])

    def root(self) -> list[sparse.csr_array]:
        """Return square matrices whose product C has CC' = H^-1, and is smooth in U and W."""
        return self._solver.root()

    def inverse(self) -> dict[tuple[int, int], Array]:
        """Return the blocks of H^-1 on the edges of each pair of factors."""
        return dict(zip(self._graph.pairs, self._solver.inverse()))

    @cached_property
    def _reach(self) -> dict[int, list[Array]]:
        """For each factor and kind of link (i, j): the part of H^-1 U_j' in row i's group."""
        grouping, loadings = self.grouping, self._loadings.compact
        reach = {
            k: [np.zeros(loadings[k].shape) for _ in grouping.links] for k in self._graph.factors
        }
        for (k, j), inverse in self.inverse().items():
            bins = grouping.edges(k, j).bins
            for kind, (_, rows) in enumerate(grouping.links):
                _add_applied(reach[k][kind], inverse, bins[kind].index, loadings[j][rows])
                if j != k:
                    _add_applied(reach[j][kind], inverse.mT, bins[-kind].index, loadings[k][rows])
        return reach

    def leverages(self, lag: int = 0) -> Array:
        """Return the diagonal of U H^-1 U', or each row's entry with the one `lag` before it."""
        rows, total = self.grouping.neighbours, np.zeros(self.grouping.n_rows)
        for k, reach in self._reach.items():
            near = (
                reach[0].take(rows.previous[lag - 1], 0)
                if rows and lag >= len(reach)
                else reach[lag]
            )
            total += np.einsum("nq,nq->n", self._loadings.compact[k], near)
        return total

    def root_gradient(self, k: int, z: Array) -> Array:
        """Differentiate log|H| / 2 in the root that turns `z` into factor `k`'s loadings."""
        links = zip(self.grouping.weigh(self.weights, z), self._reach.get(k, []))
        terms = (weighted.T @ reach for weighted, reach in links)
        return sum(terms, np.zeros((z.shape[1], self._loadings.widths[k])))

    def group_blocks(self, columns: list[Array], roots: list[Array]) -> list[Array]:
        """Return Z'V^-1 Z for each group of each factor, where U = Z `roots` and V = W^-1 + UU'.

        Since root' Z'V^-1 Z = H^-1 U'WZ, the entries of H^-1 on the pattern of H will do, if each
        root has an inverse. Directions that it lacks get a tiny variance, in a wider H.
        """
        full = [_invertible(root) for root in roots]
        if all(new is old for new, old in zip(full, roots)):
            return [self._from_inverse(k, z, full[k]) for k, z in enumerate(columns)]
        grouping, widths = self.grouping, tuple(map(len, roots))
        by_solving = []
        if self.is_exact and not is_affordable(grouping, widths, _WIDENING):
            narrow = [k for k, root in enumerate(roots) if root.shape[1] < len(root)]
            by_solving = [k for k in narrow if k != grouping.graph(widths).leaf]
            solves = sum(grouping.factors[k].n_groups * widths[k] for k in by_solving)
            if solves * self._graph.plan(self._loadings.widths).solve_cost > _MAX_COST:
                by_solving = []
        loadings = [z @ (roots if k in by_solving else full)[k] for k, z in enumerate(columns)]
        wide = Precision(grouping, loadings, self.weights)
        return [
            self._by_solving(k, z) if k in by_solving else wide._from_inverse(k, z, full[k])
            for k, z in enumerate(columns)
        ]

    def _from_inverse(self, k: int, z: Array, root: Array) -> Array:
        grouping, size = self.grouping, self.grouping.factors[k].n_groups
        total = np.zeros((size, len(root), len(root)))
        links = zip(grouping.links, grouping.weigh(self.weights, z), self._reach.get(k, []))
        for (rows, _), weighted, reach in links:
            bins = grouping.bins[k]
            bins = bins if isinstance(rows, slice) else Bins(bins.index[rows], size)
            total += bins.products(weighted, reach)
        half = times(total, np.linalg.inv(root) / 2)
        return half + half.mT

    def _by_solving(self, k: int, z: Array) -> Array:
        """Return the blocks of one factor by solving with H for each of its columns."""
        spread, q = self.grouping.expand({k: z}), z.shape[1]
        weighted = self.weights.matrix @ spread
        left, right, _ = self.grouping.edges(k, k)
        blocks = self.grouping.blocks(k, k, self.grouping.weigh(self.weights, z), z)[left == right]
        shared = (self._loadings.transposed @ weighted).tocsc()
        for part in chunks(len(blocks), q * shared.shape[0], 2**21):
            some = shared[:, q * part.start : q * part.stop].toarray()
            a, b = (
                x.reshape(len(some), part.stop - part.start, q)
                for x in (some, self._solver.solve(some))
            )
            blocks[part] -= a.transpose(1, 2, 0) @ b.transpose(1, 0, 2)
        return blocks


def is_affordable(grouping: Grouping, widths: tuple[int, ...], share: float = 1.0) -> bool:
    """Tell whether to factorise H, with so many effects in a group of each factor."""
    graph = grouping.graph(widths)
    if is_small(grouping, widths) or all(k == graph.leaf for k in graph.factors):
        return True
    plan = graph.plan(widths)
    return plan.cost <= share * _MAX_COST and plan.numbers <= _MAX_NUMBERS + 50 * grouping.n_rows


def _add_applied(total: Array, matrices: Array, index: Array, vectors: Array) -> None:
    for part in chunks(len(index), matrices[0].size, 2**17):
        total[part] += apply(matrices.take(index[part], axis=0), vectors[part])


def _invertible(root: Array) -> Array:
    """Return `root` if it has a safe inverse, and otherwise one that has, with the same square."""
    size, rank = root.shape
    if size == rank and (not size or np.linalg.svd(root, compute_uv=False)[-1] >= _TINY):
        return root
    vectors, values, _ = np.linalg.svd(np.hstack([root, np.zeros((size, size))]), False)
    return vectors * values.clip(_TINY)
