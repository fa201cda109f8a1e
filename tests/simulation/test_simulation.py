import numpy as np
import pytest
from helpers import dense_loglik, grouped

import mixbayes as mb
from mixbayes.simulation import Design, design, design_names, measures, simulate

TRUTH = {
    "fixed": {"Intercept": 0.3, "a": 0.5, "b": 0.0},
    "random": ["Intercept", "a", "b"],
    "random_cov": [[0.5, 0.2], [0.2, 0.3]],
}


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
def test_a_large_sample_recovers_the_design(family):
    truth = Design(**TRUTH, group_sizes=[12] * 1500, family=family, sigma=2.0)
    result = mb.select(truth.model(1))
    scores = measures(result, truth)
    assert scores["exact"] == 1
    assert scores["model_error"] < 0.005
    assert scores["covariance_loss"] < 0.15
    assert result.sigma in (None, pytest.approx(2, rel=0.02))


def test_named_designs_have_the_papers_sizes():
    shapes = {
        "bondell1": (150, 9, 4),
        "bondell3": (300, 9, 10),
        "ahn2c5m300": (1500, 10, 10),
        "ibrahim50s3": (600, 8, 8),
        "glmmpen50": (500, 51, 51),
    }
    for name, shape in shapes.items():
        model = design(name).model()
        assert (model.n_obs, len(model.fixed_terms), len(model.random_terms["group"])) == shape
    assert all(
        simulate(design(name), 1).equals(simulate(design(name), 1)) for name in design_names()
    )
    correlations = simulate(design("ahn1c3m300")).corr()
    np.testing.assert_allclose(correlations.x1[["x2", "x3"]], [0.5, 0.25], atol=0.06)


def test_zeros_are_counted():
    truth = Design(**TRUTH, group_sizes=[6] * 20)
    scores = measures(mb.select(truth.model(), "mcem", lambda_fixed=100, lambda_random=0), truth)
    expected = {
        "exact": 0,
        "correct_zeros_fixed": 1,
        "incorrect_zeros_fixed": 1,
        "incorrect_zeros_random": 0,
    }
    assert {key: scores[key] for key in expected} == expected


def test_kl_is_the_expected_log_likelihood_ratio():
    truth = Design(**TRUTH, group_sizes=[5] * 8)
    data, result = simulate(truth), mb.fit(truth.model())
    X, g = np.column_stack([np.ones(40), data.a, data.b]), data.group.to_numpy()
    beta, cov = [0.3, 0.5, 0], np.pad(TRUTH["random_cov"], (0, 1))
    y = np.random.default_rng(0).multivariate_normal(
        X @ beta, X @ cov @ X.T * (g[:, None] == g) + np.eye(40), 40_000
    )

    def loglik(beta, cov, sigma):
        return dense_loglik(y, X, beta, [(X, g, cov)], sigma).mean()

    expected = loglik(beta, cov, 1) - loglik(result.fixed, result.random_cov["group"], result.sigma)
    assert measures(result, truth)["kl"] == pytest.approx(expected, rel=0.03)


def test_simulating_from_a_result_reproduces_it():
    data = grouped(0, 600, 8)
    result = mb.fit(mb.Model("count ~ x1 + x2 + (1 + x1 | g)", data, "poisson"))
    again = mb.fit(mb.Model(result.formula, data.assign(**simulate(result, 1)), "poisson"))
    np.testing.assert_allclose(again.fixed, result.fixed, atol=0.07)
    np.testing.assert_allclose(again.random_cov["g"], result.random_cov["g"], atol=0.06)
    assert abs(again.random_effects["g"].x1.corr(result.random_effects["g"].x1)) < 0.15


def test_a_bad_design_is_refused():
    with pytest.raises(mb.InputError, match="semidefinite"):
        Design(**TRUTH | {"random_cov": [[1, 2], [2, 1]]}, group_sizes=[5])
    with pytest.raises(mb.InputError, match="Did you mean"):
        design("bondel1")
