"""A forward search over cures. Single fits choose them, and a selection confirms them."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from mixbayes.analysis.checks.finding import Cure
from mixbayes.analysis.checks.run import Checks
from mixbayes.analysis.repair.trials import (
    FAILURES,
    TOLERANCE,
    Judge,
    as_record,
    candidates,
    cured,
    kept_terms,
)
from mixbayes.inference.selection.auto.search import Trial
from mixbayes.models.effects import bar_name
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record

_MAX_SELECTIONS = 4
# A slope can hide most of a fault, so this much evidence earns a cure a trial in the slope's place.
_HINT = 0.2
# A cure seldom gains more than this multiple of its check's squared statistic.
_MOST_GAIN = 3.0


@dataclass(frozen=True)
class Step:
    """A fitted model, by its terms as ``keep`` names them, and the cure that led to it."""

    spec: Specification
    terms: frozenset[str]
    score: float
    check: str = ""
    cure: Cure | None = None
    trial: Trial | None = None
    """Its single fit, until a selection confirms it."""


class CureSearch:
    """A finished search: the `steps` from a selection to the repaired one, and its `checks`."""

    def __init__(
        self, judge: Judge, spec: Specification, record: Record, barred: Iterable[Cure] = ()
    ) -> None:
        self._judge, self._taken, self._failed = judge, set(barred), set[Cure]()
        self.steps = [Step(spec, kept_terms(record), judge.score(record))]
        self.checks = Checks(record)
        self.faults = self.checks.flagged
        """The checks that were flagged at the start."""
        for _ in range(_MAX_SELECTIONS):
            if (path := self._path())[-1] is self.steps[-1]:
                break
            while path[-1].trial and not self._confirm(path):
                path.pop()

    @property
    def tried(self) -> set[Cure]:
        """The cures that were taken, or that did not help when last they were fitted."""
        return self._taken | self._failed

    def _confirm(self, path: list[Step]) -> bool:
        """Select again at the end of a path, and take the path if that beats its start."""
        try:
            start, last = self.steps[-1], path[-1]
            new = self._judge.select(last.spec, last.terms, last.trial)
        except FAILURES:
            return False
        end = replace(path[-1], terms=kept_terms(new), score=self._judge.score(new), trial=None)
        added = candidates(end.spec) - candidates(start.spec)
        is_used = added & end.terms or end.spec.family.name != start.spec.family.name
        is_sound = new.converged or not self.checks.record.converged
        if not (end.score < start.score - TOLERANCE and is_sound and is_used):
            return False
        self.steps, self.checks = [*(replace(s, trial=None) for s in path[:-1]), end], Checks(new)
        return True

    def _path(self) -> list[Step]:
        """Add cures one by one, the best first, while they lower the criterion."""
        path, checks = list(self.steps), self.checks
        while found := self._best(path[-1], checks):
            best, is_alone = found
            assert best.cure
            self._taken.add(best.cure)
            path = self._extended(path, best)
            assert path[-1].trial
            if is_alone:
                break
            # Several checks flag one fault, so the other cures must make their case again.
            try:
                checks = Checks(as_record(path[-1].trial))
            except FAILURES:
                break
        return path

    def _extended(self, path: list[Step], step: Step) -> list[Step]:
        """Add a step: in place of a change of family just before it, if it makes that needless."""
        if path[1:] and step.cure and path[-2].spec.family.name != path[-1].spec.family.name:
            with contextlib.suppress(*FAILURES):
                spec = cured(path[-2].spec, path[-2].terms, step.cure)[0]
                search = self._judge.search(spec)
                trial = search.trial(search.moves.named(step.terms), None)
                if trial.fit.converged and (score := self._judge.score(trial)) < step.score:
                    return [*path[:-1], replace(step, spec=spec, score=score, trial=trial)]
        return [*path, step]

    def _best(self, base: Step, checks: Checks) -> tuple[Step, bool] | None:
        """Return the cure that helps most, and whether no other check has one that might."""
        # Until a selection has confirmed the slopes, any cure would gain by taking their place.
        hint = _HINT if base.trial is None else 0
        findings = {
            k: f for k, f in checks.findings.items() if k in checks.flagged or f.p_value < hint
        }
        best, rivals = base, set[str]()
        for name in sorted(findings, key=lambda name: -abs(findings[name].statistic)):
            cures = [cure for cure in findings[name].cures if cure not in self._taken]
            if cures and base.score - best.score > _MOST_GAIN * findings[name].statistic ** 2:
                rivals.add(name)
                continue
            for cure in cures if name in checks.flagged else cures[:1]:
                if not (steps := list(self._trials(base, name, cure, checks))):
                    continue
                step = min(steps, key=lambda each: each.score)
                if step.score < base.score - TOLERANCE:
                    self._failed.discard(cure)
                    rivals.add(name)
                    best = min(best, step, key=lambda each: each.score)
                else:
                    self._failed.add(cure)
        return None if best is base else (best, rivals == {best.check})

    def _trials(self, base: Step, name: str, cure: Cure, checks: Checks) -> Iterator[Step]:
        """Fit a cure in place of the random slopes and, if its check is flagged, beside them."""
        slopes = _slopes(checks.record.spec)
        on_term = {bar for bar, term in slopes.items() if term == checks.findings[name].term}
        options = dict.fromkeys(
            [base.terms.intersection(slopes), base.terms & on_term, frozenset()]
        )
        if name not in checks.flagged:
            del options[frozenset()]
        if not options:
            return
        try:
            spec, terms = cured(base.spec, base.terms, cure)
            search, trial = self._judge.search(spec), None
            for kept in (terms.difference(dropped) for dropped in options):
                trial = search.trial(search.moves.named(kept), trial)
                score = self._judge.score(trial) if trial.fit.converged else math.inf
                yield Step(spec, kept, score, name, cure, trial)
        except FAILURES:
            self._failed.add(cure)


def search_cures(judge: Judge, spec: Specification, record: Record) -> CureSearch:
    """Search for cures. Student t errors rule out correlated ones, so they may have to yield.

    They do if they keep a slope, on another covariate than the time, that a correlation drops.
    """
    search, heavy = CureSearch(judge, spec, record), Cure.of(family="student_t")
    if (serial := search.faults.get("serial_correlation")) and any(
        s.cure == heavy for s in search.steps
    ):
        slopes = {bar for bar, term in _slopes(spec).items() if term != serial.term}
        if suspects := slopes & search.steps[-1].terms:
            other = CureSearch(judge, spec, record, [heavy])
            if other.steps[-1].spec.design.correlations and suspects - other.steps[-1].terms:
                return other
    return search


def _slopes(spec: Specification) -> dict[str, str]:
    """Map each random slope's name to that of its term."""
    return {
        bar_name(term.name, factor.name): term.name
        for factor in spec.design.groupings.values()
        for term in factor.effects.terms
        if term.product
    }
