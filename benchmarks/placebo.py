"""Placebo and decoy trials on real longitudinal data.

A column drawn at random has no effect on a real response, whatever that response's errors are.

    python benchmarks/placebo.py                  # the studies below, from the reference data
    python benchmarks/placebo.py dietox epil      # some of them
    python benchmarks/placebo.py --data mine.csv --formula "y ~ week + age" --time week --group id

The placebo trial gives half the groups a treatment that starts part-way, and counts how often
select(test=...) finds it significant at 5%. The decoy trial offers a random walk within each group,
white noise and a number for each group, and counts how often select keeps one. The formula holds
the fixed terms; both trials add (time | group). Prints Markdown tables.
"""

import argparse
import warnings
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mixbayes as mb

DATA = Path(__file__).parents[2] / "shared" / "data"
FIRST_SEED = 10_000


class Study(NamedTuple):
    formula: str
    time: str
    group: str
    family: str | None = None


# The repair was tuned on the first six, and for decoys on pbc, with seeds under 1,000.
STUDIES = {
    "wage_panel": Study("lwage ~ exper + I(exper^2) + educ + union", "exper", "nr"),
    "dietox": Study("Weight ~ Time + I(Time^2) + Cu", "Time", "Pig"),
    "chickweight": Study("weight ~ Time * Diet + I(Time^2)", "Time", "Chick"),
    "sleepstudy": Study("Reaction ~ Days", "Days", "Subject"),
    "ovary": Study("follicles ~ visit + sin(2 * pi * Time) + cos(2 * pi * Time)", "visit", "Mare"),
    "epil": Study("y ~ lbase + trt + period", "period", "subject", "poisson"),
    "amsterdam": Study("cholesterol ~ time + bodyfat + gender", "time", "id"),
    "cognitive": Study("ravens ~ year + sex + age_at_time0", "year", "id"),
    "orthodont": Study("distance ~ age * Sex", "age", "Subject"),
    "pbc": Study("log(bili) ~ year + age + sex", "year", "id"),
    "dialyzer": Study("rate ~ pressure * factor(QB) + I(pressure^2)", "pressure", "Subject"),
}


def select(formula, data, study, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.MixbayesWarning)
        return mb.select(mb.Model(formula, data, study.family), progress=False, **options)


def placebo(study, data, seed, repair, together):
    """Test a treatment that each group starts between the 20th and 80th percentiles of time."""
    random, (codes, groups) = np.random.default_rng(seed), pd.factorize(data[study.group])
    time, is_treated = data[study.time].to_numpy(), random.permutation(len(groups)) % 2 == 0
    starts = random.uniform(*np.quantile(time, [0.2, 0.8]), len(groups))
    step = is_treated[codes] & (time >= (starts[0] if together else starts[codes]))
    formula = f"{study.formula} + placebo + (`{study.time}` | `{study.group}`)"
    result = select(formula, data.assign(placebo=1.0 * step), study, test="placebo", repair=repair)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.MixbayesWarning)
        default, by_model = (result.table(**se).loc["placebo"] for se in ({}, {"se": "model"}))
    is_named = "biases the test" in result.summary()
    return {**default, "model": by_model.p_value, "named": is_named, "link": result.model.link}


def decoys(study, data, seed, repair):
    """Tell whether a selection keeps a decoy among its fixed terms, and among its slopes."""
    random, (codes, groups) = np.random.default_rng(seed), pd.factorize(data[study.group])
    steps = pd.Series(random.normal(size=len(data)), data.index)
    in_time = data[study.time].sort_values(kind="stable").index
    columns = {
        "decoy_walk": steps[in_time].groupby(data[study.group]).cumsum(),
        "decoy_noise": random.normal(size=len(data)),
        "decoy_group": random.normal(size=len(groups))[codes],
    }
    slopes = f"`{study.time}` + decoy_walk + decoy_noise"
    formula = f"{study.formula} + {' + '.join(columns)} + ({slopes} | `{study.group}`)"
    result = select(formula, data.assign(**columns), study, repair=repair)
    kept = [result.selected_fixed, chain(*result.selected_random.values())]
    return [any("decoy_" in term for term in terms) for terms in kept]


def placebo_row(runs):
    """Give rates in percent, and the median standard error over the spread of the estimates."""
    runs = pd.DataFrame(runs)
    # A repair can change the link, and with it the units of the estimate.
    usual = runs[runs.link == runs.link.mode()[0]]
    is_significant = runs.p_value < 0.05
    rates = [is_significant, runs.model < 0.05, runs.named, is_significant & ~runs.named]
    ratio = usual.se.median() / usual.estimate.std()
    return [*(f"{100 * each.mean():.1f}" for each in rates), f"{ratio:.2f}"]


def decoy_row(runs):
    return [f"{100 * share:.0f}" for share in np.mean(runs, axis=0)]


def report(trial, summarise, columns, studies, arguments, *options):
    print("| Study | Repair | Draws |", " | ".join(columns), "|")
    print("|---" * (len(columns) + 3) + "|")
    seeds = range(arguments.seed, arguments.seed + arguments.draws)
    for repair in {"no": [False], "yes": [True], "both": [False, True]}[arguments.repair]:
        for name, (study, data) in studies.items():
            jobs = (delayed(trial)(study, data, seed, repair, *options) for seed in seeds)
            cells = [name, repair, len(seeds), *summarise(Parallel(arguments.jobs)(jobs))]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
    print()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("studies", nargs="*", choices=[*STUDIES, []], metavar="STUDY")
    add("--data", type=Path, help="your own file, with --formula, --time and --group")
    for name in Study._fields:
        add(f"--{name}")
    add("--trial", choices=["placebo", "decoys", "both"], default="both")
    add("--repair", choices=["no", "yes", "both"], default="both")
    add("--together", action="store_true", help="start all treated groups at the same time")
    add("--draws", type=int, default=100)
    add("--seed", type=int, default=FIRST_SEED)
    add("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    files = {DATA / f"{name}.csv": STUDIES[name] for name in arguments.studies or STUDIES}
    if arguments.data:
        own = Study(*(getattr(arguments, name) for name in Study._fields))
        if not all(own[:3]):
            parser.error("--data needs --formula, --time and --group")
        files = {arguments.data: own}
    studies = {
        path.stem: (study, mb.read_table(path).dropna(subset=[study.time, study.group]))
        for path, study in files.items()
    }
    if arguments.trial != "decoys":
        columns = [
            "Significant %",
            'With se="model" %',
            "Misfit named %",
            "Significant and not named %",
        ]
        columns.append("Standard error / spread")
        report(placebo, placebo_row, columns, studies, arguments, arguments.together)
    if arguments.trial != "placebo":
        report(decoys, decoy_row, ["Fixed decoy %", "Decoy slope %"], studies, arguments)


if __name__ == "__main__":
    main()
