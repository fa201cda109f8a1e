"""Draw every group's random effects with NumPyro's Hamiltonian Monte Carlo.

Each group has chains of its own, in coordinates whitened by its Laplace approximation. There,
three leapfrog steps give a nearly independent draw. All that changes along a path is an argument
of the compiled function, so it is compiled once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

from mixbayes._arrays import Array, times
from mixbayes.inference.likelihood._grouped import GroupedLaplace
from mixbayes.inference.likelihood._integrand import Integrand, Mode
from mixbayes.inference.likelihood._rules import Rule
from mixbayes.models._row_model import RowModel, row_model

N_CHAINS = 4
N_LEAPFROG = 3
_BLOCK = 16
_STEP = 0.52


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
        points = target.eta + jnp.einsum("tnkq,tq->tnk", target.directions, v[target.owner])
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


@partial(jax.jit, static_argnums=0)
def _advance(
    model: RowModel, target: _Target, start: Array, steps: Array, momenta: Array, seeds: Array
) -> dict[str, jax.Array]:
    """Run one block of every chain. Arguments are by (chain, group), then by iteration."""
    initialise, transition = hmc(potential_fn_gen=partial(_potential, model), algo="HMC")

    def chain(v: Any, steps: Any, momenta: Any, seed: Any) -> Any:
        state = initialise(
            v,
            num_warmup=0,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            num_steps=N_LEAPFROG,
            trajectory_length=None,
            model_args=(target,),
            rng_key=jax.random.wrap_key_data(seed, impl="threefry2x32"),
        )

        def iterate(state: Any, inputs: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
            adapt = state.adapt_state._replace(step_size=inputs[0])
            state = transition(state._replace(adapt_state=adapt, r=inputs[1]), model_args=(target,))
            return state._replace(r=None), {
                "v": state.z,
                "potential_energy": state.potential_energy,
                "energy": state.energy,
                "acceptance_rate": state.accept_prob,
                "diverging": state.diverging,
            }

        return jax.lax.scan(iterate, state, (steps, momenta))[1]

    return jax.vmap(jax.vmap(chain, axis_name="group"))(start, steps, momenta, seeds)


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws by (group, chain, draw), with their weights as a rule for the likelihood."""

    mode: Mode
    rule: Rule
    statistics: dict[str, Array]

    def effects(self) -> Array:
        """Return the standard normal effects u, by (group, column, draw of any chain)."""
        return self.mode.u[:, :, None] + self.mode.whitener.mT @ self.rule.nodes


class Sampler:
    """The chains of one problem, which continue from one E-step to the next."""

    def __init__(self, likelihood: GroupedLaplace, seed: int) -> None:
        problem = likelihood.problem
        self._model = row_model(problem.family, problem.rows)
        self._rank, self._random = problem.group_rank, np.random.default_rng(seed)
        self._width = len(likelihood.factor.effects.names)
        self._rows, self._weights = likelihood.rows, likelihood.weights
        self._position = np.zeros((N_CHAINS, len(self._rank), self._width))
        self._steps = np.full(len(self._rank), _STEP)
        self.n_drawn = 0

    def draw(self, integrand: Integrand, theta: Array, n_draws: int, keep: bool = False) -> Sample:
        """Draw at least `n_draws` per group at `theta`; `keep` asks for sampler statistics too."""
        coef, (root,) = integrand.layout.split(theta)
        with np.errstate(all="ignore"):
            mode = integrand.mode(coef, root)
        q, blocks = len(root), []
        with jax.enable_x64(True):
            target = jax.device_put(self._target(integrand, mode))
            for _ in range(6):
                # Warm up, and shorten the steps of any group whose chains stick.
                acceptance = self._block(target)["acceptance_rate"].mean(axis=(1, 2))
                self._steps = np.minimum(self._steps * np.clip(acceptance / 0.85, 0.5, 1.2), _STEP)
                if acceptance.min() > 0.5:
                    break
            for _ in range(-(-n_draws // (N_CHAINS * _BLOCK))):
                block = self._block(target)
                # Dropped effects are padding, and exactly normal: take their energy out.
                block["potential_energy"] -= 0.5 * (block["v"][..., q:] ** 2).sum(axis=-1)
                block["v"] = block["v"][..., :q].copy()
                blocks.append(block if keep else {k: block[k] for k in ("v", "potential_energy")})
        draws = {
            key: np.concatenate([b.pop(key) for b in blocks], axis=2) for key in list(blocks[0])
        }
        energy = draws["potential_energy"].reshape(len(mode.u), -1)
        nodes = draws.pop("v").reshape(*energy.shape, q).mT
        self.n_drawn += energy.shape[1]
        # Dividing by the density that they were drawn from lets the draws serve at any theta.
        log_weights = (
            energy - energy.mean(axis=1, keepdims=True) + 0.5 * q - np.log(energy.shape[1])
        )
        return Sample(mode, Rule(nodes, log_weights), draws)

    def _target(self, integrand: Integrand, mode: Mode) -> _Target:
        (n_groups, q), tiles = mode.u.shape, integrand.tiles
        shape = (*tiles.rows.shape, integrand.n_predictors)
        directions, centre = np.zeros((*shape, self._width)), np.zeros((n_groups, self._width))
        loadings = integrand.Z @ tiles.spread(times(mode.whitener, mode.root.T).mT)
        directions[..., :q], centre[:, :q] = loadings.reshape(*shape, q), mode.u
        spread = np.tile(np.eye(self._width), (n_groups, 1, 1))
        spread[:, :q, :q] = mode.whitener.mT
        eta = mode.eta.reshape(shape)
        return _Target(eta, directions, centre, spread, self._rows, self._weights, tiles.owner)

    def _block(self, target: _Target) -> dict[str, Array]:
        """Advance all chains, and return arrays by (group, chain, draw)."""
        shape, rank = (*self._position.shape[:2], _BLOCK), self._rank
        steps = self._random.uniform(0.7, 1.3, shape)[:, rank] * self._steps[:, None]
        momenta = self._random.standard_normal((*shape, self._width))[:, rank]
        seeds = self._random.integers(2**32, size=(*shape[:2], 2), dtype=np.uint32)[:, rank]
        block = _advance(self._model, target, self._position, steps, momenta, seeds)
        self._position = np.asarray(block["v"])[:, :, -1]
        return {key: np.array(values).swapaxes(0, 1) for key, values in block.items()} | {
            "step_size": steps.swapaxes(0, 1)
        }
