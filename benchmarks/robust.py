"""Measure robust tests under a wrong model: python benchmarks/robust.py [--n 500]

Each group of 8 visits has its own slope in time, which the fitted model lacks. The arm has no
effect. The table gives how often tests at 5% find one.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from accuracy import header, row
from scipy import special

import mixbayes as mb

CASES = [
    *(("gaussian", n_groups) for n_groups in (6, 12, 24)),
    *((family, 24) for family in ("bernoulli", "poisson", "negative_binomial", "gamma")),
]


def simulate(family, n_groups, seed):
    random = np.random.default_rng(seed)
    g, t = np.indices((n_groups, 8)).reshape(2, -1)
    b = random.normal(size=(n_groups, 2)) * [0.6, 0.22]
    eta = b[g, 0] + b[g, 1] * (t - t.mean())
    responses = {
        "gaussian": random.normal(eta, 0.5),
        "bernoulli": random.binomial(1, special.expit(eta)),
        "poisson": random.poisson(np.exp(1 + eta)),
        "negative_binomial": random.negative_binomial(4, 4 / (4 + np.exp(1 + eta))),
        "gamma": random.gamma(3, np.exp(eta) / 3),
    }
    return pd.DataFrame({"y": responses[family], "g": g, "t": t, "arm": g % 2})


def p_values(family, n_groups, seed):
    model = mb.Model("y ~ arm * t + (1 | g)", simulate(family, n_groups, seed), family)
    result = mb.fit(model, reml=family == "gaussian")
    slopes = [result.table(se=se).loc["arm:t", "p_value"] for se in ("model", "robust")]
    return [*slopes, result.joint_test("arm", se="robust")["p_value"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=500, help="data sets for each row")
    parser.add_argument("--first-seed", type=int, default=10_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    header("Family", "Groups", "`arm:t`, model %", "`arm:t`, robust %", "Joint, robust %")
    for case in CASES:
        found = np.array([p_values(*case, options.first_seed + k) for k in range(options.n)])
        row(*map(str, case), *(f"{rate:.1f}" for rate in 100 * (found < 0.05).mean(axis=0)))


if __name__ == "__main__":
    main()
