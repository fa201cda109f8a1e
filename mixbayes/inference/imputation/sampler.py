"""Substantive-model-compatible imputation (Bartlett, Seaman, White and Carpenter, 2015).

The chain alternates between the parameters and random effects of the model as it was written, and
each covariate's missing values given those. So the imputations respect the response, the groups,
and every interaction, transform, smooth and random slope.
"""

import math
from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError, check_count
from mixbayes.inference.estimates import Fitted, describe
from mixbayes.inference.imputation.covariate_models import CovariateModels
from mixbayes.inference.imputation.resampling import Draw, blocks
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.outcome import Outcome, Task
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.completion import Completion, completed_models
from mixbayes.models.design import Structure
from mixbayes.models.gaps import Gaps, in_order
from mixbayes.models.specification import Specification

_THINNING, _ROUGH = 2, 0.05
_LEAST_IMPUTATIONS, _MOST_IMPUTATIONS = 10, 40


class Chain:
    """The present values of the missing covariates, and the moves that renew them."""

    def __init__(self, spec: Specification, seed: int) -> None:
        assert spec.gaps and spec.data is not None
        if not spec.family.is_built_in:
            raise InputError("missing='impute' needs a built-in family, not a NumPyro function.")
        self._spec, self._gaps, design = spec, spec.gaps.undrawn(), spec.design
        design.require_independent("missing='impute'", "Leave one of the two out.")
        if len(design.fixed.names) >= design.n_obs - 1:
            raise InputError(
                "missing='impute' draws from the model as it is written, which needs more rows "
                "than fixed columns. Offer fewer candidates."
            )
        self.random, self.completion = np.random.default_rng(seed), Completion(spec)
        self.structure = Structure.full(design)
        self._blocks = [b for gap in self._gaps.columns for b in blocks(spec, gap, self.structure)]
        order, names = self._gaps.order, self.completion.columns.values()
        self._ranks = [in_order(factor.group_index, order) for factor in design.factors]
        groups = [self._ranks[k] for k, f in design.groupings.items() if f.sizes.max() > 1]
        groups += [c.times.group_index for c in design.correlations[:1] if not groups]
        covariates = spec.data[[name for name in spec.data if any(name in each for each in names)]]
        covariates = covariates.loc[:, covariates.notna().all()]
        self._models = CovariateModels(covariates, self._gaps.columns, order, groups)
        self.move_to(self._gaps.sources(0))
        self._start: Params | None = None

    def move_to(self, sources: dict[str, Array]) -> None:
        """Continue from other values: for each column, the row whose value each row has."""
        self.sources = sources
        for name, rows in sources.items():
            self._models.update(name, rows)

    def problem(self) -> Problem:
        """Return the problem with the present values."""
        design = self._spec.design
        design = self.completion.design(design, np.arange(design.n_obs), self.sources)
        return Problem(replace(self._spec, design=design))

    @property
    def donors(self) -> list[Array]:
        """The present donors of each column's missing rows."""
        return [self.sources[gap.name][gap.rows] for gap in self._gaps.columns]

    def step(self) -> Fitted:
        """Fit the model to the present values, and renew them given a draw from that fit."""
        likelihood = quick_likelihood(problem := self.problem())
        fit = likelihood.fit(self.structure, self._start, _ROUGH)
        self._start, outcome = (
            fit.params,
            Outcome("", self.structure, fit.params, likelihood, True, []),
        )
        fitted = Fitted(problem.spec, self.structure, describe(outcome)[0])
        self.renew(self.draw(fitted, likelihood.row_noise(fit.params)[0] * problem.y_scale))
        return fitted

    def renew(self, draw: Draw) -> None:
        """Draw each covariate's missing values in turn, given the parameters and the effects."""
        for block in self._blocks:
            candidates = self._models.draw(block.gap, block.units, block.count, self.random)
            block.resample(self.completion, self.sources, candidates, draw, self.random)
            self._models.update(block.gap.name, self.sources[block.gap.name])

    def draw(self, fitted: Fitted, noise: float) -> Draw:
        """Draw from the normal approximation to the posterior, given the effects' covariance."""
        estimates, p, effects = fitted.estimates, len(fitted.fixed_columns), []
        moves = _normal(
            estimates.nuisance_cov, self.random.standard_normal(len(estimates.nuisance_cov))
        )
        fixed, nuisance = estimates.fixed.copy(), estimates.nuisance.copy()
        fixed[fitted.fixed_columns] += moves[:p]
        nuisance[fitted.kept_nuisance] += moves[p:]
        for factor, ranks, each in zip(fitted.spec.design.factors, self._ranks, estimates.random):
            rank = np.empty(factor.n_groups, int)
            rank[factor.group_index] = ranks
            noises = _normal(each.cov, self.random.standard_normal(each.mean.shape)[rank])
            effects.append(each.mean + each.sensitivity @ moves[:p] + noises)
        roots = [each.root for each in estimates.random]
        return Draw(fitted.structure, fixed, nuisance, effects, roots, noise)


def _normal(cov: Array, normals: Array) -> Array:
    """Give standard normals a covariance, by the symmetric root of the correlations."""
    sd = np.sqrt(np.einsum("...ii->...i", cov).clip(1e-300))
    values, vectors = np.linalg.eigh(cov / sd[..., None] / sd[..., None, :])
    root = vectors * np.sqrt(values.clip(0))[..., None, :] @ vectors.mT
    return sd * (root @ normals[..., None])[..., 0]


def imputed(task: Task, n_imputations: int | None = None) -> Task:
    """Return a task whose `completed` problems hold the imputations, drawing them if need be."""
    spec, inflation = task.problem.spec, np.zeros(task.problem.n_fixed)
    assert spec.gaps
    gaps = spec.gaps
    if not gaps.is_drawn:
        count = _enough(gaps) if n_imputations is None else n_imputations
        check_count("n_imputations", count, 3)
        gaps, inflation = _run(Chain(spec, task.seed), gaps, int(count), task)
    first, *others = completed_models(replace(spec, gaps=gaps))
    problems = tuple(map(Problem, [replace(first, gaps=gaps), *others]))
    return replace(task, problem=problems[0], completed=problems, inflation=inflation)


def _enough(gaps: Gaps) -> int:
    """Return a number of imputations that grows with the largest share of missing values."""
    share = max(len(gap.rows) for gap in gaps.columns) / len(gaps.order)
    return int(np.clip(10 * math.ceil(5 * share - 0.25), _LEAST_IMPUTATIONS, _MOST_IMPUTATIONS))


def _run(chain: Chain, gaps: Gaps, count: int, task: Task) -> tuple[Gaps, Array]:
    """Draw imputations. Return also each fixed column's ratio of between to within variance."""
    burn_in, draws, fits = _enough(gaps) // 2, [], []
    for step in range(burn_in + _THINNING * (count - 1) + 1):
        estimates = chain.step().estimates
        task.tick()
        if step >= burn_in:
            fits.append((estimates.fixed, estimates.fixed_cov.diagonal()))
            draws += [chain.donors] * ((step - burn_in) % _THINNING == 0)
    coefficients, variances = np.transpose(fits, (1, 0, 2))
    inflation = coefficients.var(axis=0, ddof=1) / variances.mean(axis=0)
    return gaps.with_donors(draws), inflation
