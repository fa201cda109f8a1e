"""One search over all the imputations of missing covariates.

A model's deviance is its mean over the imputations. That overstates the evidence for a term: if r
is the ratio of its estimate's variance between imputations to that within them, the mean fall in
deviance is about (1 + r) D + r for each column, where D is the Wald statistic of Rubin's rules
(Li, Meng, Raghunathan and Rubin, 1991). So each term's penalty is raised in proportion to r.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.outcome import Task
from mixbayes.inference.selection.auto.moves import ERRORS, FIXED, Key, Moves, keys_of, sides_of
from mixbayes.inference.selection.auto.screening import Forecast
from mixbayes.inference.selection.auto.search import Search, Trial
from mixbayes.models.design import Design, Structure

# A model that seems worse than the best by this much is not fitted to every imputation. The first
# is for a forecast from all of them, and the second for a fit to one.
_FORECAST_MARGIN, _SINGLE_MARGIN = 2.0, 10.0
# Gaps also weaken the true terms. Half of the rise balances those lost against false ones kept.
_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class PooledTrial(Trial):
    """A trial whose score is that of its `fits` to all imputations; `fit` is the first."""

    fits: tuple[Fit, ...]


class MeanForecast(Forecast):
    """The mean of the forecasts from each imputation."""

    def __init__(self, likelihoods: list[Likelihood], fits: tuple[Fit, ...]) -> None:
        super().__init__(likelihoods[0], fits[0])
        self.each = list(map(Forecast, likelihoods, fits))

    def fixed(self, terms: frozenset[int]) -> float:
        """Return the mean statistic of some fixed terms."""
        return float(np.mean([each.fixed(terms) for each in self.each]))

    def random(self, side: int, terms: frozenset[int], target: Structure) -> float:
        """Return the mean gain from some random terms."""
        return float(np.mean([each.random(side, terms, target) for each in self.each]))

    def merits(self, side: int) -> Array:
        """Return the mean merits of a factor's terms."""
        return np.mean([each.merits(side) for each in self.each], axis=0)


class PooledSearch(Search):
    """Scores a model on all imputations, unless the first and the forecasts rule it out."""

    def __init__(self, task: Task, likelihood: Likelihood, criterion: str, moves: Moves) -> None:
        super().__init__(task, likelihood, criterion, moves)
        self._likelihoods = [likelihood, *map(likelihood.on, task.completed[1:])]
        self._lowest = np.inf
        self.complexity = functools.cache(
            functools.partial(pooled_complexity, task, moves.design, self.complexity)
        )
        assert task.inflation is not None
        self.inflation = 1 + 2 * float(task.inflation.mean())

    def overstatement(self, key: Key) -> float:
        """Return 1 + r."""
        assert self.task.inflation is not None
        return 1 + _ratio(self.moves.design, self.task.inflation, key)

    def _forecast(self, trial: Trial) -> Forecast:
        if isinstance(trial, PooledTrial):
            return MeanForecast(self._likelihoods, trial.fits)
        return Forecast(trial.likelihood, trial.fit)

    def attempt(self, structure: Structure, near: Trial | None, tolerance: float) -> Trial:
        """Fit a model to the first imputation, and to the rest if it may be the best."""
        first = super().attempt(structure, near, tolerance)
        if near and near.likelihood is self.likelihood:
            change = self.predicted_change(near, structure)
            is_forecast = isinstance(near, PooledTrial) and change < np.inf
            seen = first.score - self.complexity(near.structure) + 2 * near.fit.loglik
            if not is_forecast or any(f.is_smooth for f in self.moves.design.factors):
                change, is_forecast = seen, False
            else:
                # The first imputation shows how far off the forecasts are.
                change += seen - self._change_in_first(near, structure)
            margin = _FORECAST_MARGIN if is_forecast else _SINGLE_MARGIN
            if near.score + change > self._lowest + margin:
                return replace(first, score=near.score + change)
        start = first.fit.params
        fits = (
            first.fit,
            *(each.fit(structure, start, tolerance) for each in self._likelihoods[1:]),
        )
        score = self.complexity(structure) - 2 * float(np.mean([fit.loglik for fit in fits]))
        self._lowest = min(self._lowest, score)
        return PooledTrial(structure, self.likelihood, first.fit, score, fits)

    def _change_in_first(self, near: Trial, structure: Structure) -> float:
        forecast = self.forecast(near)
        assert isinstance(forecast, MeanForecast)
        change = self.complexity(structure) - self.complexity(near.structure)
        return change + forecast.each[0].deviance_change(structure)


def pooled_complexity(
    task: Task, design: Design, plain: Callable[[Structure], float], structure: Structure
) -> float:
    """Return a structure's `plain` penalty, raised for any imputation that a task has."""
    if task.inflation is None:
        return plain(structure)
    total = whole = plain(structure)
    m = len(task.completed)
    for key in sorted(keys_of(structure)):
        side, k = key
        width = 1 if side in design.smooths else len(sides_of(design)[side].terms[k].columns)
        penalty = whole - plain(_without(structure, key))
        excess = (1 + 1 / m) * penalty + (1 - 1 / m) * width
        total += _SHARE * _ratio(design, task.inflation, key) * excess
    return total


def _without(structure: Structure, key: Key) -> Structure:
    sides = enumerate([structure.errors, structure.fixed, *structure.random], start=ERRORS)
    errors, fixed, *random = (
        terms - {key[1]} if side == key[0] else terms for side, terms in sides
    )
    return replace(structure, errors=errors, fixed=fixed, random=tuple(random))


def _ratio(design: Design, inflation: Array, key: Key) -> float:
    """Return a fixed term's r. A slope or a curve has its line's, and others the mean."""
    side, k = key
    terms = [k] if side == FIXED else []
    if side in design.smooths:
        terms = list(design.smooths[side].lines(design.fixed))
    elif side >= 0 and k in design.fixed_counterparts[side]:
        terms = [design.fixed_counterparts[side][k]]
    ratios = inflation[design.fixed.columns(terms)] if terms else inflation
    return float(ratios.mean()) if len(ratios) else 0.0
