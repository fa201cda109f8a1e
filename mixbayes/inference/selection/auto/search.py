"""A local search over models, each scored by the likelihood of its own unpenalised fit."""

import functools
import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mixbayes._errors import InputError
from mixbayes.inference.criteria import complexity, n_parameters
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.outcome import Task
from mixbayes.inference.problem import Problem
from mixbayes.inference.selection.auto.moves import ERRORS, FIXED, Key, Moves, keys_of
from mixbayes.inference.selection.auto.screening import MAX_JOINT, Forecast
from mixbayes.inference.selection.auto.strata import first_factors, resized
from mixbayes.models.design import Structure

# How many of the terms that are out get a fit of their own, fixed and for each grouping factor.
_FIXED_TRIALS, _RANDOM_TRIALS = 12, 6
_TOLERANCE = 1e-3
# In the criterion: a forecast's least margin of error, and the worth of a term beyond doubt.
_SURE, _STRONG = 2.0, 20.0


@dataclass(frozen=True, eq=False)
class Trial:
    """A fitted model and its criterion. The fit is of the problem that `likelihood` has."""

    structure: Structure
    likelihood: Likelihood
    fit: Fit
    score: float


def lowest(trials: Iterable[Trial]) -> Trial:
    """Return the trial with the best criterion."""
    return min(trials, key=lambda trial: trial.score)


class Search:
    """Remembers every model that it has fitted by one likelihood.

    `moves` may be replaced by others over the same candidates. While `held` is set, it visits only
    models with those fixed terms. If it `screens`, it does not fit the moves that their forecasts
    rule out.
    """

    inflation = 1.0
    """Roughly by how much a fall in its deviance overstates the evidence."""

    def __init__(self, task: Task, likelihood: Likelihood, criterion: str, moves: Moves) -> None:
        self.task, self.likelihood, self.moves = task, likelihood, moves
        self.held: frozenset[int] | None = None
        self.tried: dict[Structure, Trial] = {}
        self.complexity = functools.cache(functools.partial(complexity, criterion, moves.design))
        self.forecast = functools.lru_cache(2)(self._forecast)
        self.screens = self._thorough = False
        self._wide = task.problem.n_fixed >= task.problem.n_obs - 1

    @functools.cached_property
    def _stratified(self) -> Likelihood:
        return quick_likelihood(Problem(self.moves.spec))

    def _forecast(self, trial: Trial) -> Forecast:
        if not (self.screens and self.moves.strata):
            return Forecast(trial.likelihood, trial.fit)
        params = resized(trial.fit.params, len(self.moves.design.factors))
        return Forecast(
            self._stratified, replace(trial.fit, structure=trial.structure, params=params)
        )

    def overstatement(self, key: Key) -> float:
        """Return the factor by which a change in the criterion overstates a term's evidence."""
        return 1.0

    def has_strata(self, structure: Structure) -> bool:
        """Tell whether a model needs a grouping factor that the user did not write."""
        return any(structure.random[side] for side in self.moves.strata)

    def allows(self, structure: Structure) -> bool:
        """Tell whether a model has the fixed terms that are held, if any are."""
        return self.held is None or self.held == structure.fixed

    def attempt(self, structure: Structure, near: Trial | None, tolerance: float) -> Trial:
        """Fit a model without remembering it."""
        likelihood = self._stratified if self.has_strata(structure) else self.likelihood
        count = len(likelihood.problem.design.factors)
        own = first_factors(structure, count)
        start = resized(near.fit.params, count) if near else None
        try:
            fit = likelihood.fit(own, start, tolerance)
        except InputError:
            # Among more columns than rows, some sets are collinear or fit exactly.
            if not self._wide or start is None:
                raise
            fit = Fit(own, start, -np.inf, False, 0)
        self.task.tick()
        return Trial(structure, likelihood, fit, self.complexity(structure) - 2 * fit.loglik)

    def trial(self, structure: Structure, near: Trial | None) -> Trial:
        """Fit a model, starting from a `near` one."""
        if structure not in self.tried:
            trial = self.attempt(structure, near, _TOLERANCE)
            self.tried[structure] = self._highest(trial) if self._thorough else trial
        return self.tried[structure]

    def be_thorough(self) -> None:
        """Look for higher maxima than the nearest, in the models tried so far and from now on."""
        self._thorough = True
        self.tried = {structure: self._highest(trial) for structure, trial in self.tried.items()}

    def _highest(self, trial: Trial) -> Trial:
        fit = trial.likelihood.highest(trial.fit, _TOLERANCE)
        return replace(trial, fit=fit, score=self.complexity(trial.structure) - 2 * fit.loglik)

    def climb(self, best: Trial) -> Trial:
        """Improve on `best` until no addition, drop, swap or change of covariance does."""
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
        change = self.complexity(structure) - self.complexity(origin.structure)
        return change + self.forecast(origin).deviance_change(structure)

    def least_change(self, origin: Trial, move: Structure) -> float:
        """Forecast the same, taking any random terms that a move drops to be no loss."""
        both = tuple(old | new for old, new in zip(origin.structure.random, move.random))
        change = self.complexity(move) - self.complexity(origin.structure)
        return change + self.forecast(origin).deviance_change(replace(move, random=both))

    def _is_hopeless(self, origin: Trial, move: Structure) -> bool:
        """Tell whether a move would not help even if its forecast were well off."""
        if not self.screens or move in self.tried:
            return False
        change = self.least_change(origin, move)
        deviance = change - self.complexity(move) + self.complexity(origin.structure)
        if any(old - new for old, new in zip(origin.structure.random, move.random)):
            # A slope in a stratum's place can also lower variances, which no forecast sees.
            after, before = (n_parameters(self.moves.design, s) for s in (move, origin.structure))
            change -= 2 * max(after - before, 0)
        return _SURE + abs(deviance) / 3 < change < np.inf

    def entrants(self, origin: Trial, n_fixed: int, n_random: int) -> Iterator[Key]:
        """Yield the terms that are out and have the highest forecast gain for their size."""
        moves, structure, forecast = self.moves, origin.structure, self.forecast(origin)
        design = moves.design
        crowded = self._wide and 2 * len(design.fixed.columns(structure.fixed)) >= design.n_obs

        def merit(key: Key) -> float:
            side, k = key
            if side != FIXED:
                return forecast.merits(side)[k] - 2 * len(moves.sides[side].terms[k].columns)
            # Without its margins, a term's test would depend on origins and reference levels.
            terms = frozenset(term for _, term in moves.needs(key)) - structure.fixed
            width = sum(len(design.fixed.terms[term].columns) for term in terms)
            return forecast.fixed(terms) - 2 * width

        counts = dict.fromkeys(range(len(self.task.problem.design.factors)), n_random)
        if self.held is None and not crowded:
            counts = {FIXED: n_fixed} | counts
        present = keys_of(structure)
        for side, count in counts.items():
            out = [key for key in moves.candidates if key[0] == side and key not in present]
            if self.held is not None:
                out = [key for key in out if self._needs_only_held(key)]
            yield from out if len(out) <= count else heapq.nlargest(count, out, merit)

    def _needs_only_held(self, key: Key) -> bool:
        return all(side != FIXED or k in (self.held or ()) for side, k in self.moves.needs(key))

    def _unforecast(self, origin: Trial) -> list[Key]:
        """Return the terms that are out and have no score test: error terms and strata."""
        sides, present = {ERRORS, *self.moves.strata}, keys_of(origin.structure)
        return [key for key in self.moves.candidates if key[0] in sides and key not in present]

    def _switched(self, origin: Trial, keys: Iterable[Key]) -> list[Structure]:
        moves = (move for key in keys for move in self.moves.switch(origin.structure, key))
        return [move for move in dict.fromkeys(moves) if self.allows(move)]

    def _ranked(self, origin: Trial, moves: list[Structure]) -> list[tuple[float, Structure]]:
        ranked = [(self.predicted_change(origin, move), move) for move in moves]
        return sorted(ranked, key=lambda pair: pair[0])

    def _hopeful(self, origin: Trial, moves: list[Structure]) -> list[Structure]:
        """Return the moves that are forecast to help, best first.

        The forecast for several random columns depends on their coding, so it may not steer.
        """
        design, before = self.moves.design, origin.structure.random

        def n_entering(move: Structure) -> int:
            parts = zip(design.factors, move.random, before)
            return sum(
                1 if f.is_smooth else len(f.effects.terms[k].columns)
                for f, new, old in parts
                for k in new - old
            )

        simple = [move for move in moves if n_entering(move) <= 1]
        return [move for change, move in self._ranked(origin, simple) if change < 0]

    def _droppable(self, best: Trial) -> list[Key]:
        return sorted(keys_of(best.structure) - self.moves.protected)

    def _promising(self, best: Trial) -> Iterator[Trial]:
        """Fit the few moves whose forecasts are best, and improvements."""
        droppable = [key for key in self._droppable(best) if key[0] == FIXED]
        moves = self._switched(best, [*self.entrants(best, 3, 3), *droppable])
        return (self.trial(move, best) for move in self._hopeful(best, moves)[:4])

    def neighbours(self, best: Trial) -> Iterator[Trial]:
        """Fit every drop and change of covariance, and the likeliest additions."""
        yield from (self.trial(move, best) for move in self.moves.reshape(best.structure))
        entrants = self.entrants(best, _FIXED_TRIALS, _RANDOM_TRIALS)
        moves = self._switched(best, [*entrants, *self._unforecast(best), *self._droppable(best)])
        if moves := [move for move in moves if not self._is_hopeless(best, move)]:
            yield lowest(self.trial(move, best) for move in moves)

    def _leaps(self, best: Trial) -> Iterator[Trial]:
        """Fit the moves of several terms: a backward elimination, whole sides, and swaps."""
        moves, structure, problem = self.moves, best.structure, self.task.problem
        keys = keys_of(structure)
        if self.held is None and problem.n_fixed <= min(MAX_JOINT, problem.n_obs / 2):
            others = {key for key in keys if key[0] != FIXED}
            fixed = {(FIXED, k) for k in self._eliminate(best)}
            yield self.trial(moves.build(fixed | others, structure), best)
        for side in sorted({side for side, _ in keys} - {FIXED}):
            yield self.trial(moves.build((k for k in keys if k[0] != side), structure), best)
        for key in self._droppable(best):
            drops = self._switched(best, [key])
            if drops := [move for move in drops if not self._is_missed(best, move)]:
                yield from self._swaps(best, key, lowest(self.trial(move, best) for move in drops))

    def _is_missed(self, best: Trial, without: Structure) -> bool:
        """Tell whether a fixed term is so strong that only a backward elimination could swap it."""
        is_known = not self.screens or without in self.tried
        return not is_known and _STRONG < self.least_change(best, without) < np.inf

    def _eliminate(self, best: Trial) -> frozenset[int]:
        moves, terms = self.moves, range(len(self.moves.design.fixed.terms))
        term_penalties = [self.complexity(Structure(frozenset([k]), (), ())) for k in terms]
        needs = [{term for _, term in moves.needs((FIXED, k))} - {k} for k in terms]
        protected = {term for side, term in moves.protected if side == FIXED}
        return self.forecast(best).eliminate(
            lambda kept: kept.difference(protected, *(needs[k] for k in kept)), term_penalties
        )

    def _swaps(self, best: Trial, key: Key, without: Trial) -> Iterator[Trial]:
        """Fit the likeliest terms in place of `key`, given the fit `without` it."""
        if not np.isfinite(without.score):
            return
        others = [other for other in self.entrants(without, 3, 3) if other != key]
        for change, move in self._ranked(without, self._switched(without, others))[:3]:
            if without.score + change < best.score + 4:
                yield self.trial(move, without)
        if key[0] != FIXED and not (self.screens and without.score > best.score + _STRONG):
            # A slope can mimic serial correlation, unequal spread or a stratum, and they a slope.
            for move in self._switched(without, self._unforecast(without)):
                if not self._is_hopeless(without, move):
                    yield self.trial(move, without)
