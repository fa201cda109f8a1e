"""Studies of Monte Carlo EM: python benchmarks/mcem.py [STUDY ...]

Prints Markdown tables. Defaults were tuned on seeds under 1,000; these studies use seeds from
10,000. They run in one process, which then compiles the sampler once for each design. The study
`real` reads ../shared/data.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import AS_GLMMPEN, FACTOR, FIRST_SEED, IBRAHIM, header, row
from designs import design

import mixbayes as mb

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
BOOTH_HOBERT = np.array([1.03, 0.32, -1.95, 0.99, 1.40, 1.25])


def timed(verb, model, clock=time.process_time, **options):
    start = clock()
    result = verb(model, "mcem", **options)
    return result, clock() - start


def rates(*studies):
    shares = ("exact", "exact_fixed", "exact_random", "converged")
    header("Design", "Options", "Data sets", *(f"{key} %" for key in shares), "Median CPU s")
    for names, count, options in studies:
        for name in names:
            truth, runs = design(name), []
            for seed in range(FIRST_SEED, FIRST_SEED + count):
                result, seconds = timed(mb.select, truth.model(seed), **options)
                about = {"converged": result.converged, "seconds": seconds}
                runs.append(mb.simulation.measures(result, truth) | about)
            table = pd.DataFrame(runs)
            cells = (f"{100 * table[key].mean():.0f}" for key in shares)
            row(name, options, count, *cells, f"{table.seconds.median():.1f}")


def few_groups():
    rates((["glmmpen10", "glmmpen50"], 50, AS_GLMMPEN))


def wide():
    rates((FACTOR, 10, AS_GLMMPEN), (["wide"], 10, {}))


def many_groups():
    rates((["poisson", "logit"], 50, {}))


def scad():
    rates((["poisson", "logit"], 50, {"penalty": "scad"}))


def icq():
    rates(*((IBRAHIM, 100, {"criterion": "icq", "penalty": p}) for p in ("alasso", "scad")))


def re():
    rates((IBRAHIM[:1], 10, {"criterion": "re"}))


def mating():
    formula = "Mate ~ 0 + Cross + (1 | Female) + (1 | Male)"
    return mb.Model(formula, pd.read_csv(DATA / "mating.csv"), "bernoulli")


def basal():
    data = pd.read_csv(DATA / "basal.csv")
    terms = " + ".join(data.columns[2:])
    return mb.Model(f"y ~ {terms} + ({terms} | group)", data, "bernoulli")


def real():
    fits = [mb.fit(mating(), "mcem", seed=FIRST_SEED + k) for k in range(20)]
    values = np.array([[*f.fixed, *(c.iloc[0, 0] for c in f.random_cov.values())] for f in fits])
    print(f"mating, {len(fits)} seeds, {sum(fit.converged for fit in fits)} converged")
    print("  mean", values.mean(axis=0).round(3))
    print("  largest distance from Booth and Hobert", abs(values - BOOTH_HOBERT).max(0).round(3))
    logliks, errors = np.array([(f.loglik, f.diagnostics["integration_error"]) for f in fits]).T
    print(f"  loglik {logliks.mean():.2f}, sd {logliks.std(ddof=1):.3f}, said {errors.mean():.3f}")
    result, seconds = timed(mb.select, basal(), **AS_GLMMPEN)
    print(f"basal, {seconds:.0f} CPU s, converged {result.converged}: {result.formula}")


def timing():
    """Time one run of each case, compilation included, which takes about two minutes."""
    header("Case", "First s", "Again s")
    cases = [("mating", mb.fit, mating(), {}), ("basal", mb.select, basal(), AS_GLMMPEN)]
    for name in ("glmmpen10", "glmmpen50", *FACTOR):
        cases.append((name, mb.select, design(name).model(FIRST_SEED), AS_GLMMPEN))
    for name, verb, model, options in cases:
        seconds = [timed(verb, model, time.perf_counter, **options)[1] for _ in range(2)]
        row(name, *(f"{each:.1f}" for each in seconds))


STUDIES = {f.__name__: f for f in (few_groups, wide, many_groups, scad, icq, re, real, timing)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    for study in parser.parse_args().studies or STUDIES:
        print(f"\n## {study}\n", flush=True)
        STUDIES[study]()
