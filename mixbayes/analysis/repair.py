"""Try the cures of broken assumptions, and select again with those that lower the criterion."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mixbayes._errors import InputError, listing
from mixbayes._progress import progress_bar
from mixbayes.analysis.checks.finding import Cure
from mixbayes.analysis.checks.run import Checks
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
from mixbayes.models.effects import bar_name
from mixbayes.models.from_formula import respecify
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record, make_record, selection

_MAX_SELECTIONS, _TOLERANCE = 4, 0.01
# A slope can hide most of a fault, so this much evidence earns a cure a trial in the slope's place.
_HINT = 0.2
# A cure may not go with an earlier one, or the data may not bear it.
_FAILURES = InputError, np.linalg.LinAlgError


def require_repairable(spec: Specification, method: str) -> None:
    """Refuse a method or a model that cannot take the cures."""
    if method != "auto":
        raise InputError(
            f"method={method!r} cannot honour repair=True, because it cannot select among the "
            "cures. Repair with method='auto', or apply the cures of result.check() yourself."
        )
    if not spec.family.is_built_in:
        raise InputError(
            f"repair=True needs a built-in family, not the NumPyro function {spec.family.name!r}."
        )
    if spec.data is None:
        raise InputError(
            "repair=True needs a model that was built from a formula and holds its data. Without "
            "one, result.check() still names the faults."
        )


def repaired(
    spec: Specification,
    select: Callable[[Specification], Record],
    keep: str | Iterable[str] | None,
    options: dict[str, Any],
    progress: bool | None,
) -> Record:
    """Select and repair. The record says what was changed, and warns of the faults that remain."""
    first = select(spec)
    kept = [*([keep] if isinstance(keep, str) else () if keep is None else keep), *first.tested]
    criterion, hierarchy = options["criterion"] or "ebic", bool(options.get("hierarchy"))
    with progress_bar(progress, "Repairing") as tick:
        search = _Repair(kept, criterion, hierarchy, tick)
        # A selection for tests does not minimise the criterion, so it cannot judge the cures.
        steps, checks = search.run(
            spec, search.select(spec, _kept(first)) if first.tested else first
        )
    if first.tested:
        checks = Checks(select(steps[-1].spec) if steps[1:] else first)
    table = {
        "check": [step.check for step in steps[1:]],
        "cure": [b.cure.write(a.spec) for a, b in pairwise(steps) if b.cure],
        "change": [b.score - a.score for a, b in pairwise(steps)],
    }
    record = checks.record
    return replace(
        record,
        notes=(*record.notes, *checks.warnings(may_repair=False)),
        diagnostics=record.diagnostics | {"repair": _account(first, record, table)},
        tables=record.tables | {"repairs": table},
    )


@dataclass(frozen=True)
class _Step:
    """A fitted model, by its terms as ``keep`` names them, and the cure that led to it."""

    spec: Specification
    terms: frozenset[str]
    score: float
    check: str = ""
    cure: Cure | None = None
    trial: Trial | None = None


@dataclass(frozen=True)
class _Repair:
    """A forward search over cures. Single fits choose them, and a selection confirms them.

    Every cure keeps the response and the rows, so the likelihoods can be compared.
    """

    keep: list[str]
    criterion: str
    hierarchy: bool
    tick: Callable[[], Any]

    def run(self, spec: Specification, record: Record) -> tuple[list[_Step], Checks]:
        """Return the steps from a selection to the repaired one, and the checks of that."""
        steps, checks = [_Step(spec, _kept(record), self._score(record))], Checks(record)
        tried = set[Cure | None]()
        for _ in range(_MAX_SELECTIONS):
            if not (path := self._path(steps[-1], checks, tried)):
                break
            try:
                new = self.select(path[-1].spec, path[-1].terms)
            except _FAILURES:
                continue
            path[-1] = replace(path[-1], terms=_kept(new), score=self._score(new))
            is_better = path[-1].score < steps[-1].score - _TOLERANCE
            is_sound = new.converged or not checks.record.converged
            if is_better and is_sound and _is_used(steps[-1], path[-1]):
                steps, checks = steps + path, Checks(new)
        return steps, checks

    def select(self, spec: Specification, start: frozenset[str]) -> Record:
        """Select among all of a model's terms, climbing from those in `start`."""
        found = Selection(self._task(spec), self.criterion, self.hierarchy, start)
        return make_record(found.outcome(), "auto", True)

    def _task(self, spec: Specification) -> Task:
        return Task(Problem(spec), read_keep(spec.design, self.keep), tick=self.tick)

    def _for_family(self, spec: Specification) -> float:
        """Penalise the family's own parameters, which a selection has no need to count."""
        each = penalty_per_parameter("aic" if self.criterion == "aic" else "bic", spec.design.n_obs)
        return float(each * spec.family.n_free)

    def _score(self, record: Record) -> float:
        path = record.tables["path"]
        return float(path["criterion"][path["chosen"].index(True)]) + self._for_family(record.spec)

    def _path(self, base: _Step, checks: Checks, tried: set[Cure | None]) -> list[_Step]:
        """Add cures one by one, the best first, while they lower the criterion."""
        path = [base]
        while True:
            helpful = [
                step
                for name, each in checks.findings.items()
                if isinstance(each.cure, Cure) and each.cure not in tried
                if name in checks.flagged or each.p_value < _HINT
                for step in self._trials(path[-1], name, each.cure, checks)
                if step.score < path[-1].score - _TOLERANCE
            ]
            if not helpful:
                break
            path.append(best := min(helpful, key=lambda step: step.score))
            tried.add(best.cure)
            if best.trial is None or all(step.check == best.check for step in helpful):
                break
            # One fault trips several checks, so the other cures must make their case again.
            try:
                checks = Checks(_record(best.trial))
            except _FAILURES:
                break
        return path[1:]

    def _trials(self, base: _Step, name: str, cure: Cure, checks: Checks) -> Iterator[_Step]:
        """Fit a cure in place of the random slopes and, if its check is flagged, beside them."""
        slopes = {
            bar_name(term.name, factor.name): term.name
            for factor in checks.record.spec.design.groupings.values()
            for term in factor.effects.terms
            if term.product
        }
        on_term = {bar for bar, term in slopes.items() if term == checks.findings[name].term}
        options = dict.fromkeys([base.terms - set(slopes), base.terms - on_term, base.terms])
        if name not in checks.flagged:
            del options[base.terms]
        if not options:
            return
        try:
            spec = respecify(base.spec, **cure.changes(base.spec))
            added = _candidates(spec) - _candidates(base.spec)
            if not added and spec.family == base.spec.family:
                return
            task, (wide, strata) = self._task(spec), with_strata(spec)
            moves = Moves(wide, task.keep, self.hierarchy, strata=strata)
            search, trial = (
                Search(task, quick_likelihood(task.problem), self.criterion, moves),
                None,
            )
            for terms in (added.union(option) for option in options):
                trial = search.trial(moves.named(terms), trial)
                yield _Step(spec, terms, trial.score + self._for_family(spec), name, cure, trial)
        except _FAILURES:
            return


def _record(trial: Trial) -> Record:
    fit, likelihood = trial.fit, trial.likelihood
    path = single_step(likelihood.problem, fit)
    return make_record(Outcome("", fit.structure, fit.params, likelihood, True, path), "auto", True)


def _kept(record: Record) -> frozenset[str]:
    marks = selection(record.spec.design, record.structure)
    return frozenset(name for name, kept in marks.items() if kept)


def _candidates(spec: Specification) -> frozenset[str]:
    return frozenset(selection(spec.design, Structure.full(spec.design)))


def _is_used(before: _Step, after: _Step) -> bool:
    """Tell whether a selection has kept anything of its cures."""
    added = _candidates(after.spec) - _candidates(before.spec)
    return bool(added & after.terms) or after.spec.family.name != before.spec.family.name


def _account(first: Record, last: Record, table: dict[str, Any]) -> str:
    """Say what was changed, by how much, and what became of the terms."""
    if not table["cure"]:
        return "No cure lowered the criterion, so the model is as it was given."
    cures = (f"{cure} for {name} ({change:+.1f})" for name, cure, change in zip(*table.values()))
    parts = [f"The criterion fell by {-sum(table['change']):.1f}: {'; '.join(cures)}."]
    before, after = _kept(first), _kept(last)
    gained = (after - before) & _candidates(first.spec)
    for verb, names in (("No longer kept", before - after), ("Now kept", gained)):
        parts += [f"{verb}: {listing(sorted(names))}."] * bool(names)
    return " ".join(parts)
