"""Single fits and short selections of a model with a cure, scored so that they can be compared."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixbayes._errors import InputError
from mixbayes.analysis.checks.finding import Cure
from mixbayes.inference.criteria import penalty_per_parameter
from mixbayes.inference.fitting import single_step
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.methods import read_keep
from mixbayes.inference.outcome import Outcome, Task
from mixbayes.inference.problem import Problem
from mixbayes.inference.selection.auto.moves import Moves
from mixbayes.inference.selection.auto.search import Search, Trial
from mixbayes.inference.selection.auto.select import Selection
from mixbayes.inference.selection.auto.strata import with_strata
from mixbayes.models.design import Structure
from mixbayes.models.from_formula import respecify
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record, make_record, selection

FAILURES = InputError, np.linalg.LinAlgError
"""A cure may not go with an earlier one, or the data may not bear it."""
TOLERANCE = 0.01


@dataclass(frozen=True)
class Judge:
    """The rules of a selection. Every cure keeps the response and the rows, so scores compare."""

    keep: list[str]
    criterion: str = "ebic"
    hierarchy: bool = False
    tick: Callable[[], Any] = lambda: None

    def select(
        self, spec: Specification, start: frozenset[str], near: Trial | None = None
    ) -> Record:
        """Select among all of a model's terms, climbing from those in `start`."""
        task = self._task(spec)
        if near and near.likelihood.problem.spec is spec:
            task = replace(task, problem=near.likelihood.problem)
        else:
            near = None
        found = Selection(task, self.criterion, self.hierarchy, start, near)
        return make_record(found.outcome(), "auto", True)

    def search(self, spec: Specification) -> Search:
        """Return a search that has fitted nothing yet."""
        task, (wide, strata) = self._task(spec), with_strata(spec)
        moves = Moves(wide, task.keep, self.hierarchy, strata=strata)
        return Search(task, quick_likelihood(task.problem), self.criterion, moves)

    def score(self, fitted: Record | Trial) -> float:
        """Return the criterion, with the family's own parameters, which a selection leaves out."""
        if isinstance(fitted, Trial):
            spec, score = fitted.likelihood.problem.spec, fitted.score
        else:
            path = fitted.tables["path"]
            spec, score = fitted.spec, path["criterion"][path["chosen"].index(True)]
        each = penalty_per_parameter("aic" if self.criterion == "aic" else "bic", spec.design.n_obs)
        return float(score + each * spec.family.n_free)

    def _task(self, spec: Specification) -> Task:
        return Task(Problem(spec), read_keep(spec.design, self.keep), tick=self.tick)


def names_in(keep: str | Iterable[str] | None) -> list[str]:
    """Return the argument ``keep`` as a list."""
    return [keep] if isinstance(keep, str) else [] if keep is None else list(keep)


def cured(
    spec: Specification, terms: frozenset[str], cure: Cure
) -> tuple[Specification, frozenset[str]]:
    """Apply a cure to a model and to its kept `terms`. A correlation takes another's place."""
    new = respecify(spec, **cure.changes(spec))
    added = candidates(new) - candidates(spec)
    if not added and new.family == spec.family:
        raise InputError("The cure is among the candidates already.")
    if added & (rivals := set(new.design.errors.term_names(new.design.rival_errors))):
        terms -= rivals
    return new, terms & candidates(new) | added


def as_record(trial: Trial) -> Record:
    """Record a single fit, so that it can be checked."""
    fit, likelihood = trial.fit, trial.likelihood
    path = single_step(likelihood.problem, fit)
    outcome = Outcome("", fit.structure, fit.params, likelihood, True, path)
    return make_record(outcome, "auto", True)


def kept_terms(record: Record) -> frozenset[str]:
    """Name the terms of a record, as ``keep`` would."""
    marks = selection(record.spec.design, record.structure)
    return frozenset(name for name, kept in marks.items() if kept)


def candidates(spec: Specification) -> frozenset[str]:
    """Name all the terms of a model."""
    return frozenset(selection(spec.design, Structure.full(spec.design)))
