"""The NumPyro distributions that are built-in families."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.numpyro.decentring import unwrapped

# Each one's family, and its arguments under the family's names.
_KINDS: list[tuple[Any, str, Callable[[Any], dict[str, Any]]]] = [
    (dist.Normal, "gaussian", lambda fn: {"sigma": fn.scale}),
    (dist.StudentT, "student_t", lambda fn: {"scale": fn.scale, "df": fn.df}),
    (dist.BernoulliLogits | dist.BernoulliProbs, "bernoulli", lambda fn: {}),
    (dist.BinomialLogits | dist.BinomialProbs, "binomial", lambda fn: {"trials": fn.total_count}),
    (dist.Poisson, "poisson", lambda fn: {}),
    (dist.GammaPoisson, "negative_binomial", lambda fn: {"shape": fn.concentration}),
    (dist.Gamma, "gamma", lambda fn: {"shape": fn.concentration}),
    (dist.Beta, "beta", lambda fn: {"precision": fn.concentration0 + fn.concentration1}),
]

# Each link, and its derivative.
LINKS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "identity": lambda m: (m, np.ones(len(m))),
    "log": lambda m: (np.log(m), 1 / m),
    "logit": lambda m: (special.logit(m), 1 / (m * (1 - m))),
    "probit": lambda m: (special.ndtri(m), np.sqrt(2 * np.pi) * np.exp(special.ndtri(m) ** 2 / 2)),
    "cloglog": lambda m: (np.log(-np.log1p(-m)), -1 / ((1 - m) * np.log1p(-m))),
}


def family_arguments(fn: dist.Distribution) -> tuple[str | None, dict[str, Any]]:
    """Return the built-in family that a distribution is, if any, and its other arguments."""
    fn = unwrapped(fn)
    return next(
        ((name, read(fn)) for kind, name, read in _KINDS if isinstance(fn, kind)), (None, {})
    )
