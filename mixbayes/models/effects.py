"""A design matrix, and the terms that its columns belong to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from mixbayes._arrays import Array, read_only

Product = tuple[str, ...]
"""The variables that a term multiplies, as source text. The empty product is the intercept."""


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


def bar_name(term: str, group: str) -> str:
    """Name a term as ``keep`` would. Only a random term has a `group`."""
    if (term == group and term.startswith("s(")) or (term == "Intercept" and " | " in group):
        # A smooth or a latent term is named as the formula writes it.
        return group
    return f"{'1' if term == 'Intercept' else term}|{group}" if group else term
