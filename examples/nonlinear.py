"""A model written in full: logistic growth, in which only the final size varies by plant."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import mixbayes as mb


def growth(day, watered, height):
    size = numpyro.param("size", 8.0)
    midpoint = numpyro.param("midpoint", 5.0) + numpyro.param("delay", 0.0) * watered
    rate = numpyro.param("rate", 1.0)
    sigma = numpyro.param("sigma", 1.0, constraint=dist.constraints.positive)
    mean = size * jax.nn.sigmoid(rate * (day - midpoint))
    numpyro.sample("height", dist.Normal(mean, sigma), obs=height)


random = np.random.default_rng(0)
plant, day = np.indices((30, 10)).reshape(2, -1)
height = random.normal(10, 2, 30)[plant] / (1 + np.exp(-0.8 * (day - 4))) + random.normal(
    0, 0.4, 300
)
data = {"plant": plant, "day": day, "watered": plant % 2, "height": height}

effects = ["size", "midpoint", "rate"]
model = mb.Model.from_numpyro(
    growth, data, groups="plant", fixed=[*effects, "delay"], random=effects
)
result = mb.select(model)
print(result)
