"""One grouping factor: each group's random effects have chains of their own.

All that changes along a path is an argument of the compiled function, so it is compiled once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixbayes._arrays import Array, chunks
from mixbayes._compile import jit
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.quadrature.gauss_hermite import Rule
from mixbayes.inference.likelihood.quadrature.integrand import Integrand, Mode
from mixbayes.inference.likelihood.quadrature.likelihood import GroupedLaplace
from mixbayes.inference.newton import Objective
from mixbayes.inference.sampling.hmc import N_BATCHES, Sample, Sampler, add_leading, run_chain
from mixbayes.models.numpyro.row_model import RowModel, row_model

N_LEAPFROG = 3
_STEP = 0.52
_MIN_EFFICIENCY = 0.8
# Fewer dimensions than this cost hardly less, and each new number costs a compilation.
_MIN_WIDTH = 4


class _Target(NamedTuple):
    """Predictors are eta + directions v; the standard normal effects are mode + spread v."""

    eta: Array
    directions: Array
    mode: Array
    spread: Array
    rows: dict[str, Array]
    weights: Array
    owner: Array


def _energies(model: RowModel, target: _Target, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each group's potential energy and its gradient."""

    def total(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        moves = jnp.einsum("tnjq,tq->tnj", target.directions, v[target.owner])
        points = add_leading(target.eta, moves)
        by_row = jax.vmap(jax.vmap(model.log_density))(points, target.rows) * target.weights
        u = target.mode + (target.spread * v[:, None, :]).sum(axis=2)
        by_group = jax.ops.segment_sum(
            by_row.sum(axis=1), target.owner, len(v), indices_are_sorted=True
        )
        energy = 0.5 * (u**2).sum(axis=1) - by_group
        return energy.sum(), energy

    gradient, energy = jax.grad(total, has_aux=True)(v)
    return energy, gradient


def _potential(model: RowModel, target: _Target) -> Callable[[jax.Array], jax.Array]:
    """Return one group's potential, computed for all groups at once so that none is padded."""

    def both(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        energy, gradient = _energies(model, target, jax.lax.all_gather(v, "group"))
        group = jax.lax.axis_index("group")
        return energy[group], gradient[group]

    potential = jax.custom_vjp(lambda v: both(v)[0])
    potential.defvjp(both, lambda gradient, cotangent: (cotangent * gradient,))
    return potential


@partial(jit, level=2, static_argnums=0)
def _advance(model: RowModel, target: _Target, *inputs: Array) -> dict[str, jax.Array]:
    """Run one block of every chain. Inputs are by (chain, group)."""
    chain = partial(run_chain, partial(_potential, model), N_LEAPFROG, target)
    return jax.vmap(jax.vmap(chain, axis_name="group"))(*inputs)


@dataclass(eq=False)
class GroupSample(Sample):
    """Draws as a rule for each group's integral. Reweighted, they serve nearby estimates too."""

    layout: Layout
    statistics: dict[str, Array]
    integrand: Integrand
    mode: Mode
    rule: Rule

    def objective(self) -> Objective:
        """Return the negative log-likelihood by the rule."""
        return self.integrand.objective(self.rule)

    def is_spent(self, theta: Array) -> bool:
        """Tell whether the weights have degraded."""
        return self.integrand.efficiency < _MIN_EFFICIENCY

    def batch_gradients(self, theta: Array) -> Array:
        """Return the gradient by each run of draws."""
        integrand, (nodes, log_weights, _) = self.integrand, self.rule
        coef, (root,) = self.layout.split(theta)
        batches = chunks(self.size, 1, self.size // N_BATCHES)
        with np.errstate(all="ignore"):
            mode = integrand.mode(coef, root)
            rules = (Rule(nodes[..., batch], log_weights[:, batch]) for batch in batches)
            return np.array([integrand.gradient(mode, integrand.moments(mode, r)) for r in rules])

    def effects(self) -> list[Array]:
        """Return the standard normal effects."""
        return [self.mode.u[:, :, None] + self.mode.whitener.mT @ self.rule.nodes]


class GroupSampler(Sampler):
    """Samples the groups of one factor, which are independent."""

    def __init__(self, likelihood: GroupedLaplace, seed: int) -> None:
        problem = likelihood.problem
        super().__init__(seed, problem.group_rank)
        self._likelihood = likelihood
        self._width = min(len(likelihood.factor.effects.names), _MIN_WIDTH)

    def draw(self, layout: Layout, theta: Array, n_draws: int, keep: bool = False) -> GroupSample:
        """Draw at least `n_draws` for each group."""
        integrand, (coef, (root,)) = self._likelihood.integrand(layout), layout.split(theta)
        with np.errstate(all="ignore"):
            mode = integrand.mode(coef, root)
        q = root.shape[1]
        self._width = max(self._width, q)
        model = row_model(layout.family, self._likelihood.problem.rows)
        with jax.enable_x64(True):
            advance = partial(_advance, model, jax.device_put(self._target(integrand, mode)))
            draws = self._run(advance, q, self._width, _STEP, n_draws, keep)
        energy = draws["potential_energy"].reshape(len(mode.u), -1)
        nodes = draws.pop("v").reshape(*energy.shape, q).mT
        # Dividing by the density that they were drawn from lets the draws serve at any theta.
        log_weights = (
            energy - energy.mean(axis=1, keepdims=True) + 0.5 * q - np.log(energy.shape[1])
        )
        return GroupSample(layout, draws, integrand, mode, Rule(nodes, log_weights))

    def _target(self, integrand: Integrand, mode: Mode) -> _Target:
        (n_groups, q), padded = mode.u.shape, integrand.padded
        shape = (*padded.rows.shape, integrand.n_loaded)
        directions, centre = np.zeros((*shape, self._width)), np.zeros((n_groups, self._width))
        loadings = mode.loadings @ padded.spread(mode.whitener.mT)
        directions[..., :q], centre[:, :q] = loadings.reshape(*shape, q), mode.u
        spread = np.tile(np.eye(self._width), (n_groups, 1, 1))
        spread[:, :q, :q] = mode.whitener.mT
        eta = mode.eta.reshape(*padded.rows.shape, -1)
        return _Target(
            eta,
            directions,
            centre,
            spread,
            self._likelihood.rows,
            self._likelihood.weights,
            padded.owner,
        )
