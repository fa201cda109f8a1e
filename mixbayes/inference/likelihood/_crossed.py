"""The linear model with several grouping factors, or none, worked from its rows."""

from dataclasses import dataclass

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference._layout import Layout
from mixbayes.inference._problem import Problem
from mixbayes.inference.likelihood._precision import Grouping, Precision


@dataclass(frozen=True, eq=False)
class CrossedSums:
    """The rows of a linear model with several factors: each factor's Z, and W = [X y]."""

    grouping: Grouping
    random: list[Array]
    others: Array
    weights: Array

    def system(self, roots: list[Array]) -> "CrossedSystem":
        """Factorise V for one covariance root per factor."""
        loadings = [z @ root for z, root in zip(self.random, roots)]
        precision = Precision(self.grouping, loadings, self.weights)
        weighted = self.weights[:, None] * self.others
        return CrossedSystem(self.random, weighted, self.others.T @ weighted, precision)


class CrossedSystem:
    """What GroupSystem gives for one factor, for several.

    `weighted` is the other columns W times the rows' weights, and `total` is W' `weighted`.
    """

    def __init__(
        self, random: list[Array], weighted: Array, total: Array, precision: Precision
    ) -> None:
        self._random, self._precision = random, precision
        smoothed = precision.smooth(weighted)
        self._whitened = weighted - precision.weights[:, None] * smoothed
        self.log_determinant = precision.log_determinant
        self.gram = total - weighted.T @ smoothed

    def projections(self) -> list[tuple[Array, Array]]:
        """Return Z'V^-1 Z and Z'V^-1 W for each group of each factor."""
        grouping, width = self._precision.grouping, self._whitened.shape[1]
        return [
            (
                self._precision.group_blocks(k, z),
                (grouping.expand({k: z}).T @ self._whitened).reshape(f.n_groups, z.shape[1], width),
            )
            for k, (f, z) in enumerate(zip(grouping.factors, self._random))
        ]

    def products(self, variates: list[Array]) -> Array:
        """Return (Z t)'V^-1 (Z t), given t for each group of each factor."""
        grouping = self._precision.grouping
        stacked = np.hstack(
            [
                grouping.expand({k: z}) @ t.reshape(t.shape[0] * t.shape[1], t.shape[2])
                for k, (z, t) in enumerate(zip(self._random, variates))
            ]
        )
        weighted = self._precision.weights[:, None] * stacked
        return weighted.T @ (stacked - self._precision.smooth(weighted))


class CrossedRows:
    """The rows of a problem with several grouping factors, or none."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.grouping = Grouping(problem.design.factors, problem.n_obs)
        self.grouping.check_size([1] * len(problem.design.factors))

    def random(self, layout: Layout) -> list[Array]:
        """Return each factor's columns in a layout's basis."""
        return [self._problem.Z(k) @ block.basis for k, block in enumerate(layout.blocks)]

    def restrict(self, layout: Layout) -> CrossedSums:
        """Return the rows of a layout's linear model."""
        problem = self._problem
        others = np.column_stack([problem.X(columns=layout.fixed), problem.rows["y"]])
        weights = problem.rows.get("precision", np.ones(problem.n_obs))
        return CrossedSums(self.grouping, self.random(layout), others, weights)
