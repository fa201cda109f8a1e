import numpy as np
import pandas as pd
import pytest
from helpers import caught, crossed, dense_loglik, gradient, grouped, matrix
from scipy import integrate, optimize, special, stats

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.choose import best_likelihood, quick_likelihood
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.linalg.padded_groups import PaddedGroups
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure

RAGGED = grouped(1, 14, 5, ragged=True)
TWO = "(1 + x1 | g) + (1 + x2 || h)"


def point(model):
    problem = Problem(model._spec)
    layout = Layout(problem, Structure.full(problem.design))
    return problem, layout, np.random.default_rng(0).uniform(0.2, 0.7, layout.size)


@pytest.mark.parametrize("bars", ["(1 + x1 | g)", TWO, "(1 | g/f)"])
def test_gaussian_fit_maximises_the_dense_likelihood(bars):
    data = RAGGED.assign(gf=RAGGED.g.astype(str) + RAGGED.f)
    result = mb.fit(mb.Model(f"y ~ x1 + x2 + offset(x3) + {bars}", data, weights="w"))
    groups = {"g": data.g, "h": data.h, "g:f": data.gf}

    def loglik(beta, scale, sigma):
        parts = [
            (matrix(data, *cov.index[1:]), groups[name], scale * cov)
            for name, cov in result.random_cov.items()
        ]
        return dense_loglik(data.y - data.x3, matrix(data, "x1", "x2"), beta, parts, sigma, data.w)

    best = np.append(result.fixed, [1, result.sigma])
    assert result.loglik == pytest.approx(loglik(result.fixed, 1, result.sigma), abs=1e-8)
    assert np.abs(gradient(lambda x: loglik(x[:3], *x[3:]), best)).max() < 1e-3


def test_gaussian_random_effects_and_standard_errors_match_dense_algebra():
    result = mb.fit(mb.Model("y ~ x1 + (1 + x1 | g)", RAGGED))
    X, D, g = matrix(RAGGED, "x1"), result.random_cov["g"].to_numpy(), RAGGED.g.to_numpy()
    V = X @ D @ X.T * (g[:, None] == g) + result.sigma**2 * np.eye(len(X))
    weighted = np.linalg.solve(V, RAGGED.y - X @ result.fixed)
    effects = [D @ X[g == k].T @ weighted[g == k] for k in range(14)]
    np.testing.assert_allclose(result.random_effects["g"], effects, atol=1e-9)
    np.testing.assert_allclose(
        result.fixed_cov, np.linalg.inv(X.T @ np.linalg.solve(V, X)), rtol=1e-8
    )


def test_many_nested_groups_take_the_sparse_route_to_the_same_likelihood():
    random = np.random.default_rng(0)
    school = np.repeat(np.arange(260), 6)
    data = {
        "school": school,
        "room": np.tile([0, 0, 1, 1, 2, 2], 260),
        "x": random.normal(size=1560),
    }
    rooms = 3 * school + data["room"]
    data["y"] = (
        random.normal(size=260)[school] * (1 + data["x"])
        + random.normal(size=780)[rooms]
        + random.normal(size=1560)
    )
    result = mb.fit(mb.Model("y ~ x + (1 + x | school) + (1 | school:room)", data))
    X = np.column_stack([np.ones(1560), data["x"]])
    parts = [
        (X, school, result.random_cov["school"]),
        (X[:, :1], rooms, result.random_cov["school:room"]),
    ]
    assert result.converged
    assert result.loglik == pytest.approx(
        dense_loglik(data["y"], X, result.fixed, parts, result.sigma)
    )


@pytest.mark.parametrize("reml", [False, True])
def test_gaussian_hessian_is_exact(reml):
    problem, layout, theta = point(mb.Model("y ~ x1 + x2 + (1 + x1 + x3 | g)", RAGGED, weights="w"))
    likelihood = GaussianLikelihood(problem, reml)
    profiled = likelihood.profiled(layout, likelihood.group_sums(layout))
    for objective, x in ((likelihood.objective(layout), theta), (profiled, theta[layout.n_coef :])):
        slope, hessian = objective(x)[1]()
        np.testing.assert_allclose(slope, gradient(lambda x, f=objective: f(x)[0], x), atol=1e-5)
        np.testing.assert_allclose(
            hessian, gradient(lambda x, f=objective: f(x)[1]()[0], x), atol=1e-4
        )


@pytest.mark.parametrize("bars", ["(1 + x1 | g)", TWO])
@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        ("y", "gaussian", None),
        ("cbind(successes, trials - successes)", "binomial", "logit"),
        ("binary", "bernoulli", "probit"),
        ("binary", "bernoulli", "cloglog"),
        ("count", "poisson", None),
        ("positive", "gamma", None),
        ("y", "student_t", None),
    ],
)
def test_gradients_match_finite_differences(response, family, link, bars):
    problem, layout, theta = point(
        mb.Model(f"{response} ~ x2 + offset(w) + {bars}", RAGGED, family, link, "w")
    )
    other = GaussianLikelihood(problem, True) if family == "gaussian" else best_likelihood(problem)
    for likelihood in (quick_likelihood(problem), other):
        objective = likelihood.objective(layout)
        expected = gradient(lambda x, f=objective: f(x)[0], theta, 1e-4)
        np.testing.assert_allclose(objective(theta)[1]()[0], expected, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("bars", ["(1 + x1 | g)", "(1 | g) + (1 | h)"])
@pytest.mark.parametrize(
    ("response", "family"), [("binary", "bernoulli"), ("positive", "gamma"), ("count", "poisson")]
)
def test_laplace_information_matches_second_differences_of_fresh_likelihoods(
    response, family, bars
):
    problem, layout, theta = point(mb.Model(f"{response} ~ x2 + {bars}", RAGGED, family))

    def value(x):
        return quick_likelihood(problem).objective(layout)(x)[0]

    likelihood = quick_likelihood(problem)
    # What it remembers of a far point must leave no trace.
    likelihood.objective(layout)(-3 * theta)[1]()
    assert likelihood.objective(layout)(theta)[0] == pytest.approx(value(theta), abs=1e-7)
    found = likelihood.information(layout, theta)
    for step in 0.002 * np.random.default_rng(0).normal(size=(3, len(theta))):
        bend = value(theta + step) - 2 * value(theta) + value(theta - step)
        assert step @ found @ step == pytest.approx(bend, rel=2e-3)


DENSITIES = {
    "bernoulli": ("binary", lambda y, eta, p: stats.bernoulli.pmf(y, special.expit(eta))),
    "negative_binomial": (
        "count",
        lambda y, eta, p: stats.nbinom.pmf(y, p["shape"], p["shape"] / (p["shape"] + np.exp(eta))),
    ),
    "gamma": (
        "positive",
        lambda y, eta, p: stats.gamma.pdf(y, p["shape"], scale=np.exp(eta) / p["shape"]),
    ),
    "student_t": ("y", lambda y, eta, p: stats.t.pdf(y, p["df"], eta, p["scale"])),
}


@pytest.mark.parametrize("family", DENSITIES)
def test_likelihood_and_conditional_means_match_direct_integration(family):
    response, density = DENSITIES[family]
    data = grouped(2, 25, 6, ragged=True)
    result = mb.fit(mb.Model(f"{response} ~ x2 + (1 | g)", data, family))
    b = np.linspace(-8, 8, 2001) * (sd := np.sqrt(result.random_cov["g"].iloc[0, 0]))
    total, means = 0, []
    for _, rows in data.groupby("g"):
        eta = (matrix(rows, "x2") @ result.fixed)[:, None] + b
        joint = density(rows[[response]].to_numpy(), eta, result.family_params).prod(
            axis=0
        ) * stats.norm.pdf(b, 0, sd)
        total += np.log(integrate.trapezoid(joint, b))
        means.append(joint @ b / joint.sum())
    assert result.converged
    assert result.loglik == pytest.approx(total, abs=0.01)
    np.testing.assert_allclose(result.random_effects["g"]["Intercept"], means, atol=0.01)


def test_integral_in_six_dimensions_matches_plain_monte_carlo():
    data = grouped(3, 12, 6)
    problem, layout, theta = point(
        mb.Model("binary ~ x1 + (1 + x1 + x2 + x3 + f || g)", data, "bernoulli")
    )
    params = layout.unpack(theta)
    draws = params.roots[0] @ np.random.default_rng(0).normal(size=(6, 200_000))
    eta = ((problem.X() @ params.coef)[:, None] + problem.Z(0) @ draws) * (
        2 * data[["binary"]].to_numpy() - 1
    )
    expected = np.log(special.expit(eta).reshape(12, 6, -1).prod(axis=1).mean(axis=1)).sum()
    assert best_likelihood(problem).loglik(layout, theta) == pytest.approx(expected, abs=0.04)
    assert abs(quick_likelihood(problem).loglik(layout, theta) - expected) > 0.1


def test_without_random_terms_the_fit_is_an_ordinary_regression(data):
    X = matrix(data, "x1", "x2")
    np.testing.assert_allclose(
        mb.fit(mb.Model("y ~ x1 + x2", data)).fixed, np.linalg.lstsq(X, data.y)[0]
    )
    expected = optimize.minimize(
        lambda b: -stats.poisson.logpmf(data["count"], np.exp(X @ b)).sum(), np.zeros(3)
    )
    result = mb.fit(mb.Model("count ~ x1 + x2", data, "poisson"))
    np.testing.assert_allclose(result.fixed, expected.x, atol=1e-5)
    assert result.loglik == pytest.approx(-expected.fun)


def test_one_large_group_does_not_pad_the_small_ones():
    sizes = np.array([50_000, *[10] * 5000])
    index = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    tiles = PaddedGroups.of(index, sizes)
    assert tiles.rows.size < 1.2 * len(index)
    np.testing.assert_array_equal(np.sort(tiles.rows[tiles.real]), np.arange(len(index)))
    np.testing.assert_array_equal(
        index[tiles.rows], np.broadcast_to(tiles.owner[:, None], tiles.rows.shape)
    )


def test_several_factors_use_laplace_and_say_so():
    model = mb.Model("binary ~ x1 + (1 | subject) + (1 | item)", crossed(0, 15, 12), "bernoulli")
    assert "Laplace" in mb.fit(model).summary()


def test_an_exact_fit_is_refused(data):
    with pytest.raises(mb.InputError, match="exactly"):
        mb.fit(mb.Model("z ~ x1 + (1 | g)", data.assign(z=2 * data.x1 + 1)))


@pytest.mark.parametrize("method", ["auto", "mcem"])
def test_accurate_fits_escape_a_false_maximum_of_the_laplace_approximation(method):
    random, g = np.random.default_rng(16), np.repeat(np.arange(8), 15)
    X, uniform = random.normal(size=(120, 10)), random.random(120)
    y = uniform < special.expit((X[:, :3] * (1 + random.normal(size=(8, 3))[g])).sum(axis=1))
    data = pd.DataFrame(X).add_prefix("x")
    terms = " + ".join(data)
    model = mb.Model(f"y ~ {terms} + ({terms} || g)", data.assign(y=y, g=g))
    signed = np.column_stack([np.ones(120), X]) * (2 * y - 1)[:, None]

    def by_brute_force(result):
        sd = np.sqrt(np.diag(result.random_cov["g"]))
        effects = random.normal(result.fixed, sd, (100_000, 11))
        by_group = special.log_expit(effects @ signed.T).reshape(-1, 8, 15).sum(axis=2)
        return (special.logsumexp(by_group, axis=0) - np.log(len(effects))).sum()

    laplace, messages = caught(mb.fit, model, "laplace")
    assert "false maxima" in messages
    result, _ = caught(mb.fit, model, method)
    assert result.converged
    assert result.loglik == pytest.approx(by_brute_force(result), abs=0.2)
    assert result.loglik > by_brute_force(laplace) + 1


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("count", "negative_binomial")])
@pytest.mark.parametrize("bar", ["(x1 | g)", "(x1 || g)", "rr(x1 + x2 | g, d=1)"])
def test_the_fast_paths_give_the_sparse_engines_answers(response, family, bar):
    problem = Problem(mb.Model(f"{response} ~ x1 + f + {bar}", grouped(ragged=True), family)._spec)
    layout = Layout(problem, Structure.full(problem.design))
    theta = np.random.default_rng(0).uniform(0.2, 0.7, layout.size)
    found = []
    for likelihood in (quick_likelihood(problem), SparseLaplace(problem)):
        value, derivatives = likelihood.objective(layout)(theta)
        ((mean, cov, _),) = likelihood.conditionals(layout, theta)
        found.append([value, derivatives()[0], mean, cov])
    for fast, general in zip(*found):
        np.testing.assert_allclose(fast, general, rtol=1e-6, atol=1e-7)
