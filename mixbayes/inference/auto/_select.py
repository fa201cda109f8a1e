"""The default selector: search, settle the finalists accurately, and gather the evidence."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, check_flag
from mixbayes.inference._fitting import laplace_doubts
from mixbayes.inference._outcome import Outcome, Step, Task, require_estimable
from mixbayes.inference.auto._moves import FIXED, Moves, keys_of
from mixbayes.inference.auto._search import Search, Trial
from mixbayes.inference.likelihood._choose import best_likelihood, quick_likelihood
from mixbayes.models._design import Structure

_MARGIN, _MAX_FINALISTS, _N_RUNNERS_UP = 4.0, 8, 5
_NAMES = {"ebic": "extended BIC", "bic": "BIC", "aic": "AIC"}


def select_auto(
    task: Task, *, criterion: Literal["ebic", "bic", "aic"] = "ebic", hierarchy: bool = False
) -> Outcome:
    """Find the model whose unpenalised fit has the lowest criterion, from the smallest up."""
    check_flag("hierarchy", hierarchy)
    problem, moves = task.problem, Moves(task.problem.design, task.keep, hierarchy)
    smallest = moves.build((), (False,) * len(task.keep.random))
    require_estimable(problem, smallest)
    quick = final = Search(task, quick_likelihood(problem), criterion, moves)
    start = quick.trial(smallest, None)
    if not np.isfinite(start.score):
        raise InputError(
            "The smallest model has no finite likelihood at its starting values. Change them, or "
            "keep the effects that cannot be zero."
        )
    best = quick.climb(start)
    likelihood = best_likelihood(problem, quick.likelihood)
    if likelihood is not quick.likelihood:
        final = Search(task, likelihood, criterion, moves)
        best = _settle(quick, final, best)
    fit = likelihood.polish(best.fit)

    evidence = Evidence(quick, final, best)
    path = [
        Step(
            structure,
            trial.fit.params,
            trial.score,
            trial.fit.converged,
            {"loglik": trial.fit.loglik, "basis": evidence.basis(structure)},
            trial is best,
        )
        for structure, trial in (quick.tried | final.tried).items()
    ]
    return Outcome(
        f"Selection by {_NAMES[criterion]}; estimates by {likelihood.name}",
        fit.structure,
        fit.params,
        likelihood,
        fit.converged,
        path,
        {"iterations": fit.iterations, "n_models": len(path), **fit.diagnostics},
        laplace_doubts(likelihood, fit),
        tables={"evidence": evidence.by_term(), "runners_up": evidence.runners_up()},
    )


def _settle(quick: Search, final: Search, rough: Trial) -> Trial:
    """Refit the close contenders accurately, until the best of them has beaten its neighbours."""
    best = final.trial(rough.structure, rough)
    while True:
        rough = quick.tried[best.structure]
        list(quick.neighbours(rough))
        # The further off the approximation is here, the less its ranking is worth.
        limit = rough.score + _MARGIN + min(2 * abs(rough.score - best.score), 2 * _MARGIN)
        ranked = sorted(quick.tried.values(), key=lambda trial: trial.score)
        finalists = [
            final.trial(t.structure, t) for t in ranked[:_MAX_FINALISTS] if t.score < limit
        ]
        previous, best = best, min([best, *finalists], key=lambda trial: trial.score)
        if best is previous:
            return best


class Evidence:
    """How much worse than the chosen model each alternative is."""

    def __init__(self, quick: Search, final: Search, best: Trial) -> None:
        self._quick, self._final, self._best = quick, final, best
        self._rough, self._design = quick.tried[best.structure], quick.moves.design

    def basis(self, structure: Structure) -> str:
        """Say how an alternative was scored."""
        if structure in self._final.tried:
            return "refit"
        return "Laplace refit" if structure in self._quick.tried else "score test"

    def change(self, structure: Structure) -> float:
        """Return the rise in the criterion, comparing like with like."""
        for search, best in ((self._final, self._best), (self._quick, self._rough)):
            if structure in search.tried:
                return search.tried[structure].score - best.score
        return self._quick.predicted_change(self._rough, structure)

    def _nearest(self, alternatives: list[Structure]) -> tuple[float, str]:
        best = min(alternatives, key=self.change)
        return self.change(best), self.basis(best)

    def by_term(self) -> pd.DataFrame:
        """Tabulate the change from switching each term, and each factor's correlations."""
        moves, chosen, factors = self._quick.moves, self._best.structure, self._design.factors
        present = keys_of(chosen)
        rows: list[tuple[Any, ...]] = []
        for key in moves.candidates:
            side, term = key
            effects = self._design.fixed if side == FIXED else factors[side].effects
            where = ("fixed", "") if side == FIXED else ("random", factors[side].name)
            kept = key in moves.protected
            verdict = (np.nan, "kept") if kept else self._nearest(moves.switch(chosen, key))
            rows.append((*where, effects.terms[term].name, key in present, *verdict))
        for side, factor in enumerate(factors):
            if other := moves.recorrelate(chosen, side):
                row = ("correlation", factor.name, "correlations", chosen.correlated[side])
                rows.append((*row, *self._nearest(other)))
        return pd.DataFrame(rows, columns=["kind", "group", "term", "selected", "change", "basis"])

    def runners_up(self) -> pd.DataFrame:
        """Tabulate the best of the other models that were fitted."""
        others = sorted(
            (s for s in self._quick.tried if s != self._best.structure), key=self.change
        )
        rows = [(self.change(s), *s.describe(self._design)) for s in others[:_N_RUNNERS_UP]]
        return pd.DataFrame(rows, columns=["change", "fixed", "random"])
