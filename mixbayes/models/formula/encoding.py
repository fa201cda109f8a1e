"""Turn the variables of a formula into columns, the same way for training and for new data."""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes._limits import MAX_LEVELS, check_memory
from mixbayes.models import frames
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.formula.evaluation import States
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.factors import contrast_coding, places
from mixbayes.models.formula.parser import Product, label
from mixbayes.models.formula.values import Categorical, is_logical
from mixbayes.models.labels import level_name

_CONDITION = ["False", "True"]


@dataclass(frozen=True, eq=False)
class Variable:
    """What the training data showed of one variable."""

    source: str
    suffixes: list[str]
    """One for each of its columns; for a factor, under the reduced coding."""
    states: States = field(default_factory=dict)
    levels: list[str] | None = None
    coding: Array | None = None
    by_row: bool = True
    """False if a row's value depends on the other rows, in a way that `states` does not hold."""

    @classmethod
    def learn(cls, source: str, value: Any, states: States) -> "Variable":
        """Describe a variable from its training `value`, as `as_predictor` returns it."""
        name = label((source,))
        if isinstance(value, pd.Series) and is_logical(value):
            # As in R, a condition is a factor: without its margin, it has a column for each level.
            return cls(source, [""], states, _CONDITION, np.array([[0.0], [1.0]]))
        if not isinstance(value, Categorical):
            width = value.shape[1] if value.ndim == 2 else 0
            return cls(source, [f"[{k + 1}]" for k in range(width)] or [""], states)
        n_levels = len(value.coded[1])
        if n_levels > MAX_LEVELS or n_levels == len(value.values) > 20:
            raise InputError(
                f"{name!r} has {n_levels:,} levels in {len(value.values):,} rows (a factor may "
                f"have {MAX_LEVELS:,}, and fewer than there are rows). If it identifies units, "
                f"leave it out or use it as a grouping factor: (1 | {source})."
            )
        if n_levels == 1:
            # A column of zeros, which the check for constant columns names and drops.
            only = level_name(value.values.iloc[0])
            return cls(source, [""], states, [only], np.zeros((1, 1)))
        levels, coding, suffixes = contrast_coding(value)
        return cls(source, suffixes, states, levels, coding)

    @property
    def is_number(self) -> bool:
        """Whether it is one column of numbers, or a condition."""
        return self.suffixes == [""] and self.levels in (None, _CONDITION)

    def checked(self, frame: pd.DataFrame, prepared: Array) -> "Variable":
        """Test on a few rows, one at a time, that the variable can be repeated on new data."""
        if Expression(self.source).is_repeatable():
            return self
        rows = np.linspace(0, len(frame) - 1, 4).astype(int)
        try:
            alone = [self.prepare(self.evaluate(frame.iloc[[k]]), frame.index[[k]]) for k in rows]
        except InputError:
            return replace(self, by_row=False)
        return replace(self, by_row=np.allclose(np.concatenate(alone), prepared[rows], 1e-9, 0))

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """Evaluate the variable on new data, with what was learnt."""
        if not self.by_row:
            raise InputError(
                f"{self.source!r} depends on all the rows, so on new data it would mean something "
                "else. Use R's functions, as in x - mean(x), or a column computed beforehand."
            )
        return Expression(self.source).evaluate(frame, copy.deepcopy(self.states))

    def prepare(self, value: Any, index: pd.Index) -> Array:
        """Return a factor's level codes (-1 if missing), or else a matrix of numbers."""
        name = label((self.source,))
        if self.levels is None:
            matrix = frames.numbers(name, value)[:, None] if value.ndim == 1 else value
            matrix = np.asarray(matrix, float)
            frames.check_finite(name, matrix, index)
            return matrix
        return places(value, self.levels, repr(name))

    def names(self, full: bool) -> list[str]:
        """Name its columns, under the full or the reduced coding."""
        suffixes = [f"[{level}]" for level in self.levels or ()] if full else self.suffixes
        name = label((self.source,))
        return [name + suffix for suffix in suffixes]

    def column(self, prepared: Array, pick: int, full: bool) -> Array:
        """Return one of its columns."""
        if self.coding is None:
            return prepared[:, pick]
        by_level = np.arange(len(self.coding)) == pick if full else self.coding[:, pick]
        return np.concatenate([by_level, [np.nan]])[prepared]

    def spell(self, pick: int, full: bool) -> str:
        """Write one of its columns as a variable of its own."""
        if self.levels is None:
            return self.source if self.suffixes == [""] else f"column({self.source}, {pick})"
        if full or self.suffixes == [""]:
            return f"dummy({self.source}, {self.levels[pick if full else -1]!r})"
        if self.suffixes[pick].startswith("[T."):
            return f"dummy({self.source}, {self.suffixes[pick][3:-1]!r})"
        return f"column({self.source}, {pick})"


def as_predictor(source: str, value: Any) -> Any:
    """Make a factor of a predictor that holds labels."""
    if not isinstance(value, pd.Series) or frames.is_numeric(value):
        return value
    factor = Categorical(value)
    frames.check_levels(label((source,)), value, factor.coded)
    return factor


class Coder:
    """R's rule for coding factors: by contrasts if an earlier term holds the rest of the term."""

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self._variables = variables
        self._earlier: dict[str, list[frozenset[str]]] = defaultdict(list)
        self._has_constant = False

    def full(self, product: Product) -> tuple[bool, ...]:
        """Tell for each variable whether it needs a column for every level."""
        return tuple(
            self._variables[source].levels is not None and not self._holds(set(product) - {source})
            for source in product
        )

    def add(self, product: Product) -> None:
        """Record that `product` is in the model."""
        for source in product:
            self._earlier[source].append(frozenset(product))
        variable = self._variables.get(product[0]) if len(product) == 1 else None
        self._has_constant |= not product or bool(variable and variable.levels)

    def _holds(self, rest: set[str]) -> bool:
        if not rest:
            return self._has_constant
        return any(rest <= earlier for earlier in self._earlier[min(rest)])


def make_terms(
    products: Iterable[Product],
    variables: Mapping[str, Variable],
    limit: int,
    what: str,
    block: int | None = 0,
) -> list[Term]:
    """Lay out the columns of `products`, refusing more than `limit`."""
    coder, terms, n_columns = Coder(variables), [], 0
    for product in products:
        full = coder.full(product)
        coder.add(product)
        names = [variables[source].names(flag) for source, flag in zip(product, full)]
        n_columns += math.prod(map(len, names))
        if n_columns > limit:
            raise InputError(
                f"The {what} reach {n_columns:,} columns at the term {label(product)!r}; the "
                f"limit is {limit:,}. Use fewer terms, or factors with fewer levels."
            )
        # The first variable varies fastest, as in R.
        picks = [pick[::-1] for pick in itertools.product(*map(range, map(len, names[::-1])))]
        columns = tuple(
            Column(":".join(each[k] for each, k in zip(names, pick)) or "Intercept", pick)
            for pick in picks
        )
        terms.append(Term(label(product), product, columns, full, block=block))
    return terms


def encode(
    terms: Sequence[Term],
    variables: Mapping[str, Variable],
    prepared: Mapping[str, Array],
    n_rows: int,
) -> Effects:
    """Fill the design matrix of `terms`."""
    columns = [(term, column) for term in terms for column in term.columns]
    check_memory(
        2 * n_rows * len(columns),
        f"A design of {n_rows:,} rows and {len(columns):,} columns",
        "Use fewer terms.",
    )
    matrix = np.empty((n_rows, len(columns)), order="F")
    for j, (term, column) in enumerate(columns):
        picks = zip(term.product, column.picks, term.full)
        parts = [variables[s].column(prepared[s], pick, full) for s, pick, full in picks]
        matrix[:, j] = reduce(np.multiply, parts) if parts else 1.0
    return Effects(matrix, tuple(terms))


def level_codes(effects: Effects, k: int, variable: Variable) -> Array:
    """Read each row's level of a factor back from the columns of its main effect."""
    term, contrasts = effects.terms[k], np.asarray(variable.coding)
    coding = np.eye(len(contrasts)) if term.full[0] else contrasts
    coding = coding[:, [column.picks[0] for column in term.columns]]
    closeness = effects.matrix[:, effects.columns([k])] @ coding.T - (coding**2).sum(axis=1) / 2
    return closeness.argmax(axis=1)
