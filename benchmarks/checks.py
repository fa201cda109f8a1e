"""Studies of the checks and of repair: python benchmarks/checks.py [STUDY ...]

Prints Markdown tables. The checks were tuned on seeds under 1,000; these studies use seeds from
10,000. Each seed draws its own design, so sizes and strengths vary within a row.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from accuracy import FIRST_SEED, header, row, run_studies, timed
from scipy import special

import mixbayes as mb

FORMULA = "y ~ time + x1 + x2 + x3 + x4 + x5 + (1 + time + x1 + x2 + x3 | g)"
TRUE_FIXED = {"Intercept", "time", "x1", "x2"}

COUNTS = {"gaussian": 60, "poisson": 20}
ADVICE_ONLY = ("outlying_groups",)


class Case(NamedTuple):
    family: str
    check: str | None = None
    """The check that should be flagged."""


SOUND = ["gaussian", "poisson", "negative_binomial", "bernoulli", "binomial", "gamma"]
SOUND += ["student_t", "beta", "ordinal", "survival"]
CASES = {name: Case(name) for name in SOUND} | {
    "AR(1) errors": Case("gaussian", "serial_correlation"),
    "unequal spread": Case("gaussian", "unequal_spread"),
    "outliers": Case("gaussian", "heavy_tails"),
    "skewed response": Case("gaussian", "skewness"),
    "curved effect": Case("gaussian", "curvature"),
    "overdispersion": Case("poisson", "overdispersion"),
    "extra zeros": Case("poisson", "zero_inflation"),
    "outlying group": Case("gaussian", "outlying_groups"),
}


def draw(name, seed, slope=False, shape=None, selected=False):
    """Return a model of 40 to 150 groups of 5 to 12 rows; with `slope`, x2 varies by group."""
    random = np.random.default_rng([seed, list(CASES).index(name), slope])
    family, check = CASES[name]
    n_groups, size = shape or (random.integers(40, 151), random.integers(5, 13))
    g, visit = np.indices((n_groups, size)).reshape(2, -1)
    data = pd.DataFrame(random.normal(size=(len(g), 5)), columns=[f"x{j}" for j in range(1, 6)])
    data = data.assign(g=g, time=visit)
    if check == "curvature":
        # Groups that sit at different places on the curve have different slopes.
        data["x1"] = 0.7 * data.x1 + 0.7 * random.normal(size=n_groups)[g]
    x1, x2 = data.x1.to_numpy(), data.x2.to_numpy()
    effects = random.normal(size=(n_groups, 2)) * [random.uniform(0.7, 1.2), 0.7 * slope]
    if check == "outlying_groups":
        effects[0, 0] = effects[1:, 0].std() * random.uniform(6, 9)
    eta = 0.6 * (visit - visit.mean()) / visit.std() + 0.8 * x1 - 0.6 * x2
    eta += effects[g, 0] + effects[g, 1] * x2
    noise = random.normal(size=len(g))
    if check == "serial_correlation":
        rho, series = random.uniform(0.4, 0.8), noise.reshape(n_groups, size)
        for j in range(1, size):
            series[:, j] = rho * series[:, j - 1] + np.sqrt(1 - rho**2) * series[:, j]
        noise *= 0.7
    elif check == "unequal_spread":
        noise *= 0.8 * np.exp(random.uniform(0.3, 0.7) * x1)
    elif check == "heavy_tails":
        noise *= np.where(
            random.random(len(g)) < random.uniform(0.03, 0.08), random.uniform(4, 8), 0.8
        )
    elif check == "curvature":
        eta += random.uniform(0.2, 0.6) * x1**2
    formula, mean = FORMULA, np.exp(random.uniform(0.8, 2) + eta / 2)
    if check == "skewness":
        y = np.exp(random.uniform(0.25, 0.5) * (eta + noise))
    elif family == "gaussian":
        y = eta + noise
    elif family == "negative_binomial" or check == "overdispersion":
        spread = random.uniform(1.5, 6)
        y = random.poisson(mean * random.gamma(spread, 1 / spread, len(g)))
    elif family == "poisson":
        share = random.uniform(0.1, 0.35) if check else 0
        y = random.poisson(mean) * (random.random(len(g)) >= share)
    elif family == "binomial":
        y, formula = random.binomial(8, special.expit(eta)), FORMULA.replace("y", "cbind(y, 8 - y)")
    elif family == "survival":
        end, y = random.uniform(0, 5, len(g)), random.exponential(np.exp(-eta / 2))
        data["event"], y = 1 * (y < end), np.minimum(y, end)
        formula = FORMULA.replace("y", "Surv(y, event)")
    else:
        p = special.expit(eta / 2)
        y = {
            "bernoulli": random.binomial(1, special.expit(eta)),
            "gamma": random.gamma(random.uniform(1.5, 8), mean),
            "student_t": eta + random.standard_t(4, len(g)),
            "beta": random.beta(15 * p, 15 * (1 - p)).clip(1e-9, 1 - 1e-9),
            "ordinal": np.digitize(eta + random.logistic(size=len(g)), [-1.5, 0, 1.5]),
        }[family]
    if selected:
        formula = f"{formula.partition('(1 +')[0]}(1{' + x2' * slope} | g)"
    return mb.Model(formula, data.assign(y=y), family)


def is_exact(result, name, slope):
    fixed = TRUE_FIXED | {"I(x1^2)"} if name == "curved effect" else TRUE_FIXED
    random = ["Intercept", *["x2"] * slope]
    return {*result.selected_fixed, "Intercept"} == fixed and result.selected_random["g"] == random


def trial(name, seed):
    """Select with and without repair. Odd seeds have a true slope."""
    slope = bool(seed % 2)
    model = draw(name, seed, slope)
    plain, seconds = timed(mb.select, model)
    table = plain.check()
    check, slopes = CASES[name].check, set(plain.selected_random["g"])
    measures = {
        "flagged": table.flagged.get(check, False) if check else table.flagged.any(),
        "false_slope": bool(slopes - {"Intercept", *["x2"] * slope}),
        "exact": is_exact(plain, name, slope),
    }
    if check in ADVICE_ONLY:
        return measures
    repaired, repairing = timed(mb.select, model, repair=True)
    return measures | {
        "repaired": is_exact(repaired, name, slope),
        "slope_kept": float("x2" in repaired.selected_random["g"]) if slope else np.nan,
        "repairing": repairing / seconds,
    }


def selections(names, first):
    """The rates of flags and of exact models, and repair's median time over a selection's."""
    rates = ["Flagged %", "False slope %", "Exact %", "Exact, repaired %", "True slope kept %"]
    header("Data", "Data sets", *rates, "Time of repair")
    for name in names:
        count = COUNTS.get(name, 40)
        runs = pd.DataFrame(trial(name, first + k) for k in range(count))
        cells = [f"{100 * runs[key].mean():.0f}" for key in runs.columns[:5]]
        cells += (
            [f"{runs.repairing.median():.1f}"] if "repairing" in runs else ["advice only", "", ""]
        )
        row(name, count, *cells)


def faults(first=FIRST_SEED):
    selections([name for name, case in CASES.items() if case.check], first)


def sound(first=FIRST_SEED):
    selections(["gaussian", "poisson"], first)


def families(count=20, first=FIRST_SEED):
    """False alarms in every family. The true terms are fitted, which is quicker than selecting."""
    header("Family", "Data sets", "Any check flagged %")
    for name in SOUND:
        flagged = []
        for seed in range(first, first + count):
            model = draw(name, seed, bool(seed % 2), selected=True)
            flagged.append(mb.fit(model, "laplace").check().flagged.any())
        row(name, count, f"{100 * np.mean(flagged):.1f}")


def speed(count=3, first=FIRST_SEED):
    """The checks' share of a selection's time, by size."""
    header("Family", "Rows", "Selection s", "Checks s", "Share %")
    for name, n_groups in [("gaussian", 10**k) for k in (2, 3, 4, 5)] + [
        ("poisson", 100),
        ("poisson", 1000),
    ]:
        model = draw(name, first, shape=(n_groups, 8))
        runs = [timed(mb.select, model) for _ in range(count)]
        checking = min(timed(result.check)[1] for result, _ in runs)
        selecting = min(seconds for _, seconds in runs) - checking
        row(
            name,
            f"{model.n_obs:,}",
            f"{selecting:.3f}",
            f"{checking:.3f}",
            f"{100 * checking / selecting:.0f}",
        )


if __name__ == "__main__":
    run_studies(__doc__, faults, sound, families, speed)
