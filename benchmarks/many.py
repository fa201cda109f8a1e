"""Time many responses against a loop: python benchmarks/many.py [--responses 2000] [--loop 200]

The loops run on the first responses, whose answers are also compared. If flash-mm is installed, it
is timed on the same data. Times are CPU times.
"""

import argparse
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from accuracy import header, row, timed

import mixbayes as mb

FORMULA, SLOPES = "y ~ x + w + (1 | g)", "y ~ x + w + (x | g)"


def simulate(count, seed=1):
    """60 groups of 10 rows. A third of the responses have no variance between groups."""
    random, g = np.random.default_rng(seed), np.arange(600) // 10
    x, w = random.normal(size=(600, 1)), random.normal(size=(60, 1))[g]
    y = x * random.choice([0, 0.1, 0.4], count) + w * random.choice([0, 0.3], count)
    y += random.normal(size=(60, count))[g] * random.choice([0, 0.3, 1], count)
    y += random.normal(size=y.shape)
    return pd.DataFrame({"g": g, "x": x[:, 0], "w": w[:, 0], "y": y[:, 0]}), pd.DataFrame(y)


def loop(verb, formula, data, responses, **options):
    models = (mb.Model(formula, data.assign(y=responses[name])) for name in responses)
    return [(result := verb(model, **options), result.table()) for model in models]


def against_loops(data, responses, n_loop):
    header("Call", "Model", "ms each", "In a loop", "Ratio", "Largest gap, in SE", "Other models")
    for many, one, formula, options in (
        (mb.fit_many, mb.fit, FORMULA, {}),
        (mb.fit_many, mb.fit, FORMULA, {"reml": True}),
        (mb.fit_many, mb.fit, SLOPES, {"reml": True}),
        (mb.select_many, mb.select, FORMULA, {}),
        (mb.select_many, mb.select, SLOPES, {}),
    ):
        model = mb.Model(formula, data)
        many(model, responses.iloc[:, :10], **options), one(model, **options).table()
        table, ours = timed(many, model, responses, **options)
        singles, theirs = timed(loop, one, formula, data, responses.iloc[:, :n_loop], **options)
        gap, others = 0, 0
        for (result, own), (_, rows) in zip(singles, table.set_index("term").groupby("response")):
            others += "formula" in rows and rows["formula"].iloc[0] != result.formula
            both = ["estimate", "se"]
            gap = max(gap, (rows[both] - own[both]).abs().div(own["se"], axis=0).max(axis=None))
        ours, theirs = 1e3 * ours / responses.shape[1], 1e3 * theirs / len(singles)
        call = many.__name__ + ", REML" * bool(options)
        figures = f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}", f"{gap:.0e}", str(others)
        row(call, formula.replace("|", r"\|"), *figures)


def against_flash(data, responses):
    try:
        from flash_mm import lmmfit
    except ImportError:
        return print("\nflash-mm is not installed.")
    X, Z = np.column_stack([np.ones(600), data[["x", "w"]]]), np.eye(60)[data["g"]]
    theirs = timed(lmmfit, responses.to_numpy().T, X, Z, d=[60], method="REML")[1]
    ours = timed(mb.fit_many, mb.Model(FORMULA, data), responses, reml=True)[1]
    print(f"\nREML: fit_many {ours:.2f} s, flash-mm {theirs:.2f} s, ratio {theirs / ours:.0f}\n")
    return None


def scaling(count):
    header("Responses", "Seconds", "Peak MB beyond the data and the result")
    for size in (count, 10 * count):
        data, responses = simulate(size)
        model = mb.Model(FORMULA, data)
        seconds = min(timed(mb.fit_many, model, responses)[1] for _ in range(3))
        tracemalloc.start()
        table = mb.fit_many(model, responses)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        row(f"{table['response'].nunique():,}", f"{seconds:.2f}", f"{(peak - held) / 1e6:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--responses", type=int, default=2000)
    parser.add_argument("--loop", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    data, responses = simulate(arguments.responses)
    against_loops(data, responses, arguments.loop)
    against_flash(data, responses)
    scaling(arguments.responses)
