"""Measure the tests and intervals: python benchmarks/inference.py [STUDY ...] [--n 1000]

The studies are confounded, crossed, power, intervals and timing. Data sets have the seeds
from --first-seed on. Timing needs a quiet machine, and for its peers R with lmerTest and pbkrtest.
"""

import argparse
import contextlib
import functools
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from accuracy import header, row
from scipy import special

import mixbayes as mb

DATA = Path(__file__).parents[2] / "shared" / "data"
COVARIATES = [*"abc", *(f"x{k}" for k in range(4, 11))]
CONFOUNDED = f"y ~ t + {' + '.join(COVARIATES)} + (1 | g)"
# The effect of each confounder, on the scale of the link.
WEAK = {"gaussian": 0.12, "bernoulli": 0.25, "poisson": 0.1}
MAXIMAL = "y ~ t + (t | subject) + (t | item)"
TIMED = {
    "sleepstudy": "Reaction ~ Days + (Days | Subject)",
    "dietox": "Weight ~ Time * Cu + Evit + (Time | Pig)",
    "penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
    "exam": "normexam ~ standLRT + sex + (standLRT | school)",
    "insteval": "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
}


def respond(eta, family, random):
    if family == "gaussian":
        return eta + random.normal(size=len(eta))
    return (
        random.poisson(np.exp(eta))
        if family == "poisson"
        else random.binomial(1, special.expit(eta))
    )


def confounded_model(seed, family):
    """60 groups of 8. t = 0.8 (a + b + c) + noise has no effect; a, b and c have a weak one."""
    random, g = np.random.default_rng(seed), np.repeat(np.arange(60), 8)
    values = random.normal(size=(480, 11))
    data, common = pd.DataFrame(values[:, :10], columns=COVARIATES), values[:, :3].sum(axis=1)
    eta = WEAK[family] * common + random.normal(0, 0.7, 60)[g]
    data = data.assign(t=0.8 * common + values[:, 10], g=g, y=respond(eta, family, random))
    return mb.Model(CONFOUNDED, data, family)


def crossed_model(seed, slope_sd):
    """Matuschek et al. (2017): 30 subjects by 10 items by 2 conditions, in units of 300."""
    random = np.random.default_rng(seed)
    subject, item, t = np.indices((30, 10, 2)).reshape(3, -1)
    root = np.array([[100, 0], [0.6 * slope_sd, 0.8 * slope_sd]]) / 300
    effects = sum((random.normal(size=(n, 2)) @ root.T)[k] for n, k in ((30, subject), (10, item)))
    eta = effects[:, 0] + effects[:, 1] * (t - 0.5)
    data = {"y": eta + random.normal(size=600), "t": t - 0.5, "subject": subject, "item": item}
    return mb.Model(MAXIMAL, data)


def full(model):
    return mb.fit(model, reml=model.family == "gaussian")


def rejects(result, effect=0.0):
    """Test t at 5%, as it would come out had `effect` times t been added to a Gaussian response.

    Where t is kept, that moves its estimate by as much and changes nothing else.
    """
    estimate, se, df = result.table().loc["t", ["estimate", "se", "df"]]
    return 2 * special.stdtr(df, -abs(estimate + effect) / se) < 0.05


def percentages(function, options):
    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.MixbayesWarning)
            return function(seed)

    seeds = range(options.first_seed, options.first_seed + options.n)
    outcomes = joblib.Parallel(options.jobs)(map(joblib.delayed(quietly), seeds))
    return [f"{100 * share:.1f}" for share in np.mean(outcomes, axis=0)]


def confounded(options):
    def one(family, seed):
        model = confounded_model(seed, family)
        tested = mb.select(model, test="t")
        noise = np.isin(COVARIATES[3:], tested.selected_fixed).mean()
        return [*map(rejects, (mb.select(model, keep="t"), tested, full(model))), noise]

    header("Response", "keep= %", "test= %", "Full model %", "Noise kept %")
    for family in options.families or WEAK:
        row(family, *percentages(functools.partial(one, family), options))


def crossed(options):
    def one(slope_sd, seed):
        return [rejects(mb.select(crossed_model(seed, slope_sd), test="t"))]

    header("Slope SD", "False positives %")
    for slope_sd in options.slope_sds or range(0, 121, 30):
        row(slope_sd, *percentages(functools.partial(one, slope_sd), options))


def power(options):
    def one(slope_sd, seed):
        model = crossed_model(seed, slope_sd)
        results = mb.select(model, test="t"), full(model)
        return [rejects(result, effect / 300) for effect in (0, 25, 50) for result in results]

    header(
        "Slope SD", *(f"Effect {x}: {who} %" for x in (0, 25, 50) for who in ("test=", "maximal"))
    )
    for slope_sd in options.slope_sds or (0, 30):
        row(slope_sd, *percentages(functools.partial(one, slope_sd), options))


def intervals(options):
    """Coverage of 95% intervals, for y ~ x + (1 | g) in 15 groups of 6."""

    def one(family, seed):
        random, g = np.random.default_rng(seed), np.append(np.repeat(np.arange(15), 6), [0, 15])
        data = pd.DataFrame({"x": random.normal(size=92), "g": g})
        eta = 0.5 + 0.3 * data["x"] + random.normal(0, 0.7, 16)[g]
        data["y"] = respond(eta, family, random)
        result = full(mb.Model("y ~ x + (1 | g)", data[:90], family))
        pairs = [
            (result.confint(method).loc[["Intercept", "sd(1|g)"]], [0.5, 0.7])
            for method in ("wald", "profile")
        ]
        mean = np.exp(eta[90:]) if family == "poisson" else eta[90:]
        pairs += [
            (result.predict_interval(data[90:]), mean),
            (result.predict_interval(data[90:], "observation"), data["y"][90:]),
        ]
        return np.concatenate(
            [(table["lower"] <= truth) & (truth <= table["upper"]) for table, truth in pairs]
        )

    names = [f"{method}: {what}" for method in ("Wald", "Profile") for what in ("intercept", "SD")]
    names += [
        f"{kind}: {group} group" for kind in ("Mean", "Observation") for group in ("known", "new")
    ]
    header("Response", *names)
    for family in ("gaussian", "poisson"):
        row(family, *percentages(functools.partial(one, family), options))


def timing(options):
    """Median seconds. pbkrtest is left out where its N-by-N matrices would pass 1 GB each."""
    header(
        "Data", "Rows", "Fit", "Satterthwaite", "Kenward-Roger", "lme4 fit", "lmerTest", "pbkrtest"
    )
    for name, formula in TIMED.items():
        data, seconds = pd.read_csv(DATA / f"{name}.csv"), []
        while len(seconds) < 15 and np.sum(seconds) < 4:
            marks = [time.perf_counter()]
            result = mb.fit(mb.Model(formula, data), reml=True)
            for df in ("satterthwaite", "kenward_roger"):
                marks.append(time.perf_counter())
                result.table(df)
            seconds.append(np.diff([*marks, time.perf_counter()]))
        peers = [np.nan] * 3
        if shutil.which("Rscript"):
            command = ["Rscript", Path(__file__).with_suffix(".R"), DATA / f"{name}.csv", formula]
            with contextlib.suppress(subprocess.CalledProcessError):
                peers = list(map(float, subprocess.check_output(command, text=True).split()))
        cells = [*np.median(seconds, axis=0), *peers]
        row(name, f"{len(data):,}", *("" if np.isnan(x) else f"{x:.2g}" for x in cells))


def main():
    studies = {f.__name__: f for f in (confounded, crossed, power, intervals, timing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), metavar="STUDY")
    parser.add_argument("--n", type=int, default=1000, help="data sets for each row")
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--slope-sds", type=int, nargs="+")
    parser.add_argument("--families", nargs="+", choices=WEAK)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    for name in options.studies:
        print(f"\n## {name}\n")
        studies[name](options)


if __name__ == "__main__":
    main()
