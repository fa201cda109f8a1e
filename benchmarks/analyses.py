"""Time whole analyses of real studies: python benchmarks/analyses.py [STUDY ...]

The studies are crossed and repairs. Prints processor seconds as Markdown tables. It needs the
reference data (docs/contributing.md).
"""

import pandas as pd
from accuracy import header, row, run_studies, timed
from real_studies import DATA, studies

import mixbayes as mb

CROSSED = {
    "fhch": (
        "log(rt) ~ task * stimulus * density * frequency"
        " + (stimulus * density * frequency | id) + (task | item)",
        None,
    ),
    "arabidopsis": (
        "total.fruits ~ factor(nutrient) * amd + factor(rack) + status"
        " + (factor(nutrient) * amd | popu) + (factor(nutrient) * amd | gen)",
        "poisson",
    ),
}
WHEAT = "wheat", "yield ~ rep + row + col + (1 | gen) + (1 | row) + (1 | col)", None


def load(name, formula, family):
    return mb.Model(formula, pd.read_csv(DATA / f"{name}.csv"), family)


def crossed():
    header("Data", "Fit", "Select", "Average", "Repair")
    for name, (formula, family) in CROSSED.items():
        model = load(name, formula, family)
        seconds = [timed(verb, model)[1] for verb in (mb.fit, mb.select, mb.average)]
        row(name, *(f"{s:.1f}" for s in [*seconds, timed(mb.select, model, repair=True)[1]]))


def repairs():
    header("Data", "Rows", "Select", "Repair")
    for name, formula, family in [*studies(), WHEAT]:
        if (model := load(name, formula, family)).n_obs < 1500:
            seconds = (timed(mb.select, model, repair=each)[1] for each in (False, True))
            row(name, model.n_obs, *(f"{s:.2f}" for s in seconds))


if __name__ == "__main__":
    run_studies(__doc__, crossed, repairs)
