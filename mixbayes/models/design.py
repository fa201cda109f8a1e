"""All the parts of a model, and the choice among their terms."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models.covariances.correlation import Correlation
from mixbayes.models.covariances.unstructured import Unstructured
from mixbayes.models.effects import Effects
from mixbayes.models.errors import PREDICTORS, CorrelatedErrors, Part, Predictor
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.linked import LinkedTerm
from mixbayes.models.terms.smooth import Smooth


@dataclass(frozen=True, eq=False)
class Design:
    """Everything numeric about a model, for the rows that are used."""

    rows: dict[str, Array]
    """What the family reads of each row: ``y``, and ``trials``, ``precision`` or data columns."""
    fixed: Effects
    factors: tuple[RandomTerm, ...]
    index: pd.Index
    offset: Array | None = None
    weights: Array | None = None
    """Multipliers of the rows' log-densities."""
    separated: frozenset[str] = field(default_factory=frozenset)
    """Fixed columns whose maximum likelihood estimates would be infinite."""
    errors: Effects = field(default_factory=lambda: Effects(np.zeros((0, 0)), ()))
    """The terms of the error structure: those of the predictors, and then the correlations."""
    correlations: tuple[Correlation, ...] = ()

    @property
    def y(self) -> Array:
        """The response."""
        return self.rows["y"]

    @property
    def n_obs(self) -> int:
        """The number of rows."""
        return len(self.index)

    @cached_property
    def smooths(self) -> dict[int, Smooth]:
        """The random terms that are curves, by their places."""
        return {k: f for k, f in enumerate(self.factors) if isinstance(f, Smooth)}

    @cached_property
    def groupings(self) -> dict[int, RandomTerm]:
        """The others, whose groups are real."""
        return {k: f for k, f in enumerate(self.factors) if not f.is_smooth}

    @property
    def is_grouped(self) -> bool:
        """Whether the only random term is one factor, whose groups are independent."""
        return len(self.factors) == 1 and not self.smooths and not self.is_linked

    def refuse_smooths(self, what: str, cure: str) -> None:
        """Refuse something that would take a curve's wiggles for the effects of a group."""
        if self.smooths:
            names = listing(smooth.name for smooth in self.smooths.values())
            raise InputError(f"{what} cannot handle a smooth, and this model has {names}. {cure}")

    def predictors(self, kept: Collection[int] | None = None) -> list[Predictor]:
        """Return the linear models that the `kept` error terms form; by default all do."""
        by_argument: dict[str, list[int]] = {}
        for k, term in enumerate(self.errors.terms):
            if term.part in PREDICTORS and (kept is None or k in kept):
                by_argument.setdefault(term.part, []).append(k)
        return [PREDICTORS[name](self.errors, tuple(own)) for name, own in by_argument.items()]

    def correlated(self, kept: Collection[int] | None = None) -> list[CorrelatedErrors]:
        """Return the correlations among those terms. A model that is fitted has at most one."""
        pairs = zip(self.rival_errors, self.correlations)
        return [
            CorrelatedErrors(self.errors, (k,), c) for k, c in pairs if kept is None or k in kept
        ]

    @property
    def rival_errors(self) -> range:
        """The terms of the correlations, of which a model has one or none."""
        return range(len(self.errors.terms) - len(self.correlations), len(self.errors.terms))

    def require_one_correlation(self, who: str, kept: Collection[int] | None = None) -> None:
        """Refuse several correlations among the `kept` error terms, or among all."""
        if len(terms := [k for k in self.rival_errors if kept is None or k in kept]) > 1:
            raise InputError(
                f"{who} takes one correlation, but got {listing(self.errors.term_names(terms))}. "
                "Name one, or let select choose among them."
            )

    def parts(self, kept: Collection[int] | None = None) -> list[Part]:
        """Return both."""
        return [*self.predictors(kept), *self.correlated(kept)] if self.errors.terms else []

    @property
    def is_linked(self) -> bool:
        """Whether any random term's groups are correlated with each other."""
        return any(factor.is_linked for factor in self.factors)

    def require_independent(self, what: str, cure: str = "") -> None:
        """Refuse `what`, which takes the groups of every random term for independent."""
        for factor in (each for each in self.factors if isinstance(each, LinkedTerm)):
            cause = f"{what} needs independent groups, and {factor.description} links them."
            raise InputError(f"{cause} {cure}".strip())

    @cached_property
    def fixed_counterparts(self) -> list[dict[int, int]]:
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
                k: counterpart
                for k, term in enumerate(f.effects.terms)
                if term.product and (counterpart := find(f.effects, k)) is not None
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
                total += np.bincount(factor.group_index, standard + standard**2, factor.n_groups)
            return total.round(6)

        matrices = (factor.effects.matrix, self.fixed.matrix, self.y[:, None])
        return np.argsort(np.lexsort([*map(signature, matrices), factor.sizes]))

    def take(self, rows: Array, factors: Iterable[RandomTerm], copy: Array | int = 0) -> "Design":
        """Keep `rows`, in that order, under new `factors`. Each `copy` of a series is a new one."""
        return replace(
            self,
            rows={name: values[rows] for name, values in self.rows.items()},
            fixed=self.fixed.take(rows),
            factors=tuple(factors),
            errors=self.errors.take(rows),
            correlations=tuple(
                replace(c, times=c.times.take(rows, copy)) for c in self.correlations
            ),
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
        """Return the model as it was written, with the first of several correlations."""
        random = tuple(frozenset(range(len(factor.effects.terms))) for factor in design.factors)
        fixed, errors = (frozenset(range(len(e.terms))) for e in (design.fixed, design.errors))
        return cls(fixed, random, (True,) * len(random), errors.difference(design.rival_errors[1:]))

    def covariance(self, design: Design, k: int) -> Unstructured:
        """Return the covariance of factor `k`'s kept columns."""
        rank = self.ranks[k] if self.ranks[k:] else None
        return design.factors[k].covariance(self.random[k], self.correlated[k], rank)

    def rank(self, design: Design, k: int) -> int | None:
        """Return its rank, if that is less than its size."""
        if not (design.factors[k].rank or self.ranks):
            return None
        covariance = self.covariance(design, k)
        return covariance.rank if covariance.rank < covariance.size else None

    def population(self, design: Design) -> "Structure":
        """Return it without the groups' effects. The curves stay."""
        random = (
            kept if k in design.smooths else frozenset() for k, kept in enumerate(self.random)
        )
        return replace(self, random=tuple(random) if design.smooths else ())

    def dropped_standard(self, design: Design) -> list[str]:
        """Name the random columns that it lacks, of those whose distribution the family holds."""
        pairs = ((f.effects, kept) for f, kept in zip(design.factors, self.random) if f.is_standard)
        return [
            term.name for side, kept in pairs for k, term in enumerate(side.terms) if k not in kept
        ]

    def describe(self, design: Design) -> tuple[str, str]:
        """Return the fixed terms, and the random ones with the error structure, as text."""
        bars = [
            self.covariance(design, k).write(" + ".join(f.effects.term_names(kept)), f.name)
            for k, (f, kept) in enumerate(zip(design.factors, self.random))
            if kept
        ]
        bars += design.errors.term_names(self.errors)
        return " + ".join(design.fixed.term_names(self.fixed)), " + ".join(bars)
