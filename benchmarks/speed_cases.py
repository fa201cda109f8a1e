"""The models and data that `speed.py` times."""
# ruff: noqa: E501

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from designs import crossed, design, timing_design

from mixbayes import simulation

SHARED = Path(__file__).parents[2] / "shared" / "data"


class Case(NamedTuple):
    formula: str
    data: Callable[[], pd.DataFrame]
    family: str = "gaussian"
    options: dict | None = None


def real(name, formula, family="gaussian"):
    """Every contestant gets the complete rows, and a binary response as 0 and 1."""

    def read():
        data = pd.read_csv(SHARED / f"{name}.csv")
        words = set("".join(c if c.isalnum() or c == "_" else " " for c in formula).split())
        data = data[[column for column in data if column in words]].dropna()
        if family == "bernoulli":
            response = formula.split()[0]
            data[response] = pd.factorize(data[response], sort=True)[0]
        return data

    return Case(formula, read, family)


def simulated(truth):
    return Case(truth.formula, partial(simulation.simulate, truth), truth.family)


def growth(n_groups, size, rho=0.0, jitter=0.0):
    """A random intercept and slope, with AR(1) errors at visits that `jitter` makes uneven."""
    random, g = np.random.default_rng(10_000), np.repeat(np.arange(n_groups), size)
    visit = np.arange(size) + jitter * random.random((n_groups, size))
    x, (a, b), errors = (random.normal(size=s) for s in (len(g), (2, n_groups), visit.shape))
    for t, lag in enumerate(rho ** np.diff(visit).T, 1):
        errors[:, t] = lag * errors[:, t - 1] + np.sqrt(1 - lag**2) * errors[:, t]
    y = 1 + a[g] + (1 + 0.5 * b[g]) * x + errors.ravel()
    return pd.DataFrame({"y": y, "x": x, "g": g, "visit": visit.ravel()})


def at_random(n_rows, *sizes):
    """Intercepts for two factors that are crossed at random."""
    random = np.random.default_rng(10_000)
    a, b = (random.integers(size, size=n_rows) for size in sizes)
    x, noise = random.normal(size=(2, n_rows))
    y = x + random.normal(size=sizes[0])[a] + random.normal(0, 0.7, sizes[1])[b] + noise
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b})


def three_curves(n_groups, size):
    """A wave, a bump and a parabola, with a random intercept."""
    random, g = np.random.default_rng(10_000), np.repeat(np.arange(n_groups), size)
    a, b, c = random.uniform(-2, 2, (3, len(g)))
    y = np.sin(2 * a) + np.exp(-2 * b**2) + 0.2 * c**2 + random.normal(size=len(g))
    return pd.DataFrame(
        {"y": y + random.normal(0, 0.7, n_groups)[g], "a": a, "b": b, "c": c, "g": g}
    )


def clean_table(n_rows):
    """Two columns of decimals, one of counts and two of labels."""
    random = np.random.default_rng(10_000)
    (y, x), (k, g) = random.normal(size=(2, n_rows)), random.integers(5000, size=(2, n_rows))
    arm = random.choice(["control", "treated"], n_rows)
    return pd.DataFrame({"y": y, "x": x.round(3), "k": k, "g": [f"s{i}" for i in g], "arm": arm})


def copies(case, count, *factors):
    """Stack copies of a study, each with groups of its own."""

    def stack():
        data = case.data()
        parts = (data.assign(**{f: data[f] * count + k for f in factors}) for k in range(count))
        return pd.concat(parts)

    return case._replace(data=stack)


REAL = {
    name: real(name, *rest)
    for name, *rest in [
        ("amsterdam", "cholesterol ~ fitness + bodyfat + smoking + gender + time + (time | id)"),
        ("assay", "logDens ~ sample * factor(dilut) + (1 | Block) + (1 | Block:sample) + (1 | Block:dilut)"),
        ("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial"),
        ("chickweight", "weight ~ Time * factor(Diet) + (Time | Chick)"),
        ("cognitive", "ravens ~ year * treatment + sex + (year | id) + (1 | schoolid)"),
        ("contraception", "use ~ age + I(age^2) + livch + urban + (urban | district)", "bernoulli"),
        ("dialyzer", "rate ~ (pressure + I(pressure^2)) * factor(QB) + (pressure | Subject)"),
        ("dietox", "Weight ~ Time + Feed + Cu + (Time | Pig)"),
        ("dyestuff2", "Yield ~ 1 + (1 | Batch)"),
        ("epil", "y ~ lbase * trt + lage + period + (period | subject)", "poisson"),
        ("exam", "normexam ~ standLRT + sex + schgend + (standLRT | school)"),
        ("grouseticks", "TICKS ~ factor(YEAR) + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", "poisson"),
        ("hsb82", "mAch ~ meanses * cses + sector * cses + (cses | school)"),
        ("insteval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)"),
        ("loblolly", "height ~ age + I(age^2) + (age | Seed)"),
        ("machines", "score ~ Machine + (Machine | Worker)"),
        ("mating", "Mate ~ 0 + Cross + (1 | Female) + (1 | Male)", "bernoulli"),
        ("mmmec", "deaths ~ uvb + offset(log(expected)) + (1 | region)", "poisson"),
        ("orthodont", "distance ~ age * Sex + (age | Subject)"),
        ("ovary", "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time) + (1 | Mare)"),
        ("owls", "SiblingNegotiation ~ FoodTreatment * SexParent + (1 | Nest)", "negative_binomial"),
        ("pastes", "strength ~ 1 + (1 | batch/cask)"),
        ("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
        ("pixel", "pixel ~ day + I(day^2) + (day | Dog) + (1 | Dog:Side)"),
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
        ("star", "math ~ gr + sx + cltype + (1 | id) + (1 | tch) + (1 | sch)"),
        ("toenail", "outcome ~ treatment * time + (1 | patientID)", "bernoulli"),
        ("tvbo", "Colourbalance ~ TVset * factor(Picture) + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture)"),
        ("verbagg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "bernoulli"),
        ("wage_panel", "lwage ~ exper + expersq + educ + black + hisp + married + union + (exper + married + union | nr)"),
    ]
}  # fmt: skip

GROWTH, AR1 = "y ~ x + (x | g)", {"correlation": "ar1(visit | g)"}
CURVES = "y ~ s(a) + s(b) + s(c) + (1 | g)"
CASES = REAL | {
    "intercept": Case("y ~ x + w + (1 | g)", lambda: growth(60, 10).rename(columns={"visit": "w"})),
    "small": Case(GROWTH, partial(growth, 60, 10)),
    "big": Case(GROWTH, partial(growth, 125_000, 4)),
    "million": Case("y ~ x + (1 | a) + (1 | b)", partial(at_random, 10**6, 50_000, 20_000)),
    "wide": simulated(timing_design(300, 8, 10)),
    "logit": simulated(design("logit")),
    "serial": Case(GROWTH, partial(growth, 100_000, 10, 0.5)),
    "serial, ar1": Case(GROWTH, partial(growth, 100_000, 10, 0.5), options=AR1),
    "serial, ar1, uneven": Case(GROWTH, partial(growth, 100_000, 10, 0.5, 0.8), options=AR1),
    "curves": Case(CURVES, partial(three_curves, 50, 1000)),
    "star x 10": copies(REAL["star"], 10, "id", "tch", "sch"),
    "verbagg x 10": copies(REAL["verbagg"], 10, "id"),
    "insteval x 10": copies(REAL["insteval"], 10, "s"),
    "p = 10, q = 4": simulated(timing_design(60, 10, 4)),
    "ahn": simulated(design("ahn2c1m300")),
    "subjects x items": Case(crossed(0)[0], lambda: crossed(0)[1]),
}
SCALE = {
    "2,000 x 20": timing_design(2000, 20, 4),
    "rows x 10": timing_design(2000, 200, 4),
    "groups x 10": timing_design(20_000, 20, 4),
    "fixed x 10": timing_design(2000, 20, 4, 100),
    "random x 10": timing_design(2000, 20, 40, 40),
    "balanced": timing_design(5000, 20, 4),
    "one huge group": timing_design(0, [50_000, *[10] * 5000], 4),
}
CASES |= {name: simulated(truth) for name, truth in SCALE.items()}
