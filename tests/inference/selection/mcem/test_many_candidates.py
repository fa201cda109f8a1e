import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_same, caught, grouped, matrix

import mixbayes as mb
from mixbayes.simulation import Design, design, measures, simulate


def sparse(n_fixed, n_slopes, cov, sizes, **more):
    names = [f"x{k}" for k in range(1, n_fixed + 1)]
    fixed = {name: float(k < max(len(cov) - 1, 3)) for k, name in enumerate(names)}
    random = ["Intercept", *names[:n_slopes]]
    fixed = {"Intercept": 0.0, **fixed}
    return Design(fixed=fixed, random=random, random_cov=cov, group_sizes=sizes, **more)


def test_more_candidates_than_rows_meet_the_optimality_conditions():
    truth = sparse(300, 0, [[1.0]], [8] * 24, sigma=1.5)
    data = simulate(truth, 0)
    model = mb.Model(truth.formula, data)
    assert measures(mb.select(model, "mcem"), truth)["exact"]

    # So low a penalty needs terms that the first screening leaves out.
    result = mb.select(model, "mcem", penalty="lasso", lambda_fixed=1.6, keep="1|group")
    assert result.converged
    assert 8 < len(result.selected_fixed) < result.diagnostics["n_working_terms"] < 45
    X, groups = matrix(data, *result.fixed.index[1:]), data.group.to_numpy()
    V = result.random_cov["group"].iloc[0, 0] * (groups[:, None] == groups)
    V += result.sigma**2 * np.eye(len(V))
    score = X[:, 1:].T @ np.linalg.solve(V, data.y - X @ result.fixed)
    pull = score * data.y.std(ddof=0) / X[:, 1:].std(axis=0) / (24 * 1.6)
    kept = result.fixed.to_numpy()[1:] != 0
    np.testing.assert_allclose(pull[kept], np.sign(result.fixed[1:][kept]), atol=1e-3)
    assert np.abs(pull[~kept]).max() <= 1

    result, messages = caught(mb.select, model, "mcem", lambda_fixed=1e-5, keep="1|group")
    assert not result.converged
    assert "too few rows to fit any more at once" in messages


def test_a_thousand_random_candidates_and_a_rank_from_the_data():
    loadings = np.array([[1, 1, 1, 1, 1, 1], [1, -1, 1, -1, 1, -1]]) * 0.7
    truth = sparse(1000, 1000, loadings.T @ loadings, [80] * 15)
    model, _ = caught(truth.model, 0)
    tracemalloc.start()
    result = mb.select(model, "mcem", hierarchy=True, keep="1|group", n_lambdas=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8
    assert result.converged
    assert measures(result, truth)["exact"]
    assert result.diagnostics["ranks"] == {"group": 2}
    assert "rank 2 chosen for group" in result.summary()
    assert "d=2" in result.formula


def test_screening_ignores_order_labels_and_units():
    loadings = np.array([[1, 1, -1, 1, 1], [1, -1, 0, 1, 0]]) * 0.7
    truth = sparse(25, 25, loadings.T @ loadings, [30] * 8)
    data = simulate(truth, 1)
    backwards = replace(truth, random=["Intercept", *truth.random[:0:-1]])
    messy = data.assign(group=-data.group, x1=data.x1 * 1e4, y=data.y / 50).iloc[::-1]
    for formula, frame in ((truth.formula, data), (backwards.formula, messy)):
        result, _ = caught(
            lambda f=formula, d=frame: mb.select(mb.Model(f, d), "mcem", hierarchy=True)
        )
        assert sorted(result.selected_random["group"]) == list(truth.random[:5])
        assert result.diagnostics["ranks"] == {"group": 2}


def test_hierarchy_keeps_the_fixed_effect_of_a_slope():
    data = grouped(0)
    model = mb.Model("I(y - x1) ~ x1 + x2 + x3 + (1 + x1 + x3 | g)", data)
    assert mb.select(model, "mcem").selected_fixed == ["Intercept", "x2"]
    result = mb.select(model, "mcem", hierarchy=True)
    assert result.selected_fixed == ["Intercept", "x1", "x2"]
    assert all("x1" in row.fixed for row in result.path.itertuples() if "x1" in row.random)
    with pytest.raises(mb.InputError, match="fixed candidate for the random slope 'x1'"):
        mb.select(mb.Model("y ~ x2 + (x1 | g)", data), "mcem", hierarchy=True)


@pytest.mark.parametrize("criterion", ["ebic", "icq"])
def test_a_written_rank_is_honoured(criterion):
    truth = sparse(4, 4, np.outer([1, 0.8, -0.6], [1, 0.8, -0.6]), [10] * 40)
    model = mb.Model("y ~ x1 + x2 + x3 + x4 + rr(x1 + x2 + x3 + x4 | group, d=1)", simulate(truth))
    assert_same(mb.fit(model, "mcem"), mb.fit(model), rtol=1e-4)
    result = mb.select(model, "mcem", criterion=criterion)
    assert result.formula == "y ~ x1 + x2 + x3 + rr(1 + x1 + x2 | group, d=1)"
    assert "ranks" not in result.diagnostics


def test_a_sampled_fit_of_reduced_rank_with_family_parameters_matches_quadrature():
    data = grouped(0, 30, 10)
    data["grade"] = np.digitize(data.y + np.random.default_rng(0).logistic(size=300), [-1, 1])
    model = mb.Model("grade ~ x1 + x2 + rr(1 + x1 | g, d=1)", data, "ordinal")
    exact, sampled = mb.fit(model), mb.fit(model, "mcem")
    assert sampled.converged
    assert_same(sampled, exact, rtol=0.01)


def test_error_terms_are_selected():
    truth = sparse(4, 1, [[1.0]], [8] * 50, rho=0.6, dispersion={"x2": 0.4})
    options = truth.model_options | {"dispersion": "~ x2 + x3"}
    result = mb.select(mb.Model(truth.formula, simulate(truth, 1), **options), "mcem", n_lambdas=3)
    assert measures(result, truth)["exact"]
    assert result.dispersion["x2"] == pytest.approx(0.4, abs=0.1)
    assert result.dispersion.get("x3", 0) == 0
    assert result.family_params["rho"] == pytest.approx(0.6, abs=0.12)


@pytest.mark.parametrize("penalty", ["alasso", "scad"])
def test_the_floor_of_icq_meets_the_conditions_for_sparsity(penalty):
    floors, sizes = [], np.array([50, 800])
    for m in sizes:
        truth = replace(design("ibrahim50s1"), group_sizes=[12] * m)
        result = mb.select(truth.model(1), "mcem", penalty=penalty, criterion="icq", n_lambdas=2)
        floors.append(result.path[["lambda_fixed", "lambda_random"]].min().to_numpy())
    rates = np.log(floors[1] / floors[0]) / np.log(sizes[1] / sizes[0])
    low, high = (-1, -0.5) if penalty == "alasso" else (-0.5, 0)
    assert ((low < rates) & (rates < high)).all()


@pytest.mark.parametrize("penalty", ["alasso", "scad"])
def test_icq_finds_the_true_model_in_many_groups(penalty):
    # The floor lets a false term stay with chance 1 / sqrt(800): twice in four is under 1%.
    truth = replace(design("ibrahim50s1"), group_sizes=[12] * 800)
    options = {"penalty": penalty, "criterion": "icq", "n_lambdas": 2}
    results = [mb.select(truth.model(seed), "mcem", **options) for seed in (1, 2, 3, 4)]
    assert sum(measures(result, truth)["exact"] for result in results) >= 3
    assert all({"x1", "x2", "x3"} <= set(result.selected_fixed) for result in results)
