"""NUTS beside its peers, and its calibration: python benchmarks/nuts.py [STUDY ...]

Prints Markdown tables. `speed` needs the shared data sets. It runs 4 chains of 500 draws after 500,
each contestant in a fresh process. The figures are the least bulk effective sample size over the
population parameters: per CPU second, with compilation but without imports or the fit, and per
1,000 gradients after the warm-up. Bambi has its own priors and uncorrelated effects, and samples
with NumPyro. It is left out unless it is installed, here or in the Python given as --bambi.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from importlib.util import find_spec

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

MODELS = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
    "dietox": ("Weight ~ Time + Cu + (Time | Pig)", "gaussian"),
    "epil": ("y ~ lbase * trt + lage + V4 + (1 | subject)", "poisson"),
    "verbagg": ("r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "bernoulli"),
}
CHAINS, DRAWS, SEED = 4, 500, 10_000


def ours(formula, data, family):
    import mixbayes as mb

    result = mb.fit(mb.Model(formula, data, family))
    start = time.process_time()
    sample = result.to_arviz("nuts", draws=DRAWS, warmup=DRAWS, seed=SEED)
    draws = {k: x.values for k, x in sample.posterior.items() if not k.startswith("random_")}
    return start, draws, sample.sample_stats.n_steps, sample.sample_stats.diverging


def by_hand(formula, data, family):
    """Non-centred, with centred covariates, priors like the defaults and NumPyro's own settings."""
    import mixbayes as mb

    design = mb.Model(formula, data, family)._spec.design
    X, y = design.fixed.matrix[:, 1:], design.y
    centre, width = (y.mean(), 2.5 * y.std()) if family == "gaussian" else (0.0, 2.5)

    def model():
        slopes = numpyro.sample("slopes", dist.Normal(0, width / X.std(axis=0)))
        eta = numpyro.sample("centre", dist.Normal(centre, width)) + (X - X.mean(axis=0)) @ slopes
        for k, factor in enumerate(design.factors):
            Z = factor.effects.matrix
            sizes = np.append(1, Z[:, 1:].std(axis=0))
            root = jnp.diag(numpyro.sample(f"sd{k}", dist.HalfNormal(width / sizes)))
            if len(root) > 1:
                cholesky = numpyro.sample(f"_cholesky{k}", dist.LKJCholesky(len(root), 2))
                numpyro.deterministic(f"corr{k}", cholesky[1, 0])
                root = root @ cholesky
            z = numpyro.sample(f"_z{k}", dist.Normal().expand([factor.n_groups, len(root)]))
            eta += (Z * (z @ root.T)[factor.group_index]).sum(axis=1)
        if family == "gaussian":
            rows = dist.Normal(eta, numpyro.sample("sigma", dist.HalfNormal(width)))
        else:
            rows = dist.Poisson(jnp.exp(eta)) if family == "poisson" else dist.BernoulliLogits(eta)
        numpyro.sample("y", rows, obs=y)

    start, options = time.process_time(), {"chain_method": "sequential", "progress_bar": False}
    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(model), num_warmup=DRAWS, num_samples=DRAWS, num_chains=CHAINS, **options)
        mcmc.run(jax.random.key(SEED), extra_fields=["num_steps"])
        draws, extra = jax.device_get((mcmc.get_samples(True), mcmc.get_extra_fields()))
    draws = {k: x for k, x in draws.items() if not k.startswith("_")}
    return start, draws, extra["num_steps"], extra["diverging"]


def bambi(formula, data, family):
    import bambi as bmb

    start = time.process_time()
    sample = bmb.Model(formula, data, family=family).fit(
        DRAWS, DRAWS, inference_method="numpyro", chains=CHAINS, random_seed=SEED, progressbar=False
    )
    draws = {k: x.values for k, x in sample.posterior.items() if "|" not in k or "_sigma" in k}
    return start, draws, sample.sample_stats.n_steps, sample.sample_stats.diverging


CONTESTANTS = {"mixbayes": ours, "by_hand": by_hand, "bambi": bambi}


def measure(who, name, file):
    formula, family = MODELS[name]
    start, draws, steps, diverging = CONTESTANTS[who](formula, pd.read_csv(file), family)
    seconds = time.process_time() - start
    columns = np.concatenate([x.reshape(CHAINS, DRAWS, -1) for x in draws.values()], axis=2)
    ess = min(float(az.ess(columns[..., j])) for j in range(columns.shape[2]))
    print(json.dumps([ess, seconds, int(steps.sum()), int(diverging.sum())]))


def speed(arguments):
    from accuracy import header, row
    from speed_cases import SHARED

    header("Model", "Sampler", "CPU s", "ESS per CPU s", "ESS per 1,000 gradients", "Divergences")
    for name in arguments.only or MODELS:
        for who in arguments.who or CONTESTANTS:
            python = arguments.bambi if who == "bambi" else sys.executable
            if python:
                command = [python, __file__, "--measure", who, name, SHARED / f"{name}.csv"]
                output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
                ess, seconds, steps, divergences = json.loads(output.splitlines()[-1])
                rates = f"{ess / seconds:.0f}", f"{1000 * ess / steps:.0f}"
                row(name, who, f"{seconds:.1f}", *rates, divergences)


def ranks(family, seed):
    """Draw a truth from the priors and data from it. Return the share of draws below the truth."""
    import mixbayes as mb

    random, (g, h) = np.random.default_rng(seed), np.indices((12, 6)).reshape(2, -1)
    x, beta, sd = random.normal(size=len(g)), random.normal(size=2), abs(random.normal(size=2))
    effects = sd[0] * random.normal(size=12)
    eta = beta[0] + beta[1] * x + effects[g]
    priors = {"Intercept": dist.Normal(), "x": dist.Normal(), "sd": dist.HalfNormal()}
    truth = {"fixed": beta, "sd_g": sd[:1], "random_g": effects[:1]}
    if family == "gaussian":
        priors["sigma"], truth["sigma"] = dist.LogNormal(0, 0.5), random.lognormal(0, 0.5, 1)
        y = random.normal(eta, truth["sigma"])
    elif family == "poisson":
        y = random.poisson(np.exp(eta))
    else:
        truth["sd_h"] = sd[1:]
        y = random.binomial(1, special.expit(eta + sd[1] * random.normal(size=6)[h]))
    formula = "y ~ x + (1 | g)" + " + (1 | h)" * ("sd_h" in truth)
    result = mb.fit(mb.Model(formula, pd.DataFrame({"y": y, "x": x, "g": g, "h": h}), family))
    sample = result.to_arviz("nuts", priors=priors, draws=100, warmup=150, seed=seed)
    draws = {k: sample.posterior[k].values.reshape(400, -1) for k in truth}
    shares = [(draws[k][:, : len(value)] < value).mean(axis=0) for k, value in truth.items()]
    return np.concatenate(shares), int(sample.sample_stats.diverging.sum())


def calibration(arguments):
    """Simulation-based calibration (Talts et al. 2018): an exact posterior has uniform ranks."""
    from accuracy import header, row

    header("Family", "Data sets", "In 50%", "In 90%", "Least p of uniformity", "Divergences")
    for family in ("gaussian", "poisson", "bernoulli"):
        shares, divergences = zip(*(ranks(family, SEED + k) for k in range(arguments.count)))
        shares = np.array(shares)
        covered = (f"{100 * (abs(shares - 0.5) < level / 2).mean():.0f}" for level in (0.5, 0.9))
        p = [stats.kstest(each, "uniform").pvalue for each in shares.T]
        row(family, len(shares), *covered, f"{min(p):.3f} of {len(p)}", sum(divergences))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (speed, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", choices=[*studies, []], metavar="STUDY")
    parser.add_argument("--only", nargs="+", choices=MODELS)
    parser.add_argument("--who", nargs="+", choices=CONTESTANTS)
    parser.add_argument("--count", type=int, default=50, help="data sets for each calibration")
    parser.add_argument("--bambi", default=find_spec("bambi") and sys.executable, metavar="PYTHON")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.measure:
        measure(*arguments.measure)
    else:
        for study in arguments.studies or studies:
            studies[study](arguments)
            print()
