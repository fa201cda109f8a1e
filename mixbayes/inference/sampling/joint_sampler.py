"""Nested or crossed factors: all random effects are sampled together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, sparse, special

from mixbayes._arrays import Array, outer
from mixbayes._compile import jit
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Conditional
from mixbayes.inference.likelihood.gaussian.sparse_system import SparseRows
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.newton import Derivatives, Objective
from mixbayes.inference.numerical_hessian import numerical_hessian
from mixbayes.inference.sampling.hmc import N_BATCHES, Sample, Sampler, add_leading, run_chain
from mixbayes.inference.sampling.laplace_expansion import Expansion
from mixbayes.models.numpyro.row_model import RowModel, row_model

_INFORMATION_DRAWS = 512
# A little over a quarter turn, since the effects spread wider than their approximation.
_TRAJECTORY = 1.9


class _Sparse(NamedTuple):
    """A matrix for JAX, padded so that models of about one size share compiled code."""

    values: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "_Sparse":
        entries = sparse.coo_array(matrix)
        padding = (0, _rounded(entries.nnz) - entries.nnz)
        indices = (np.pad(index.astype(np.int32), padding) for index in entries.coords)
        return cls(np.pad(entries.data, padding), *indices)

    def times(self, vector: jax.Array, n_rows: int) -> jax.Array:
        return jax.ops.segment_sum(self.values * vector[self.columns], self.rows, n_rows)


class _Target(NamedTuple):
    eta: Array
    mode: Array
    root: list[_Sparse]
    loadings: _Sparse
    rows: dict[str, Array]
    weights: Array


def _rounded(size: int) -> int:
    return 1 << max(size - 1, 1).bit_length()


def _potential(model: RowModel, target: _Target) -> Callable[[jax.Array], jax.Array]:
    def potential(v: jax.Array) -> jax.Array:
        for matrix in target.root[::-1]:
            v = matrix.times(v, len(v))
        points = add_leading(target.eta, target.loadings.times(v, len(target.eta))[:, None])
        by_row = jax.vmap(model.log_density)(points, target.rows)
        return 0.5 * ((target.mode + v) ** 2).sum() - by_row @ target.weights

    return potential


@partial(jit, level=2, static_argnums=(0, 1))
def _advance(
    model: RowModel, n_leapfrog: int, target: _Target, *inputs: Array
) -> dict[str, jax.Array]:
    chain = partial(run_chain, partial(_potential, model), n_leapfrog, target)
    return jax.vmap(jax.vmap(chain))(*inputs)


@dataclass(eq=False)
class JointSample(Sample):
    """Draws v by (effect, draw). They give the score where they were drawn."""

    layout: Layout
    statistics: dict[str, Array]
    theta: Array
    laplace: Objective
    expansion: Expansion
    v: Array

    @cached_property
    def _corrections(self) -> Array:
        return self.expansion.corrections(self.v)[1]

    @cached_property
    def _hessian(self) -> Array:
        return self.laplace(self.theta)[1]()[1]

    def objective(self) -> Objective:
        """Return the Laplace approximation, tilted to have the sample's gradient."""
        tilt = self._corrections.mean(axis=0)

        def objective(theta: Array) -> tuple[float, Derivatives]:
            value, plain = self.laplace(theta)

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = plain()
                return gradient - tilt, hessian

            return value - tilt @ (theta - self.theta), derivatives

        return objective

    def is_spent(self, theta: Array) -> bool:
        """Tell whether `theta` is more than a standard error away."""
        return bool(abs((theta - self.theta) @ self._hessian @ (theta - self.theta)) > 1)

    def batch_gradients(self, theta: Array) -> Array:
        """Return the gradient by each run of draws."""
        means = self._corrections.reshape(N_BATCHES, -1, len(theta)).mean(axis=1)
        return self.laplace(theta)[1]()[0] - means

    def effects(self) -> list[Array]:
        """Return the standard normal effects."""
        expansion = self.expansion
        return expansion.by_factor(expansion.mode[:, None] + expansion.spread(self.v))


class JointSampler(Sampler):
    """Samples the effects of all factors as one unit."""

    def __init__(self, likelihood: SparseLaplace, seed: int) -> None:
        super().__init__(seed, np.zeros(1, int))
        problem = likelihood.problem
        self.likelihood = likelihood
        self.expand = partial(Expansion, likelihood, SparseRows(problem))

    def draw(self, layout: Layout, theta: Array, n_draws: int, keep: bool = False) -> JointSample:
        """Draw at least `n_draws` of all effects."""
        problem, expansion = self.likelihood.problem, self.expand(layout, theta)
        size, width = len(expansion.mode), _rounded(len(expansion.mode))
        target = _Target(
            expansion.eta,
            np.pad(expansion.mode, (0, width - size)),
            [_Sparse.of(matrix) for matrix in expansion.root],
            _Sparse.of(expansion.loadings),
            problem.rows,
            np.array(problem.weights),
        )
        # The error in the energy grows as the dimension times the fourth power of the step.
        n_leapfrog = max(3, round(1.8 * width**0.25))
        model = row_model(layout.family, problem.rows)
        with jax.enable_x64(True):
            advance = partial(_advance, model, n_leapfrog, jax.device_put(target))
            draws = self._run(advance, size, width, _TRAJECTORY / n_leapfrog, n_draws, keep)
        v = draws.pop("v").reshape(-1, size).T
        return JointSample(layout, draws, theta, self.likelihood.laplace(layout), expansion, v)


class SampledLikelihood(SparseLaplace):
    """For reporting at one estimate: the Laplace approximation, corrected by a sample there."""

    name = "maximum likelihood (Monte Carlo)"

    def __init__(self, sampler: JointSampler, layout: Layout, theta: Array, n_draws: int) -> None:
        super().__init__(sampler.likelihood.problem)
        self._sampler, self._sample = sampler, sampler.draw(layout, theta, n_draws)
        expansion, v = self._sample.expansion, self._sample.v
        normal = sampler.standard_normal(v.shape)
        ratios = np.array([expansion.log_ratios(v), expansion.log_ratios(normal)])
        self._log_mass = _bridge(ratios)
        batches = [_bridge(batch) for batch in np.split(ratios, N_BATCHES, axis=1)]
        # Where the two samples hardly overlap, batches agree on a wrong answer.
        share = special.expit(ratios - self._log_mass)
        least = 1 / max((share * (1 - share)).sum(), 1e-100) - 4 / ratios.size
        self.error = float(np.sqrt(max(np.var(batches, ddof=1) / N_BATCHES, least)))
        """The standard error of the log-likelihood."""

    def _require_sampled(self, theta: Array) -> None:
        assert np.allclose(theta, self._sample.theta), "the sample is of another estimate"

    def loglik(self, layout: Layout, theta: Array) -> float:
        """Return the log-likelihood by bridge sampling."""
        self._require_sampled(theta)
        return super().loglik(layout, theta) + self._log_mass

    def information(self, layout: Layout, theta: Array) -> Array:
        """Return the observed information, from differences of the score by reweighted draws."""
        self._require_sampled(theta)
        laplace = super().information(layout, theta)
        v = self._sample.v[:, :: max(1, self._sample.size // _INFORMATION_DRAWS)]
        ratios, corrections = self._sample.expansion.corrections(v)

        def correction(at: Array) -> Array:
            new_ratios, new = self._sampler.expand(layout, at).corrections(v)
            return special.softmax(new_ratios - ratios) @ new

        mean = corrections.mean(axis=0)
        return laplace - numerical_hessian(correction, theta, mean, laplace, 1e-3)

    def conditionals(self, layout: Layout, theta: Array) -> list[Conditional]:
        """Return the means and covariances of the draws."""
        self._require_sampled(theta)
        results, linearised = [], super().conditionals(layout, theta)
        for each, root, u in zip(linearised, layout.split(theta)[1], self._sample.effects()):
            effects = root @ u
            mean = effects.mean(axis=2)
            cov = effects @ effects.mT / u.shape[2] - outer(mean, mean)
            results.append(each._replace(mean=mean, cov=cov))
        return results


def _bridge(ratios: Array) -> float:
    """Return the log of the integral relative to Laplace's, by Bennett's optimal bridge.

    `ratios` has the log ratios at draws given the data, and at as many from the approximation.
    """
    ratios = np.nan_to_num(ratios, nan=-1e6).clip(min=-1e6)
    return optimize.brentq(
        lambda c: special.expit(ratios - c).mean() - 0.5, ratios.min() - 1, ratios.max() + 1
    )
