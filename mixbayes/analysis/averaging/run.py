"""Average over a model's terms: explore the random parts, weigh the models, and draw from them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import ConvergenceWarning, InputError, MixbayesWarning, listing
from mixbayes._limits import MAX_AVERAGED, check_memory
from mixbayes.analysis.averaging.posterior import Component, Posterior
from mixbayes.analysis.repair.advice import assumption_warnings
from mixbayes.inference.averaging.enumeration import is_listable, list_models
from mixbayes.inference.averaging.imputations import with_own_inflations
from mixbayes.inference.averaging.model_posterior import Models, Target
from mixbayes.inference.averaging.model_sampler import sample_models
from mixbayes.inference.averaging.model_space import Space
from mixbayes.inference.averaging.random_structures import Explorer, Part
from mixbayes.inference.averaging.slab import WIDTHS, match_slab
from mixbayes.inference.estimates import Fitted, describe
from mixbayes.inference.imputation.mean_likelihood import MeanLikelihood, members
from mixbayes.inference.imputation.pooling import pooled
from mixbayes.inference.imputation.sampler import imputed
from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.likelihood.quadrature.likelihood import GroupedLaplace, GroupedQuadrature
from mixbayes.inference.outcome import Outcome, Task
from mixbayes.inference.selection.auto.moves import ERRORS, FIXED, Moves
from mixbayes.models.design import Structure
from mixbayes.results.record import of_groups
from mixbayes.results.run import run_fit

_MAX_ERROR, _MAX_R_HAT = 0.05, 1.05
_PARTICLES, _PREDICTED = (8, 16), 0.99


def average_models(
    task: Task,
    *,
    hierarchy: bool,
    prior: Mapping[str, Any] | None,
    level: float,
    n_imputations: int | None,
) -> Posterior:
    """Return the posterior over the task's terms."""
    task.problem.design.require_independent("average", "Use select.")
    if task.problem.spec.gaps:
        task = imputed(task, n_imputations)
    problem, random = task.problem, np.random.default_rng(task.seed)
    design = problem.design
    if any(factor.is_standard for factor in design.factors):
        raise InputError(
            "average has priors only for normal random effects with scales of their own, and this "
            "NumPyro function has others. Use select."
        )
    sizes = problem.n_fixed, int(of_groups(design).sum()) + len(design.smooths)
    if any(size > limit for size, limit in zip(sizes, MAX_AVERAGED)):
        raise InputError(
            "average takes up to {} fixed and {} random columns; this model has {:,} and {:,}. "
            "Screen them with select first.".format(*MAX_AVERAGED, *sizes)
        )
    space = Space(Moves(problem.spec, task.keep, hierarchy), prior)
    explorer = Explorer(task, space, hierarchy)
    parts, likelihood = explorer.run(), _accurate(explorer.likelihood)

    count = int(np.clip(50_000 // (problem.n_fixed + 1) ** 2, *_PARTICLES))
    check_memory(
        2 * len(parts) * count * problem.n_fixed**2, "Averaging these terms", "Use fewer of them."
    )
    quadratics = [part.sample.quadratics(likelihood, count) for part in parts if part.sample]
    rows = np.array([part.row for part in parts])
    shares = special.softmax(space.log_prior(rows) + [part.log_evidence for part in parts])
    matrices = np.array([each.matrices for each in quadratics])
    if isinstance(likelihood, MeanLikelihood) and (leading := parts[shares.argmax()].sample):
        matrices = with_own_inflations(matrices, likelihood, leading)
    typical = matrices[shares.argmax()].mean(axis=0)
    target = Target(
        space,
        rows[:, space.n_fixed :],
        matrices,
        np.array([each.log_weights for each in quadratics]),
        match_slab(space, typical, rows[0, : space.n_fixed]),
        design.fixed.owner,
        task.tick,
    )
    if is_listable(target):
        models = list_models(target, random)
    else:
        models = sample_models(target, rows[0, : space.n_fixed], shares + 1e-12, random)

    means, betas = (
        each @ explorer.priors.basis.T for each in _coefficients(target, models, random)
    )
    included = target.models(models.fixed, models.part)
    error = np.hypot(models.error, _integration_error(parts, models, included))
    origin = problem.user_coef(np.zeros(problem.n_fixed))
    matrix = problem.to_user(np.arange(problem.n_fixed))
    unit = float(explorer.priors.unit[0] * problem.y_scale)
    draws = {
        "fixed": origin + betas @ matrix.T,
        "sd": _standard_deviations(likelihood, parts, models, random),
        "included": included,
        "slab_width": WIDTHS[models.width] * unit * explorer.priors.typical_se,
    }
    diagnostics = models.diagnostics | {
        "n_random_parts": len(parts),
        "unvisited": explorer.unvisited,
        "mc_error": dict(zip(space.names, error.tolist())),
        "prior_unit": unit,
        "typical_se": unit * explorer.priors.typical_se,
    }
    return Posterior(
        problem.spec,
        float(level),
        _terms(space, models.probability, error),
        _likeliest(space, models),
        origin + matrix @ means.mean(axis=0),
        draws,
        tuple(_components(likelihood, parts, models, means)),
        diagnostics,
        (*_sampling_warnings(diagnostics), *_assumptions(space, models)),
    )


def _accurate(likelihood: Likelihood) -> Likelihood:
    """Replace the Laplace approximation by quadrature, where there is one factor."""
    if isinstance(likelihood, MeanLikelihood):
        return MeanLikelihood([*map(_accurate, likelihood.each)], likelihood.inflation)
    if isinstance(likelihood, GroupedLaplace):
        return GroupedQuadrature(likelihood.problem, accuracy=0.1)
    return likelihood


def _coefficients(
    target: Target, models: Models, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return each draw's coefficients in the prior's basis: their mean, and a draw."""
    means, draws = np.zeros((2, len(models.part), len(target.owner)))
    sets, which = np.unique(models.fixed, axis=0, return_inverse=True)
    for k, terms in enumerate(sets):
        own, columns = np.flatnonzero(which == k), np.flatnonzero(terms[target.owner])
        cell = models.part[own, None], models.particle[own, None]
        information = target.matrices[cell[0][:, None], cell[1][:, None], columns[:, None], columns]
        precisions = target.slab.precisions[models.width[own, None], columns, None]
        information += precisions * np.eye(len(columns))
        root = np.linalg.inv(np.linalg.cholesky(information)).mT
        half = root.mT @ target.matrices[*cell, columns, -1][..., None]
        means[np.ix_(own, columns)] = (root @ half)[..., 0]
        draws[np.ix_(own, columns)] = (root @ (half + random.standard_normal(half.shape)))[..., 0]
    return means, draws


def _standard_deviations(
    likelihood: Likelihood, parts: list[Part], models: Models, random: np.random.Generator
) -> Array:
    """Draw the random standard deviations from the importance sample of each draw's part."""
    problem = likelihood.problem
    sds = np.zeros((len(models.part), sum(map(len, problem.z_scales))))
    for k, part in enumerate(parts):
        assert part.sample is not None
        own = np.flatnonzero(models.part == k)
        picks = random.choice(len(part.sample.draws), len(own), p=part.sample.weights)
        layout, entries, start = part.sample.layout, part.sample.entries[picks], 0
        for side, (block, span) in enumerate(layout.spans()):
            shape = len(own), block.size, block.rank
            lowers = np.reshape([*map(block.covariance.root, entries[:, span])], shape)
            roots = problem.user_root(side, block.basis) @ lowers
            sds[own, start : (start := start + len(block.basis))] = np.linalg.norm(roots, axis=2)
    return sds


def _integration_error(parts: list[Part], models: Models, included: Array) -> Array:
    """Return what the error in each part's evidence does to each term's probability."""
    shifts = np.zeros((len(parts), included.shape[1]))
    np.add.at(shifts, models.part, (included - included.mean(axis=0)) / len(included))
    samples = (part.sample for part in parts if part.sample)
    errors = np.array([np.hypot(s.error, s.scatter / _PARTICLES[0] ** 0.5) for s in samples])
    return np.linalg.norm(shifts * errors[:, None], axis=0)


def _components(
    likelihood: Likelihood, parts: list[Part], models: Models, means: Array
) -> Iterator[Component]:
    """Describe the parts that hold nearly all the probability, at their posterior means."""
    shares = np.bincount(models.part, minlength=len(parts)) / len(models.part)
    order = np.argsort(-shares, kind="stable")
    order = order[: 1 + shares[order].cumsum().searchsorted(_PREDICTED)]
    problem = likelihood.problem
    for k in order:
        part, beta = parts[k], means[models.part == k].mean(axis=0)
        assert part.sample is not None
        # What the parts left out would have added goes to each, so that the means stay exact.
        beta += means.mean(axis=0) - means[np.isin(models.part, order)].mean(axis=0)
        params = part.sample.mean(likelihood, beta)
        structure = replace(part.fit.structure, fixed=Structure.full(problem.design).fixed)
        outcomes = (Outcome("", structure, params, own, True, []) for own in members(likelihood))
        estimates, *others = (describe(outcome)[0] for outcome in outcomes)
        if others:
            estimates = pooled(Fitted(problem.spec, structure, estimates), [estimates, *others])
        yield Component(float(shares[k] / shares[order].sum()), structure, estimates)


def _terms(space: Space, probability: Array, error: Array) -> dict[str, list[Any]]:
    moves = space.moves
    # Sampling noise must not make a term likelier than one that it needs.
    needed = (space.needs * probability[:, None]).max(axis=0, initial=0)
    probability = np.maximum(probability, needed)
    kinds = {FIXED: "fixed", ERRORS: "error"} | dict.fromkeys(moves.design.smooths, "fixed")
    return {
        "name": space.names,
        "kind": [kinds.get(side, "random") for side, _ in space.keys],
        "group": [
            "" if side in kinds else moves.design.factors[side].name for side, _ in space.keys
        ],
        "term": [moves.sides[side].terms[k].name for side, k in space.keys],
        "probability": np.where(space.protected, 1, probability.clip(0, 1)).tolist(),
        "mc_error": error.tolist(),
        "n_needed": np.where(space.protected, -1, space.needs.sum(axis=1)).tolist(),
    }


def _likeliest(space: Space, models: Models) -> dict[str, list[Any]]:
    design, recipe = space.moves.design, space.moves.spec.recipe
    structures = [space.structure(row) for row, _ in models.likeliest]
    formulas = [
        recipe.write(design, each) if recipe else " + ".join(filter(None, each.describe(design)))
        for each in structures
    ]
    table: dict[str, list[Any]] = {"formula": formulas}
    if design.errors.terms:
        table["errors"] = [" + ".join(design.errors.term_names(s.errors)) for s in structures]
    return table | {"probability": [float(share) for _, share in models.likeliest]}


def _assumptions(space: Space, models: Models) -> list[MixbayesWarning]:
    """Check the assumptions under the likeliest model."""
    record = run_fit(space.moves.spec, space.structure(models.likeliest[0][0]), "auto", False, {})
    return list(assumption_warnings(replace(record, selected=True)))


def _sampling_warnings(diagnostics: dict[str, Any]) -> Iterator[MixbayesWarning]:
    if rough := [name for name, error in diagnostics["mc_error"].items() if error > _MAX_ERROR]:
        yield ConvergenceWarning(
            f"The probabilities of {listing(rough)} have a Monte Carlo error of up to "
            f"{max(diagnostics['mc_error'].values()):.2f}. Compare seeds, or use fewer candidates."
        )
    if diagnostics.get("r_hat", 1) > _MAX_R_HAT:
        yield ConvergenceWarning(
            f"The chains disagree (R-hat {diagnostics['r_hat']:.2f}), so the probabilities cannot "
            "be trusted. Remove or combine terms that stand in for each other."
        )
    if diagnostics["unvisited"] > _MAX_ERROR:
        yield ConvergenceWarning(
            f"About {diagnostics['unvisited']:.0%} of the probability lies on sets of random terms "
            "that were not visited, so weak random terms seem too unlikely. Use fewer of them."
        )
