"""The terms that the penalised fits work with, and the rank of their covariances.

A side of the model that the data can estimate whole is taken whole. Any other grows from the kept
terms by score tests, on fits by the closed form or the Laplace approximation.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.outcome import Task, require_estimable
from mixbayes.inference.problem import Params
from mixbayes.inference.selection.hierarchy import anchors, margins
from mixbayes.inference.selection.score_tests import screen_fixed, screen_random
from mixbayes.inference.selection.term_groups import TermGroups, takes_penalty
from mixbayes.models.design import Design, Structure
from mixbayes.models.terms.grouped import RandomTerm

_MAX_WHOLE_FIXED, _MAX_WHOLE_RANDOM = 60, 16
# Of the candidates of one side that have no effect, about this many pass a round of tests.
_FALSE_ENTRIES = 2.0
_MIN_ENTRANTS = 10
_TOLERANCE = 1e-2


class Outside(NamedTuple):
    """For the group of each term that a structure leaves out: see `_screen.FixedScores`."""

    p_value: Array
    pull: Array
    size: Array
    n_parameters: Array


def is_crowded(factor: RandomTerm, terms: frozenset[int]) -> bool:
    """Tell whether correlated terms have more covariance parameters than the groups can tell."""
    columns = factor.effects.columns(terms)
    if factor.rank is not None or len(columns) * (len(columns) + 1) / 2 <= max(factor.n_groups, 6):
        return False
    return takes_penalty(factor) and bool(factor.may_correlate[np.ix_(columns, columns)].all())


class WorkingSet:
    """Grows the terms that are fitted together."""

    def __init__(self, task: Task, quick: Likelihood) -> None:
        self.task, self.quick, self.terms = task, quick, TermGroups(task)
        self._design, self._full = task.problem.design, Structure.full(task.problem.design)
        self._side = np.searchsorted(self.terms.starts, np.arange(self.terms.rest + 1), "right") - 1

    def grow(self) -> tuple[Fit, int]:
        """Add the terms that pass lenient tests, until a round finds none that is clear.

        The terms that take no penalty, such as those of the error structure, are then chosen by
        BIC. Return the fit, and the number of clear terms that there was no room for.
        """
        fit = self._fit(self._first(), None)
        n_candidates = np.bincount(self._side, self.terms.penalised)[self._side].clip(1)
        while True:
            p_values = self.outside(fit.structure, fit.params).p_value
            passing = p_values < np.minimum(_FALSE_ENTRIES / n_candidates, 0.1)
            clear = p_values < 0.05 / n_candidates
            # A random slope would stand in for a fixed effect that is still missing.
            if (clear & self.terms.is_fixed).any():
                passing &= self.terms.is_fixed
            wider = self.admit(fit, np.where(passing, p_values, np.nan))
            if wider is None or not clear.any():
                return self._descend(wider or fit, self._fewer_unpenalised), int(clear.sum())
            fit = wider

    def _first(self) -> Structure:
        """Return the kept terms, the random intercepts, and every side that is taken whole."""
        problem, full, keep = self.task.problem, self._full, self.task.keep
        whole = min(_MAX_WHOLE_FIXED, max(problem.n_obs / 20, min(20, problem.n_obs / 2)))
        random = []
        for factor, terms, kept in zip(self._design.factors, full.random, keep.random):
            is_wide = len(factor.effects.names) > _MAX_WHOLE_RANDOM and takes_penalty(factor)
            if (is_wide or is_crowded(factor, terms)) and not factor.is_smooth:
                terms = kept | {k for k in terms if factor.effects.terms[k].is_intercept}
            random.append(terms)
        fixed = full.fixed if problem.n_fixed <= whole else keep.fixed
        rivals = self._design.rival_errors
        errors = full.errors.difference(rivals if keep.errors.intersection(rivals) else ())
        first = replace(full, fixed=fixed, random=tuple(random), errors=errors | keep.errors)
        first = self.terms.completed(self.terms.marks(first), first, hierarchy=True)
        require_estimable(problem, first)
        return first

    def outside(self, structure: Structure, params: Params) -> Outside:
        """Test every term that `structure` leaves out, unless elimination has settled it."""
        terms, (gain, *fixed) = self.terms, screen_fixed(self.quick, structure, params)
        widths = np.split(terms.widths, terms.starts[1:])
        sides = [(special.chdtrc(widths[0], gain.clip(0)), *fixed, widths[0])]
        for k, (root, width) in enumerate(zip(params.roots, widths[1:])):
            if not takes_penalty(self._design.factors[k]):
                sides.append((np.ones(len(width)), *np.zeros((3, len(width)))))
                continue
            scores = screen_random(self.quick, structure, params, k)
            row = width * (1 + _dimension(root) * (scores.pull > 0))
            tails = special.chdtrc([width, row], [scores.alone, scores.gain]).min(axis=0)
            sides.append((tails, scores.pull, scores.size, row))
        return Outside(*map(np.concatenate, zip(*sides, ([1.0], [0.0], [0.0], [0]))))

    def admit(self, fit: Fit, order: Array) -> Fit | None:
        """Refit with the terms that come first in `order`, where it is not NaN.

        Return None if there are none, or if the data cannot bear a model so large.
        """
        terms, before = self.terms, self.terms.marks(fit.structure)
        marks, ranked = before.copy(), np.argsort(order)[: np.isfinite(order).sum()]
        for side in range(len(terms.sides)):
            present = terms.widths[before & (self._side == side)].sum()
            entrants = ranked[self._side[ranked] == side][: max(present, _MIN_ENTRANTS)]
            room = self._design.n_obs / 3 - present
            marks[entrants[terms.widths[entrants].cumsum() <= room]] = True
        if (marks == before).all():
            return None
        try:
            wider = self._fit(terms.completed(marks, fit.structure, hierarchy=True), fit.params)
        except InputError:
            # Among more columns than rows, some sets are collinear or fit exactly.
            return None
        return wider if np.isfinite(wider.loglik) else None

    def _fit(self, structure: Structure, start: Params | None) -> Fit:
        """Fit a structure, at the rank that BIC prefers for each crowded factor."""
        ranks = [
            max(1, _dimension(start.roots[k]) if start else 1)
            if is_crowded(factor, terms)
            else None
            for k, (factor, terms) in enumerate(zip(self._design.factors, structure.random))
        ]
        ranked = replace(structure, ranks=tuple(ranks) if any(ranks) else ())
        return self._descend(self.quick.fit(ranked, start, _TOLERANCE), self._other_ranks)

    def _other_ranks(self, structure: Structure) -> Iterator[Structure]:
        ranks = structure.ranks
        for k, (factor, rank) in enumerate(zip(self._design.factors, ranks)):
            highest = min(len(factor.effects.columns(structure.random[k])), factor.n_groups)
            for other in (rank + 1, rank - 1) if rank else ():
                if 1 <= other <= highest:
                    yield replace(structure, ranks=(*ranks[:k], other, *ranks[k + 1 :]))

    def _fewer_unpenalised(self, structure: Structure) -> Iterator[Structure]:
        terms, marks, errors = self.terms, self.terms.marks(structure), self._design.errors
        for k in np.flatnonzero(marks & terms.by_elimination & ~terms.needed_by(marks)).tolist():
            yield terms.marked(marks & (np.arange(len(marks)) != k), structure)
        pairs = (*anchors(errors).items(), *margins(errors))
        needed = {other for k, other in pairs if k in structure.errors}
        for k in sorted(structure.errors - self.task.keep.errors - needed):
            yield replace(structure, errors=structure.errors - {k})
        rivals = self._design.rival_errors
        for k in () if self.task.keep.errors.intersection(rivals) else rivals:
            yield replace(structure, errors=structure.errors.difference(rivals) | {k})

    def _descend(self, best: Fit, neighbours: Callable[[Structure], Iterator[Structure]]) -> Fit:
        """Move to the best neighbour for as long as that lowers BIC."""

        def bic(fit: Fit) -> float:
            usable = np.isfinite(fit.loglik) and not self.quick.has_diverged(fit.params)
            return bic_penalty(self._design, fit.structure) - 2 * fit.loglik if usable else np.inf

        fits = {best.structure: best}
        while True:
            for other in neighbours(best.structure):
                if other not in fits:
                    fits[other] = self.quick.fit(other, best.params, _TOLERANCE)
            self.task.tick()
            previous, best = best, min(fits.values(), key=bic)
            if best is previous:
                return best

    def reranked(self, structure: Structure, params: Params) -> Fit | None:
        """Choose the ranks afresh for the terms that were selected. Return None if they stand."""
        fit = self._fit(structure, params) if structure.ranks else None
        return fit if fit and fit.structure != structure else None


def bic_penalty(design: Design, structure: Structure) -> float:
    """Return log(rows) for each coefficient, plus log(groups) for each covariance parameter.

    Under 8 groups that would be less than AIC asks, so it is at least 2.
    """
    columns = design.fixed.columns(structure.fixed), design.errors.columns(structure.errors)
    return np.log(design.n_obs) * sum(map(len, columns)) + sum(
        max(np.log(factor.n_groups), 2.0) * structure.covariance(design, k).df
        for k, factor in enumerate(design.factors)
    )


def _dimension(root: Array) -> int:
    return int(root.any(axis=0).sum())
