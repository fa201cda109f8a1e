"""Time mixbayes beside its peers: python benchmarks/speed.py [PART ...] [--only CASE ...]

Each contestant runs in a process of its own, reads the same file, and is timed from the formula to
the fit. "Cold" is the first call, without imports; "warm" is the median of the later ones, or with
--best the least. What is absent is left out: the shared data sets, R's lme4, lmerTest and mgcv, and
PyPI's glmm, mixedlm, mixedlm-rs and gpboost (with patsy). It needs Linux. On a busy machine, give
--cpu and --best.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from accuracy import header, row
from speed_cases import CASES, REAL, SCALE, SHARED, clean_table

import mixbayes as mb

HERE = Path(__file__).parent
OURS = "fit laplace"
ROUNDS, SLOW = 3, 5.0


class Timing(NamedTuple):
    cold: float
    warm: float
    peak_gb: float
    loglik: float


@functools.cache
def data_file(name):
    path = Path(FOLDER.name) / f"{name}.csv"
    CASES[name].data().to_csv(path, index=False)
    return str(path)


def typical(values):
    return (np.min if ARGUMENTS.best else np.median)(values, axis=0)


def is_wanted(name):
    needs_shared = name.split()[0] in REAL
    return (not ARGUMENTS.only or name in ARGUMENTS.only) and (SHARED.exists() or not needs_shared)


def measure(who, names, seconds=2.0):
    """Time `who` on some cases in one process. A case that was not finished gives None."""
    cases = [
        {"file": data_file(name), "formula": CASES[name].formula, "family": CASES[name].family}
        | {"options": CASES[name].options or {}, "repeats": 50, "seconds": seconds}
        for name in names
    ]
    path = Path(FOLDER.name) / "cases"
    if who in ("lme4", "step", "bam", "bam-discrete"):
        pd.DataFrame(cases).to_csv(path, index=False)
        command = ["Rscript", HERE / "peers.R"]
    else:
        path.write_text(json.dumps(cases))
        command = [sys.executable if " " in who else ARGUMENTS.peers, HERE / "contestants.py"]
    clock = "process_time" if ARGUMENTS.cpu else "perf_counter"
    try:
        done = subprocess.run([*command, who, clock, path], capture_output=True, timeout=900)
        lines = [line for line in done.stdout.splitlines() if line.startswith(b'{"seconds"')]
    except (FileNotFoundError, subprocess.TimeoutExpired):
        lines = []
    timings = [
        Timing(s[0], typical(s[1:] or s), each["peak_kb"] * 1024e-9, each["loglik"])
        for each in map(json.loads, lines)
        if (s := each["seconds"])
    ]
    return timings + [None] * (len(names) - len(timings))


def in_turns(pairs):
    """Time each (case, contestant) in turn, and return its typical figures over the rounds.

    The load of a shared machine drifts within a minute. A slow call is made in one round only.
    """
    rounds = {pair: [] for pair in pairs}
    for _ in range(ROUNDS):
        for (name, who), found in rounds.items():
            if all(each and each.cold < SLOW for each in found):
                found += measure(who, [name])
    return [Timing(*typical(found)) if all(found) else None for found in rounds.values()]


def table(*blocks):
    """Print blocks of (case, contestant), with warm times relative to the first of each block."""
    header("Case", "Contestant", "Cold s", "Warm s", "Ratio", "Peak GB", "Log-likelihood")
    for block in blocks:
        first, pairs = None, [pair for pair in block if is_wanted(pair[0])]
        for (name, who), found in zip(pairs, in_turns(pairs)):
            label = "mixbayes" if who == OURS else who
            if found is None:
                row(name, label, "absent or failed", "", "", "", "")
                continue
            first = first or found
            times = (f"{x:.3g}" for x in (found.cold, found.warm, found.warm / first.warm))
            row(name, label, *times, f"{found.peak_gb:.2f}", f"{found.loglik:.3f}")


def against(name, *contestants):
    return [(name, who) for who in contestants]


def peers():
    """One fit beside the Python packages that can do it in reasonable time."""
    table(
        against("intercept", OURS, "glmm"),
        *(against(name, OURS, "glmm", "mixedlm", "mixedlm-rs") for name in ("small", "big")),
        *(
            against(name, OURS, "glmm", "mixedlm", "gpboost")
            for name in ("owls", "verbagg", "star", "insteval")
        ),
        against("million", OURS, "gpboost"),
    )


def lme4():
    """One fit of each real data set, beside lme4."""
    names, ratios = [name for name in REAL if is_wanted(name)], {}
    header("Data", "Family", "mixbayes s", "lme4 s", "Speed-up", "Log-likelihood, less lme4's")
    rounds, again = {name: [] for name in names}, names
    for _ in range(ROUNDS):
        for who in (OURS, "lme4"):
            for name, found in zip(again, measure(who, again, 0.4)):
                rounds[name].append(found)
        again = [name for name in again if all(each and each.cold < SLOW for each in rounds[name])]
    for name, timings in rounds.items():
        if all(timings):
            ours, theirs = (typical([each.warm for each in timings[k::2]]) for k in (0, 1))
            ratios[name], gap = theirs / ours, timings[0].loglik - timings[1].loglik
            times = (f"{x:.3g}" for x in (ours, theirs, ratios[name]))
            row(name, CASES[name].family, *times, f"{gap:+.3f}")
    gaussian = [ratio for name, ratio in ratios.items() if CASES[name].family == "gaussian"]
    for kind, each in (("All", [*ratios.values()]), ("Gaussian", gaussian)):
        if each:
            print(
                f"\n{kind}: {len(each)} fits, median {np.median(each):.3g}, least {min(each):.3g}"
            )


def growth():
    """What AR(1) errors, ten times the data, and a selection add to one fit."""
    table(
        [(name, OURS) for name in CASES if name.startswith("serial")],
        *(
            [(name, OURS), (f"{name} x 10", OURS), (name, "select auto")]
            for name in ("star", "insteval", "verbagg")
        ),
    )


def beside(calls, clock, rounds):
    """Time some calls in turns, relative to the first."""
    seconds = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            start = clock()
            call()
            seconds[name].append(clock() - start)
    header("Task", "Seconds", "Ratio")
    times = [typical(each) for each in seconds.values()]
    for name, each in zip(calls, times):
        row(name, f"{each:.3g}", f"{each / times[0]:.3g}")


def reading():
    """A clean CSV file of 200,000 rows, beside pandas."""
    path = Path(FOLDER.name) / "clean.csv"
    clean_table(200_000).to_csv(path, index=False)
    calls = {
        "pandas.read_csv": lambda: pd.read_csv(path),
        "read_table": lambda: mb.read_table(path),
    }
    beside(calls, time.process_time if ARGUMENTS.cpu else time.perf_counter, 10)


def demo():
    """The script of `make demo`, beside importing the libraries that it needs."""

    def python(*arguments):
        options = {"cwd": FOLDER.name, "env": os.environ | {"MPLBACKEND": "Agg"}, "check": True}
        return lambda: subprocess.run([sys.executable, *arguments], capture_output=True, **options)

    calls = {
        "its imports": python("-c", "import arviz, matplotlib.pyplot, numpyro, pandas"),
        "make demo": python(HERE.resolve().parent / "examples" / "glmm_selection.py"),
    }
    beside(calls, (lambda: sum(os.times()[2:4])) if ARGUMENTS.cpu else time.perf_counter, ROUNDS)


def wide():
    """Many random effects in a group."""
    table(*(against(name, OURS, "lme4", "glmm") for name in ("wide", "logit")))


def curves():
    """Three smooths on 50,000 rows, beside mgcv."""
    table(against("curves", OURS, "bam", "bam-discrete"))


def methods():
    """A whole selection by each method."""
    gaussian = ["select auto", "select moment", "select profile", "select cholesky_em"]
    table(
        against("p = 10, q = 4", *gaussian, "step"),
        against("ahn", *gaussian),
        against("logit", "select auto", "select mcem"),
        against("subjects x items", "select auto", "lme4"),
    )


def scale():
    """A Gaussian selection, as each of its sizes grows."""
    table([(name, "select auto") for name in SCALE])


PARTS = {
    part.__name__: part
    for part in (peers, lme4, growth, curves, reading, demo, wide, methods, scale)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: the first six"
    )
    parser.add_argument("--only", nargs="+", metavar="CASE", choices=CASES, help="cases to time")
    parser.add_argument("--peers", default=sys.executable, help="the Python that has the peers")
    parser.add_argument("--cpu", action="store_true", help="time the processor, on a busy machine")
    parser.add_argument("--best", action="store_true", help="take the least times, not the medians")
    ARGUMENTS, FOLDER = parser.parse_args(), tempfile.TemporaryDirectory()
    with FOLDER:
        for part in ARGUMENTS.parts or list(PARTS)[:6]:
            print(f"\n## {part}\n", flush=True)
            PARTS[part]()
