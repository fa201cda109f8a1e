"""The linear model of a layout, by whichever algebra suits its factors and error structure."""

from collections.abc import Callable
from functools import cached_property, partial

from mixbayes._arrays import Array, is_same, numbers
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.dense_system import DenseSystem
from mixbayes.inference.likelihood.gaussian.error_derivatives import (
    GroupErrors,
    SparseErrors,
    group_source,
)
from mixbayes.inference.likelihood.gaussian.error_precision import ErrorModel
from mixbayes.inference.likelihood.gaussian.group_sums import (
    GroupStatistics,
    GroupSums,
    GroupSystem,
)
from mixbayes.inference.likelihood.gaussian.sparse_system import (
    SparseRows,
    SparseSums,
    SparseSystem,
    layout_key,
)
from mixbayes.inference.linalg.banded import Neighbours
from mixbayes.inference.problem import Problem
from mixbayes.models.covariances.correlation import Correlation

Structured = GroupErrors | SparseErrors
Sums = GroupSums | SparseSums | Callable[[Array, list[Array]], Structured]
"""What a layout needs of the rows. Under an error structure, that depends on its coefficients."""


class State:
    """The relative covariance V, factorised at some error coefficients and covariance roots."""

    def __init__(self, sums: Sums, errors: Array, roots: list[Array]) -> None:
        self.system: GroupSystem | SparseSystem | DenseSystem
        self.structured, self.log_determinant = None, 0.0
        if callable(sums):
            self.structured = sums(errors, roots)
            self.system = self.structured.system
            self.log_determinant = self.structured.errors.log_determinant
        elif isinstance(sums, SparseSums):
            self.system = (sums.dense or sums).system(roots)
        else:
            self.system = sums.system(roots)
        self.log_determinant += self.system.log_determinant
        self.gram = self.system.gram
        self.memo: tuple[object, list[float], tuple[Array, Array]] | None = None
        """The latest derivatives, with what they are of and where they were taken."""

    @cached_property
    def projections(self) -> list[tuple[Array, Array]]:
        """Z'V^-1 Z and Z'V^-1 [X y] for each group of each factor."""
        return self.system.projections()

    @property
    def diagnostics(self) -> dict[str, float]:
        """The error of a stochastic log-determinant, if there is one."""
        return self.system.precision.diagnostics if isinstance(self.system, SparseSystem) else {}


class LinearData:
    """The rows of a Gaussian problem. It remembers the latest layout and the latest state."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.is_grouped = problem, problem.design.is_grouped
        self._rows: dict[Correlation | None, SparseRows] = {}
        self._sums: tuple[object, Sums] | None = None
        self._state: tuple[Sums, list[float], State] | None = None

    @cached_property
    def statistics(self) -> GroupStatistics:
        """The sums of a single factor, without an error structure."""
        return GroupStatistics(self._problem)

    def _sparse(self, correlation: Correlation | None) -> SparseRows:
        """Return the rows, with the links between groups that a correlation adds."""
        if correlation not in self._rows:
            neighbours = (
                Neighbours(correlation.times.order, correlation.earlier) if correlation else None
            )
            self._rows[correlation] = SparseRows(self._problem, neighbours)
        return self._rows[correlation]

    @cached_property
    def series_within_groups(self) -> bool:
        """Whether there is one factor, and no series of errors passes between its groups."""
        factors, correlations = self._problem.design.factors, self._problem.design.correlations
        return self.is_grouped and all(
            c.times.is_within(factors[0].group_index) for c in correlations
        )

    def is_exact(self, layout: Layout) -> bool:
        """Tell whether a layout's V is factorised, or else its determinant estimated."""
        return self.has_independent_groups(layout) or self._sparse(layout.correlation).is_exact(
            layout
        )

    def has_independent_groups(self, layout: Layout) -> bool:
        """Tell whether V is block diagonal by the groups of one factor."""
        return self.series_within_groups if layout.correlation else self.is_grouped

    def rows(self, layout: Layout) -> tuple[SparseSums, ErrorModel | None]:
        """Return a layout's columns, and its error structure if it has one."""
        rows, problem, correlation = (
            self._sparse(layout.correlation),
            self._problem,
            layout.correlation,
        )
        if not layout.parts:
            return rows.restrict(layout), None
        spread = problem.E(layout.errors[: -correlation.n_parameters if correlation else None])
        model = ErrorModel(
            spread, problem.rows.get("precision"), correlation, rows.grouping.neighbours
        )
        return rows.restrict(layout), model

    def plain(self, layout: Layout) -> SparseSums:
        """Return a layout's columns, without its error structure."""
        sums = self.restrict(layout)
        return sums if isinstance(sums, SparseSums) else self._sparse(None).restrict(layout)

    def restrict(self, layout: Layout) -> Sums:
        """Return what a layout needs of the rows."""
        if self.is_grouped and not len(layout.errors):
            return self.statistics.restrict(layout)
        key = layout_key(layout)
        if self._sums is None or self._sums[0] != key:
            self._sums = self._state = None  # Free the old ones first.
            rows, model = self.rows(layout)
            if model is None:
                self._sums = key, rows
            elif self.has_independent_groups(layout):
                self._sums = key, partial(GroupErrors, group_source(rows, model))
            else:
                self._sums = key, partial(SparseErrors, rows, model)
        return self._sums[1]

    def state(self, sums: Sums, errors: Array, roots: list[Array]) -> State:
        """Factorise V, unless the latest state is the same but for rounding."""
        point = numbers(errors, *(root @ root.T for root in roots))
        if self._state and self._state[0] is sums:
            _, latest, state = self._state
            if is_same(point, latest):
                return state
            del state
        self._state = None
        self._state = sums, point, State(sums, errors, roots)
        return self._state[2]
