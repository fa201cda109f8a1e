"""A fit reaches the highest maximum, or says that it has not reached one."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, reference, shared

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure


def growth(seed):
    """Curves that bend, with little noise and little variation between plants."""
    random = np.random.default_rng(seed)
    plant, age = np.repeat(np.arange(14), 6), np.tile([2, 4, 8, 12, 17, 23], 14)
    curve = 60 * (1 - np.exp(-age / 14)) * random.normal(1, 0.03, 14)[plant]
    noisy = {"y": curve + random.normal(0, 0.6, 84), "count": random.poisson(10 * curve)}
    return pd.DataFrame({"plant": plant, "age": age, **noisy})


def best_of_random_starts(model, n_starts=15):
    problem, random = Problem(model._spec), np.random.default_rng(0)
    likelihood, layout = quick_likelihood(problem), Layout(problem, Structure.full(problem.design))
    coef = layout.pack(likelihood.first_guess(layout.structure))[: layout.n_coef]
    starts = np.exp(random.uniform(-4, 3, (n_starts, layout.n_covariance)))
    return max(likelihood.explore(layout, np.append(coef, start)).loglik for start in starts)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ age + (1 + I(age^2) | plant)", None),
        ("y ~ I(age^2) + (age || plant)", None),
        ("y ~ 1 + (age + I(age^2) + I(age^3) || plant)", None),
        ("y ~ 0 + age + (age + I(age^2) || plant)", None),
        ("count ~ age + (1 + I(age^2) || plant)", "poisson"),
    ],
)
def test_no_random_start_finds_a_higher_maximum(formula, family):
    model = mb.Model(formula, growth(0), family)
    assert mb.fit(model, "laplace").loglik > best_of_random_starts(model) - 0.01


def test_several_maxima_are_reported_with_their_cause():
    result, said = caught(mb.fit, mb.Model("y ~ age + (1 + I(age^2) | plant)", growth(0)))
    assert result.diagnostics["n_maxima"] == 2
    assert "'I(age^2) | plant': a random effect with no fixed effect" in said
    sound = mb.fit(mb.Model("y ~ age + I(age^2) + (1 + I(age^2) | plant)", growth(0)))
    assert "n_maxima" not in sound.diagnostics


def test_growth_curves_reach_the_best_of_three_lme4_optimisers():
    for case in reference("maxima"):
        result = mb.fit(mb.Model(case["formula"], shared(case["data"])))
        assert result.loglik > case["loglik"] - 0.01, case["formula"]


def test_a_quadrature_fit_that_runs_off_is_not_converged():
    random = np.random.default_rng(0)
    g, x = np.repeat(np.arange(12), 10), random.normal(size=120)
    y = x * random.normal(size=12)[g] + 0.5 * random.normal(size=12)[g] > 0
    result, said = caught(mb.fit, mb.Model("y ~ x + (x | g)", {"y": y, "x": x, "g": g}))
    assert not result.converged
    assert "have diverged" in said


def test_a_covariate_far_from_zero_is_not_taken_for_a_run_off(data):
    result = mb.fit(mb.Model("binary ~ x1 + (x1 | g)", data.assign(x1=data.x1 + 2000), "bernoulli"))
    assert result.converged
