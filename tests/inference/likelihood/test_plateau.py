"""A fit must not rest where its family has turned into a simpler one, if it can rise from there."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import caught, shared, task_of

import mixbayes as mb
from mixbayes.inference.likelihood.choose import best_likelihood, quick_likelihood
from mixbayes.inference.selection.mcem.em import Engine
from mixbayes.inference.selection.mcem.penalised import PenalisedProblem, Point
from mixbayes.inference.selection.mcem.working_set import WorkingSet
from mixbayes.models.design import Structure


def simulated(seed=0):
    """Uniform effects hide the heavy tails from a fit without them."""
    random, (g, h) = np.random.default_rng(seed), np.indices((30, 10)).reshape(2, -1)
    x, b = random.normal(size=300), random.uniform(-1, 1, 30)[g]
    mean = np.exp(1.5 + 0.7 * x + 0.5 * b)
    return pd.DataFrame({"g": g, "h": h, "x": x}).assign(
        y=x + 8 * b + random.normal(0, 0.5, 10)[h] + 0.5 * random.standard_t(2.5, 300),
        spread=random.poisson(mean * random.gamma(3, 1 / 3, 300)),
        zeros=random.poisson(mean) * (random.random(300) > 0.2),
        even=random.binomial(200, mean / 200),
    )


@pytest.mark.parametrize("bars", ["(1 | g)", "(1 | g) + (1 | h)"])
@pytest.mark.parametrize(
    ("response", "options", "move"),
    [
        ("y", {"family": "student_t"}, 40),
        ("y", {"family": "student_t"}, -40),
        ("spread", {"family": "negative_binomial"}, 40),
        ("zeros", {"family": "poisson", "zero_inflation": "~ 1"}, -40),
    ],
)
def test_a_start_on_a_plateau_reaches_the_maximum(response, options, move, bars):
    problem = task_of(mb.Model(f"{response} ~ x + {bars}", simulated(), **options)).problem
    likelihood, full = best_likelihood(problem), Structure.full(problem.design)
    right = likelihood.fit(full)
    coef = np.append(right.params.coef[:-1], right.params.coef[-1] + move)
    again = likelihood.fit(full, replace(right.params, coef=coef))
    assert again.converged
    assert again.loglik == pytest.approx(right.loglik, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bars", ["(1 + x | g)", "(1 | g) + (1 | h)"])
def test_a_t_fit_finds_tails_that_the_groups_hide(bars, seed):
    heavy, normal = (
        caught(mb.fit, mb.Model(f"y ~ x + {bars}", simulated(seed), family), "laplace")[0]
        for family in ("student_t", None)
    )
    assert heavy.converged and heavy.loglik > normal.loglik + 5
    assert 1.5 < heavy.family_params["df"] < 7


def test_one_factor_and_several_approximate_a_t_likelihood_alike():
    one, two = (
        task_of(mb.Model(f"y ~ x + {bars}", simulated(), "student_t")).problem
        for bars in ("(1 | g)", "(1 | g) + (1 | h)")
    )
    without = replace(Structure.full(two.design), random=(frozenset([0]), frozenset()))
    expected = quick_likelihood(one).fit(Structure.full(one.design)).loglik
    assert quick_likelihood(two).fit(without).loglik == pytest.approx(expected, abs=1e-4)


def test_a_penalised_fit_finds_the_overdispersion_that_a_dropped_term_leaves():
    task = task_of(mb.Model("even ~ x + (1 | g)", simulated(), "negative_binomial"), "1|g")
    quick, full = quick_likelihood(task.problem), Structure.full(task.problem.design)
    mle = quick.fit(full).params
    assert mle.coef[-1] > 15
    penalised = PenalisedProblem(WorkingSet(task, quick), full, mle, "lasso", "mle", False)
    point = penalised.solve(Engine(quick, 200), (1e3, 0), Point((0, 0), full, mle, True, 0))
    np.testing.assert_allclose(point.params.coef, quick.fit(task.keep).params.coef, atol=0.02)


def test_bilirubin_has_about_three_degrees_of_freedom():
    """By importance sampling, the maximum is -1322.3, at a scale of 0.188 and 2.8 of them."""
    model = mb.Model("log(bili) ~ year + (year + I(year^2) | id)", shared("pbc"), "student_t")
    result = mb.fit(model, "laplace")
    assert result.loglik == pytest.approx(-1322.3, abs=5)
    assert result.family_params["df"] == pytest.approx(2.8, abs=0.5)
