"""Find the random parts that hold the posterior probability, the likeliest first."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.inference.averaging.importance_sample import ImportanceSample
from mixbayes.inference.averaging.imputations import variance_inflation
from mixbayes.inference.averaging.model_space import Space
from mixbayes.inference.averaging.priors import Priors
from mixbayes.inference.averaging.slab import WIDTHS
from mixbayes.inference.criteria import n_parameters
from mixbayes.inference.imputation.mean_likelihood import over_imputations
from mixbayes.inference.likelihood.base import Fit
from mixbayes.inference.outcome import Task, require_estimable
from mixbayes.inference.selection.auto.moves import FIXED, keys_of
from mixbayes.inference.selection.auto.select import Selection
from mixbayes.inference.selection.score_tests import screen_fixed
from mixbayes.models.design import Structure

_FIRST_DRAWS, _MAX_DRAWS, _MAX_PARTS = 48, 1296, 300
# The probability that may be left unvisited, and the error that sampling may leave in any.
_NEGLIGIBLE, _ERROR = 0.003, 0.02
# A part whose fit is this far below the best, beyond what its simplicity can earn, is not sampled.
_HOPELESS, _PER_PARAMETER = 15.0, 4.0


@dataclass(eq=False)
class Part:
    """The random terms and error structure of some models."""

    fit: Fit
    row: Array
    """Its terms, with the fixed ones that it was fitted with."""
    sample: ImportanceSample | None
    log_evidence: float


class Explorer:
    """All parts are compared under one generous set of fixed terms."""

    def __init__(self, task: Task, space: Space, hierarchy: bool) -> None:
        self._task, self._space, self._random = task, space, np.random.default_rng(task.seed)
        self.likelihood = over_imputations(task, variance_inflation(task))
        require_estimable(task.problem, space.moves.smallest)
        selected = space.moves.named(
            Selection(replace(task, completed=()), hierarchy=hierarchy).terms
        )
        fit = self.likelihood.fit(selected, tolerance=1e-6)
        self.priors = Priors(self.likelihood, space.moves, fit)
        self.reference = fit = self.likelihood.fit(self._generous(fit), fit.params, 1e-4)
        slopes = np.linalg.solve(self.priors.basis, fit.params.coef[: task.problem.n_fixed])
        slopes = slopes[self.priors.is_slab & (slopes != 0)]
        self._width = float(
            np.clip(np.sqrt(slopes @ slopes / max(len(slopes), 1)), WIDTHS[0], WIDTHS[-1])
        )
        self.parts: dict[Structure, Part] = {}
        self.unvisited = 0.0
        """The forecast probability of the parts that were left out."""

    def _generous(self, fit: Fit) -> Structure:
        """Add the fixed effects of the random slopes, and the terms that AIC would let in."""
        design, structure = self._task.problem.design, fit.structure
        widths = np.bincount(design.fixed.owner, minlength=len(design.fixed.terms))
        merit = screen_fixed(self.likelihood, structure, fit.params).gain - 2 * widths
        for fixed_of, kept in zip(design.fixed_counterparts, structure.random):
            merit[[fixed_of[k] for k in kept if k in fixed_of]] = np.inf
        order = np.argsort(-merit, kind="stable")
        extra = order[(merit[order] > 0) & (widths[order].cumsum() <= design.n_obs / 4)]
        keys = keys_of(structure) | {(FIXED, int(k)) for k in extra}
        return self._space.structure(self._space.row(keys))

    def run(self) -> list[Part]:
        """Visit parts until what is left is negligible, and then sample those in doubt further."""
        space = self._space
        switches = np.flatnonzero(~space.protected[space.n_fixed :]) + space.n_fixed
        # What each term added to the log-evidence when it was last switched.
        gains: dict[int, float] = {}
        frontier: dict[Structure, tuple[Part, int, float]] = {}

        def visit(structure: Structure, near: Fit) -> Part:
            part = self.parts[structure] = self._fit(structure, near)
            for k in switches if part.sample else ():
                other = space.moves.switch(structure, space.keys[k])[0]
                row = space.row({key for key in keys_of(other) if key[0] != FIXED})
                other = space.structure(row | self._fixed_row)
                if other not in self.parts and (
                    other not in frontier or frontier[other][0].log_evidence < part.log_evidence
                ):
                    log_prior = float(space.log_prior(space.row(keys_of(other))))
                    frontier[other] = part, int(k), log_prior
            return part

        self._fixed_row = space.row({(FIXED, k) for k in self.reference.structure.fixed})
        visit(self.reference.structure, self.reference)
        while frontier:
            forecasts = np.array(
                [
                    prior
                    + near.log_evidence
                    + (gains[k] * (-1 if near.row[k] else 1) if k in gains else 100)
                    for near, k, prior in frontier.values()
                ]
            )
            odds = special.logsumexp(forecasts) - special.logsumexp(self._log_masses())
            self.unvisited = float(special.expit(odds))
            if self.unvisited < _NEGLIGIBLE or len(self.parts) >= _MAX_PARTS:
                break
            structure = list(frontier)[forecasts.argmax()]
            (near, k, _), self.unvisited = frontier.pop(structure), 0.0
            change = visit(structure, near.fit).log_evidence - near.log_evidence
            gains[k] = -change if near.row[k] else change
        self._refine()
        return [part for part in self.parts.values() if part.sample]

    def _log_masses(self) -> Array:
        rows = np.array([part.row for part in self.parts.values()])
        return self._space.log_prior(rows) + [part.log_evidence for part in self.parts.values()]

    def _fit(self, structure: Structure, near: Fit) -> Part:
        design, row = self._task.problem.design, self._space.row(keys_of(structure))
        self._task.tick()
        fit = self.likelihood.fit(structure, near.params, 1e-2)
        if self.parts:
            best = list(self.parts.values())[self._log_masses().argmax()]
            saved = n_parameters(design, best.fit.structure) - n_parameters(design, structure)
            bound = max(fit.loglik - best.fit.loglik, -1e6) + _PER_PARAMETER * max(saved, 0)
            if bound < -_HOPELESS:
                return Part(fit, row, None, best.log_evidence + bound)
        if not np.isfinite(fit.loglik):
            raise InputError(
                "The model has no finite likelihood. Simplify it, or check its family."
            )
        started = replace(fit, params=self.likelihood.start_from(fit))
        sample = ImportanceSample(self.likelihood, self.priors, started, self._width)
        sample.draw(_FIRST_DRAWS, self._random)
        return Part(fit, row, sample, sample.log_evidence)

    def _refine(self) -> None:
        """Triple the draws of the part that adds most to the error, until that is small."""
        parts = list(self.parts.values())
        rows = np.array([part.row for part in parts], float)
        while True:
            shares = special.softmax(self._log_masses())
            sizes = np.array([len(part.sample.draws) if part.sample else np.inf for part in parts])
            errors = shares * [part.sample.error if part.sample else 0 for part in parts]
            variances = (errors[:, None] * (rows - shares @ rows)) ** 2
            # The draws of a leading part also stand for its standard deviations.
            need = (variances.sum(axis=1) + (errors > 0.08)) / sizes * (sizes < _MAX_DRAWS)
            if not need.any() or (variances.sum(axis=0).max() < _ERROR**2 and errors.max() <= 0.08):
                return
            part = parts[need.argmax()]
            assert part.sample is not None
            part.sample.draw(3 * len(part.sample.draws), self._random)
            part.log_evidence = part.sample.log_evidence
            self._task.tick()
