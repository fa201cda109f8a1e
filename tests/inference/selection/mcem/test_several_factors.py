import numpy as np
import pandas as pd
import pytest
from helpers import crossed, gradient, shared, task_of
from scipy import optimize, special

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.sparse_system import SparseRows
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.sampling.laplace_expansion import Expansion
from mixbayes.models.design import Structure


def test_nested_binary_data_get_the_fit_by_nested_quadrature():
    random, shape = np.random.default_rng(0), (30, 3, 4)
    x = random.normal(size=shape)
    eta = x + 1.3 * random.normal(size=(30, 1, 1)) + 1.3 * random.normal(size=(30, 3, 1))
    y = random.random(shape) < special.expit(eta)
    a, b, _ = np.indices(shape).reshape(3, -1)
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "a": a, "b": b})
    nodes, weights = special.roots_hermitenorm(30)
    weights /= weights.sum()

    def misfit(theta):
        effects = theta[2] * nodes[:, None] + theta[3] * nodes
        eta = (theta[0] + theta[1] * x)[..., None, None] + effects
        inner = special.expit(eta * (2 * y - 1)[..., None, None]).prod(axis=2) @ weights
        return -np.log(inner.prod(axis=1) @ weights).sum()

    best = optimize.minimize(misfit, [0, 1, 1, 1])
    hessian = gradient(lambda at: gradient(misfit, at, 1e-3), best.x, 1e-3)
    se = np.sqrt(np.linalg.inv(hessian).diagonal())
    model = mb.Model("y ~ x + (1 | a) + (1 | a:b)", data)

    def error(result):
        sds = [result.random_cov[name].iloc[0, 0] ** 0.5 for name in ("a", "a:b")]
        return np.abs(([*result.fixed, *sds] - best.x) / se).max()

    result = mb.fit(model, "mcem")
    assert result.converged
    assert result.diagnostics["r_hat"] < 1.05
    assert error(result) < 0.08 < 0.3 < error(mb.fit(model, "laplace"))
    np.testing.assert_allclose(result.fixed_se, se[:2], rtol=0.02)
    assert abs(result.loglik + best.fun) < 4 * result.diagnostics["integration_error"] < 0.2


def test_salamanders_get_booth_and_hoberts_estimates():
    model = mb.Model("Mate ~ 0 + Cross + (1 | Female) + (1 | Male)", shared("mating"), "bernoulli")
    for seed in range(2):
        result = mb.fit(model, "mcem", seed=seed)
        assert result.converged
        np.testing.assert_allclose(result.fixed, [1.03, 0.32, -1.95, 0.99], atol=0.04)
        variances = [result.random_cov[name].iloc[0, 0] for name in ("Female", "Male")]
        np.testing.assert_allclose(variances, [1.40, 1.25], atol=0.1)


def test_corrections_average_to_what_laplace_misses_of_the_score():
    data = crossed(0, 3, 3)
    data["count"] = np.random.default_rng(0).negative_binomial(2, 0.5, len(data))
    with pytest.warns(mb.EstimateWarning, match="levels"):
        model = mb.Model("count ~ x1 + (x1 | subject) + (1 | item)", data, "negative_binomial")
    problem = task_of(model).problem
    layout, parts = Layout(problem, Structure.full(problem.design)), SparseRows(problem)
    theta, v = np.array([0.3, -0.2, 1.0, 0.6, 0.3, 0.5, 0.7]), np.random.default_rng(1)
    v = v.standard_normal((9, 40_000))

    def expansion(theta):
        return Expansion(SparseLaplace(problem), parts, layout, theta)

    ratios, corrections = expansion(theta).corrections(v)
    missed = gradient(lambda at: special.logsumexp(expansion(at).log_ratios(v)), theta)
    assert np.abs(missed).max() > 0.03
    np.testing.assert_allclose(special.softmax(ratios) @ corrections, missed, atol=0.006)


def test_selection_finds_the_slopes_of_crossed_factors():
    slopes = "x1 + x2 + x3"
    formula = f"y ~ {slopes} + ({slopes} | subject) + ({slopes} | item)"
    model = mb.Model(formula, crossed(0, 24, 20))
    result = mb.select(model, "mcem", n_lambdas=3)
    assert result.converged
    assert result.selected_fixed == ["Intercept", "x1"]
    assert result.selected_random == {"subject": ["Intercept", "x1"], "item": ["Intercept", "x2"]}
    with pytest.raises(mb.InputError, match="one grouping factor"):
        mb.select(model, "mcem", criterion="icq")
