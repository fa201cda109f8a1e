"""The random-effects penalty estimator (Ibrahim et al., section 2.3).

The coefficients are random, with density exp(-n penalty) / C(lambda) on a ball for each term.
Monte Carlo EM maximises the likelihood with them and the random effects integrated out, over the
two penalty parameters and the family's parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.infer.hmc import hmc
from scipy import optimize, special

from mixbayes._arrays import Array
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.penalties import Shape
from mixbayes.inference.sampling.hmc import add_leading
from mixbayes.inference.selection.mcem.monte_carlo import random_designs
from mixbayes.inference.selection.mcem.penalised import PenalisedProblem
from mixbayes.models.numpyro.row_model import RowModel, row_model

_WARMUP, _DRAWS = 150, 400
_MAX_ROUNDS = 30
_NEGLIGIBLE = 1e-3


class _Factor(NamedTuple):
    """A factor's columns and groups. Parameters at `places` are the `free` entries of `root`."""

    Z: Array
    group_index: Array
    root: Array
    free: tuple[Array, ...]
    places: Array


class _Joint(NamedTuple):
    """The data and the prior. The sampler's coordinates are scaled to about unit spread."""

    X: Array
    factors: list[_Factor]
    offset: Array
    rows: dict[str, Array]
    weights: Array
    theta: Array
    """The values of the parameters that are not sampled; zero for the others."""
    scale: Array
    """The spread of the parameters that are sampled; zero for the others."""
    members: Array
    levels: Array
    radius: Array
    strength: Array
    """What multiplies each term's penalty."""


def _loglik(
    model: RowModel, joint: _Joint, theta: jax.Array, effects: list[jax.Array]
) -> jax.Array:
    points = joint.X @ theta[: joint.X.shape[-1]] + joint.offset
    for factor, u in zip(joint.factors, effects):
        root = jnp.asarray(factor.root).at[factor.free].set(theta[factor.places])
        moves = (factor.Z * (u @ root.T)[factor.group_index, None, :]).sum(axis=2)
        points = add_leading(points, moves)
    return jax.vmap(model.log_density)(points, joint.rows) @ joint.weights


def _potential(model: RowModel, shape: Shape, joint: _Joint) -> Callable[[Any], jax.Array]:
    def potential(state: dict[str, Any]) -> jax.Array:
        theta = joint.theta + joint.scale * state["theta"]
        norms = jnp.sqrt(theta**2 @ joint.members + 1e-30)
        energy = jnp.dot(joint.strength, shape.value(norms, joint.levels))  # type: ignore[arg-type]
        energy += 0.5 * sum(
            (u**2).sum() for u in [*state["u"], state["theta"] * (joint.scale == 0)]
        )
        energy -= _loglik(model, joint, theta, state["u"])
        return jnp.where((norms <= joint.radius).all(), energy, jnp.inf)

    return potential


@partial(jax.jit, static_argnums=(0, 1))
def _sample(model: RowModel, shape: Shape, joint: _Joint, start: Any, key: jax.Array) -> Any:
    """Run NUTS. Return its last state, and each draw's parameters with their score."""
    initialise, transition = hmc(potential_fn_gen=partial(_potential, model, shape), algo="NUTS")
    state = initialise(
        start, _WARMUP, step_size=0.1, max_tree_depth=6, model_args=(joint,), rng_key=key
    )

    def iterate(state: Any, _: None) -> tuple[Any, Any]:
        state = transition(state, model_args=(joint,))
        theta = joint.theta + joint.scale * state.z["theta"]
        return state, (theta, jax.grad(_loglik, 2)(model, joint, theta, state.z["u"]))

    state, draws = jax.lax.scan(iterate, state, length=_WARMUP + _DRAWS)
    return state.z, *(each[_WARMUP:] for each in draws)


def log_normaliser(shape: Shape, n: Array, levels: Array, sizes: Array, radius: Array) -> float:
    """Return log C up to a constant: the integrals of exp(-n phi(|x|)) over each term's ball."""
    log_r = np.log(radius)[:, None] + np.linspace(-30, 0, 3001)
    terms = sizes[:, None] * log_r - n[:, None] * shape.value(np.exp(log_r), levels[:, None])
    terms[:, -1] -= np.log(2)
    return float(special.logsumexp(terms, axis=1).sum())


class _Prior:
    """The density of the fixed terms, or of the random ones, as a function of its parameter."""

    def __init__(self, penalised: PenalisedProblem, members: Array, grid: Array) -> None:
        self.members, self.shape = members, penalised.shape
        self.n, self.weights = penalised.scale[members], penalised.weights[members]
        self.sizes = np.bincount(penalised.terms.owner(penalised.full), minlength=len(members))[
            members
        ]
        largest = penalised.terms.norms(penalised.mle)[members].max(initial=0)
        self.radius = np.full(members.sum(), 2 * max(1.0, largest))
        self.bounds = (np.log(grid[0] / 1e3), np.log(grid[-1] * 10))

    def log_density(self, log_lambda: float, norms: Array) -> Array:
        levels = np.exp(log_lambda) * self.weights
        cost = self.shape.value(norms[:, self.members], levels) @ self.n
        return -cost - log_normaliser(self.shape, self.n, levels, self.sizes, self.radius)

    def update(self, log_lambda: float, norms: Array) -> tuple[float, float]:
        """Take M-steps on reweighted draws while those last. Return the estimate and its gain.

        EM alone crawls when most terms are near zero, and reweighting repeats it at no cost.
        """
        current, estimate = self.log_density(log_lambda, norms), log_lambda
        ratios = np.zeros(len(norms))
        for _ in range(10 if self.members.any() else 0):
            weights = special.softmax(ratios)
            if 1 / (weights @ weights) < 0.5 * len(weights):
                break
            reach = (max(estimate - 1.5, self.bounds[0]), min(estimate + 1.5, self.bounds[1]))
            estimate = optimize.minimize_scalar(
                lambda x, weights=weights: -weights @ self.log_density(x, norms),
                bounds=reach,
                options={"xatol": 2e-3},
            ).x
            ratios = self.log_density(estimate, norms) - current
        return estimate, float(special.logsumexp(ratios) - np.log(len(ratios)))


@np.errstate(divide="ignore")  # A side with no term to penalise has a parameter of zero.
def estimate_lambdas(
    penalised: PenalisedProblem, grids: list[Array], max_iter: int
) -> tuple[tuple[float, float], pd.DataFrame, bool]:
    """Return the two penalty parameters, their trace, and whether they settled."""
    problem, layout, terms = penalised.task.problem, penalised.full, penalised.terms
    owner, theta = terms.owner(layout), layout.pack(penalised.mle)
    # An infinite adaptive weight pins its term at zero.
    pinned = (penalised.kind == "alasso") & terms.penalised & (terms.norms(penalised.mle) < 1e-6)
    pinned |= terms.penalised & ~penalised.inside
    # Margins are free beside the terms that need them.
    spared = terms.needed_by(penalised.inside & ~pinned)
    pinned &= ~spared
    has_prior = terms.penalised & ~pinned & ~spared
    priors = [
        _Prior(penalised, members & has_prior, grid)
        for members, grid in zip((terms.is_fixed, terms.is_random), grids)
    ]
    family, sampled = owner == terms.rest, (owner != terms.rest) & ~pinned[owner]
    hessian = penalised.hessian
    family_cov = solve_newton(hessian, np.eye(len(theta)))[family][:, family]
    joint, u = _lay_out(penalised, theta, priors)
    spread = np.minimum(np.abs(hessian.diagonal()) ** -0.5, 0.5)
    model, family_values = row_model(layout.family, problem.rows), theta[family]

    log_lambdas, rows, calm = np.log([grid[0] for grid in grids]), [], 0
    for iteration in range(min(max_iter, _MAX_ROUNDS)):
        levels = penalised.levels(tuple(np.exp(log_lambdas))) * has_prior
        slope = (penalised.scale * levels)[owner] * (not penalised.shape.concave)
        scale, fixed = sampled / (1 / spread + slope), np.zeros(len(theta))
        fixed[family] = family_values
        start = {"theta": np.divide(theta, scale, out=0 * theta, where=sampled), "u": u}
        with jax.enable_x64(True):
            key = jax.random.fold_in(jax.random.key(penalised.task.seed % 2**63), iteration)
            now = joint._replace(theta=fixed, scale=scale, levels=levels)
            last, draws, scores = jax.device_get(_sample(model, penalised.shape, now, start, key))
        theta, u, norms = draws[-1], last["u"], np.sqrt(draws**2 @ joint.members)
        log_lambdas, gains = np.transpose([p.update(x, norms) for p, x in zip(priors, log_lambdas)])
        # By Fisher's identity the mean score is the marginal one, so this is a Newton step.
        step = family_cov @ scores[:, family].mean(axis=0)
        family_values = family_values + step.clip(-0.5, 0.5)
        gain = gains.sum() + 0.5 * step @ scores[:, family].mean(axis=0)
        rows.append([*np.exp(log_lambdas), gain])
        penalised.task.tick()
        calm = calm + 1 if gain < 0.05 + _NEGLIGIBLE * len(theta) else 0
        if calm == 3:
            break
    trace = pd.DataFrame(rows, columns=["lambda_fixed", "lambda_random", "gain"])
    fixed_level, random_level = np.exp(np.log(trace.to_numpy()[-max(calm, 1) :, :2]).mean(axis=0))
    return (float(fixed_level), float(random_level)), trace, calm == 3


def _lay_out(
    penalised: PenalisedProblem, theta: Array, priors: list[_Prior]
) -> tuple[_Joint, list[Array]]:
    """Return the arrays of the joint density, and the random effects to start from."""
    problem, layout = penalised.task.problem, penalised.full
    likelihood, (coef, roots) = SparseLaplace(problem), layout.split(theta)
    X = likelihood.fixed_design(layout.coef, np.arange(problem.n_obs))
    places = np.arange(layout.n_coef, layout.size)
    factors = [
        _Factor(Z, factor.group_index, root, block.free, places[span])
        for factor, Z, root, (block, span) in zip(
            problem.design.factors, random_designs(problem, layout), roots, layout.spans()
        )
    ]
    radius = np.full(len(penalised.weights), np.inf)
    for prior in priors:
        radius[prior.members] = prior.radius
    joint = _Joint(
        X,
        factors,
        likelihood.predictors(X, 0 * coef),
        problem.rows,
        np.array(problem.weights),
        theta,
        theta,
        (penalised.terms.owner(layout)[:, None] == np.arange(len(radius))).astype(float),
        radius,
        radius,
        penalised.scale,
    )
    projections = penalised.quick.working_model(layout, coef, roots).projections
    return joint, [projection.residual @ root for projection, root in zip(projections, roots)]
