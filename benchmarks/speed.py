"""Time mixbayes beside its peers: python benchmarks/speed.py [fits selections scale sampler]

Each timing runs in a process of its own, on the same data, and includes building the model from
its formula. "Cold" is the first call, with compilation but without imports; "warm" is the median
of the later ones. Peers that are not installed are left out: Debian's r-cran-lme4 and
r-cran-lmertest, and PyPI's glmm and statsmodels. It needs Linux. Run nothing else meanwhile.
"""

import argparse
import functools
import importlib
import json
import pkgutil
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import header, row
from designs import crossed, design, timing_design

import mixbayes as mb

HERE = Path(__file__).parent
INSTEVAL = HERE.parents[1] / "shared" / "data" / "insteval.csv"
LIMITS = {"statsmodels": 60}
RAGGED = [50_000, *[10] * 5000]
SCALE = {
    "select auto": {
        "base": timing_design(2000, 20, 4),
        "rows x 10": timing_design(2000, 200, 4),
        "groups x 10": timing_design(20_000, 20, 4),
        "fixed x 10": timing_design(2000, 20, 4, 100),
        "random x 10": timing_design(2000, 20, 40, 40),
        "10 million rows": timing_design(100_000, 100, 4),
        "balanced": timing_design(5000, 20, 4),
        "one huge group": timing_design(0, RAGGED, 4),
    },
    "fit mcem": {
        "binary, balanced": timing_design(5000, 20, 3, family="bernoulli"),
        "binary, one huge group": timing_design(0, RAGGED, 3, family="bernoulli"),
    },
    "select mcem": {"200,000 binary rows": timing_design(10_000, 20, 4, family="bernoulli")},
}
DESIGNS = {
    "small": timing_design(60, 10, 4),
    "wide": timing_design(300, 8, 10),
    "big": timing_design(100_000, 10, 4),
    "logit": design("logit"),
    "ahn": design("ahn2c1m300"),
    **{name: truth for designs in SCALE.values() for name, truth in designs.items()},
}


def case(name):
    """Return a formula, its data and its family."""
    if name == "insteval":
        return (
            "y ~ service + (1 | s) + (1 | d) + (service | dept)",
            pd.read_csv(INSTEVAL),
            "gaussian",
        )
    if name == "crossed":
        return *crossed(0), "gaussian"
    truth = DESIGNS[name]
    return truth.formula, mb.simulation.simulate(truth), truth.family


def contestant(who, formula, data, family):
    """Import what a contestant needs, and return a call that gives its log-likelihood."""
    if who == "glmm":
        import glmm

        options = {"reml": False} if family == "gaussian" else {"family": "binomial"}
        return lambda: glmm.fit(data, formula.replace("~ 1 +", "~"), **options).loglik
    if who == "statsmodels":
        from statsmodels.formula.api import mixedlm

        fixed, random = formula.removesuffix(" | group)").split(" + (")
        return lambda: mixedlm(fixed, data, random, groups=data["group"]).fit(reml=False).llf
    verb, method = who.split()
    for module in pkgutil.walk_packages(mb.__path__, "mixbayes.") if method == "mcem" else ():
        importlib.import_module(module.name)
    if method == "moment":
        importlib.import_module("cvxpy")
    run = getattr(mb, verb)
    return lambda: run(mb.Model(formula, data, family), method).loglik


def work(who, name):
    warnings.simplefilter("ignore")
    run, seconds = contestant(who, *case(name)), []
    while len(seconds) < 12 and sum(seconds) < (12 if who.endswith("mcem") else 6):
        start = time.perf_counter()
        loglik = run()
        seconds.append(time.perf_counter() - start)
    # getrusage would not do: its peak includes that of the parent.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(json.dumps({"seconds": seconds, "loglik": float(loglik), "peak_kb": int(peak)}))


@functools.cache
def measure(who, name):
    """Return cold and warm seconds, peak GB and the log-likelihood; None if it did not finish."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, "--work", who, name]
        if who in ("lme4", "step"):
            formula, data, family = case(name)
            data.to_csv(f"{folder}/data.csv", index=False)
            command = ["Rscript", HERE / "peers.R", who, f"{folder}/data.csv", formula, family]
        try:
            done = subprocess.run(
                command, capture_output=True, timeout=LIMITS.get(who, 1800), check=True
            )
        except (FileNotFoundError, subprocess.SubprocessError):
            return None
    found = json.loads(done.stdout.splitlines()[-1])
    cold, *later = found["seconds"]
    return cold, np.median(later or [cold]), found["peak_kb"] * 1024e-9, found["loglik"]


def table(rows):
    """Print each case's contestants, with their warm time relative to the first one's."""
    header("Case", "Contestant", "Cold s", "Warm s", "Ratio", "Peak GB", "Log-likelihood")
    for name, contestants in rows:
        for who in contestants:
            if (found := measure(who, name)) is None:
                row(name, who, "absent, failed or too slow", "", "", "", "")
                continue
            cold, warm, memory, loglik = found
            ratio = warm / measure(contestants[0], name)[1]
            row(
                name,
                who,
                f"{cold:.3g}",
                f"{warm:.3g}",
                f"{ratio:.3g}",
                f"{memory:.2f}",
                f"{loglik:.3f}",
            )


def fits():
    ours = "fit laplace"
    table(
        [
            ("small", [ours, "lme4", "glmm", "statsmodels"]),
            ("wide", [ours, "lme4", "glmm", "statsmodels"]),
            ("big", [ours, "lme4", "glmm"]),
            ("logit", [ours, "lme4", "glmm"]),
            *([("insteval", [ours, "lme4"])] if INSTEVAL.exists() else []),
        ]
    )


def selections():
    gaussian = ["select auto", "select moment", "select profile", "select cholesky_em"]
    table(
        [
            ("small", [*gaussian, "step"]),
            ("ahn", [*gaussian, "lme4"]),
            ("logit", ["select auto", "select mcem", "lme4"]),
            ("crossed", ["select auto", "lme4"]),
        ]
    )


def scale():
    table([(name, [who]) for who, designs in SCALE.items() for name in designs])


def sampler():
    """Effective draws per second of the E-step, and compilations over two data sets."""
    import jax
    from numpyro.diagnostics import effective_sample_size

    from mixbayes.inference._layout import Layout
    from mixbayes.inference._problem import Problem
    from mixbayes.inference.likelihood._grouped import GroupedLaplace
    from mixbayes.inference.mcem._sampler import Sampler
    from mixbayes.models._design import Structure

    warnings.simplefilter("ignore")
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, s, **_: events.append((name, s))
    )
    for seed in (0, 1):
        events.clear()
        mb.select(design("logit").model(seed), "mcem")
        compiled = [seconds for name, seconds in events if "backend_compile" in name]
        print(f"logit, data set {seed + 1}: {len(compiled)} compilation(s), {sum(compiled):.1f} s")
    for name, truth in {
        "60 x 10, q = 4": timing_design(60, 10, 4, family="bernoulli"),
        "logit": design("logit"),
    }.items():
        problem = Problem(truth.model()._spec)
        likelihood, layout = (
            GroupedLaplace(problem),
            Layout(problem, Structure.full(problem.design)),
        )
        point = likelihood.integrand(layout), layout.pack(likelihood.fit(layout.structure).params)
        chains = Sampler(likelihood, 0)
        chains.draw(*point, 64)
        start = time.perf_counter()
        effects = chains.draw(*point, 4096).effects()
        seconds = time.perf_counter() - start
        ess = effective_sample_size(
            effects.reshape(*effects.shape[:2], 4, -1).transpose(2, 3, 0, 1)
        )
        print(
            f"{name}: {np.median(ess) / seconds:,.0f} effective draws of all effects a second "
            f"(least {ess.min() / seconds:,.0f})"
        )


PARTS = {part.__name__: part for part in (fits, selections, scale, sampler)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {', '.join(PARTS)}")
    parser.add_argument("--work", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        work(*arguments.work)
    for part in () if arguments.work else arguments.parts or PARTS:
        print(f"\n## {part}\n", flush=True)
        PARTS[part]()
