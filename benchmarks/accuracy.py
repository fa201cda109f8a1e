"""Simulation studies: python benchmarks/accuracy.py [STUDY ...]

Prints Markdown tables, on every core. Defaults were tuned on seeds under 1,000; these studies use
seeds from 10,000.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from designs import OWN, crossed, design, treatments
from joblib import Parallel, delayed
from scipy import stats

import mixbayes as mb

FIRST_SEED = 10_000
# The charge for group-level covariates was chosen with this design's usual seeds in view.
LATER_SEEDS = {"weak_group_level": 20_000}
BONDELL = ["bondell1", "bondell2", "bondell3"]
AHN = ["ahn1c1m50", "ahn1c1m100", "ahn1c4m100", "ahn2c1m100", "ahn2c2m100"]
IBRAHIM = ["ibrahim50s3", "ibrahim100s1"]
WEAK = [name for name in OWN if name.startswith("weak")]
AS_GLMMPEN = {"keep": "1|group"}
ICQ = {"method": "mcem", "criterion": "icq"}


def repeat(function, count, *arguments):
    first = LATER_SEEDS.get(arguments[0], FIRST_SEED) if arguments else FIRST_SEED

    def quietly(seed):
        warnings.simplefilter("ignore", mb.MixbayesWarning)
        return function(seed, *arguments)

    return pd.DataFrame(Parallel(-1)(delayed(quietly)(first + k) for k in range(count)))


def selection(seed, name, options):
    truth = design(name.removesuffix(" ||"))
    formula = truth.formula.replace("|", "||") if name.endswith("||") else truth.formula
    model = mb.Model(formula, mb.simulation.simulate(truth, seed), truth.family)
    start = time.perf_counter()
    result = mb.select(model, **options)
    seconds = time.perf_counter() - start
    return mb.simulation.measures(result, truth) | {
        "converged": result.converged,
        "seconds": seconds,
    }


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def rates(*studies):
    header(
        "Design",
        "Options",
        "Data sets",
        "Exact %",
        "Fixed %",
        "Random %",
        "Converged %",
        "Median s",
        "Max s",
    )
    for names, count, options in studies:
        for name in names:
            runs = repeat(selection, count, name, options)
            shares = (
                f"{100 * runs[key].mean():.1f}"
                for key in ("exact", "exact_fixed", "exact_random", "converged")
            )
            row(
                name,
                ", ".join(k if np.ndim(v) else f"{k}={v}" for k, v in options.items()),
                count,
                *shares,
                f"{runs.seconds.median():.2f}",
                f"{runs.seconds.max():.2f}",
            )


def auto():
    rates(
        (BONDELL + AHN + IBRAHIM, 400, {}),
        (["logit", "poisson"], 100, {}),
        (["glmmpen10"], 200, AS_GLMMPEN | {"hierarchy": True}),
        (["glmmpen50"], 50, AS_GLMMPEN | {"hierarchy": True}),
        (["null", "null_logit"], 200, {}),
        (["wide"], 20, {}),
    )


def true_t(seed, name):
    data = mb.simulation.simulate(design(name), seed)
    result = mb.fit(mb.Model("y ~ x1 + x5 + x8 + (x1 | group)", data))
    return (result.fixed / result.fixed_se).abs()[["x5", "x8"]]


def weak():
    rates((WEAK, 400, {}), (WEAK, 400, {"criterion": "bic"}))
    print("Mean |t|:", {name: repeat(true_t, 100, name).mean().round(1).tolist() for name in WEAK})


def papers():
    rates(
        (AHN, 100, {"method": "moment"}),
        (BONDELL[:2] + AHN[:3], 100, {"method": "profile"}),
        (BONDELL + AHN, 100, {"method": "cholesky_em"}),
        (BONDELL[:1], 100, {"method": "moment"}),
    )


def icq():
    # A grid that starts high, chosen on the tuning seeds, shows how much IC_Q depends on it.
    high = [
        dict.fromkeys(["lambda_fixed", "lambda_random"], np.geomspace(6, 300, 6) / n_groups)
        for n_groups in (50, 100)
    ]
    rates(
        (IBRAHIM, 100, ICQ),
        (IBRAHIM, 100, ICQ | {"penalty": "scad"}),
        (IBRAHIM, 100, ICQ | {"n_lambdas": 20}),
        *(([name], 100, ICQ | grid) for name, grid in zip(IBRAHIM, high)),
    )


def mcem():
    penalties = [{"method": "mcem", "penalty": penalty} for penalty in ("alasso", "scad")]
    rates(
        *((IBRAHIM, 100, options) for options in penalties),
        *((["poisson", "logit"], 50, options) for options in penalties),
        *((["glmmpen10"], 50, AS_GLMMPEN | options) for options in penalties),
        *((["glmmpen50 ||"], 10, AS_GLMMPEN | options) for options in penalties),
    )


def re():
    rates(
        *(
            (IBRAHIM[:1], 40, {"method": "mcem", "criterion": "re", "penalty": p})
            for p in ("alasso", "scad", "lasso")
        )
    )


def covered(seed, name):
    truth = design(name)
    found = mb.stability(truth.model(seed), n_resamples=100)
    beta, result, intervals = pd.Series(truth.fixed), found.result, found.intervals
    naive = (result.fixed - beta).abs() <= 1.96 * result.fixed_se
    return pd.concat({"stability": beta.between(intervals.lower, intervals.upper), "naive": naive})


def coverage():
    runs = repeat(covered, 80, "weak")
    header("Coefficients", "Stability %", "Estimate ± 1.96 SE %")
    for kind, names in {
        "strong": ["x1"],
        "weak": ["x5", "x8"],
        "zero": ["x2", "x3", "x4", "x6", "x7", "x9", "x10"],
    }.items():
        row(
            kind,
            *(f"{100 * runs[key][names].to_numpy().mean():.1f}" for key in ("stability", "naive")),
        )


def crossed_selection(seed):
    result = mb.select(mb.Model(*crossed(seed)))
    random = result.selected_random == {"subject": ["Intercept", "x1"], "item": ["Intercept", "x2"]}
    return {
        "exact": random and result.selected_fixed == ["Intercept", "x1", "x2"],
        "random": random,
    }


def several_factors():
    print((100 * repeat(crossed_selection, 100).mean()).round(1).to_dict())


def treated(seed):
    data, real = treatments(seed)
    kept = mb.select(mb.Model("y ~ between + within + x + (x | g)", data)).selected_fixed
    whole, found = mb.fit(mb.Model("y ~ between + within + x + (1 | g)", data)), {}
    for name, other in (("between", "within"), ("within", "between")):
        gain = 2 * (whole.loglik - mb.fit(mb.Model(f"y ~ {other} + x + (1 | g)", data)).loglik)
        strong = stats.chi2.sf(gain, data[name].nunique() - 1) < 0.001
        found |= {name: name in kept, f"{name} strong": strong, f"{name} null": not real[name]}
    return found


def several_levels():
    runs = repeat(treated, 600)
    header("Treatment", "With p < 0.001", "Kept %", "With no effect", "Kept %")
    for name in ("between", "within"):
        parts = (runs[name][runs[f"{name} {kind}"]] for kind in ("strong", "null"))
        row(name, *(cell for kept in parts for cell in (len(kept), f"{100 * kept.mean():.1f}")))


STUDIES = {f.__name__: f for f in (auto, weak, papers, icq, mcem, re, coverage, several_factors)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"default: {', '.join(STUDIES)}"
    )
    for study in parser.parse_args().studies or STUDIES:
        print(f"\n## {study}\n", flush=True)
        STUDIES[study]()
