"""Studies of model averaging: python benchmarks/averaging.py [STUDY ...] [--sets N] [--first SEED]

The priors were chosen on seeds under 1,000; these studies use seeds from 10,000.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mixbayes as mb
from mixbayes.simulation import Design

STRONG = ["bondell1", "bondell2", "bondell3", "ahn1c1m50", "ahn1c1m100", "ahn1c4m100"]
STRONG += ["ahn2c1m100", "ahn2c2m100"]
AUTOREGRESSIVE = 0.7 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
GRADED = {
    "graded": {},
    "correlated": {"covariate_corr": AUTOREGRESSIVE},
    "binary": {"family": "bernoulli", "size": 0.5, "n_slopes": 2},
}


def graded(seed, size=0.2, n_fixed=10, n_slopes=3, **more):
    """Each effect and each slope's standard deviation is normal with chance 0.4, and else 0."""
    random, count = np.random.default_rng([seed, 1]), n_fixed + n_slopes
    effects = random.normal(0, size, count) * (random.random(count) < 0.4)
    names = [f"x{k + 1}" for k in range(n_fixed)]
    return Design(
        fixed={"Intercept": 0.5, **dict(zip(names, effects))},
        random=["Intercept", *names[:n_slopes]],
        random_cov=np.diag([0.7**2, *effects[n_fixed:] ** 2]),
        group_sizes=[8] * 60,
        **more,
    )


def terms(seed, name):
    """Return a row for each candidate other than the intercepts."""
    truth = graded(seed, **GRADED[name])
    average = mb.average(truth.model(seed))
    beta, chosen = pd.Series(truth.fixed)[1:], average.select(fdr=0.1)
    intervals, slopes = average.intervals[1:], average.random_probability["group"][1:]
    fixed = pd.DataFrame(
        {
            "real": beta != 0,
            "probability": average.fixed_probability[1:],
            "chosen": beta.index.isin(chosen.selected_fixed),
            "squared_error": (intervals.estimate - beta) ** 2,
            "covered": beta.between(intervals.lower, intervals.upper) * 1.0,
        }
    )
    random = pd.DataFrame(
        {
            "real": np.diag(truth.random_cov)[1:] > 0,
            "probability": slopes,
            "chosen": slopes.index.isin(chosen.selected_random["group"]),
        }
    )
    table = pd.concat([fixed.assign(kind="fixed"), random.assign(kind="random")])
    return table.assign(seed=seed, converged=average.converged)


def calibration(repeat, name):
    table = pd.concat(repeat(terms, name))
    fixed, brier = table[table.kind == "fixed"], (table.probability - table.real) ** 2
    false = (~table.real)[table.chosen].groupby(table.seed[table.chosen].to_numpy()).mean()
    print(
        f"{name}: {table.seed.nunique()} data sets, {table.converged.mean():.0%} converged; "
        f"summed squared error {fixed.squared_error.sum() / table.seed.nunique():.4f}; "
        f"nonzero effects covered {fixed.covered[fixed.real].mean():.1%}; "
        f"Brier {brier.mean():.4f} (fixed {brier[table.kind == 'fixed'].mean():.4f}); "
        f"false discovery rate {false.sum() / table.seed.nunique():.3f}"
    )
    for centre in (0.2, 0.5, 0.8):
        near = table[(table.probability - centre).abs() <= 0.1]
        given, real = near.probability.mean(), near.real.mean()
        print(f"  about {centre}: {len(near)} terms, given {given:.2f}, real {real:.2f}")


def exact(seed, name):
    truth = mb.simulation.design(name)
    model = truth.model(seed)
    average, selected = mb.average(model), mb.select(model)
    variances = np.append(np.diag(truth.random_cov), np.zeros(len(truth.random)))
    fixed = (average.fixed_probability > 0.5) == (pd.Series(truth.fixed) != 0)
    random = (average.random_probability["group"] > 0.5) == (variances[: len(truth.random)] > 0)
    auto = mb.simulation.measures(selected, truth)["exact"]
    return {
        "average": fixed.all() and random.all(),
        "fixed": fixed.all(),
        "random": random.all(),
        "auto": auto,
    }


def strong(repeat, name):
    print(name, (100 * pd.DataFrame(repeat(exact, name)).mean()).round(1).to_dict())


def timing(_):
    wages = mb.datasets.load("wage_panel")
    formula = "lwage ~ exper + I(exper^2) + educ + union + married + black + hisp + hours"
    formula += " + factor(occupation) + (exper + union + married | nr)"
    models = {
        "480 rows, 10 + 3": [graded(10_000 + k).model(10_000 + k) for k in range(5)],
        "480 rows, 100 + 10": [graded(10_000, n_fixed=100, n_slopes=10).model(10_000)],
        "wage panel, 9 + 3": [mb.Model(formula, wages)],
    }
    for name, cases in models.items():
        for model in cases:
            start, average = time.perf_counter(), mb.average(model)
            seconds, worst = (
                time.perf_counter() - start,
                max(average.diagnostics["mc_error"].values()),
            )
            print(f"{name}: {seconds:.1f} s, error {worst:.3f}, converged {average.converged}")


STUDIES = {name: partial(calibration, name=name) for name in GRADED}
STUDIES |= {name: partial(strong, name=name) for name in STRONG} | {"timing": timing}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--first", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mb.MixbayesWarning)

    def quietly(function, seed, name):
        warnings.simplefilter("ignore", mb.MixbayesWarning)
        return function(seed, name)

    def repeat(function, name):
        seeds = range(options.first, options.first + options.sets)
        return Parallel(options.jobs)(delayed(quietly)(function, seed, name) for seed in seeds)

    for study in options.studies or STUDIES:
        STUDIES[study](repeat)
