"""The default selector on real studies: python benchmarks/real_studies.py

Each selection is compared with an enumeration of every allowed model, with the model as written,
and with selections after the covariates are centred or shifted and the reference levels rotated.
It needs the reference data (docs/contributing.md).
"""

import itertools
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

import mixbayes as mb
from mixbayes.inference.likelihood.choose import best_likelihood
from mixbayes.inference.methods import read_keep
from mixbayes.inference.outcome import Task
from mixbayes.inference.problem import Problem
from mixbayes.inference.selection.auto.moves import Moves
from mixbayes.inference.selection.auto.search import Search
from mixbayes.inference.selection.auto.strata import with_strata

DATA = Path(__file__).parents[2] / "shared" / "data"
STUDIES = """
chickweight | weight ~ Time * Diet + (Time | Chick)
chickweight | weight ~ (Time + I(Time^2)) * Diet + (Time + I(Time^2) | Chick)
tvbo | Colourbalance ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture)
tvbo | Coloursaturation ~ TVset * Picture + (TVset | Assessor)
assay | logDens ~ sample * dilut + (1 | Block) + (1 | Block:sample) + (1 | Block:dilut)
loblolly | height ~ age + (age + I(age^2) | Seed)
loblolly | height ~ age + I(age^2) + I(age^3) + (age + I(age^2) | Seed)
dialyzer | rate ~ (pressure + I(pressure^2) + I(pressure^3) + I(pressure^4)) * factor(QB) + (pressure + I(pressure^2) | Subject)
pixel | pixel ~ day + I(day^2) + Side + (day | Dog) + (1 | Dog:Side)
machines | score ~ Machine + (Machine | Worker)
sleepstudy | Reaction ~ Days + I(Days^2) + (Days + I(Days^2) | Subject)
orthodont | distance ~ (age + I(age^2)) * Sex + (age | Subject)
dietox | Weight ~ Time * Cu + Evit + I(Time^2) + (Time + I(Time^2) | Pig)
ovary | follicles ~ Time + I(Time^2) + I(Time^3) + (Time + I(Time^2) | Mare)
theoph | conc ~ Time + I(Time^2) + I(Time^3) + Wt + Dose + (Time | Subject)
amsterdam | cholesterol ~ fitness + bodyfat + smoking + gender + time + (time + bodyfat | id)
exam | normexam ~ standLRT * sex + schgend + schavg + (standLRT | school)
hsb82 | mAch ~ cses * sector + cses * meanses + minrty + (cses | school)
cognitive | ravens ~ year * treatment + sex + age_at_time0 + (year | id)
wage_panel | lwage ~ exper + I(exper^2) + educ + union + married + (exper + union | nr)
pastes | strength ~ cask + (1 | batch) + (1 | batch:cask)
wine | response ~ temp * contact + (temp + contact | judge)
owls | NegPerChick ~ FoodTreatment * SexParent + ArrivalTime + (FoodTreatment | Nest)
epil | y ~ lbase * trt + lage + period + (period | subject) | poisson
cbpp | cbind(incidence, size - incidence) ~ period + I(period^2) + (period | herd)
mmmec | deaths ~ uvb + I(uvb^2) + offset(log(expected)) + (uvb | region) | poisson
"""  # noqa: E501


def studies():
    for line in STUDIES.strip().splitlines():
        name, formula = line.split(" | ", 1)
        family = "poisson" if formula.endswith(" | poisson") else None
        yield name, formula.removesuffix(" | poisson"), family


def enumerate_models(model):
    """Return the criterion of the model as written, and of every allowed one, fitted afresh."""
    problem, keep = Problem(model._spec), read_keep(model._spec.design, ())
    spec, strata = with_strata(model._spec)
    moves = Moves(spec, keep, near_zero=True, strata=strata)
    search = Search(Task(problem, keep), best_likelihood(problem), "ebic", moves)
    structures = {
        moves.build(keys, replace(moves.largest, correlated=flags))
        for size in range(len(moves.candidates) + 1)
        for keys in itertools.combinations(moves.candidates, size)
        for flags in itertools.product((False, True), repeat=len(spec.design.factors))
    }
    scores = [
        search.trial(structure, None).score
        for structure in structures
        if not any(structure.random[s] and k in structure.random[g] for s, (g, k) in strata.items())
    ]
    return search.trial(moves.largest, None).score, scores


def recodings(model, data):
    """Yield the data with its covariates centred, then shifted, then with other references."""
    variables, offsets = model._spec.recipe.variables, model._spec.recipe.offsets
    plain = [name for name in variables if name in data and name not in offsets]
    numbers = [name for name in plain if not variables[name].levels]
    for spreads in (0, 5):
        yield (
            "origin",
            data.assign(**{n: data[n] - data[n].mean() + spreads * data[n].std() for n in numbers}),
        )
    levels = {name: variables[name].levels for name in plain if name not in numbers}
    yield (
        "reference",
        data.assign(
            **{n: pd.Categorical(data[n], [*known[1:], known[0]]) for n, known in levels.items()}
        ),
    )


def main():
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    print("| Data | Selected | Models | Above the optimum | Below the full model | Invariant |")
    print("|---|---|---|---|---|---|")
    for name, formula, family in studies():
        data = pd.read_csv(DATA / f"{name}.csv")
        model = mb.Model(formula, data, family)
        result = mb.select(model)
        (score,) = result.path.criterion[result.path.chosen]
        full, scores = enumerate_models(model)
        same = True
        for kind, recoded in recodings(model, data):
            other = mb.select(mb.Model(formula, recoded, family))
            same &= other.selected_fixed == result.selected_fixed
            same &= kind == "origin" or other.selected_random == result.selected_random
        selected = result.formula.replace("|", r"\|")
        gaps = f"{score - min(scores):.2f} | {full - score:.2f}"
        print(f"| {name} | `{selected}` | {len(scores)} | {gaps} | {same} |", flush=True)


if __name__ == "__main__":
    main()
