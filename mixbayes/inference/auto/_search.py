"""A local search over models, each scored by the likelihood of its own unpenalised fit."""

import functools
import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mixbayes._errors import InputError
from mixbayes.inference._criteria import complexity
from mixbayes.inference._outcome import Task
from mixbayes.inference.auto._forecast import Forecast
from mixbayes.inference.auto._moves import FIXED, Key, Moves, keys_of
from mixbayes.inference.likelihood._base import Fit, Likelihood
from mixbayes.models._design import Structure

# How many of the terms that are out get a fit of their own, fixed and for each grouping factor.
_FIXED_TRIALS, _RANDOM_TRIALS = 12, 6
_MAX_ELIMINATED = 150
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Trial:
    """A fitted model and its criterion."""

    fit: Fit
    score: float

    @property
    def structure(self) -> Structure:
        """The model."""
        return self.fit.structure


class Search:
    """Remembers every model that it has fitted by one likelihood."""

    def __init__(self, task: Task, likelihood: Likelihood, criterion: str, moves: Moves) -> None:
        self.task, self.likelihood, self.moves = task, likelihood, moves
        self.tried: dict[Structure, Trial] = {}
        self.charge = functools.partial(
            complexity, criterion, moves.design, hierarchy=moves.hierarchy
        )
        self.forecast = functools.lru_cache(2)(lambda trial: Forecast(likelihood, trial.fit))
        self._wide = task.problem.n_fixed >= task.problem.n_obs - 1

    def trial(self, structure: Structure, near: Trial | None) -> Trial:
        """Fit a model, starting from a `near` one."""
        if structure not in self.tried:
            try:
                fit = self.likelihood.fit(structure, near.fit.params if near else None, _TOLERANCE)
            except InputError:
                # Among more columns than rows, some sets are collinear or fit exactly.
                if not self._wide or near is None:
                    raise
                fit = Fit(structure, near.fit.params, -np.inf, False, 0)
            self.tried[structure] = Trial(fit, self.charge(structure) - 2 * fit.loglik)
            self.task.tick()
        return self.tried[structure]

    def climb(self, best: Trial) -> Trial:
        """Improve on `best` until no addition, drop, swap or change of correlation does."""
        while True:
            for explore in (self._promising, self.neighbours, self._leaps):
                better = next((t for t in explore(best) if t.score < best.score - _TOLERANCE), None)
                if better:
                    best = better
                    break
            else:
                return best

    def predicted_change(self, origin: Trial, structure: Structure) -> float:
        """Forecast how a move changes the criterion."""
        change = self.charge(structure) - self.charge(origin.structure)
        return change + self.forecast(origin).deviance_change(structure)

    def entrants(self, origin: Trial, n_fixed: int, n_random: int) -> Iterator[Key]:
        """Yield the terms that are out and have the highest forecast gain for their size."""
        design, present, forecast = (
            self.moves.design,
            keys_of(origin.structure),
            self.forecast(origin),
        )
        if self._wide and 2 * len(design.fixed.columns(origin.structure.fixed)) >= design.n_obs:
            n_fixed = 0
        sides = [design.fixed, *(factor.effects for factor in design.factors)]
        for side, effects in enumerate(sides, start=FIXED):
            merit = {
                (side, k): forecast.gain((side, k)) - np.log(design.n_obs) * len(term.columns)
                for k, term in enumerate(effects.terms)
                if (side, k) not in present
            }
            yield from heapq.nlargest(
                n_fixed if side == FIXED else n_random, merit, merit.__getitem__
            )

    def _ranked(self, origin: Trial, keys: list[Key]) -> list[tuple[float, Structure]]:
        moves = (move for key in keys for move in self.moves.switch(origin.structure, key))
        ranked = [(self.predicted_change(origin, move), move) for move in moves]
        return sorted(ranked, key=lambda pair: pair[0])

    def _promising(self, best: Trial) -> Iterator[Trial]:
        """Fit the few moves whose forecasts are best, and improvements."""
        droppable = [
            key for key in keys_of(best.structure) - self.moves.protected if key[0] == FIXED
        ]
        for change, move in self._ranked(best, [*self.entrants(best, 3, 2), *droppable])[:4]:
            if change < 0:
                yield self.trial(move, best)

    def neighbours(self, best: Trial) -> Iterator[Trial]:
        """Fit every drop and change of correlation, and the likeliest additions."""
        droppable = sorted(keys_of(best.structure) - self.moves.protected)
        sides = range(len(best.structure.random))
        for move in (
            move for side in sides for move in self.moves.recorrelate(best.structure, side)
        ):
            yield self.trial(move, best)
        keys = [*self.entrants(best, _FIXED_TRIALS, _RANDOM_TRIALS), *droppable]
        ranked = self._ranked(best, keys)
        yield from (self.trial(move, best) for change, move in ranked if change < np.inf)
        # Dropping a random term has no forecast, so the best of those is found by fitting all.
        yield from sorted(
            (self.trial(move, best) for _, move in ranked), key=lambda trial: trial.score
        )

    def _leaps(self, best: Trial) -> Iterator[Trial]:
        """Fit the moves of several terms: a backward elimination, whole factors, and swaps."""
        moves, structure, problem = self.moves, best.structure, self.task.problem
        keys, n_terms = keys_of(structure), len(moves.design.fixed.terms)
        if problem.n_fixed <= min(_MAX_ELIMINATED, problem.n_obs / 2):
            empty = Structure(frozenset(), (), ())
            alone = (Structure(frozenset([k]), (), ()) for k in range(n_terms))
            charges = np.array([self.charge(each) - self.charge(empty) for each in alone])
            protected = {term for side, term in moves.protected if side == FIXED}
            fixed = {(FIXED, k) for k in self.forecast(best).eliminate(protected, charges)}
            random = {key for key in keys if key[0] != FIXED}
            yield self.trial(moves.build(fixed | random, structure.correlated), best)
        for side in (side for side, terms in enumerate(structure.random) if len(terms) > 1):
            yield self.trial(
                moves.build((k for k in keys if k[0] != side), structure.correlated), best
            )
        for key in sorted(keys - moves.protected):
            without = min(
                (self.tried[move] for move in moves.switch(structure, key)), key=lambda t: t.score
            )
            if np.isfinite(without.score):
                others = [other for other in self.entrants(without, 2, 2) if other != key]
                for change, move in self._ranked(without, others)[:2]:
                    if without.score + change < best.score + 4:
                        yield self.trial(move, without)
