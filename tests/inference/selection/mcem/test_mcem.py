import jax
import numpy as np
import pytest
from helpers import assert_same, caught, dense_loglik, gradient, grouped, matrix, task_of
from scipy import optimize, special, stats

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.likelihood.quadrature.likelihood import GroupedLaplace
from mixbayes.inference.sampling import group_sampler
from mixbayes.inference.selection.mcem.em import ExactEngine
from mixbayes.inference.selection.mcem.monte_carlo import SampledEngine
from mixbayes.models.design import Structure


def standardised(data):
    columns = data[["y", "x1", "x2", "x3"]]
    return data.assign(**(columns - columns.mean()) / columns.std(ddof=0))


def slope(penalty, size, level):
    if penalty == "scad":
        return level if size <= level else max(3.7 * level - size, 0) / 2.7
    return max(level - size / 3, 0) if penalty == "mcp" else level


@pytest.mark.parametrize("penalty", ["alasso", "scad", "lasso", "mcp"])
def test_penalised_fit_meets_the_optimality_conditions(penalty):
    data = standardised(grouped(1, 30, 6))
    model = mb.Model("y ~ x1 + x2 + x3 + (1 + x1 + x2 | g)", data)
    level = {"alasso": 0.1, "lasso": 1.0}.get(penalty, 2.0)
    result = mb.select(
        model, "mcem", penalty=penalty, lambda_fixed=level, lambda_random=level * 0.7
    )
    assert result.converged
    assert result.fixed["x3"] == 0
    assert not result.random_cov["g"]["x2"].any()

    X, lower = matrix(data, "x1", "x2", "x3"), np.tril_indices(3)
    root = np.zeros((3, 3))
    root[:2, :2] = np.linalg.cholesky(result.random_cov["g"].iloc[:2, :2])
    theta = np.concatenate([result.fixed, root[lower], [result.sigma]])

    def loglik(theta):
        root[lower] = theta[4:10]
        return dense_loglik(data.y, X, theta[:4], [(X[:, :3], data.g, root @ root.T)], theta[10])

    score, mle = gradient(loglik, theta) / 30, mb.fit(model)
    pilots = [*mle.fixed.abs()[1:], *np.sqrt(np.diag(mle.random_cov["g"]))]
    assert np.abs(score[[0, 10]]).max() < 1e-4
    for k, group in enumerate([[1], [2], [3], [4], [5, 6], [7, 8, 9]]):
        weight = np.sqrt(len(group)) / (pilots[k] if penalty == "alasso" else 1)
        size = np.linalg.norm(theta[group])
        pull = slope(penalty, size * 6 / mle.sigma**2, weight * level * (1 if k < 3 else 0.7))
        if size:
            np.testing.assert_allclose(score[group], pull * theta[group] / size, atol=1e-3)
        else:
            assert np.linalg.norm(score[group]) <= pull


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_concave_penalties_leave_strong_terms_unshrunken(penalty, response, family):
    data = grouped(0, 40, 16)
    candidates = mb.Model(f"{response} ~ x1 + x2 + x3 + (1 + x1 + x2 | g)", data, family)
    truth = mb.fit(mb.Model(f"{response} ~ x1 + x2 + (1 + x1 | g)", data, family))
    result = mb.select(candidates, "mcem", penalty=penalty)
    assert result.converged
    assert (result.selected_fixed, result.selected_random) == (
        truth.selected_fixed,
        truth.selected_random,
    )
    assert (abs(result.fixed[truth.fixed.index] - truth.fixed) < 0.1 * truth.fixed_se).all()


def test_sampling_a_gaussian_model_gives_the_exact_e_steps_answer(model):
    options = {"lambda_fixed": 0.1, "lambda_random": 0.05}
    sampled = mb.select(model, "mcem", e_step="sample", **options)
    assert sampled.converged
    assert sampled.diagnostics["n_draws"] >= 1000
    assert_same(sampled, mb.select(model, "mcem", **options), rtol=1e-3)


def test_draws_have_the_true_conditional_moments():
    data = grouped(0, 20, 3)
    problem = task_of(mb.Model("binary ~ 1 + (1 | g)", data, "bernoulli")).problem
    likelihood, layout = GroupedLaplace(problem), Layout(problem, Structure.full(problem.design))
    draws = group_sampler.GroupSampler(likelihood, 0).draw(layout, np.array([0.5, 3.0]), 8000)
    u, successes = np.linspace(-7, 7, 2001), data.groupby("g").binary.sum().to_numpy()[:, None]
    weights = special.softmax(
        stats.binom.logpmf(successes, 3, special.expit(0.5 + 3 * u)) - u**2 / 2, axis=1
    )
    for power in (1, 2, 3):
        np.testing.assert_allclose(
            (draws.effects()[0][:, 0] ** power).mean(axis=1),
            weights @ u**power,
            rtol=0.15,
            atol=0.03,
        )


def test_q_is_the_expected_complete_data_likelihood(model):
    problem = task_of(model).problem
    likelihood, layout = (
        GaussianLikelihood(problem),
        Layout(problem, Structure.full(problem.design), False),
    )
    theta = layout.pack(likelihood.fit(layout.structure).params)
    exact = ExactEngine(likelihood, 10).q_function(layout, theta)
    sampled = SampledEngine(problem, 0, 0.05, 4096, 10).q_function(layout, theta)

    def at(q, theta):
        return q(*layout.split(theta))

    # The maximum likelihood estimate is a fixed point of EM.
    assert np.abs(gradient(lambda x: at(exact, x), theta)).max() < 0.01
    for factor in (1, 0.9):
        assert at(sampled, factor * theta) == pytest.approx(at(exact, factor * theta), abs=1)


def test_epilepsy_keeps_the_random_intercept_and_slope(epilepsy_mcem):
    assert epilepsy_mcem.converged
    assert epilepsy_mcem.selected_random == {"subject": ["Intercept", "period"]}
    assert epilepsy_mcem.diagnostics["r_hat"] < 1.05
    path = epilepsy_mcem.path
    assert path.criterion[path.chosen].item() == path.criterion.min()
    assert (path.n_fixed.min(), path.n_random.min()) == (1, 0)


def test_a_seed_fixes_the_result_and_the_error_is_as_reported():
    model = mb.Model("binary ~ x1 + (1 | g)", grouped(0, 60, 3), "bernoulli")
    exact, fits = mb.fit(model), [mb.fit(model, "mcem", seed=seed) for seed in range(12)]
    assert mb.fit(model, "mcem", seed=0).fixed.equals(fits[0].fixed)
    errors = np.array([(fit.fixed - exact.fixed) / exact.fixed_se for fit in fits])
    reported = np.mean([fit.diagnostics["mc_error"] for fit in fits])
    assert reported / 6 < np.sqrt((errors**2).mean(axis=0)).max() < 2 * reported


def test_the_sample_grows_to_meet_the_tolerance_or_the_result_says_it_did_not():
    model = mb.Model("binary ~ x1 + (1 | g)", grouped(0, 60, 3), "bernoulli")
    loose = mb.fit(model, "mcem")
    tight = mb.fit(model, "mcem", mc_tolerance=loose.diagnostics["mc_error"] / 2)
    assert tight.converged
    assert tight.diagnostics["n_draws"] > loose.diagnostics["n_draws"]
    with pytest.warns(mb.ConvergenceWarning, match="max_draws"):
        result = mb.fit(model, "mcem", mc_tolerance=1e-5, max_draws=256)
    assert not result.converged
    assert "NOT CONVERGED" in result.summary()


def test_one_compilation_serves_a_path_and_a_second_data_set(caplog):
    for seed in (0, 1):
        model = mb.Model("count ~ x1 + x3 + (1 + x3 | g)", grouped(seed, 23, 7), "poisson")
        with jax.log_compiles():
            assert mb.select(model, "mcem", n_lambdas=3).path.n_random.nunique() > 1
        compiled = [text for text in caplog.messages if "Finished XLA compilation" in text]
        assert sum("_advance" in text for text in compiled) == 1


def test_a_factor_enters_and_leaves_whole(data):
    data["y"] += data.f.map({"a": 0, "b": 0.02, "c": 1.0})
    result = mb.select(mb.Model("y ~ x1 + x2 + f + (1 + f | g)", data), "mcem")
    path = result.to_arviz(draws=4)["path"]
    for values, dim, names in (
        (path.coefficient, "fixed_term", ["f[T.b]", "f[T.c]"]),
        (path.sd, "random_term", ["f[T.b]|g", "f[T.c]|g"]),
    ):
        assert set((values.sel({dim: names}) != 0).sum(dim).values) == {0, 2}


def test_icq_charges_as_published(model):
    grid = {"lambda_fixed": [0.01, 0.3], "lambda_random": [0.01, 0.2]}
    bic, aic = (
        mb.select(model, "mcem", criterion=name, **grid).path for name in ("icq", "icq_aic")
    )
    dimension = bic.n_fixed + bic.n_random * (bic.n_random + 1) / 2 + 1
    np.testing.assert_allclose(bic.criterion - aic.criterion, dimension * (np.log(40) - 2))


@pytest.mark.parametrize("penalty", ["lasso", "alasso", "scad"])
def test_penalty_estimator_maximises_its_marginal_likelihood(penalty):
    random, m, n = np.random.default_rng(1), 10, 4
    g, x = np.repeat(np.arange(m), n), random.normal(size=(m, n, 4))
    # Orthogonal columns that vary only within groups make the integral one per coefficient.
    X = np.linalg.qr((x - x.mean(axis=1, keepdims=True)).reshape(-1, 4))[0] * np.sqrt(m * n)
    y = X @ [0.7, 0.2, 0, 0] + random.normal(size=m)[g] + 0.7 * random.normal(size=m * n)
    y /= np.sqrt(np.mean(y**2))
    model = mb.Model.from_arrays(y, X, np.ones(m * n), g)
    mle = mb.fit(model)
    weights = 1 / np.append(mle.fixed.abs(), np.sqrt(mle.random_cov["group"].iloc[0, 0]))
    weights = weights if penalty == "alasso" else np.ones(5)

    grid, beta = np.linspace(-2, 2, 2001), X.T @ y / (m * n)
    between = n * (y.reshape(m, n).mean(axis=1) ** 2).sum()
    within = m * n * (1 - beta @ beta) - between

    def log_prior(level):
        sizes = (grid[1000:-1] + 0.001) * n / mle.sigma**2
        cost = np.cumsum([0] + [slope(penalty, t, level) * 0.002 for t in sizes])
        return special.log_softmax(-m * np.append(cost[:0:-1], cost))

    def log_marginal(logs):
        fixed, random, variance = np.exp(logs)
        total = variance + n * grid**2
        deviances = [
            *(m * n * (grid - b) ** 2 / variance for b in beta),
            m * np.log(total) + between / total,
        ]
        levels = weights * [fixed, fixed, fixed, fixed, random]
        integrals = (special.logsumexp(log_prior(x) - d / 2) for x, d in zip(levels, deviances))
        return sum(integrals) - (m * (n - 1) * np.log(variance) + within / variance) / 2

    result = mb.select(model, "mcem", criterion="re", penalty=penalty)
    ours = np.log([result.diagnostics[f"estimated_lambda_{side}"] for side in ("fixed", "random")])
    direct = optimize.minimize(lambda logs: -log_marginal(logs), [-2, -2, -1], method="Nelder-Mead")
    at_ours = optimize.minimize_scalar(lambda s: -log_marginal([*ours, s]), bounds=(-4, 1))
    assert result.converged
    assert at_ours.fun - direct.fun < 0.02
    # One clear variance pushes SCAD's random parameter to zero, where its logarithm is free.
    np.testing.assert_allclose(np.exp(ours), np.exp(direct.x[:2]), rtol=0.15, atol=0.01)
    assert result.to_arviz(draws=4).penalty_trace.lambda_fixed.size >= 3


def test_a_run_cut_short_does_not_claim_convergence(model):
    result, messages = caught(
        mb.select, model, "mcem", lambda_fixed=0.5, lambda_random=0.3, max_iter=1
    )
    assert not result.converged
    assert "did not converge" in messages
