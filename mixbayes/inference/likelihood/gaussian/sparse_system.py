"""The linear model with several grouping factors, or none, worked from its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array, premultiply, product, summed_products
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.dense_system import DenseSums
from mixbayes.inference.linalg.banded import Banded, Neighbours
from mixbayes.inference.linalg.dense_cholesky import assemble, is_small
from mixbayes.inference.linalg.group_graph import Grouping
from mixbayes.inference.linalg.precision import Columns, Precision, flatten, is_affordable
from mixbayes.inference.problem import Problem


@dataclass(frozen=True, eq=False)
class SparseSums:
    """The rows of a linear model: each factor's Z, W = [X y], and the errors' precision Q."""

    random: Columns
    others: Array
    weights: Banded

    @cached_property
    def products(self) -> tuple[list[Array], Array]:
        """Z'QW and W'QW."""
        weighted = self.weights @ self.others
        return self.random.project(weighted), self.others.T @ weighted

    @cached_property
    def dense(self) -> DenseSums | None:
        """The same model as dense sums, if it has few effects."""
        random, (zw, ww) = self.random, self.products
        if not is_small(random.grouping, random.widths):
            return None
        graph = random.grouping.graph(random.widths)
        zz = assemble(graph, random.widths, random.blocks(self.weights))
        return DenseSums(random.shapes, zz, flatten(zw, (len(ww),)), ww)

    def system(self, roots: list[Array]) -> "SparseSystem":
        """Factorise V for one covariance root per factor."""
        loadings = [product(z, root) for z, root in zip(self.random.compact, roots)]
        precision = Precision(self.random.grouping, loadings, self.weights)
        return SparseSystem(self.random, roots, precision, *self.products)


class SparseSystem:
    """What GroupSystem gives for one factor, for several. `zw` is Z'QW, and `ww` is W'QW."""

    def __init__(
        self, random: Columns, roots: list[Array], precision: Precision, zw: list[Array], ww: Array
    ) -> None:
        self.random, self.precision, self._roots, self._zw = random, precision, roots, zw
        self._effects, self.log_determinant = self._predict(zw), precision.log_determinant
        self.gram = ww - sum(map(summed_products, zw, self._effects))

    def _predict(self, projected: list[Array]) -> list[Array]:
        """Return the random effects that columns would predict, from Z'Q times them."""
        solved = self.precision.solve(
            [premultiply(r.T, each) for r, each in zip(self._roots, projected)]
        )
        return [premultiply(root, each) for root, each in zip(self._roots, solved)]

    @cached_property
    def smoothed(self) -> Array:
        """The part of each column of W that the random effects take up."""
        return self.random.combine(self._effects, (len(self.gram),))

    def solve(self, values: Array) -> Array:
        """Return V^-1 times the columns of `values`."""
        weights = self.precision.weights
        effects = self._predict(self.random.project(weights @ values))
        return weights @ (values - self.random.combine(effects, values.shape[1:]))

    def projections(self) -> list[tuple[Array, Array]]:
        """Return Z'V^-1 Z and Z'V^-1 W for each group of each factor."""
        blocks = self.precision.group_blocks(self.random.compact, self._roots)
        taken = self.random.project(self.precision.weights @ self.smoothed)
        return [(zz, zw - part) for zz, zw, part in zip(blocks, self._zw, taken)]

    def products(self, variates: list[Array]) -> Array:
        """Return (Z t)'V^-1 (Z t), given t for each group of each factor."""
        ends = np.cumsum([t.shape[2] for t in variates])
        spread = [np.zeros((*t.shape[:2], ends[-1])) for t in variates]
        for wide, t, end in zip(spread, variates, ends):
            wide[:, :, end - t.shape[2] : end] = t
        rows = self.random.combine(spread, (ends[-1],))
        projected = self.random.project(self.precision.weights @ rows)
        left = [wide - taken for wide, taken in zip(spread, self._predict(projected))]
        return np.sum([*map(summed_products, projected, left)], axis=0)


def layout_key(layout: Layout) -> list[bytes]:
    """Return what tells one layout's columns from another's."""
    arrays = layout.fixed, layout.errors, *(block.basis for block in layout.blocks)
    return [array.tobytes() for array in arrays]


class SparseRows:
    """The rows of a problem with several grouping factors, or none."""

    def __init__(self, problem: Problem, neighbours: Neighbours | None = None) -> None:
        self._problem, design = problem, problem.design
        self.grouping = Grouping(design.factors, problem.n_obs, neighbours, design.group_rank)

    def is_exact(self, layout: Layout) -> bool:
        """Tell whether a layout's precision is factorised."""
        return is_affordable(self.grouping, tuple(block.rank for block in layout.blocks))

    def random(self, layout: Layout) -> list[Array]:
        """Return each factor's columns in a layout's basis."""
        return [
            self._problem.Z(k, columns=block.columns) @ block.basis[block.columns]
            for k, block in enumerate(layout.blocks)
        ]

    def restrict(self, layout: Layout) -> SparseSums:
        """Return the rows of a layout's linear model, without its error structure."""
        problem = self._problem
        others = np.empty((problem.n_obs, len(layout.fixed) + 1))
        others[:, :-1], others[:, -1] = problem.X(columns=layout.fixed), problem.rows["y"]
        weights = Banded(problem.rows.get("precision", np.ones(problem.n_obs)))
        return SparseSums(Columns(self.grouping, self.random(layout)), others, weights)
