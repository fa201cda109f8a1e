"""From an outcome on the standard scale to estimates and their uncertainty in the user's units."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mixbayes._arrays import (
    Array,
    cholesky,
    identity,
    invert_lower,
    premultiply,
    psd_root,
    read_only,
    sandwich,
    solve,
    times,
)
from mixbayes._errors import (
    EstimateWarning,
    InputError,
    MixbayesWarning,
)
from mixbayes.inference.fit_warnings import ZERO, fit_warnings, separation
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Conditional
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.outcome import Outcome
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure
from mixbayes.models.specification import Specification

_N_FAMILY_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class RandomEstimates:
    """One grouping factor's estimates, over its kept columns."""

    root: Array
    """F, with FF' the covariance."""
    root_spread: Array
    """F plus standard normal multiples of these matrices approximates its sampling distribution."""
    mean: Array
    cov: Array
    sensitivity: Array
    """Of each group's effects given the data: how their mean moves with the kept coefficients."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """All estimates of a result."""

    fixed: Array
    fixed_cov: Array
    """Over the kept columns."""
    random: tuple[RandomEstimates, ...]
    family_params: dict[str, Array]
    family_draws: dict[str, Array]
    loglik: float
    nuisance: Array
    """The coefficients of all error columns, and then the family's unconstrained parameters."""
    nuisance_cov: Array
    """Over the kept fixed columns, the kept error columns and those parameters."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, the terms that it keeps, and their estimates."""

    spec: Specification
    structure: Structure
    estimates: Estimates

    @property
    def fixed_columns(self) -> Array:
        """The fixed columns that are kept."""
        return self.spec.design.fixed.columns(self.structure.fixed)

    @property
    def kept_nuisance(self) -> Array:
        """The places in `Estimates.nuisance` that were estimated."""
        errors = self.spec.design.errors
        free = np.arange(len(errors.names), len(self.estimates.nuisance))
        return np.append(errors.columns(self.structure.errors), free)

    def random_columns(self, k: int) -> Array:
        """Return the kept columns of factor `k`."""
        return self.spec.design.factors[k].effects.columns(self.structure.random[k])

    def random_names(self, k: int) -> list[str]:
        """Return the names of the kept columns of factor `k`."""
        return [self.spec.design.factors[k].effects.names[j] for j in self.random_columns(k)]


def describe(outcome: Outcome) -> tuple[Estimates, list[MixbayesWarning]]:
    """Return an outcome's estimates, and the warnings that they raise."""
    likelihood, params = outcome.likelihood, outcome.params
    problem = likelihood.problem
    layout = likelihood.layout(outcome.structure)
    theta, split, p = layout.pack(params), layout.n_coef, len(layout.fixed)
    try:
        with np.errstate(all="ignore"):
            loglik = likelihood.loglik(layout, theta)
            information = likelihood.information(layout, theta)
            conditionals = likelihood.conditionals(layout, theta)
        if not np.isfinite(information).all():
            raise np.linalg.LinAlgError("the information is not finite")
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The likelihood cannot be evaluated where the fit ended. Simplify the model, check "
            "the family against the response, or give a NumPyro model better starting values."
        ) from error
    noise = [sd[block.columns] for sd, block in zip(likelihood.noise(params), layout.blocks)]
    cov, notes = (
        _covariance(layout, theta, information, noise),
        fit_warnings(outcome, layout, theta, noise),
    )

    (origin, matrix), random = problem.user_map(layout.coef), []
    to_user = matrix[:p, :p]
    to_standard = solve(to_user, identity(p))
    for k, ((block, span), conditional) in enumerate(zip(layout.spans(), conditionals)):
        basis, lower = (
            problem.user_root(k, block.basis)[block.columns],
            block.covariance.root(theta[split:][span]),
        )
        # Newton's method nears a variance of zero without landing on it.
        lower[np.abs(lower) < 1e-3 * ZERO * noise[k][:, None]] = 0
        moves = psd_root(cov[split:, split:][span, span]).T
        spread = np.reshape([*map(block.covariance.root, moves)], (len(moves), *lower.shape))
        effects = _convert(conditional, basis, to_standard)
        random.append(RandomEstimates(basis @ lower, basis @ spread, *effects))
    fixed_cov = cov[:p, :p] if outcome.fixed_cov is None else outcome.fixed_cov
    notes += separation(problem, layout, theta[:p], fixed_cov)
    user, user_cov = origin + matrix @ theta[:split], matrix @ cov[:split, :split] @ matrix.T
    nuisance, first_free = np.zeros(problem.n_coef - problem.n_fixed), p + len(layout.errors)
    for part in problem.design.parts():
        nuisance[part.columns] = part.absent
    nuisance[layout.coef[p:] - problem.n_fixed] = user[p:]
    for each in problem.design.predictors(outcome.structure.errors):
        notes += [EstimateWarning(text)] if (text := each.unbounded(nuisance)) else []
    estimates = Estimates(
        problem.user_coef(params.coef),
        to_user @ fixed_cov @ to_user.T,
        tuple(random),
        *_family(problem, user[first_free:], user_cov[first_free:, first_free:]),
        float(loglik),
        nuisance,
        user_cov,
    )
    return estimates, notes


def _covariance(layout: Layout, theta: Array, information: Array, noise: list[Array]) -> Array:
    """Invert the information. Away from a maximum, as under a penalty, invert it by blocks."""
    split, information = layout.n_coef, information.copy()
    # A variance that the data do not identify still cannot be much above the others.
    sizes = [
        np.maximum(sd, np.vdot(lower, lower) ** 0.5)[block.free[0]]
        for sd, lower, block in zip(noise, layout.split(theta)[1], layout.blocks)
    ]
    information[split:, split:] += identity(layout.n_covariance) * (
        0.01 / np.concatenate([np.zeros(0), *sizes]) ** 2
    )
    try:
        root = invert_lower(cholesky(information))
        return root.T @ root
    except np.linalg.LinAlgError:
        cov = np.zeros(information.shape)
    for part in (slice(split), slice(split, None)):
        cov[part, part] = solve_newton(information[part, part], np.eye(len(theta[part])))
    return cov


def _convert(conditional: Conditional, basis: Array, to_standard: Array) -> Conditional:
    sensitivity = times(conditional.sensitivity[:, :, : len(to_standard)], to_standard)
    return Conditional(
        conditional.mean @ basis.T,
        sandwich(conditional.cov, basis.T),
        premultiply(basis, sensitivity),
    )


@cache
def _normals(size: int) -> Array:
    """Return a row of zeros, for the estimate itself, and then the draws."""
    draws = np.random.default_rng(0).standard_normal((_N_FAMILY_DRAWS, size))
    return read_only(np.vstack([np.zeros(size), draws]))


def _family(problem: Problem, free: Array, cov: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the family's parameters, and draws from their normal approximation."""
    if not len(free):
        return {}, {}
    moves = np.minimum(np.maximum(_normals(len(free)).dot(psd_root(cov).T), -30), 30)
    values = problem.family_params(free + moves)
    return {k: np.array(v[0]) for k, v in values.items()}, {k: v[1:] for k, v in values.items()}
