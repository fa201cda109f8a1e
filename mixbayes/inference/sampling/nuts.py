"""The No-U-Turn sampler: NumPyro's trajectories, tuned by all chains together."""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import hmc_util

from mixbayes._arrays import Array
from mixbayes._compile import compiler_options
from mixbayes._errors import InputError
from mixbayes.inference.sampling.potential import BLOCK, Potential
from mixbayes.inference.sampling.program import Program

TARGET_ACCEPT_PROB = 0.85
_MAX_DEPTH = 10
# Ctrl-C cannot stop compiled code, so a slow block is run in pieces of about this length. The draws
# do not depend on where it is cut.
_SECONDS = 0.5


class _Metric(NamedTuple):
    """A root of the inverse mass matrix: dense for the global sites, and diagonal for the local."""

    root: Any
    scales: Any

    def times(self, vectors: Any, xp: Any = np) -> Any:
        """Map vectors, along the last axis, from the scale on which the mass is 1."""
        first, last = vectors[..., : len(self.root)], vectors[..., len(self.root) :]
        return xp.concatenate([first @ self.root.T, last * self.scales], axis=-1)

    def learn(self, draws: Array) -> "_Metric":
        """Move towards the covariance of `draws`, as far as their number warrants."""
        n, size = len(draws), len(self.root)
        draws = draws - draws.mean(axis=0)
        white = np.linalg.solve(self.root, draws[:, :size].T)
        cov = (white @ white.T + np.eye(size)) / (n + 1)
        cov = (n * cov + 10 * size * np.diag(cov.diagonal())) / (n + 10 * size)
        variances = ((draws[:, size:] ** 2).sum(axis=0) + 5 * self.scales**2) / (n + 5)
        return _Metric(self.root @ np.linalg.cholesky(cov), np.sqrt(variances))


class _StepSize(NamedTuple):
    """The logarithm of the step size, under dual averaging (Hoffman and Gelman 2014)."""

    value: Any
    average: Any
    centre: Any
    shortfall: Any
    n: Any

    @classmethod
    def at(cls, value: Any) -> "_StepSize":
        return cls(*np.array([value, value, value + np.log(2), 0, 0]))

    def learn(self, miss: Any) -> "_StepSize":
        """Take one step, given how far the acceptance rate was below its target."""
        n = self.n + 1
        shortfall = self.shortfall + (miss - self.shortfall) / (n + 10)
        value = jnp.maximum(self.centre - 10 * jnp.sqrt(n) * shortfall, -300)
        average = self.average + (value - self.average) * n**-0.75
        return _StepSize(value, average, self.centre, shortfall, n)


def run_nuts(
    potential: Potential,
    n_chains: int,
    n_draws: int,
    warmup: int,
    seed: int,
    target_accept_prob: float | None = None,
    covariance: Array | None = None,
    tick: Callable[[int], Any] = lambda n: None,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the draws of every site and the sampler's statistics, chain after chain.

    `covariance` is that of the potential's global part, and is the first inverse mass matrix. By
    default it comes from the curvature at the start. `tick` counts the iterations. Use this
    inside ``jax.enable_x64``.
    """
    random, size = np.random.default_rng(seed % 2**63), len(potential.start)
    if potential(potential.start[None])[0][0] == np.inf:
        raise InputError("The posterior density is not finite at the estimates. Check the priors.")
    centre, root = (
        _laplace(potential)
        if covariance is None
        else (potential.start, np.linalg.cholesky(covariance))
    )
    metric = _Metric(root, np.ones(size - len(root)))
    moves = metric.times(random.standard_normal((n_chains, size)))
    points = np.array([_retreat(potential, centre, move, 2 * size + 10) for move in moves])
    chains, step = (points, *potential(points)), _StepSize.at(np.log(0.7 * size**-0.25))
    target, stride = float(target_accept_prob or TARGET_ACCEPT_PROB), 1

    def advance(count: int, adapts: bool) -> dict[str, Array]:
        """Take `count` draws, and return them and their statistics, chain after chain."""
        nonlocal chains, step, stride
        pieces = []
        for first in range(0, count, BLOCK):
            momenta = random.standard_normal((BLOCK, n_chains, size))
            keys = random.integers(2**32, size=(BLOCK, n_chains, 2), dtype=np.uint32)
            waiting = np.arange(min(BLOCK, count - first))
            while len(waiting):
                now, waiting, began = waiting[:stride], waiting[stride:], time.perf_counter()
                is_wanted = np.bincount(now, minlength=BLOCK) > 0
                steps = is_wanted, is_wanted & adapts, momenta, keys
                constants = potential.data, potential.held, metric, target
                (chains, step), block = jax.device_get(
                    _compiled()(potential.program, constants, (chains, step), steps)
                )
                pieces.append({name: values[now] for name, values in block.items()})
                stride = math.ceil(len(now) * _SECONDS / (time.perf_counter() - began + 1e-6))
                tick(len(now))
        return jax.tree.map(
            lambda *each: np.concatenate(np.concatenate(each).swapaxes(0, 1)), *pieces
        )

    windows = hmc_util.build_adaptation_schedule(warmup) if warmup else []
    for k, window in enumerate(windows):
        seen = advance(window.end + 1 - window.start, adapts=True)["points"]
        if 0 < k < len(windows) - 1:
            metric, step = metric.learn(seen), _StepSize.at(step.average)
    step = _StepSize.at(step.average)
    statistics = advance(n_draws, adapts=False)
    return potential.sites(statistics.pop("points"), random), statistics


def _retreat(potential: Potential, point: Array, move: Array, rise: float) -> Array:
    """Halve a move until it raises the potential by no more than `rise`."""
    ends = point + np.append(0.5 ** np.arange(BLOCK - 1), 0)[:, None] * move
    values = potential(ends)[0]
    return ends[np.argmax(values <= values[-1] + rise)]


def _laplace(potential: Potential) -> tuple[Array, Array]:
    """Return a point within the bulk of the posterior, and a root of the covariance there.

    That is the start, unless the priors disagree with it: Newton's method then follows them.
    """
    point, size = potential.start, potential.n_global
    moves = 1e-4 * np.eye(size + 1, len(point), -1)
    for _ in range(30):
        gradients = potential(point + moves)[1][:, :size]
        hessian = np.nan_to_num((gradients[1:] - gradients[0]) / 1e-4, posinf=0, neginf=0)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # A flat direction, as along a variance near zero, gets a spread of about 3.
        root = axes / np.sqrt(np.abs(curvatures).clip(0.1))
        pull = gradients[0] @ root
        if pull @ pull < size + 1:
            break
        point = _retreat(potential, point, np.pad(-root @ pull, (0, len(point) - size)), 0)
    return point, root


@cache
def _compiled() -> Any:
    return jax.jit(_run, static_argnums=0, compiler_options=compiler_options(2))


def _run(program: Program, constants: Any, state: Any, steps: Any) -> Any:
    """Move each chain along a block of trajectories."""
    data, held, metric, target = constants
    transposed = _Metric(metric.root.T, metric.scales)

    def kinetic(_: Any, momentum: Any) -> Any:
        return momentum @ momentum / 2

    def leapfrog(step: Any, _: Any, state: Any) -> Any:
        point, momentum, _, gradient = state
        momentum -= step / 2 * transposed.times(gradient, jnp)
        point += step * metric.times(momentum, jnp)
        value, gradient, *_ = program.function(data, point, held)
        momentum -= step / 2 * transposed.times(gradient, jnp)
        return hmc_util.IntegratorState(point, momentum, value, gradient)

    def move(step_size: Any, depth: Any, chain: Any) -> Any:
        (point, value, gradient), momentum, key = chain
        tree = hmc_util.build_tree(
            leapfrog,
            kinetic,
            hmc_util.IntegratorState(point, momentum, value, gradient),
            jnp.ones(len(point)),
            step_size,
            jax.random.wrap_key_data(key, impl="threefry2x32"),
            max_tree_depth=(depth, _MAX_DEPTH),
        )
        return (tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad), {
            "points": tree.z_proposal,
            "diverging": tree.diverging,
            "energy": tree.z_proposal_energy,
            "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
            "n_steps": tree.num_proposals,
            "step_size": step_size,
            "lp": -tree.z_proposal_pe,
        }

    def iterate(state: Any, inputs: Any) -> Any:
        (chains, step), (is_wanted, adapts, *noise) = state, inputs
        one = partial(move, jnp.exp(step.value), is_wanted * _MAX_DEPTH)
        chains, statistics = jax.lax.map(one, (chains, *noise))
        learnt = step.learn(target - statistics["acceptance_rate"].mean())
        return (chains, jax.tree.map(partial(jnp.where, adapts), learnt, step)), statistics

    return jax.lax.scan(iterate, state, steps)
