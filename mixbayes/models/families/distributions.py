"""The NumPyro distribution that mixbayes has to supply itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy import special


def _logit(eta: jax.Array) -> tuple[jax.Array, jax.Array]:
    # One exponential serves the value and the gradient; logaddexp takes three.
    capped = jnp.minimum(eta, 100)
    total = jnp.log(1 + jnp.exp(capped))
    return capped - total, capped - total - eta


def _cloglog(eta: jax.Array) -> tuple[jax.Array, jax.Array]:
    rate = jnp.exp(jnp.clip(eta, -100, 100))
    return jnp.log(-jnp.expm1(-rate)), -rate


LOG_PROBABILITIES: dict[str, Callable[[jax.Array], tuple[jax.Array, jax.Array]]] = {
    "logit": _logit,
    "probit": lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
    "cloglog": _cloglog,
}


class LinkedBinomial(dist.BinomialProbs):
    """A binomial with an accurate log-density in the tails.

    NumPyro's own has the wrong gradient at a logit of exactly 0, where a cold start lands.
    """

    pytree_data_fields = ("log_success", "log_failure")

    def __init__(self, eta: jax.Array, trials: jax.Array, link: str) -> None:
        self.log_success, self.log_failure = LOG_PROBABILITIES[link](eta)
        super().__init__(jnp.exp(self.log_success), trials, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw numbers of successes."""
        return jax.random.binomial(key, self.total_count, self.probs, self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        """Return the log-density of `value` successes."""
        failures = self.total_count - value
        ways = special.gammaln(self.total_count + 1.0) - special.gammaln(value + 1.0)
        ways -= special.gammaln(failures + 1.0)
        return ways + value * self.log_success + failures * self.log_failure


class BetaBinomial(dist.BetaBinomial):
    """NumPyro's distribution, without JAX's ``betaln``, which is good to only six digits."""

    def log_prob(self, value: Any) -> jax.Array:
        def log_ways(shape: Any, count: Any) -> jax.Array:
            gammaln = special.gammaln
            return gammaln(shape + count) - gammaln(shape) - gammaln(count + 1.0)

        a, b, n = self.concentration1, self.concentration0, self.total_count
        return log_ways(a, value) + log_ways(b, n - value) - log_ways(a + b, n)
