from dataclasses import replace

import numpy as np
import pytest
from helpers import crossed, gradient, grouped, task_of

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.problem import Params
from mixbayes.inference.selection import score_tests
from mixbayes.models.design import Structure


def fitted(model, fixed, *random):
    likelihood = quick_likelihood(task_of(model).problem)
    full = Structure.full(likelihood.problem.design)
    structure = replace(full, fixed=frozenset(fixed), random=tuple(map(frozenset, random)))
    return likelihood, likelihood.fit(structure)


@pytest.mark.parametrize(("response", "family"), [("y", None), ("count", "poisson")])
def test_gains_forecast_the_likelihood_ratios(response, family):
    data = grouped(3, 150, 12)
    data["y"] += 0.08 * data.x3 * (1 + np.random.default_rng(0).normal(size=150)[data.g])
    model = mb.Model(f"{response} ~ x1 + x2 + x3 + f + (1 + x1 + x3 | g)", data, family)
    likelihood, fit = fitted(model, [0, 1, 2], [0, 1])

    def ratio(**changes):
        wider = likelihood.fit(replace(fit.structure, **changes), fit.params)
        return pytest.approx(2 * (wider.loglik - fit.loglik), rel=0.25, abs=0.5)

    fixed = score_tests.screen_fixed(likelihood, fit.structure, fit.params)
    assert not fixed.gain[:3].any()
    for k in (3, 4):
        assert fixed.gain[k] == ratio(fixed=fit.structure.fixed | {k})
    random = score_tests.screen_random(likelihood, fit.structure, fit.params, 0)
    assert random.gain[2] == ratio(random=(frozenset([0, 1, 2]),))


def test_pulls_are_gradients_whatever_the_batches(monkeypatch):
    formula = "y ~ x1 + x2 + x3 + (x1 + x2 + x3 | subject) + (x2 || item)"
    likelihood, fit = fitted(mb.Model(formula, crossed(0, 12, 10)), [0, 2], [0, 2], [0])
    problem = likelihood.problem
    layout = Layout(problem, Structure.full(problem.design), whiten=False)

    def loglik(x):
        coef, root = fit.params.coef.copy(), fit.params.roots[0].copy()
        coef[1], root[1] = x[0], x[1:]
        return likelihood.loglik(layout, layout.pack(Params(coef, (root, fit.params.roots[1]))))

    def screens():
        point = (likelihood, fit.structure, fit.params)
        return [
            score_tests.screen_fixed(*point),
            *(score_tests.screen_random(*point, k) for k in (0, 1)),
        ]

    (fixed, subject, item), slopes = screens(), gradient(loglik, np.zeros(3))
    assert fixed.pull[1] == pytest.approx(abs(slopes[0]), rel=1e-5)
    assert subject.pull[1] == pytest.approx(np.linalg.norm(slopes[1:]), rel=1e-5)
    assert (item.pull[1], item.gain[1]) == (0, pytest.approx(item.alone[1]))
    monkeypatch.setattr(score_tests, "_FIXED_BATCH", 1)
    monkeypatch.setattr(score_tests, "_RANDOM_BATCH", 1)
    for together, apart in zip((fixed, subject, item), screens()):
        np.testing.assert_allclose(together, apart, rtol=1e-7, atol=1e-9)
