import numpy as np
import pandas as pd
import pytest
from helpers import crossed, gradient, shared, task_of
from scipy import linalg, optimize, special, stats

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.likelihood.gaussian.sparse_system import SparseRows
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.sampling.laplace_expansion import Expansion
from mixbayes.inference.selection.mcem.em import ExactEngine
from mixbayes.inference.selection.mcem.monte_carlo import SampledEngine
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


@pytest.mark.parametrize("criterion", ["ebic", "icq", "re"])
def test_selection_finds_the_slopes_of_crossed_factors(criterion):
    slopes = "x1 + x2 + x3"
    formula = f"y ~ {slopes} + ({slopes} | subject) + ({slopes} | item)"
    model = mb.Model(formula, crossed(0, 24, 20))
    result = mb.select(model, "mcem", criterion=criterion, n_lambdas=3)
    assert result.converged
    assert result.selected_fixed == ["Intercept", "x1"]
    assert result.selected_random == {"subject": ["Intercept", "x1"], "item": ["Intercept", "x2"]}


def dense_loadings(problem, roots):
    """The matrix that takes all standard normal effects to the rows."""
    return np.hstack(
        [
            linalg.khatri_rao(np.eye(f.n_groups)[:, f.group_index], (problem.Z(k) @ root).T).T
            for k, (f, root) in enumerate(zip(problem.design.factors, roots))
        ]
    )


@pytest.mark.parametrize(
    "random",
    ["(x1 | subject) + (1 | item)", "(1 | subject) + (x1 | subject:half)", "(x1 | subject)"],
)
@pytest.mark.parametrize(
    "options", [{}, {"dispersion": "~ x2", "weights": "w"}, {"correlation": "ar1(item | subject)"}]
)
def test_q_of_a_gaussian_model_is_that_by_dense_matrices(random, options):
    data = crossed(0, 8, 6).assign(half=lambda d: d.item // 3, w=lambda d: 1 + d.item / 3)
    problem = task_of(mb.Model(f"y ~ x1 + {random}", data, **options)).problem
    layout = Layout(problem, Structure.full(problem.design), False)
    given, other = np.random.default_rng(0).uniform(0.1, 0.6, (2, layout.size))

    def parts(theta):
        coef, roots = layout.split(theta)
        errors = np.eye(len(data))
        if "dispersion" in options:
            spread = np.exp(2 * problem.E(layout.errors) @ coef[2:-1])
            errors *= spread * data.w.mean() / data.w.to_numpy()
        elif options:
            errors = GaussianLikelihood(problem).error_times(layout, theta, errors)
            errors /= errors[0, 0]
        residuals = problem.rows["y"] - problem.X() @ coef[:2]
        return residuals, dense_loadings(problem, roots), errors * np.exp(2 * coef[-1])

    residuals, U, errors = parts(given)
    gain = np.linalg.solve(errors + U @ U.T, U).T
    mean, cov = gain @ residuals, np.eye(len(gain)) - gain @ U
    residuals, U, errors = parts(other)
    expected = stats.multivariate_normal.logpdf(residuals, U @ mean, errors)
    expected += stats.norm.logpdf(mean).sum()
    expected -= (np.trace(cov) + np.trace(np.linalg.solve(errors, U @ cov @ U.T))) / 2
    q = ExactEngine(GaussianLikelihood(problem), 10).q_function(layout, given)
    assert q(*layout.split(other)) == pytest.approx(expected, abs=1e-8)


def test_q_of_crossed_binary_data_is_that_by_importance_sampling():
    data = crossed(0, 6, 5)
    model = mb.Model("binary ~ x1 + (1 | subject) + (1 | item)", data, "bernoulli")
    problem = task_of(model).problem
    layout = Layout(problem, Structure.full(problem.design), False)
    u = np.random.default_rng(0).standard_normal((100_000, 11))

    def loglik(theta):
        coef, roots = layout.split(theta)
        eta = problem.X() @ coef + u @ dense_loadings(problem, roots).T
        return special.log_expit(eta * (2 * data.binary.to_numpy() - 1)).sum(axis=1)

    given, other = np.array([[0.2, 0.8, 1.0, 0.7], [0.0, 0.5, 0.3, 1.2]])
    weights, prior = special.softmax(loglik(given)), stats.norm.logpdf(u).sum(axis=1)
    q = SampledEngine(problem, 0, 0.05, 4096, 10).q_function(layout, given)
    ours, theirs = np.transpose(
        [(q(*layout.split(x)), weights @ (loglik(x) + prior)) for x in (given, other)]
    )
    np.testing.assert_allclose(ours, theirs, atol=0.4)
    assert np.diff(ours) == pytest.approx(np.diff(theirs), abs=0.15)


def test_the_papers_criteria_take_an_error_structure(data):
    effects, noise = np.random.default_rng(7).normal(size=(2, len(data)))
    data["y"] = data.x1 + effects[data.groupby("g").ngroup()] + np.exp(data.x2 / 2) * noise
    model = mb.Model("y ~ x1 + x3 + (1 | g)", data, dispersion="~ x2 + x3")
    for criterion in ("icq", "re"):
        result = mb.select(model, "mcem", criterion=criterion, keep="1|g")
        assert result.converged
        assert result.selected_fixed == ["Intercept", "x1"]
        assert result.model_options["dispersion"].replace(" ", "") == "~x2"
    data["t"] = data.groupby("g").cumcount()
    with pytest.raises(mb.InputError, match="independent errors"):
        mb.select(
            mb.Model("y ~ x1 + (1 | g)", data, correlation="ar1(t | g)"), "mcem", criterion="re"
        )
