"""Selection in NumPyro models that no formula gives: python benchmarks/own_models.py [COUNT]

Prints a Markdown table. Each data set has 40 groups of 10 rows. Of two covariates, the first acts.
"""

import sys
import time
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from accuracy import FIRST_SEED, header, row
from numpyro import factor, sample

import mixbayes as mb

GROUP = np.repeat(np.arange(40), 10)


def mean_and_sigma(X, g, effects):
    alpha, beta = sample("alpha", dist.Normal(0, 5)), sample("beta", dist.Normal(0, 2).expand([2]))
    u = sample("u", effects(sample("tau", dist.HalfNormal(2))).expand([40]))
    return alpha + X @ beta + u[g], sample("sigma", dist.HalfNormal(2))


def heavy_tails(X, g, y):
    df = sample("df", dist.Gamma(2, 0.1))
    sample("y", dist.Normal(*mean_and_sigma(X, g, lambda tau: dist.StudentT(df, 0, tau))), obs=y)


def detection_limit(X, g, y):
    errors = dist.Normal(*mean_and_sigma(X, g, lambda tau: dist.Normal(0, tau)))
    factor("y", jnp.where(y > 0, errors.log_prob(y), errors.log_cdf(0.0)))


def run(function, seed):
    random = np.random.default_rng(seed)
    X, errors = random.standard_normal((400, 2)), random.standard_normal(400)
    u = 0.6 * random.standard_t(2, 40) if function is heavy_tails else random.normal(0, 0.8, 40)
    y = 0.5 + 0.7 * X[:, 0] + u[GROUP] + errors
    data = {"X": X, "g": GROUP, "y": y if function is heavy_tails else y.clip(0)}
    start = time.process_time()
    result = mb.select(mb.Model.from_numpyro(function, data, fixed=["beta"], random=["u"]))
    is_exact = (result.selected_fixed, result.selected_random) == (
        ["beta[0]", "alpha"],
        {"g": ["u"]},
    )
    return is_exact, result.converged, time.process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 15
    header("Model", "Data sets", "Exact %", "Converged %", "Median CPU seconds")
    for function in (heavy_tails, detection_limit):
        exact, converged, seconds = np.transpose(
            [run(function, FIRST_SEED + k) for k in range(count)]
        )
        shares = (f"{100 * each.mean():.0f}" for each in (exact, converged))
        row(function.__name__, count, *shares, f"{np.median(seconds):.1f}")
