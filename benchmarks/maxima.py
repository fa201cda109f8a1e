"""Does a fit reach the best of many random starts? python benchmarks/maxima.py [DATA_FOLDER]"""

import contextlib
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure

STUDIES = {
    "theoph": ("conc", "Time", "Subject"),
    "ovary": ("follicles", "Time", "Mare"),
    "orthodont": ("distance", "age", "Subject"),
    "sleepstudy": ("Reaction", "Days", "Subject"),
    "chickweight": ("weight", "Time", "Chick"),
    "dietox": ("Weight", "Time", "Pig"),
    "loblolly": ("height", "age", "Seed"),
    "dialyzer": ("rate", "pressure", "Subject"),
    "pixel": ("pixel", "day", "Dog"),
}
FIXED = ["1", "{x}", "I({x}^2)", "{x} + I({x}^2)", "0 + {x}"]
RANDOM = ["{x} |", "{x} ||", "0 + {x} |", "I({x}^2) |", "{x} + I({x}^2) |", "{x} + I({x}^2) ||"]
RANDOM += ["0 + {x} + I({x}^2) ||", "{x} + I({x}^2) + I({x}^3) ||"]


def shortfalls(model):
    """Return how far the fit, and its first start alone, end below the best of 12 random starts."""
    problem, random = Problem(model._spec), np.random.default_rng(0)
    likelihood, layout = quick_likelihood(problem), Layout(problem, Structure.full(problem.design))
    first = likelihood.maximise(
        layout, layout.pack(likelihood.first_guess(layout.structure)), 1e-10
    )
    found = [mb.fit(model).loglik, first.loglik]
    for _ in range(12):
        size = layout.n_covariance
        entries = random.choice([-1, 1], size) * np.exp(random.uniform(-3, 4.5, size))
        with contextlib.suppress(mb.InputError):
            start = np.append(np.zeros(layout.n_coef), entries)
            found.append(likelihood.maximise(layout, start, 1e-4).loglik)
    return max(found) - np.array(found[:2])


if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    folder, gaps = Path(sys.argv[1] if sys.argv[1:] else "../shared/data"), []
    for name, (y, x, group) in STUDIES.items():
        data = pd.read_csv(folder / f"{name}.csv")
        for fixed, random in itertools.product(FIXED, RANDOM):
            gaps.append(
                shortfalls(mb.Model(f"{y} ~ {fixed} + ({random} {group})".format(x=x), data))
            )
    missed = (np.array(gaps) > 0.01).sum(axis=0)
    print("Of {} formulas, the fit misses {} and one start {}.".format(len(gaps), *missed))
