"""The default selector: search from both ends, and settle the finalists accurately."""

from collections.abc import Collection
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import special

from mixbayes._errors import InputError, check_flag
from mixbayes.inference.criteria import n_parameters
from mixbayes.inference.fitting import laplace_warnings
from mixbayes.inference.likelihood.choose import best_likelihood, quick_likelihood
from mixbayes.inference.outcome import Outcome, Step, Task, require_estimable
from mixbayes.inference.selection.auto.evidence import Evidence
from mixbayes.inference.selection.auto.joint_evidence import dropped_together
from mixbayes.inference.selection.auto.moves import Moves, keys_of, name_of
from mixbayes.inference.selection.auto.pooled_search import PooledSearch
from mixbayes.inference.selection.auto.screening import MAX_JOINT
from mixbayes.inference.selection.auto.search import Search, Trial, lowest
from mixbayes.inference.selection.auto.strata import first_factors, resized, with_strata
from mixbayes.inference.selection.auto.understated_errors import understated_errors
from mixbayes.models.design import Design, Structure

_MARGIN, _MAX_FINALISTS = 4.0, 8
_NAMES = {"ebic": "the critical-value criterion", "bic": "BIC", "aic": "AIC"}
# The model as written is fitted up to these numbers of columns. A factor's covariance may have
# five parameters for each group, within these bounds.
_MAX_FIXED, _MAX_RANDOM, _MAX_COVARIANCES = 500, 50, (36, 210)
_MANY_ROWS, _FEW_CANDIDATES, _SLOW = 10_000, 12, 50_000


def select_auto(
    task: Task, *, criterion: Literal["ebic", "bic", "aic"] = "ebic", hierarchy: bool = False
) -> Outcome:
    """Find the model whose unpenalised fit has the lowest criterion."""
    start = None
    if task.completed:
        # One imputation is enough to come near the best model.
        start = Selection(replace(task, completed=()), criterion, hierarchy).terms
    return Selection(task, criterion, hierarchy, start).outcome()


class Selection:
    """A finished search. With `start`, it only climbs from the terms of those names.

    A `near` trial of the same problem gives that climb its first estimates.

    The fixed terms are chosen among models that no origin changes. Only then may the slopes of
    centred covariates lose their correlations or their intercept.
    """

    def __init__(
        self,
        task: Task,
        criterion: str = "ebic",
        hierarchy: bool = False,
        start: Collection[str] | None = None,
        near: Trial | None = None,
    ) -> None:
        check_flag("hierarchy", hierarchy)
        problem, self._criterion = task.problem, criterion
        spec, strata = with_strata(problem.spec, start if _is_slow(problem.design) else None)
        moves, near_zero = (Moves(spec, task.keep, hierarchy, z, strata) for z in (False, True))
        require_estimable(problem, moves.smallest)
        rough = near.likelihood if near else quick_likelihood(problem)
        search = PooledSearch if task.completed else Search
        self._quick = self._final = quick = search(task, rough, criterion, moves)
        if (likelihood := best_likelihood(problem, quick.likelihood)) is not quick.likelihood:
            self._final = search(task, likelihood, criterion, moves)

        quick.screens = start is not None or _is_slow(problem.design)
        backward = start is None and _is_long(moves)
        first = quick.trial(moves.largest if backward else moves.named(start or ()), near)
        self._as_written = first if backward else None
        if not np.isfinite(first.score):
            raise InputError(
                "The smallest model has no finite likelihood at its starting values. Change them, "
                "or keep the effects that cannot be zero."
            )
        self.best = self._settle(quick.climb(first))
        if start is None and not backward and (full := self._full_model()):
            quick.be_thorough()
            ends = (quick.climb(quick.tried[each.structure]) for each in (self.best, full))
            self.best = lowest(map(self._settle, ends))
        if near_zero.anchored != moves.anchored:
            quick.moves, quick.held = near_zero, self.best.structure.fixed
            self.best = self._settle(quick.climb(quick.tried[self.best.structure]))
            quick.held = None

    @property
    def terms(self) -> set[str]:
        """The chosen terms, named as ``keep`` would."""
        return {name_of(self._quick.moves.design, key) for key in keys_of(self.best.structure)}

    def _full_model(self) -> Trial | None:
        """Fit the model as written. Return it if it has found something that the best has not."""
        quick, design = self._quick, self._quick.moves.design
        full, rough = quick.moves.largest, quick.tried[self.best.structure]
        if not _is_affordable(design):
            return None
        try:
            probe = rough if full == rough.structure else quick.attempt(full, None, 0.05)
        except InputError:
            return None
        if _is_degenerate(probe, rough):
            return None
        self._as_written = probe
        gain, base = 2 * (probe.fit.loglik - rough.fit.loglik), rough.structure
        if quick.screens and len(design.fixed.names) <= min(MAX_JOINT, design.n_obs / 2):
            # The climb has already eliminated backwards among the fixed terms.
            gain -= quick.forecast(rough).fixed(full.fixed - base.fixed)
            base = replace(base, fixed=full.fixed)
        extra = max(1, n_parameters(design, full) - n_parameters(design, base))
        by_chance = gain < special.chdtri(extra, 0.05)
        if by_chance and probe.score > rough.score + _MARGIN:
            return None
        # An earlier fit of it, from a smaller model, may have stopped at a lower maximum.
        if probe is not rough:
            refined = quick.attempt(full, probe, 1e-3)
            quick.tried[full] = lowest([refined, quick.tried.get(full, refined)])
        return quick.tried[full]

    def _settle(self, rough: Trial) -> Trial:
        """Refit the close contenders accurately, until the best has beaten its neighbours."""
        quick, final = self._quick, self._final
        if final is quick or quick.has_strata(rough.structure):
            return rough
        best = final.trial(rough.structure, rough)
        while True:
            rough = quick.tried[best.structure]
            list(quick.neighbours(rough))
            # The further off the approximation is here, the less its ranking is worth.
            limit = rough.score + min(1 + abs(rough.score - best.score), 3 * _MARGIN)
            ranked = sorted(quick.tried.values(), key=lambda trial: trial.score)
            ranked = [
                t for t in ranked if quick.allows(t.structure) and not quick.has_strata(t.structure)
            ]
            finalists = [
                final.trial(t.structure, t) for t in ranked[:_MAX_FINALISTS] if t.score < limit
            ]
            previous, best = best, lowest([best, *finalists])
            if best is previous:
                return best

    def outcome(self) -> Outcome:
        """Polish the chosen model, and gather the evidence for it."""
        quick, best, likelihood = self._quick, self.best, self.best.likelihood
        design, fit = likelihood.problem.design, likelihood.polish(best.fit)
        best = replace(best, fit=fit, score=best.score - 2 * (fit.loglik - best.fit.loglik))
        evidence, count = Evidence(quick, self._final, best), len(design.factors)
        trials = quick.tried | evidence.accurate | {best.structure: best}
        path = [
            Step(
                first_factors(structure, count),
                resized(trial.fit.params, count),
                trial.score,
                trial.fit.converged,
                {
                    "loglik": (quick.complexity(structure) - trial.score) / 2,
                    "basis": evidence.basis(structure),
                },
                trial is best,
            )
            for structure, trial in trials.items()
            if not any(structure.random[count:])
        ]
        ranks = {f.name: rank for f, rank in zip(design.factors, fit.structure.ranks) if rank}
        return Outcome(
            f"Selection by {_NAMES[self._criterion]}",
            fit.structure,
            fit.params,
            likelihood,
            fit.converged,
            path,
            {"iterations": fit.iterations, "n_models": len(path), **fit.diagnostics}
            | ({"ranks": ranks} if ranks else {}),
            [
                *laplace_warnings(likelihood, fit),
                *understated_errors(quick, best),
                *dropped_together(quick, best, self._as_written),
            ],
            tables={"evidence": evidence.by_term(), "runners_up": evidence.runners_up()},
            criterion=self._criterion,
        )


def _is_slow(design: Design) -> bool:
    """Tell whether a fit, which works from the rows if there are several factors, takes long."""
    n_columns = sum(len(factor.effects.names) for factor in design.groupings.values())
    return len(design.groupings) > 1 and design.n_obs * n_columns >= _SLOW


def _is_long(moves: Moves) -> bool:
    """Tell whether fits are slow and candidates few, so that walking back alone is best."""
    design = moves.design
    return (
        len(design.factors) - len(moves.strata) > 1
        and design.n_obs >= _MANY_ROWS
        and len(moves.candidates) <= _FEW_CANDIDATES
        and all(len(factor.effects.names) <= 2 for factor in design.factors)
        and _is_affordable(design)
    )


def _is_affordable(design: Design) -> bool:
    """Tell whether the model as written is small enough to fit, and has the data for it."""
    full = Structure.full(design)
    return len(design.fixed.names) <= min(_MAX_FIXED, design.n_obs - 2) and all(
        len(factor.effects.names) <= _MAX_RANDOM
        and full.covariance(design, k).n_parameters
        <= np.clip(factor.n_groups * 5, *_MAX_COVARIANCES)
        for k, factor in design.groupings.items()
    )


def _is_degenerate(full: Trial, other: Trial) -> bool:
    """Tell whether a fit sits on a false maximum, where its effects leave no noise in the rows."""
    likelihood, params = full.likelihood, full.fit.params
    if not np.isfinite(full.score) or likelihood.has_diverged(params):
        return True
    design = likelihood.problem.design
    saturated = any(len(factor.effects.names) >= factor.sizes.max() for factor in design.factors)
    noise, usual = (likelihood.row_noise(fit.params)[0] for fit in (full.fit, other.fit))
    return saturated and bool(noise < 0.01 * usual)
