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
VISITS = ["visits_cs", "visits_ar1", "visits_toep", "visits_us"]
# The penalties for group-level covariates and for correlations are tuned on these designs' usual
# seeds, so they are measured on others.
LATER_SEEDS = dict.fromkeys(["weak_group_level", "curves", *VISITS], 20_000)
BONDELL = ["bondell1", "bondell2", "bondell3"]
AHN = ["ahn1c1m50", "ahn1c1m100", "ahn1c4m100", "ahn2c1m100", "ahn2c2m100"]
IBRAHIM = ["ibrahim50s3", "ibrahim100s1"]
WEAK = [name for name in OWN if name.startswith("weak")]
AS_GLMMPEN = {"keep": "1|group", "hierarchy": True}
FACTOR = ["factor_logit100", "factor_logit500", "factor_survival100"]


def repeat(function, count, *arguments):
    first = LATER_SEEDS.get(arguments[0], FIRST_SEED) if arguments else FIRST_SEED

    def quietly(seed):
        warnings.simplefilter("ignore", mb.MixbayesWarning)
        return function(seed, *arguments)

    return pd.DataFrame(Parallel(-1)(delayed(quietly)(first + k) for k in range(count)))


def selection(seed, name, options):
    truth = design(name)
    result = mb.select(truth.model(seed), **options)
    return mb.simulation.measures(result, truth) | {"converged": result.converged}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def run_studies(description, *studies):
    """Run those of some functions that the command line names, or else all of them."""
    known = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", choices=[*known, []], metavar="STUDY")
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    for study in parser.parse_args().studies or known:
        known[study]()
        print()


def rates(*studies):
    header("Design", "Options", "Data sets", "Exact %", "Fixed %", "Random %", "Converged %")
    for names, count, options in studies:
        for name in names:
            runs = repeat(selection, count, name, options)
            keys = ("exact", "exact_fixed", "exact_random", "converged")
            shares = (f"{100 * runs[key].mean():.1f}" for key in keys)
            row(name, ", ".join(f"{k}={v}" for k, v in options.items()), count, *shares)


def auto():
    rates(
        (BONDELL + AHN[:2], 200, {}),
        (["ahn1c4m100", "ahn2c1m100"], 400, {}),
        (["ahn2c2m100"], 100, {}),
        (["ibrahim50s3"], 200, {}),
        (["ibrahim100s1"], 100, {}),
        (["logit", "poisson"], 50, {}),
        (["glmmpen10"], 100, AS_GLMMPEN),
        (["glmmpen50"], 20, AS_GLMMPEN),
        (["null", "null_logit"], 100, {}),
    )


def wide():
    rates((FACTOR[::2], 10, AS_GLMMPEN), (FACTOR[1:2], 3, AS_GLMMPEN), (["wide"], 10, {}))


def timing():
    """Time selections one at a time, which takes about a minute."""
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    mb.select(design("bondell1").model())
    counts = dict.fromkeys(["bondell1", "ahn2c1m100", "ibrahim50s3"], 9)
    counts |= dict.fromkeys(["logit", "glmmpen10", "curves"], 3) | dict.fromkeys(
        [*FACTOR, "wide_random"], 1
    )
    header("Design", "Data sets", "Median s")
    for name, count in counts.items():
        options, seconds = AS_GLMMPEN if name in (*FACTOR, "glmmpen10") else {}, []
        for model in (design(name).model(FIRST_SEED + k) for k in range(count)):
            start = time.perf_counter()
            mb.select(model, **options)
            seconds.append(time.perf_counter() - start)
        row(name, count, f"{np.median(seconds):.2f}")


def true_t(seed, name):
    data = mb.simulation.simulate(design(name), seed)
    result = mb.fit(mb.Model("y ~ x1 + x5 + x8 + (x1 | group)", data))
    return (result.fixed / result.fixed_se).abs()[["x5", "x8"]]


def weak():
    rates((WEAK, 400, {}), (WEAK[:1], 400, {"criterion": "bic"}))
    print("Mean |t|:", {name: repeat(true_t, 100, name).mean().round(1).tolist() for name in WEAK})


def papers():
    rates(
        (AHN, 100, {"method": "moment"}),
        (BONDELL[:2] + AHN[:3], 100, {"method": "profile"}),
        (BONDELL + AHN, 100, {"method": "cholesky_em"}),
        (BONDELL[:1], 100, {"method": "moment"}),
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
    print((100 * repeat(crossed_selection, 50).mean()).round(1).to_dict())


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
    runs = repeat(treated, 250)
    header("Treatment", "With p < 0.001", "Kept %", "With no effect", "Kept %")
    for name in ("between", "within"):
        parts = (runs[name][runs[f"{name} {kind}"]] for kind in ("strong", "null"))
        row(name, *(cell for kept in parts for cell in (len(kept), f"{100 * kept.mean():.1f}")))


def visits():
    header("Design", "Data sets", "True structure %", "Converged %")
    for name in VISITS:
        runs = repeat(selection, 100, name, {})
        row(name, len(runs), *(100 * runs[["exact_correlation", "converged"]].mean()).round(1))


def curves():
    rates((["curves"], 60, {}))


STUDIES = {
    f.__name__: f
    for f in (
        auto,
        wide,
        weak,
        several_levels,
        several_factors,
        visits,
        curves,
        coverage,
        papers,
        timing,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"default: {', '.join(STUDIES)}"
    )
    for study in parser.parse_args().studies or STUDIES:
        print(f"\n## {study}\n", flush=True)
        STUDIES[study]()
