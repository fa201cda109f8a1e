"""Draws around a result's estimates, and of new responses given any draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixbayes._arrays import Array, psd_root
from mixbayes._limits import check_memory
from mixbayes.inference._layout import Layout
from mixbayes.inference._problem import Problem
from mixbayes.inference.likelihood._gaussian import GaussianLikelihood
from mixbayes.inference.moment._uncertainty import GroupEquations, bootstrap
from mixbayes.results._predict import predictors
from mixbayes.results._record import Record

N_CHAINS = 4


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the kept parameters. The leading axis runs through the chains in turn."""

    kind: str
    description: str
    fixed: Array
    roots: list[Array]
    effects: list[Array]
    family: dict[str, Array]
    statistics: dict[str, Array]


def approximate_draws(record: Record, n_draws: int, random: np.random.Generator) -> Draws:
    """Draw from the sampling distribution of the estimates, and the effects given those draws."""
    estimates, total = record.estimates, N_CHAINS * n_draws
    beta = estimates.fixed[record.fixed_columns]
    if record.method == "moment":
        kind, source = "bootstrap", "a bootstrap over groups of the moment equations"
        fixed, roots, family = _bootstrap(record, total, random)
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
        picks = random.permutation(max([total, *map(len, estimates.family_draws.values())]))[:total]
        family = {
            name: values[picks % len(values)] for name, values in estimates.family_draws.items()
        }

    chains, effects, statistics = record.chains, [], {}
    sampled = bool(chains) and n_draws <= chains["effects"].shape[1]
    for each in estimates.random:
        if sampled:
            values = chains["effects"][:, -n_draws:].reshape(total, *each.mean.shape)
        else:
            noise = random.standard_normal((*each.mean.shape, total))
            values = each.mean + (psd_root(each.cov) @ noise).transpose(2, 0, 1)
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
    return Draws(kind, description, fixed, roots, effects, family, statistics)


def _bootstrap(
    record: Record, total: int, random: np.random.Generator
) -> tuple[Array, list[Array], dict[str, Array]]:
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
    return origin + beta @ to_user.T, [basis @ roots], {"sigma": unit * sigma}


def by_row(record: Record, draws: Draws, seed: int | None) -> Array:
    """Return each draw's new responses or, with no `seed`, the observed ones' log-densities."""
    import jax

    from mixbayes.models._row_model import row_model

    spec, design = record.spec, record.spec.design
    check_memory(
        len(draws.fixed) * design.n_obs * 2,
        "A value for every draw and row",
        "Ask for fewer draws.",
    )
    model, fixed, results = row_model(spec.family, design.rows), record.estimates.fixed.copy(), []

    @jax.jit
    def evaluate(eta: Array, params: dict[str, Array], rows: dict[str, Array], k: int) -> Any:
        if seed is None:
            return jax.vmap(model.log_prob, (0, None, 0))(eta, params, rows)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed % 2**63), k), len(eta))
        return jax.vmap(model.sample, (0, None, 0, 0))(eta, params, rows, keys)

    with jax.enable_x64(True):
        for k, beta in enumerate(draws.fixed):
            fixed[record.fixed_columns] = beta
            eta = predictors(spec, record.structure, fixed, [values[k] for values in draws.effects])
            params = {name: values[k] for name, values in draws.family.items()}
            results.append(np.asarray(evaluate(eta, params, design.rows, k)))
    weighted = seed is None and design.weights is not None
    return np.array(results) * design.weights if weighted else np.array(results)
