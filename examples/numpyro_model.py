"""A plain NumPyro model: its own NUTS run, selection by Monte Carlo EM, and ArviZ plots."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from matplotlib import pyplot
from numpyro.infer import MCMC, NUTS

import mixbayes as mb


def seizures(X, patient, period, y=None):
    """Counts of seizures, with a level and a trend for each patient."""
    alpha = numpyro.sample("alpha", dist.Normal(0, 3))
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([X.shape[1]]))
    tau = numpyro.sample("tau", dist.HalfNormal(1).expand([2]))
    shape = numpyro.sample("shape", dist.Gamma(2, 0.1))
    with numpyro.plate("patients", patient.max() + 1):
        level = numpyro.deterministic("level", tau[0] * numpyro.sample("z0", dist.Normal()))
        trend = numpyro.deterministic("trend", tau[1] * numpyro.sample("z1", dist.Normal()))
    mean = jax.numpy.exp(alpha + X @ beta + level[patient] + trend[patient] * period)
    numpyro.sample("y", dist.NegativeBinomial2(mean, shape), obs=y)


data = mb.datasets.load("epilepsy")
X = pd.DataFrame({"base": np.log(data.base), "age": np.log(data.age), "period": data.period})
X = X.assign(treated=data.trt != "placebo").astype(float).transform(lambda x: x - x.mean())
arguments = {
    "X": X.to_numpy(),
    "patient": pd.factorize(data.subject)[0],
    "period": X.period.to_numpy(),
    "y": data.y.to_numpy(),
}

# The model as its author would run it, with every term.
mcmc = MCMC(NUTS(seizures), num_warmup=300, num_samples=300, progress_bar=False)
mcmc.run(jax.random.key(0), **arguments)
print(pd.DataFrame(mcmc.get_samples()["beta"], columns=X.columns).describe().loc[["mean", "std"]])

# The same function and arguments, with the candidates named.
model = mb.Model.from_numpyro(
    seizures, arguments, fixed=["beta"], random=["level", "trend"], labels={"beta": X.columns}
)
result = mb.select(model, method="mcem", seed=0)
print(result)

# The selected model, under the function's priors and site names.
idata = result.to_arviz("nuts", draws=500, warmup=300)
az.plot_forest(idata, var_names=["alpha", "beta", "tau"], combined=True)
pyplot.savefig("selected.png", bbox_inches="tight")
az.plot_forest(idata, var_names=["level"], combined=True)
pyplot.savefig("patients.png", bbox_inches="tight")
