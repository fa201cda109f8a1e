"""What the samplers share: NumPyro's Hamiltonian Monte Carlo in blocks, and what a sample offers.

Chains run in coordinates v that are whitened by the Laplace approximation. There, a trajectory a
quarter of the way round gives a nearly independent draw.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.newton import Objective

N_CHAINS, BLOCK, N_BATCHES = 4, 16, 16


def add_leading(predictors: Any, moves: jax.Array) -> jax.Array:
    """Add `moves` to the first predictors, which are along the last axis."""
    count = moves.shape[-1]
    return jnp.concatenate([predictors[..., :count] + moves, predictors[..., count:]], axis=-1)


def run_chain(
    potential: Callable[..., Any], n_leapfrog: int, target: Any, *inputs: Any
) -> dict[str, jax.Array]:
    """Run one block of one chain, given its start, step sizes, momenta and seed."""
    start, steps, momenta, seed = inputs
    initialise, transition = hmc(potential_fn_gen=potential, algo="HMC")
    state = initialise(
        start,
        num_warmup=0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        num_steps=n_leapfrog,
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


class Sample(ABC):
    """One E-step: draws of the random effects given the data, at one estimate."""

    layout: Layout
    statistics: dict[str, Array]
    """Of the sampler, by (independent unit, chain, draw)."""

    @property
    def size(self) -> int:
        """The number of draws."""
        return self.statistics["potential_energy"][0].size

    @abstractmethod
    def objective(self) -> Objective:
        """Return the negative log-likelihood near that estimate, as the draws give it."""

    @abstractmethod
    def is_spent(self, theta: Array) -> bool:
        """Tell whether `theta`, the last point evaluated, is too far away for these draws."""

    @abstractmethod
    def batch_gradients(self, theta: Array) -> Array:
        """Return the objective's gradient by each of `N_BATCHES` runs of draws."""

    @abstractmethod
    def effects(self) -> list[Array]:
        """Return each factor's standard normal effects u, by (group, dimension, draw)."""


class Sampler(ABC):
    """The chains of one problem, which continue from one E-step to the next.

    Each independent unit has chains of its own. `rank` orders the units for the random numbers.
    """

    def __init__(self, seed: int, rank: Array) -> None:
        self._rank, self._random = rank, np.random.default_rng(seed)
        self._position = np.zeros((N_CHAINS, len(rank), 0))
        self._caution = np.ones(len(rank))
        self.n_drawn = 0

    @abstractmethod
    def draw(self, layout: Layout, theta: Array, n_draws: int, keep: bool = False) -> Sample:
        """Draw at least `n_draws` at `theta`; `keep` asks for the sampler's statistics too."""

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        """Draw independent normal numbers from the same seed."""
        return self._random.standard_normal(shape)

    def _run(
        self,
        advance: Callable[..., Any],
        size: int,
        width: int,
        step: float,
        n_draws: int,
        keep: bool,
    ) -> dict[str, Array]:
        """Warm up and draw, by (unit, chain, draw). Of `width` coordinates, `size` are in use."""
        carried = self._position[:, :, :size]
        self._position = np.pad(carried, [(0, 0), (0, 0), (0, width - carried.shape[2])])
        for _ in range(6):
            # Shorten the steps of any unit whose chains stick.
            acceptance = self._block(advance, size, step)["acceptance_rate"].mean(axis=(1, 2))
            self._caution = np.minimum(self._caution * np.clip(acceptance / 0.85, 0.5, 1.2), 1)
            if acceptance.min() > 0.5:
                break
        blocks = []
        for _ in range(-(-n_draws // (N_CHAINS * BLOCK))):
            block = self._block(advance, size, step)
            blocks.append(block if keep else {k: block[k] for k in ("v", "potential_energy")})
        self.n_drawn += len(blocks) * N_CHAINS * BLOCK
        return {
            key: np.concatenate([b.pop(key) for b in blocks], axis=2) for key in list(blocks[0])
        }

    def _block(self, advance: Callable[..., Any], size: int, step: float) -> dict[str, Array]:
        """Advance all chains. Padding, which spares a compilation, gets no momentum and stays 0."""
        shape, rank = (*self._position.shape[:2], BLOCK), self._rank
        steps = self._random.uniform(0.7, 1.3, shape)[:, rank] * step * self._caution[:, None]
        momenta = np.zeros((*shape, self._position.shape[2]))
        momenta[..., :size] = self._random.standard_normal((*shape, size))[:, rank]
        seeds = self._random.integers(2**32, size=(*shape[:2], 2), dtype=np.uint32)[:, rank]
        block = jax.device_get(advance(self._position, steps, momenta, seeds))
        self._position = block["v"][:, :, -1]
        block |= {"v": block["v"][..., :size], "step_size": steps}
        return {key: np.array(values).swapaxes(0, 1) for key, values in block.items()}
