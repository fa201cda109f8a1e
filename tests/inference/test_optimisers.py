import cvxpy as cp
import numpy as np
import pytest
from helpers import gradient
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from mixbayes.inference.group_lasso import solve_group_lasso
from mixbayes.inference.newton import minimize
from mixbayes.inference.penalties import SHAPES, Penalty, ridge_estimate


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), level=st.floats(0.1, 30))
def test_group_lasso_matches_a_conic_solver(seed, level):
    random = np.random.default_rng(seed)
    X = random.normal(size=(30, 8)) + random.normal(size=(30, 1))
    y = X[:, :3].sum(axis=1) + random.normal(size=30)
    penalty = Penalty(np.array([0, 1, 1, 2, 3, 3, 3, 4]), level * np.array([0, 1, 0.5, 2, 1]))
    ours, converged = solve_group_lasso(X.T @ X, X.T @ y, penalty, np.zeros(8))
    x = cp.Variable(8)
    cost = sum(weight * cp.norm(x[penalty.owner == g]) for g, weight in enumerate(penalty.levels))
    best = cp.Problem(cp.Minimize(cp.sum_squares(X @ x - y) / 2 + cost)).solve(cp.CLARABEL)
    assert converged
    assert ((X @ ours - y) ** 2).sum() / 2 + penalty.value(ours) <= best + 1e-6
    np.testing.assert_allclose(ours, x.value, atol=2e-3)


@pytest.mark.parametrize("name", SHAPES)
def test_each_penalty_has_the_slope_that_it_claims(name):
    t, level, shape = np.array([0.2, 0.9, 1.6, 2.2, 5.0]), np.full(5, 0.7), SHAPES[name]
    np.testing.assert_allclose(
        shape.slope(t, level), gradient(lambda t: shape.value(t, level).sum(), t), atol=1e-8
    )
    assert not shape.value(0 * t, level).any()


def test_scad_levels_off_where_fan_and_li_say():
    assert SHAPES["scad"].value(np.array([9.0]), np.array([2.0])) == pytest.approx(4.7 * 4 / 2)


def rosenbrock(x):
    return optimize.rosen(x), lambda: (optimize.rosen_der(x), optimize.rosen_hess(x))


def test_newton_reports_convergence_only_when_it_has_converged():
    assert not minimize(rosenbrock, np.array([-1.2, 1]), max_iter=3).converged
    solution = minimize(rosenbrock, np.array([-1.2, 1]))
    assert solution.converged
    np.testing.assert_allclose(solution.theta, 1, atol=1e-4)


def test_newton_leaves_a_saddle_with_no_gradient():
    def double_well(x):
        return float((x**4 - x**2).sum()), lambda: (4 * x**3 - 2 * x, np.diag(12 * x**2 - 2))

    assert abs(minimize(double_well, np.zeros(1)).theta[0]) == pytest.approx(0.5**0.5, abs=1e-4)


def test_ridge_pilot_is_a_ridge_regression():
    random = np.random.default_rng(0)
    X = random.normal(size=(50, 1)) + 0.05 * random.normal(size=(50, 3))
    y = X.sum(axis=1) + random.normal(size=50)
    ridge = ridge_estimate(np.linalg.lstsq(X, y)[0], X.T @ X, np.ones(3, bool), 50)
    amounts = X.T @ (y - X @ ridge) / ridge
    np.testing.assert_allclose(amounts, amounts[0])
    assert amounts[0] > 0
