"""Select, try the cures of broken assumptions, and say what was changed."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from mixbayes._errors import InputError, listing
from mixbayes._progress import progress_bar
from mixbayes.analysis.checks.finding import Cure
from mixbayes.analysis.checks.run import Checks
from mixbayes.analysis.repair.advice import advice
from mixbayes.analysis.repair.search import Step, search_cures
from mixbayes.analysis.repair.trials import FAILURES, Judge, candidates, cured, kept_terms, names_in
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record

_MAX_TRENDS = 3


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
    criterion, hierarchy = options["criterion"] or "ebic", bool(options.get("hierarchy"))
    with progress_bar(progress, "Repairing") as tick:
        judge = Judge([*names_in(keep), *first.tested], criterion, hierarchy, tick)
        # A selection for tests, or over imputations, has a criterion that single fits do not share.
        is_plain = not (first.tested or spec.gaps)
        whole = replace(first.spec, gaps=None) if spec.gaps else spec
        search = search_cures(
            judge, whole, first if is_plain else judge.select(whole, kept_terms(first))
        )
    steps, checks = search.steps, search.checks
    if not is_plain:
        steps = [replace(step, spec=replace(step.spec, gaps=spec.gaps)) for step in steps]
        steps, checks = _with_trends(select, *_as_asked(steps, select, first))
    table = _tabulate(steps)
    tried = sorted({cure.key for cure in [*search.tried, *(step.cure for step in steps)] if cure})
    tables = checks.record.tables | {"repairs": table, "cures_tried": {"cure": tried}}
    checks.record = record = replace(checks.record, tables=tables)
    return replace(
        record,
        notes=(*record.notes, *advice(checks)),
        diagnostics=record.diagnostics | {"repair": _account(first, record, table)},
    )


def _as_asked(
    steps: list[Step], select: Callable[[Specification], Record], first: Record
) -> tuple[list[Step], Record]:
    """Select as was asked under the cures, but for the last ones if the data cannot bear them."""
    for n in range(len(steps), 1, -1):
        with contextlib.suppress(*FAILURES):
            if (record := select(steps[n - 1].spec)).converged or not first.converged:
                return steps[:n], record
    return steps[:1], first


def _with_trends(
    select: Callable[[Specification], Record], steps: list[Step], record: Record
) -> tuple[list[Step], Checks]:
    """Cure each misfit of a trend that biases the tested terms, whatever the criterion says."""
    checks, tried = Checks(record), set[Cure]()
    while len(tried) < _MAX_TRENDS and (found := checks.findings.get("curvature")) and found.shift:
        if not (cure := next((each for each in found.cures if each not in tried), None)):
            break
        tried.add(cure)
        with contextlib.suppress(*FAILURES):
            spec, terms = cured(steps[-1].spec, steps[-1].terms, cure)
            new = select(spec)
            is_used = (terms - steps[-1].terms) & kept_terms(new)
            if is_used and (new.converged or not checks.record.converged):
                steps, checks = [*steps, Step(spec, terms, np.nan, "curvature", cure)], Checks(new)
    return steps, checks


def _tabulate(steps: list[Step]) -> dict[str, Any]:
    """List the cures and what each gained. One that replaces another takes over its gain."""
    rows: dict[object, tuple[str, str, float]] = {}
    for before, step in pairwise(steps):
        assert step.cure
        arguments = tuple(dict(step.cure.arguments))
        key = step.cure if "formula" in arguments else arguments
        earlier = rows.pop(key)[2] if key in rows else 0.0
        rows[key] = step.check, step.cure.write(before.spec), step.score - before.score + earlier
    names = "check", "cure", "change"
    return {name: [row[j] for row in rows.values()] for j, name in enumerate(names)}


def _account(first: Record, last: Record, table: dict[str, Any]) -> str:
    """Say what was changed, by how much, and what became of the terms."""
    if not table["cure"]:
        return "No cure lowered the criterion, so the model is as it was given."
    rows, parts = list(zip(*table.values())), []
    if cures := [f"{cure} for {name} ({by:+.1f})" for name, cure, by in rows if np.isfinite(by)]:
        parts.append(
            f"The criterion fell by {-np.nansum(table['change']):.1f}: {'; '.join(cures)}."
        )
    if trends := [cure.removeprefix("+ ") for _, cure, by in rows if np.isnan(by)]:
        parts.append(f"Added, because a misfitted trend would bias the test: {listing(trends)}.")
    if (link := last.spec.family.link) != first.spec.family.link:
        parts.append(f"The coefficients are now on the {link} scale.")
    before, after = kept_terms(first), kept_terms(last)
    changes = {
        "No longer kept": before - after,
        "Now kept": (after - before) & candidates(first.spec),
        "Of the cures, not needed": candidates(last.spec) - candidates(first.spec) - after,
    }
    for verb, names in changes.items():
        parts += [f"{verb}: {listing(sorted(names))}."] * bool(names)
    return " ".join(parts)
