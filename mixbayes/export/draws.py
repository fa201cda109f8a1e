"""Draws around a result's estimates, and of new responses given any draws."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mixbayes._arrays import Array, psd_root
from mixbayes._limits import check_memory
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.problem import Problem
from mixbayes.inference.sampling.site_names import effects_name, family_names
from mixbayes.inference.selection.moment.uncertainty import GroupEquations, bootstrap
from mixbayes.models.rows import custom_rows, draw_rows, log_densities, predictors
from mixbayes.results.curves import kept_smooths, wiggle_covariances
from mixbayes.results.imputations import by_imputation
from mixbayes.results.record import Record

N_CHAINS = 4
# A wide prior can give counts a mean so large that they cannot be drawn as integers.
_MAX_LOG_COUNT = 25.0

Variables = dict[str, tuple[tuple[str, ...], Array]]
"""By name, the dimensions of one draw, and all the draws."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the kept parameters. The leading axis runs through the chains in turn."""

    kind: str
    description: str
    fixed: Array
    roots: list[Array]
    effects: list[Array]
    family: dict[str, Array]
    """The family's parameters, and the values of each part of the error structure."""
    nuisance: Array
    """As in `Estimates`: all error columns, and then the family's unconstrained parameters."""
    statistics: dict[str, Array]
    n_chains: int = N_CHAINS
    sites: Variables | None = None
    """If present, the variables to export in place of the generic ones."""
    coords: dict[str, Any] = field(default_factory=dict)
    """The labels along the dimensions of `sites`."""
    rows: Callable[[int | None], Array] | None = None
    """If present, it does the work of `by_row`."""


def approximate_draws(record: Record, n_draws: int, random: np.random.Generator) -> Draws:
    """Draw from the sampling distribution of the estimates, and the effects given those draws."""
    estimates, total = record.estimates, N_CHAINS * n_draws
    beta = estimates.fixed[record.fixed_columns]
    if record.method == "moment":
        kind, source = "bootstrap", "a bootstrap over groups of the moment equations"
        fixed, roots, sigma = _bootstrap(record, total, random)
        nuisance = np.log(sigma)[:, None]
    else:
        kind, source = "normal_approximation", "a normal approximation"
        fixed = beta + random.standard_normal((total, len(beta))) @ psd_root(estimates.fixed_cov).T
        roots = [
            each.root
            + np.tensordot(
                random.standard_normal((total, len(each.root_spread))), each.root_spread, 1
            )
            for each in estimates.random
        ]
        nuisance = _nuisance(record, fixed - beta, random)
    if not record.spec.family.is_built_in:
        picks = random.permutation(max([total, *map(len, estimates.family_draws.values())]))[:total]
        family = {name: x[picks % len(x)] for name, x in estimates.family_draws.items()}
    else:
        family = named(record, nuisance)

    chains, effects, statistics = record.chains, [], {}
    sampled = bool(chains) and n_draws <= chains["effects"].shape[1]
    loadings = _on_curves(record)
    shared = random.standard_normal((loadings[0].shape[2] if loadings else 0, total))
    for k, (each, loading) in enumerate(zip(estimates.random, loadings)):
        if sampled:
            values = chains[chain_key(k)][:, -n_draws:].reshape(total, *each.mean.shape)
        else:
            noise = random.standard_normal((*each.mean.shape, total))
            moves = psd_root(each.cov - loading @ loading.mT) @ noise + loading @ shared
            values = each.mean + moves.transpose(2, 0, 1)
        effects.append(values + (each.sensitivity @ (fixed - beta).T).transpose(2, 0, 1))
    if sampled:
        reductions: dict[str, Any] = {
            "acceptance_rate": np.mean,
            "step_size": np.mean,
            "energy": np.sum,
            "diverging": np.any,
        }
        statistics = {k: f(chains[k][:, -n_draws:], axis=2).ravel() for k, f in reductions.items()}
    description = (
        f"Not a posterior sample. Parameters: independent draws from {source}, centred on the "
        "estimates and ignoring any selection; R-hat and ESS say nothing about them. Random "
        f"effects: {'the last E-step of Monte Carlo EM' if sampled else 'normal draws'}, given the "
        "data and the estimated variances, shifted to follow each draw of the fixed effects."
    )
    return Draws(kind, description, fixed, roots, effects, family, nuisance, statistics)


def mixed_draws(record: Record, n_draws: int, random: np.random.Generator) -> Draws:
    """Draw around the fit to each imputation in turn."""
    records, total = (
        [replace(each, chains={}) for each in by_imputation(record)],
        N_CHAINS * n_draws,
    )
    each = [approximate_draws(own, -(-n_draws // len(records)), random) for own in records]

    def mixed(parts: Iterable[Array]) -> Array:
        stacked = np.stack(list(parts), axis=1)
        return stacked.reshape(len(stacked) * len(records), *stacked.shape[2:])[:total]

    def rows(seed: int | None) -> Array:
        seeds = np.random.SeedSequence(seed).generate_state(len(records)).tolist()
        return mixed(map(by_row, records, each, seeds))

    return Draws(
        each[0].kind,
        f"{each[0].description} The draws take the {len(records)} imputations in turn.",
        mixed(own.fixed for own in each),
        list(map(mixed, zip(*(own.roots for own in each)))),
        list(map(mixed, zip(*(own.effects for own in each)))),
        {name: mixed(own.family[name] for own in each) for name in each[0].family},
        mixed(own.nuisance for own in each),
        {"imputation": np.arange(total) % len(records)},
        rows=rows,
    )


def _on_curves(record: Record) -> list[Array]:
    """Return how each term's effects move with the standard normals that draw all the curves."""
    covariances = wiggle_covariances(record)
    if not (own := [covariances[k][0] for k in kept_smooths(record)]):
        return covariances
    inverse = np.linalg.pinv(psd_root(np.vstack(own)), 1e-7)
    return [each @ inverse.T for each in covariances]


def from_sites(
    record: Record,
    kind: str,
    description: str,
    values: dict[str, Array],
    statistics: dict[str, Array],
    n_chains: int,
) -> Draws:
    """Collect the draws of the sites of the selected model in NumPyro."""
    total, factors = len(values["fixed"]), record.spec.design.factors
    nuisance = np.tile(record.estimates.nuisance, (total, 1))
    if record.spec.family.is_built_in:
        nuisance[:, record.kept_nuisance] = values["scaled nuisance"][:, record.kept_nuisance]
    return Draws(
        kind,
        description,
        values["fixed"],
        [values.get(f"cholesky_{f.name}", np.zeros((total, 0, 0))) for f in factors],
        [
            values.get(effects_name(f), np.zeros((total, 0))).reshape(total, f.n_groups, len(root))
            for f, root in zip(factors, (each.root for each in record.estimates.random))
        ],
        {name: values[site] for name, site in family_names(record).items()},
        nuisance,
        statistics,
        n_chains,
    )


def chain_key(k: int) -> str:
    """Name factor `k`'s effects among the chains of the last E-step."""
    return f"effects_{k}" if k else "effects"


def named(record: Record, nuisance: Array) -> dict[str, Array]:
    """Return `Draws.family` for a built-in family."""
    design = record.spec.design
    with np.errstate(over="ignore"):
        values = record.spec.family.constrain(nuisance.T[len(design.errors.names) :])
    return values | {p.name: p.values(nuisance) for p in design.parts(record.structure.errors)}


def _nuisance(record: Record, shift: Array, random: np.random.Generator) -> Array:
    """Draw the other parameters, given how far each draw of the fixed effects has moved."""
    estimates, p = record.estimates, shift.shape[1]
    cov, draws = estimates.nuisance_cov, np.tile(estimates.nuisance, (len(shift), 1))
    regression = solve_newton(cov[:p, :p], cov[:p, p:])
    root = psd_root(cov[p:, p:] - cov[p:, :p] @ regression)
    noise = random.standard_normal((len(shift), len(root))) @ root.T
    draws[:, record.kept_nuisance] += shift @ regression + noise
    return draws


def _bootstrap(
    record: Record, total: int, random: np.random.Generator
) -> tuple[Array, list[Array], Array]:
    problem, estimates = Problem(record.spec), record.estimates
    layout = Layout(problem, record.structure)
    equations = GroupEquations(problem, layout, GaussianLikelihood(problem).group_sums(layout))
    (block,), to_user = layout.blocks, problem.to_user(layout.fixed)
    basis = problem.user_root(0, block.basis)[block.columns]
    origin, unit = problem.user_coef(np.zeros(problem.n_coef))[layout.fixed], problem.sigma_scale
    beta, roots, sigma = bootstrap(
        equations,
        np.linalg.solve(to_user, estimates.fixed[layout.fixed] - origin),
        np.linalg.solve(basis, estimates.random[0].root),
        float(estimates.family_params["sigma"]) / unit,
        total,
        random,
    )
    return origin + beta @ to_user.T, [basis @ roots], unit * sigma


def by_row(record: Record, draws: Draws, seed: int | None) -> Array:
    """Return each draw's new responses or, with no `seed`, the observed ones' log-densities."""
    spec, design = record.spec, record.spec.design
    check_memory(
        len(draws.fixed) * design.n_obs * 2,
        "A value for every draw and row",
        "Ask for fewer draws.",
    )
    if draws.rows:
        return draws.rows(seed)
    fixed, random, results = record.estimates.fixed.copy(), np.random.default_rng(seed), []
    for k, beta in enumerate(draws.fixed):
        fixed[record.fixed_columns] = beta
        eta = predictors(spec, record.structure, fixed, [values[k] for values in draws.effects])
        if not spec.family.is_built_in:
            params = {name: values[k] for name, values in draws.family.items()}
            results.append(custom_rows(spec, eta, params, None if seed is None else random))
        elif seed is None:
            results.append(log_densities(spec, eta[:, 0], draws.nuisance[k]))
        else:
            capped = eta[:, 0].clip(max=_MAX_LOG_COUNT if spec.family.is_count else np.inf)
            results.append(draw_rows(spec, capped, draws.nuisance[k], random)["y"])
    weighted = seed is None and design.weights is not None
    values = np.array(results, int if seed is not None and spec.family.is_discrete else float)
    return values * design.weights if weighted else values
