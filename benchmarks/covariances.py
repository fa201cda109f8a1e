"""Time the largest models with a known covariance, a latent series or free correlations.

Usage: python benchmarks/covariances.py. Each case runs in a new process, so its memory is its own.
"""

import multiprocessing
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import mixbayes as mb

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def animal(n=5000, generation=500, sires=50):
    random, A = np.random.default_rng(0), np.eye(n)
    u = random.normal(size=n)
    for i in range(generation, n):
        first = (i // generation - 1) * generation
        sire, dam = first + random.integers([0, sires], [sires, generation])
        A[i, :i] = A[:i, i] = (A[sire, :i] + A[dam, :i]) / 2
        A[i, i] = 1 + A[sire, dam] / 2
        u[i] = (u[sire] + u[dam]) / 2 + random.normal() * 0.5**0.5
    data = pd.DataFrame({"animal": range(n), "x": random.normal(size=n)})
    data["y"] = data.x + u + random.normal(size=n)
    return "y ~ x + (1 | animal)", data, {"group_cov": {"animal": pd.DataFrame(A)}}


def series(n_series, n=100_000):
    random, length = np.random.default_rng(0), n // n_series
    u = signal.lfilter([0.6], [1, -0.8], random.normal(size=(n_series, length))).ravel()
    data = pd.DataFrame({"g": np.arange(n) // length, "t": np.arange(n) % length})
    data["x"] = random.normal(size=n)
    data["y"] = random.poisson(np.exp(0.3 * data.x + u))
    return f"y ~ x + ar1(t | {'g' if n_series > 1 else 1})", data, {"family": "poisson"}


def bcva():
    options = {"correlation": "us(AVISIT | USUBJID)", "dispersion": "~ AVISIT"}
    return "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT", pd.read_csv(DATA / "bcva.csv"), options


CASES = {
    "An animal model of 5,000": (animal,),
    "1,000 latent series of 100 counts": (series, 1000),
    "One latent series of 100,000 counts": (series, 1),
    "bcva with us, by REML": (bcva,),
}


def run(name):
    make, *arguments = CASES[name]
    formula, data, options = make(*arguments)
    start = time.perf_counter()
    result = mb.fit(mb.Model(formula, data, **options), reml=make is bcva)
    seconds, memory = (
        time.perf_counter() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    print(f"| {name} | {seconds:.1f} s | {memory / 1e6:.1f} GB | {result.converged} |", flush=True)


if __name__ == "__main__":
    for case in CASES:
        process = multiprocessing.get_context("spawn").Process(target=run, args=(case,))
        process.start()
        process.join()
