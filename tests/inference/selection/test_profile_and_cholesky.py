import numpy as np
import pytest
from helpers import caught, dense_loglik, gradient, grouped, matrix, task_of
from scipy import optimize

import mixbayes as mb
from mixbayes.inference.layout import Layout
from mixbayes.inference.selection.cholesky_em import ConstrainedEM
from mixbayes.inference.selection.profile import ProfileSelection
from mixbayes.inference.selection.term_groups import relative

DATA = grouped(5, 20, 5)
TASK = task_of(mb.Model("y ~ x1 + x2 + (1 + x1 | g)", DATA))
X, Z, Y = TASK.problem.X(), TASK.problem.Z(0), TASK.problem.rows["y"]
SAME = DATA.g.to_numpy()[:, None] == DATA.g.to_numpy()


def lower(entries):
    return np.array([[entries[0], 0], entries[1:]])


def relative_cov(params):
    return params.roots[0] @ params.roots[0].T * np.exp(-2 * params.coef[-1])


def profile_loglik(D, beta=None):
    """Pan's equation 4.1, or 4.2 without beta."""
    V = Z @ D @ Z.T * SAME + np.eye(len(Y))
    gram, value, df = X.T @ np.linalg.solve(V, X), -np.linalg.slogdet(V)[1] / 2, len(Y)
    if beta is None:
        beta = np.linalg.solve(gram, X.T @ np.linalg.solve(V, Y))
        value, df = value - np.linalg.slogdet(gram)[1] / 2, df - 3
    return value - df / 2 * np.log((Y - X @ beta) @ np.linalg.solve(V, Y - X @ beta))


def test_random_stage_maximises_equation_4_3():
    method = ProfileSelection(TASK, True, "bic", "mle")
    layout, pilot = (
        Layout(TASK.problem, method.start.structure, False),
        relative_cov(method.start.params),
    )

    def objective(entries):
        D = lower(entries) @ lower(entries).T
        return 3 * (D.diagonal() / pilot.diagonal()).sum() - profile_loglik(D)

    direct = lower(optimize.minimize(objective, [1, 0, 1]).x)
    params, _, converged = method.solve_random(layout, method.start.params, 3.0)
    assert converged
    np.testing.assert_allclose(relative_cov(params), direct @ direct.T, atol=1e-3)


def test_joint_variant_maximises_equation_7_1():
    method = ProfileSelection(TASK, False, "bic", "mle")
    layout, start = Layout(TASK.problem, method.start.structure, False), method.start.params

    def objective(x):
        D = lower(x[3:]) @ lower(x[3:]).T
        penalty = (
            np.abs(x[1:3] / start.coef[1:3]).sum()
            + (D.diagonal() / relative_cov(start).diagonal()).sum()
        )
        return 2 * penalty - profile_loglik(D, x[:3])

    direct = optimize.minimize(objective, [*start.coef[:3], 1, 0, 1]).x
    params, _, converged = method.solve_joint(layout, start, 2.0)
    assert converged
    np.testing.assert_allclose(params.coef[:3], direct[:3], atol=1e-4)
    np.testing.assert_allclose(
        relative_cov(params), lower(direct[3:]) @ lower(direct[3:]).T, atol=1e-3
    )


def test_fixed_stage_is_stationary_for_equation_4_7(model, data):
    result = mb.select(model, "profile")
    level, X, g = (
        result.diagnostics["lambda_fixed"],
        matrix(data, "x1", "x2", "x3"),
        data.g.to_numpy(),
    )
    V = X[:, :3] @ result.random_cov["g"].to_numpy() @ X[:, :3].T * (
        g[:, None] == g
    ) + result.sigma**2 * np.eye(len(g))
    gls = np.linalg.solve(X.T @ np.linalg.solve(V, X), X.T @ np.linalg.solve(V, data.y))
    score = gradient(
        lambda b: -len(g) / 2 * np.log((data.y - X @ b) @ np.linalg.solve(V, data.y - X @ b)),
        result.fixed.to_numpy(),
    )
    assert result.selected_fixed == ["Intercept", "x1", "x2"]
    np.testing.assert_allclose(score[:3], [0, *level / gls[1:3]], atol=1e-4)
    assert abs(score[3]) <= level / abs(gls[3])


def test_accelerated_em_reaches_the_fixed_point_of_the_papers_plain_em():
    method = ConstrainedEM(TASK, "mle")
    start = method.start.params
    structure, params, converged = method.solve(method.start.structure, start, 2.0)
    level = 4 * np.exp(2 * params.coef[-1])
    pilot = np.append(start.coef[1:3], np.linalg.cholesky(relative_cov(start)).diagonal())
    beta, L = start.coef[:3], np.linalg.cholesky(relative_cov(start))
    groups = [(X[rows], Z[rows], Y[rows]) for rows in DATA.groupby("g").indices.values()]
    for _ in range(1500):
        variance = sum(
            (y - x @ beta) @ np.linalg.solve(z @ L @ L.T @ z.T + np.eye(5), y - x @ beta)
            for x, z, y in groups
        ) / len(Y)
        hessian, linear = np.zeros((6, 6)), np.zeros(6)
        for x, z, y in groups:
            inverse = np.linalg.inv(L.T @ z.T @ z @ L + np.eye(2))
            b = inverse @ L.T @ z.T @ (y - x @ beta)
            design = np.column_stack([x, z[:, [0, 1, 1]] * b[[0, 0, 1]]])
            hessian, linear = hessian + design.T @ design, linear + design.T @ y
            hessian[3:, 3:] += (
                variance
                * (z.T @ z)[np.ix_([0, 1, 1], [0, 1, 1])]
                * inverse[np.ix_([0, 0, 1], [0, 0, 1])]
            )
        # No estimate changes sign at this level, so the penalty is linear.
        linear[[1, 2, 3, 5]] -= level / 2 / pilot
        beta, entries = np.split(np.linalg.solve(hessian, linear), [3])
        L = lower(entries)
    assert converged
    ours = relative(Layout(TASK.problem, structure, False), params)
    np.testing.assert_allclose(ours, [*beta, np.log(variance) / 2, *entries], atol=1e-3)


@pytest.mark.parametrize(
    ("criterion", "each"), [("bic", np.log(320)), ("aic", 2), ("hqic", 2 * np.log(np.log(320)))]
)
def test_cholesky_criteria(model, data, criterion, each):
    result = mb.select(model, "cholesky_em", criterion=criterion)
    X, k = matrix(data, "x1", "x2", "x3"), len(result.selected_random["g"])
    loglik = dense_loglik(
        data.y, X, result.fixed, [(X[:, :3], data.g, result.random_cov["g"])], result.sigma
    )
    df = len(result.selected_fixed) + k * (k + 1) / 2
    assert result.path.criterion.min() == pytest.approx(each * df - 2 * loglik)


@pytest.mark.parametrize("variant", ["two_stage", "joint"])
@pytest.mark.parametrize("criterion", ["bic", "aic", "gcv"])
def test_profile_finds_the_true_terms_with_a_valid_covariance(model, variant, criterion):
    result = mb.select(model, "profile", variant=variant, criterion=criterion)
    assert result.converged
    assert {"x1", "x2"} <= set(result.selected_fixed)
    assert result.selected_random["g"][:2] == ["Intercept", "x1"]
    assert criterion == "aic" or len(result.selected_random["g"]) == 2
    assert np.linalg.eigvalsh(result.random_cov["g"])[0] >= 0


@pytest.mark.parametrize("method", ["mcem", "profile", "cholesky_em"])
def test_ridge_weights_change_the_path_for_collinear_covariates(data, method):
    model = mb.Model(
        "y ~ x1 + x2 + twin + (1 + x1 | g)", data.assign(twin=data.x2 + 0.02 * data.x3)
    )
    ridge = mb.select(model, method, adaptive_weights="ridge")
    assert ridge.fixed[["x2", "twin"]].sum() == pytest.approx(-0.8, abs=0.1)
    assert not ridge.path.criterion.equals(mb.select(model, method).path.criterion)


def test_cholesky_em_warns_when_order_alone_drops_an_effect(data):
    b = np.random.default_rng(3).normal(size=40)[data.g]
    data["y"] = b * (1 + data.x1) + 0.3 * data.x3
    result, messages = caught(mb.select, mb.Model("y ~ 1 + (1 + x1 | g)", data), "cholesky_em")
    assert result.selected_random == {"g": ["Intercept"]}
    assert "'x1' vary clearly" in messages
