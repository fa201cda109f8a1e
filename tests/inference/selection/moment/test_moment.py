import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from helpers import caught, grouped, matrix, shared, task_of
from scipy import optimize

import mixbayes as mb
from mixbayes.inference.selection.moment.select import MomentSelection
from mixbayes.inference.selection.moment.shrinkage import Garrote

COVARIATES = "fitness + bodyfat + smoking + gender + time"
# Ahn et al. (2012), Table 5, and Ahn (2010), Table 4.13: variances, bodyfat and time, sigma^2.
PUBLISHED = {
    "sandwich": ([0.347, 0.006, 0, 0, 0.624, 0], [0.165, 0.167], 0.253),
    "iterative": ([0.413, 0.021, 0, 0, 0.703, 0], [0.157, 0.170], 0.214),
    "one_step": ([0.380, 0.010, 0, 0, 0.663, 0], [0.161, 0.169], 0.232),
    "hard": ([0.405, 0, 0, 0.149, 0.668, 0], [0.174, 0.156], 0.268),
}


@pytest.fixture(scope="module")
def amsterdam():
    data = shared("amsterdam")
    data["cholesterol"] -= data.cholesterol.mean()
    for name in ("fitness", "bodyfat", "time"):
        data[name] = (data[name] - data[name].mean()) / data[name].std()
    return mb.Model(f"cholesterol ~ 0 + {COVARIATES} + ({COVARIATES} | id)", data)


def near(values):
    return pytest.approx(values, rel=0.1, abs=0.01)


def test_amsterdam_initial_estimates(amsterdam):
    found = mb.select(amsterdam, "moment").diagnostics
    assert list(found["ols_fixed"].values()) == pytest.approx(
        [0.018, 0.270, -0.007, -0.017, 0.149], abs=0.002
    )
    variances = [0.405, 0.026, 0.005, 0.149, 0.668, 0.016]
    assert list(found["initial_variances"].values()) == pytest.approx(variances, abs=0.002)
    assert found["initial_sigma2"] == pytest.approx(0.220, abs=0.002)


@pytest.mark.parametrize("variant", PUBLISHED)
def test_amsterdam_selection(amsterdam, variant):
    variances, beta, _ = PUBLISHED[variant]
    result, messages = caught(mb.select, amsterdam, "moment", variant=variant)
    assert result.converged
    assert result.selected_fixed == ["bodyfat", "time"]
    assert list(result.fixed[["bodyfat", "time"]]) == near(beta)
    np.testing.assert_array_equal(np.diag(result.random_cov["id"]) > 0, np.array(variances) > 0)
    assert ("not a covariance" in messages) == (variant == "hard")
    assert np.linalg.eigvalsh(result.random_cov["id"])[0] > -1e-12


@pytest.mark.parametrize(
    "variant",
    [
        "sandwich",
        pytest.param(
            "iterative",
            marks=pytest.mark.xfail(
                strict=True, reason="the published row is no fixed point of its algorithm"
            ),
        ),
        "one_step",
        "hard",
    ],
)
def test_amsterdam_variances(amsterdam, variant):
    variances, _, sigma2 = PUBLISHED[variant]
    result = mb.select(amsterdam, "moment", variant=variant)
    assert list(np.diag(result.random_cov["id"])) == near(variances)
    assert result.sigma**2 == near(sigma2)


def test_the_published_iterative_row_is_not_stationary_at_any_penalty(amsterdam):
    method = MomentSelection(task_of(amsterdam))
    units = (method.problem.y_scale / method.problem.z_scales[0]) ** 2
    d = np.sqrt(PUBLISHED["iterative"][0] / (method.initial.diagonal() * units))
    smaller = d * [0.95, 1, 1, 1, 1, 1]
    # A smaller d lowers the penalty and the loss together.
    assert method.loss(method.initial * np.outer(smaller, smaller)) < method.loss(
        method.initial * np.outer(d, d)
    )


@pytest.fixture(scope="module")
def small():
    """A method's state, with the pairs of rows listed one by one."""
    data = grouped(4, 15, 4, ragged=True)
    method = MomentSelection(task_of(mb.Model("y ~ x1 + x2 + (1 + x1 + x2 + x3 | g)", data)))
    X, Z, y = method.problem.X(), method.problem.Z(0), method.problem.rows["y"]
    e = y - X @ np.linalg.lstsq(X, y)[0]
    pairs = [
        pair
        for rows in data.groupby("g").indices.values()
        for pair in itertools.combinations(rows, 2)
    ]
    design = np.array([np.outer(Z[j], Z[k]).ravel() for j, k in pairs])
    return method, design, np.array([e[j] * e[k] for j, k in pairs])


def test_initial_estimate_solves_the_program_over_listed_pairs(small):
    method, design, products = small
    cov = cp.Variable((4, 4), PSD=True)
    best = cp.Problem(cp.Minimize(cp.sum_squares(design @ cp.vec(cov, "C") - products))).solve(
        cp.CLARABEL
    )
    assert np.linalg.eigvalsh(cov.value)[0] < 1e-5, "the constraint should bind in this case"
    np.testing.assert_allclose(method.initial, cov.value, atol=1e-3)
    assert method.loss(method.initial) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("variant", ["sandwich", "iterative", "one_step"])
def test_garrote_minimises_its_objective_over_listed_pairs(small, variant):
    method, design, products = small
    initial = method.initial
    path = list(Garrote(method.loss, initial, np.arange(4), np.ones(4, bool)).path(variant, 20))
    level, cov, converged = path[10]

    def objective(d):
        fitted = initial * (d[:, None] + d - 1 if variant == "one_step" else np.outer(d, d))
        return ((design @ fitted.ravel() - products) ** 2).sum() + level * d.sum()

    direct = optimize.minimize(
        objective, np.ones(4), method="SLSQP", bounds=[(0, None)] * 4, tol=1e-13
    )
    assert converged
    np.testing.assert_allclose(np.sqrt(cov.diagonal() / initial.diagonal()), direct.x, atol=1e-3)
    assert not path[-1][1].any()


def test_fixed_step_and_sandwich_errors_match_dense_algebra():
    data = grouped(0, 25, 6)
    result = mb.select(mb.Model("y ~ x1 + x2 + x3 + (1 + x1 | g)", data, weights="w"), "moment")
    X, Z, g = matrix(data, "x1", "x2", "x3"), matrix(data, "x1"), data.g.to_numpy()
    V = Z @ result.random_cov["g"].to_numpy() @ Z.T * (g[:, None] == g) + np.diag(
        result.sigma**2 / data.w
    )
    whiten = np.linalg.inv(np.linalg.cholesky(V))
    gls, beta = np.linalg.lstsq(whiten @ X, whiten @ data.y)[0], cp.Variable(4)
    penalty = result.diagnostics["lambda_fixed"] * cp.norm1(beta[1:] / gls[1:])
    cp.Problem(
        cp.Minimize(cp.sum_squares(whiten @ (data.y.to_numpy() - X @ beta)) + penalty)
    ).solve(cp.CLARABEL)
    np.testing.assert_allclose(result.fixed, beta.value, atol=1e-5)

    kept = result.fixed.to_numpy() != 0
    weighted, residual = np.linalg.solve(V, X[:, kept]), (data.y - X @ result.fixed).to_numpy()
    scores = np.array([weighted[g == k].T @ residual[g == k] for k in range(25)])
    bread = np.linalg.inv(X[:, kept].T @ weighted)
    np.testing.assert_allclose(result.fixed_cov, bread @ scores.T @ scores @ bread, rtol=1e-6)


def test_bootstrap_agrees_with_the_sandwich_errors():
    result = mb.select(mb.Model("y ~ x1 + x2 + (1 + x1 | g)", grouped(0, 150, 6)), "moment")
    posterior = result.to_arviz(draws=150).posterior
    assert posterior.attrs["draws"] == "bootstrap"
    np.testing.assert_allclose(posterior.fixed.std(("chain", "draw")), result.fixed_se, rtol=0.15)
    variance_se = list(result.diagnostics["variance_se"].values())
    np.testing.assert_allclose((posterior.sd_g**2).std(("chain", "draw")), variance_se, rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [{"criterion": name} for name in ("bic1", "gcv1", "gcv2")]
    + [{"fixed_criterion": name} for name in ("gcv", "cv")]
    + [{"adaptive_weights": name} for name in ("ols", "none", "ridge")],
    ids=str,
)
def test_every_option_changes_the_path_and_keeps_the_true_terms(options):
    model = mb.Model("y ~ x1 + x2 + x3 + (1 + x1 + x2 | g)", grouped(0, 150, 6))
    result = mb.select(model, "moment", **options)
    assert {"x1", "x2"} <= set(result.selected_fixed)
    assert {"Intercept", "x1"} <= set(result.selected_random["g"])
    assert not result.path.criterion.equals(mb.select(model, "moment").path.criterion)


def test_memory_is_linear_in_the_rows_of_a_group():
    model = mb.Model("y ~ x1 + x2 + (1 + x1 | g)", grouped(0, 12, 5000))
    tracemalloc.start()
    result = mb.select(model, "moment")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 5000**2 * 8 / 4
