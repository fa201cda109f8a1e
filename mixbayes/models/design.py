"""The arrays of a model, and the terms that their columns belong to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, chunks, read_only, submatrix
from mixbayes.models.covariances.ar1 import Serial

Product = tuple[str, ...]
"""The variables that a term multiplies, as source text. The empty product is the intercept."""

DISPERSION, ZERO_INFLATION, CORRELATION = "dispersion", "zero_inflation", "correlation"


@dataclass(frozen=True)
class Column:
    """One column: the product of one column (`picks`) of each of its term's variables."""

    name: str
    picks: tuple[int, ...] = ()
    slot: int = 0
    """The predictor that it adds to. Only a model written in full has more than one."""


@dataclass(frozen=True)
class Term:
    """Columns that enter or leave a model together."""

    name: str
    product: Product
    columns: tuple[Column, ...]
    full: tuple[bool, ...] = ()
    """For each variable, whether it is a factor with a column for every level."""
    whole: bool = True
    """False if some of its columns were dropped as redundant."""
    block: int | None = 0
    """Random terms of one block may be correlated. None means with nothing."""
    protected: bool = False
    """True for the mean of a random effect in a model written in full: it is always kept."""
    part: str = ""
    """For a term of the error structure, the argument of ``Model`` that it came from."""

    @property
    def is_intercept(self) -> bool:
        """Whether this is the constant term."""
        return not self.product


@dataclass(frozen=True, eq=False)
class Effects:
    """A design matrix with its terms."""

    matrix: Array
    terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        read_only(self.matrix)

    @cached_property
    def names(self) -> list[str]:
        """The name of each column."""
        return [column.name for term in self.terms for column in term.columns]

    @cached_property
    def slots(self) -> Array:
        """The predictor that each column adds to."""
        return np.array([column.slot for term in self.terms for column in term.columns], int)

    @cached_property
    def owner(self) -> Array:
        """The term of each column."""
        return np.array([k for k, term in enumerate(self.terms) for _ in term.columns], int)

    @cached_property
    def intercept(self) -> int | None:
        """The constant column, if there is one."""
        constant = [term.is_intercept for term in self.terms for _ in term.columns]
        return constant.index(True) if True in constant else None

    def columns(self, terms: Iterable[int]) -> Array:
        """Return the columns of `terms`, in design order."""
        return np.array([j for k in sorted(set(terms)) for j in self._spans[k]], int)

    @cached_property
    def _spans(self) -> list[range]:
        ends = accumulate((len(term.columns) for term in self.terms), initial=0)
        return [range(*pair) for pair in pairwise(ends)]

    def of_part(self, part: str) -> Array:
        """Return the columns of one part of an error structure."""
        return self.columns(k for k, term in enumerate(self.terms) if term.part == part)

    def terms_of(self, nonzero: Array) -> frozenset[int]:
        """Return the terms with a column marked in `nonzero`."""
        return frozenset(self.owner[np.flatnonzero(nonzero)].tolist())

    def term_names(self, terms: Iterable[int]) -> list[str]:
        """Return the names of `terms`, in design order."""
        return [self.terms[k].name for k in sorted(terms)]

    def without(self, columns: Sequence[int]) -> "Effects":
        """Drop `columns`, and any term left with none."""
        if not len(columns):
            return self
        keep = np.ones(len(self.owner), bool)
        keep[list(columns)] = False
        marks, terms = iter(keep), []
        for term in self.terms:
            kept = tuple(column for column in term.columns if next(marks))
            if kept:
                terms.append(replace(term, columns=kept, whole=kept == term.columns and term.whole))
        return Effects(self.matrix[:, keep], tuple(terms))

    def take(self, rows: Array) -> "Effects":
        """Keep `rows`, in that order."""
        return Effects(self.matrix[rows], self.terms) if len(self.matrix) else self


@dataclass(frozen=True, eq=False)
class Factor:
    """A grouping factor with its random candidates, as a compact matrix and integer codes."""

    name: str
    product: Product
    labels: pd.Index
    group_index: Array
    effects: Effects
    rank: int | None = None
    """The rank of its covariance, if the formula limits that."""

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
        member = np.empty(self.n_groups, int)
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

    def is_within(self, other: "Factor") -> bool:
        """Tell whether each group lies inside one group of `other`."""
        return self.is_constant(other.group_index)


@dataclass(frozen=True, eq=False)
class Design:
    """Everything numeric about a model, for the rows that are used."""

    rows: dict[str, Array]
    """What the family reads of each row: ``y``, and ``trials``, ``precision`` or data columns."""
    fixed: Effects
    factors: tuple[Factor, ...]
    index: pd.Index
    offset: Array | None = None
    weights: Array | None = None
    """Multipliers of the rows' log-densities."""
    separated: frozenset[str] = field(default_factory=frozenset)
    """Fixed columns whose maximum likelihood estimates would be infinite."""
    errors: Effects = field(default_factory=lambda: Effects(np.zeros((0, 0)), ()))
    """The terms of the dispersion, the extra zeros and the serial correlation."""
    serial: Serial | None = None

    @property
    def y(self) -> Array:
        """The response."""
        return self.rows["y"]

    @property
    def n_obs(self) -> int:
        """The number of rows."""
        return len(self.index)

    @cached_property
    def fixed_twins(self) -> list[dict[int, int]]:
        """For each factor, the fixed term with each slope's name or, failing that, its values."""
        fixed = self.fixed
        by_product = {frozenset(term.product): k for k, term in enumerate(fixed.terms)}

        def find(effects: Effects, k: int) -> int | None:
            if (named := by_product.get(frozenset(effects.terms[k].product))) is not None:
                return named
            j = effects.columns([k])[0]
            alike = (fixed.matrix[0] == effects.matrix[0, j]) & (fixed.slots == effects.slots[j])
            same = (
                i
                for i in np.flatnonzero(alike)
                if (fixed.matrix[:, i] == effects.matrix[:, j]).all()
            )
            return next((int(fixed.owner[i]) for i in same), None)

        return [
            {
                k: twin
                for k, term in enumerate(f.effects.terms)
                if term.product and (twin := find(f.effects, k)) is not None
            }
            for f in self.factors
        ]

    @cached_property
    def group_level(self) -> list[frozenset[int]]:
        """For each factor, the fixed terms other than the intercept that never vary in a group."""
        terms = frozenset(k for k, term in enumerate(self.fixed.terms) if term.product)
        return [
            terms
            - self.fixed.terms_of(
                np.array([not factor.is_constant(x) for x in self.fixed.matrix.T])
            )
            for factor in self.factors
        ]

    def group_rank(self, k: int) -> Array:
        """Order factor `k`'s groups by their data, whatever the labels, row order and units.

        Random numbers follow this order, so that a relabelling cannot change a seeded result.
        """
        factor = self.factors[k]

        def signature(matrix: Array) -> Array:
            total = np.zeros(factor.n_groups)
            for x in matrix.T:
                standard = (x - x.mean()) / (x.std() if np.ptp(x) else np.inf)
                total += np.bincount(factor.group_index, standard + standard**2)
            return total.round(6)

        matrices = (factor.effects.matrix, self.fixed.matrix, self.y[:, None])
        return np.argsort(np.lexsort([*map(signature, matrices), factor.sizes]))

    def take(self, rows: Array, factors: tuple[Factor, ...], serial: Serial | None) -> "Design":
        """Keep `rows`, in that order, under new grouping `factors` and a new `serial` order."""
        return replace(
            self,
            rows={name: values[rows] for name, values in self.rows.items()},
            fixed=self.fixed.take(rows),
            factors=factors,
            errors=self.errors.take(rows),
            serial=serial,
            index=self.index[rows],
            offset=None if self.offset is None else self.offset[rows],
            weights=None if self.weights is None else self.weights[rows],
        )


@dataclass(frozen=True)
class Structure:
    """One candidate model: which terms it has, and whether each factor's effects correlate."""

    fixed: frozenset[int]
    random: tuple[frozenset[int], ...]
    correlated: tuple[bool, ...]
    errors: frozenset[int] = frozenset()
    ranks: tuple[int | None, ...] = ()
    """A limit on the rank of each factor's covariance, beyond any in the formula; or none."""

    @classmethod
    def full(cls, design: Design) -> "Structure":
        """Return the model as it was written."""
        random = tuple(frozenset(range(len(factor.effects.terms))) for factor in design.factors)
        fixed, errors = (frozenset(range(len(e.terms))) for e in (design.fixed, design.errors))
        return cls(fixed, random, (True,) * len(random), errors)

    def rank(self, design: Design, k: int) -> int | None:
        """Return the rank of factor `k`'s covariance, if that is less than its kept columns."""
        factor = design.factors[k]
        limits = [limit for limit in (factor.rank, *self.ranks[k : k + 1]) if limit]
        if not limits or not self.pattern(design, k).all():
            return None
        return min(limits) if min(limits) < len(factor.effects.columns(self.random[k])) else None

    def n_covariance(self, design: Design, k: int) -> int:
        """Count the free parameters of factor `k`'s covariance."""
        return len(free_entries(self.pattern(design, k), self.rank(design, k))[0])

    def pattern(self, design: Design, k: int) -> Array:
        """Mark the entries of factor `k`'s covariance that are free, among its kept columns."""
        factor = design.factors[k]
        columns = factor.effects.columns(self.random[k])
        if not self.correlated[k]:
            return np.eye(len(columns), dtype=bool)
        return submatrix(factor.may_correlate, columns)

    def describe(self, design: Design) -> tuple[str, str]:
        """Return the fixed terms, and the random ones with the error structure, as text."""
        bars = []
        for k, factor in enumerate(design.factors):
            if self.random[k]:
                pattern = self.pattern(design, k)
                bar = "||" if len(pattern) == np.count_nonzero(pattern) > 1 else "|"
                names = " + ".join(factor.effects.term_names(self.random[k]))
                bars.append(write_bar(f"{names} {bar} {factor.name}", self.rank(design, k)))
        bars += design.errors.term_names(self.errors)
        return " + ".join(design.fixed.term_names(self.fixed)), " + ".join(bars)


def free_entries(pattern: Array, rank: int | None) -> tuple[Array, Array]:
    """Return the rows and columns of the free entries of a covariance's triangular root."""
    rows, columns = pattern[:, :rank].nonzero()
    lower = rows >= columns
    return rows[lower], columns[lower]


def write_bar(inside: str, rank: int | None) -> str:
    """Write a random term."""
    return f"({inside})" if rank is None else f"rr({inside}, d={rank})"
