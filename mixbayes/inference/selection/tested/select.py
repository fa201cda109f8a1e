"""Select with more terms kept, so that the tests of some fixed terms stay valid.

Three kinds of term are kept for them, and the default selector chooses the rest:
- their interactions, which are part of their effects and are tested with them;
- covariates that predict them, however weak their effect on the response seems (double selection:
  Belloni, Chernozhukov and Hansen, 2014);
- the random terms that their standard errors rest on.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from mixbayes._errors import InputError, suggestion
from mixbayes.inference.likelihood.choose import quick_likelihood, restricted_likelihood
from mixbayes.inference.methods import Method, find_terms
from mixbayes.inference.outcome import Outcome, Task
from mixbayes.inference.selection.auto.moves import FIXED, Moves, keys_of
from mixbayes.inference.selection.tested.confounders import curve_predicts, predictors
from mixbayes.inference.selection.tested.keys import (
    Reasons,
    adding,
    lines_of_smooth,
    with_interactions,
)
from mixbayes.inference.selection.tested.strata import error_terms, needless_slopes
from mixbayes.models.design import Design, Structure


def for_tests(
    selector: Method, name: str, design: Design, test: str | Iterable[str] | None
) -> Method:
    """Return the selector called `name`, made to keep the tests of the terms in `test` valid."""
    tested = _read_test(design, test)
    if tested and name != "auto":
        raise InputError(
            f"test= needs method='auto': method={name!r} shrinks its estimates, which have no "
            "p-values. To protect a term from it, use keep=."
        )
    return functools.partial(_select, selector, tested) if tested else selector


def _read_test(design: Design, test: str | Iterable[str] | None) -> frozenset[int]:
    """Return the fixed terms that `test` names."""
    names = [test] if not isinstance(test, Iterable) or isinstance(test, str) else test
    found, tested = dict[str, int | None](), set()
    for text in () if test is None else names:
        if not isinstance(text, str):
            raise InputError(f"test must hold the names of fixed terms; got {text!r}.")
        tested.update(lines := lines_of_smooth(design, text))
        found |= {} if lines else find_terms(design.fixed, text)
    for name, k in found.items():
        if k is None:
            hint = suggestion(name, (term.name for term in design.fixed.terms))
            if "|" in name:
                hint = "To test a random term, compare two fits with mixbayes.anova."
            raise InputError(f"test names {name!r}, which is not a fixed term. {hint}")
        if design.fixed.terms[k].is_intercept:
            raise InputError(
                "test cannot name the intercept, whose meaning depends on every term that is "
                "selected. Test it in fit(model)."
            )
        tested.add(k)
    return frozenset(tested)


def _select(selector: Method, tested: frozenset[int], task: Task, **options: Any) -> Outcome:
    """Select around the `tested` terms. A Gaussian model is then estimated by REML."""
    problem, design = task.problem, task.problem.design
    targets, quick = with_interactions(design.fixed, tested), quick_likelihood(problem)
    reasons: Reasons = {(FIXED, k): "tested" for k in sorted(tested)}
    reasons |= {(FIXED, k): "interacts with a tested term" for k in sorted(targets - tested)}

    def keep() -> Structure:
        return Moves(problem.spec, adding(task.keep, reasons)).smallest

    moves = Moves(problem.spec, task.keep)
    reasons |= {
        (FIXED, k): "predicts a tested term" for k in predictors(quick, keep(), targets, moves)
    }
    for side, smooth in design.smooths.items():
        if targets.intersection(smooth.lines(design.fixed)):
            reasons[side, 0] = "curve of a tested term"
        elif curve_predicts(design, smooth, targets):
            reasons[side, 0] = "predicts a tested term"
    for key in list(reasons):
        reasons |= dict.fromkeys(
            sorted(moves.needs(key) - reasons.keys() - moves.protected), "margin of a kept term"
        )
    reasons |= error_terms(problem, keep().fixed, targets)

    # Slopes are judged beside the other terms that matter, which a first selection finds.
    optional, outcome = reasons.keys() - moves.protected, None
    if keys_of(keep()) == keys_of(moves.largest):
        needless = needless_slopes(quick, keep(), None, optional, moves)
    else:
        outcome = selector(replace(task, keep=keep()), **options)
        wider = outcome.likelihood.problem
        rough = quick if wider is problem else quick_likelihood(wider)
        needless = needless_slopes(rough, outcome.structure, outcome.params, optional, moves)
    if needless or outcome is None:
        reasons = {key: why for key, why in reasons.items() if key not in needless}
        outcome = selector(replace(task, keep=keep()), **options)
    if problem.family.is_gaussian:
        restricted = restricted_likelihood(outcome.likelihood.problem)
        fit = restricted.fit(outcome.structure, outcome.params)
        outcome = replace(
            outcome,
            params=fit.params,
            likelihood=restricted,
            converged=outcome.converged and fit.converged,
        )
    tables = outcome.tables | {"kept_for_tests": _tabulate(design, reasons)}
    return replace(outcome, tables=tables, tested=tuple(design.fixed.term_names(targets)))


def _tabulate(design: Design, reasons: Reasons) -> pd.DataFrame:
    rows = [
        ("fixed", "", (design.fixed.terms[k] if side == FIXED else design.smooths[side]).name, why)
        if side not in design.groupings
        else ("random", design.factors[side].name, design.factors[side].effects.terms[k].name, why)
        for (side, k), why in reasons.items()
    ]
    return pd.DataFrame(rows, columns=["kind", "group", "term", "reason"])
