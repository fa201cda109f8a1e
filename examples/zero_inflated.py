"""A family of your own: counts with extra zeros."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mixbayes as mb


def zero_inflated(eta, y):
    gate = numpyro.param("gate", 0.1, constraint=dist.constraints.unit_interval)
    numpyro.sample("y", dist.ZeroInflatedPoisson(gate, jnp.exp(eta)), obs=y)


truth = mb.simulation.design("poisson")
data = mb.simulation.simulate(truth, seed=0)
data["y"] *= np.random.default_rng(1).random(len(data)) > 0.25

result = mb.select(mb.Model(truth.formula, data, family=zero_inflated))
print(result)
