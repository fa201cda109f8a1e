"""The built-in families, as NumPyro models of the linear predictor and the response."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy import special
from numpyro.distributions import constraints


def _logit(eta: jax.Array) -> tuple[jax.Array, jax.Array]:
    # One exponential serves the value and the gradient; logaddexp takes three.
    capped = jnp.minimum(eta, 100)
    total = jnp.log(1 + jnp.exp(capped))
    return capped - total, capped - total - eta


def _cloglog(eta: jax.Array) -> tuple[jax.Array, jax.Array]:
    rate = jnp.exp(jnp.clip(eta, -100, 100))
    return jnp.log(-jnp.expm1(-rate)), -rate


_LOG_PROBABILITIES: dict[str, Callable[[jax.Array], tuple[jax.Array, jax.Array]]] = {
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
        self.log_success, self.log_failure = _LOG_PROBABILITIES[link](eta)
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


def gaussian(eta: jax.Array, y: jax.Array, precision: Any = 1.0) -> None:
    """Model normal errors, with variance sigma^2 / precision."""
    sigma = numpyro.param("sigma", 1.0, constraint=constraints.positive)
    numpyro.sample("y", dist.Normal(eta, sigma / jnp.sqrt(precision)), obs=y)


def binomial(eta: jax.Array, y: jax.Array, trials: jax.Array, link: str) -> None:
    """Model successes out of trials."""
    numpyro.sample("y", LinkedBinomial(eta, trials, link), obs=y)


def poisson(eta: jax.Array, y: jax.Array) -> None:
    """Model counts, with the log link."""
    numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)


def negative_binomial(eta: jax.Array, y: jax.Array) -> None:
    """Model counts with variance mu + mu^2 / shape, with the log link."""
    # Without overdispersion the shape would grow until rounding swamps the density.
    shape = numpyro.param("shape", 1.0, constraint=constraints.interval(0.0, 1e5))
    numpyro.sample("y", dist.NegativeBinomialLogits(shape, eta - jnp.log(shape)), obs=y)


def gamma(eta: jax.Array, y: jax.Array) -> None:
    """Model positive values with variance mu^2 / shape, with the log link."""
    shape = numpyro.param("shape", 1.0, constraint=constraints.positive)
    numpyro.sample("y", dist.Gamma(shape, shape * jnp.exp(-eta)), obs=y)


def student_t(eta: jax.Array, y: jax.Array) -> None:
    """Model heavy-tailed errors."""
    scale = numpyro.param("scale", 1.0, constraint=constraints.positive)
    df = numpyro.param("df", 10.0, constraint=constraints.interval(1.0, 1000.0))
    numpyro.sample("y", dist.StudentT(df, eta, scale), obs=y)


def definition(name: str, link: str) -> Callable[..., None]:
    """Return a built-in family as a function of one row's predictors and data."""
    if link in _LOG_PROBABILITIES:
        return lambda predictors, row: binomial(predictors[0], link=link, **row)
    functions: list[Any] = [gaussian, poisson, negative_binomial, gamma, student_t]
    function = next(function for function in functions if function.__name__ == name)
    return lambda predictors, row: function(predictors[0], **row)
