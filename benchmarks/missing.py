"""Studies of imputation: python benchmarks/missing.py [STUDY ...] [--n 200]

The studies are selection, estimation, level and real. Prints Markdown tables. The method was tuned
on seeds under 20,000. The last study needs the reference data (docs/contributing.md).
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import header, row, timed

import mixbayes as mb

DATA = Path(__file__).parents[2] / "shared" / "data"
# The formula, and the covariates that lose values.
REAL = {
    "amsterdam": (
        "cholesterol ~ fitness + bodyfat + smoking + gender + time + (time | id)",
        ["fitness", "bodyfat", "smoking", "gender"],
    ),
    "exam": (
        "normexam ~ standLRT * sex + schgend + schavg + (standLRT | school)",
        ["standLRT", "sex", "schgend", "schavg"],
    ),
    "wage_panel": (
        "lwage ~ exper + I(exper^2) + educ + union + married + black + hisp + (exper | nr)",
        ["educ", "union", "married", "black", "hisp"],
    ),
}


def models(design, seed):
    """Return the models of the whole data, of the complete rows, and with imputation."""
    data, options = mb.simulation.simulate(design, seed), design.model_options
    dropping = mb.Model(design.formula, data, **options | {"missing": "drop"})
    return replace(design, missing=0.0).model(seed), dropping, design.model(seed)


def selection(seeds):
    header("Design", "Data sets", "Whole %", "Complete rows %", "Imputed %", "Time over the whole")
    for name in ("missing", "missing_logit"):
        design, exact, ratios = mb.simulation.design(name), [], []
        for seed in seeds:
            results, seconds = zip(*(timed(mb.select, model) for model in models(design, seed)))
            exact.append([mb.simulation.measures(each, design)["exact"] for each in results])
            ratios.append(seconds[2] / seconds[0])
        rates = (f"{100 * share:.0f}" for share in np.mean(exact, axis=0))
        row(name, len(seeds), *rates, f"{np.median(ratios):.1f}")


def estimation(seeds):
    """The bias and the coverage of a fit of all candidates."""
    design = mb.simulation.design("missing")
    truth = pd.Series(design.fixed)
    errors, covered = [], []
    for seed in seeds:
        tables = [mb.fit(model).table() for model in models(design, seed)[1:]]
        errors.append([table.estimate - truth for table in tables])
        covered.append([truth.between(table.lower, table.upper) for table in tables])
    header("Term", "Truth", "Bias, complete rows", "Bias, imputed", "Cover %", "Cover %, imputed")
    for j, (term, value) in enumerate(truth.items()):
        bias, cover = np.mean(errors, axis=0)[:, j], 100 * np.mean(covered, axis=0)[:, j]
        row(term, value, *(f"{x:+.3f}" for x in bias), *(f"{x:.1f}" for x in cover))


def level(seeds):
    """How often test= finds a term significant that has no effect."""
    design = mb.simulation.design("missing")
    header("Tested", "Data sets", "Significant at 5%, %")
    for term in ("x4", "w1"):
        tables = (mb.select(design.model(seed), test=term).table() for seed in seeds)
        row(term, len(seeds), f"{100 * np.mean([t.p_value[term] < 0.05 for t in tables]):.1f}")


def real(seeds):
    """Remove a quarter of some covariates' values, and compare with the whole data's results."""
    header("Data", "Same terms %, complete rows", "Imputed", "Distance, complete rows", "Imputed")
    for name, (formula, columns) in REAL.items():
        data, group = pd.read_csv(DATA / f"{name}.csv"), formula.rpartition("| ")[2][:-1]
        whole, codes = mb.Model(formula, data), pd.factorize(data[group])[0]
        chosen, fitted, same, distance = mb.select(whole), mb.fit(whole), [], []
        for seed in seeds[:20]:
            random, holed = np.random.default_rng(seed), data.copy()
            for column in columns:
                is_of_groups = data.groupby(group)[column].nunique().max() == 1
                lost = random.random(len(data))[codes if is_of_groups else slice(None)] < 0.25
                holed[column] = data[column].mask(lost)
            pair = [mb.Model(formula, holed, missing=each) for each in ("drop", "impute")]
            same.append([mb.select(model).formula == chosen.formula for model in pair])
            moves = [(mb.fit(model).fixed - fitted.fixed) / fitted.fixed_se for model in pair]
            distance.append([np.sqrt(np.mean(each**2)) for each in moves])
        rates = (f"{100 * share:.0f}" for share in np.mean(same, axis=0))
        row(name, *rates, *(f"{x:.2f}" for x in np.mean(distance, axis=0)))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (selection, estimation, level, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", choices=[*studies, []], metavar="STUDY")
    parser.add_argument("--n", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=20_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    for study in options.studies or studies:
        studies[study](range(options.first_seed, options.first_seed + options.n))
        print()
