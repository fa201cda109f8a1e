from functools import reduce

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, crossed, gradient

import mixbayes as mb
from mixbayes import _limits
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.inference.linalg import dense_cholesky, ordering
from mixbayes.inference.linalg.group_graph import Grouping
from mixbayes.inference.linalg.precision import Precision
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure

N = 900


def codes(kind):
    """Three factors whose graph is dense, a forest of clusters, a band, or falls apart."""
    random, row = np.random.default_rng(0), np.arange(N)
    return {
        "crossed": [random.integers(size, size=N) for size in (12, 60, 5)],
        "sparse": [random.integers(size, size=N) for size in (500, 150, 3)],
        "nested": [row // 15, (row**1.2 // 11).astype(int) + 1000 * (row // 15), row // 45],
        "movers": [row // 3, (row + 90 * (random.random(N) < 0.05)) // 7, row // 50],
        "band": [row // 4, (row + 2) // 4, (row + 9) // 20],
    }[kind]


def setting(kind, ranks):
    random = np.random.default_rng(1)
    data = pd.DataFrame(dict(zip("abc", codes(kind))) | {"y": random.normal(size=N)})
    factors = mb.Model("y ~ (1 | a) + (1 | b) + (1 | c)", data)._spec.design.factors
    grouping, columns = Grouping(factors, N), [random.normal(0.5, size=(N, 2)) for _ in factors]
    roots = [np.tril(random.uniform(0.3, 1, (2, rank))) for rank in ranks]
    return grouping, columns, roots, random.uniform(0.5, 2, N)


@pytest.mark.parametrize("ranks", [(2, 2, 2), (1, 2, 0), (0, 1, 1)])
@pytest.mark.parametrize("kind", ["crossed", "sparse", "nested", "movers", "band"])
def test_factorisation_matches_dense_algebra(kind, ranks, monkeypatch):
    monkeypatch.setattr(ordering, "_FIRST_TRIAL", 60)
    grouping, columns, roots, weights = setting(kind, ranks)
    loadings = [z @ root for z, root in zip(columns, roots)]
    precision, U = (
        Precision(grouping, loadings, weights),
        grouping.expand(dict(enumerate(loadings))),
    )
    H = np.eye(U.shape[1]) + (U.T @ (U * weights[:, None])).toarray()
    inverse = np.linalg.inv(H)
    smoother = U @ (U @ inverse).T
    assert precision.is_exact
    assert precision.log_determinant == pytest.approx(np.linalg.slogdet(H)[1], abs=1e-9)
    np.testing.assert_allclose(precision.smooth(columns[0]), smoother @ columns[0], atol=1e-10)
    np.testing.assert_allclose(precision.leverages(), smoother.diagonal(), atol=1e-11)
    root = reduce(lambda product, each: each @ product, precision.root()[::-1], np.eye(len(H)))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-11)

    marginal = np.diag(weights) - smoother * np.outer(weights, weights)
    widened = precision.group_blocks(columns, roots)
    # Where a wider system would cost too much, the missing directions are solved for instead.
    monkeypatch.setattr("mixbayes.inference.linalg.precision._WIDENING", 0)
    solved = precision.group_blocks(columns, roots)
    for k, (z, blocks) in enumerate(zip(columns, widened)):
        Z, m = grouping.expand({k: z}), len(blocks)
        expected = np.einsum("iaib->iab", (Z.T @ marginal @ Z).reshape(m, 2, m, 2))
        np.testing.assert_allclose(blocks, expected, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(solved[k], expected, rtol=1e-6, atol=1e-6)


def test_storage_follows_the_fill_and_not_the_square_of_the_levels():
    row = np.arange(40_000)
    data = {"y": np.sin(row), "a": row // 4, "b": (row + 2) // 4}
    factors = mb.Model("y ~ (1 | a) + (1 | b)", data)._spec.design.factors
    assert Grouping(factors, len(row)).graph((1, 1)).plan((1, 1)).numbers < 30 * 20_000


@pytest.mark.parametrize(
    ("formula", "options", "reml"),
    [
        ("y ~ x1 + (x1 | subject) + (x2 || item)", {}, False),
        ("y ~ x1 + rr(x1 + x2 | subject, d=1) + (1 | item)", {"weights": "w"}, True),
        ("y ~ x1 + (1 | subject) + (1 | item)", {"correlation": "ar1(item | subject)"}, False),
        ("binary ~ x1 + (x1 | subject) + (1 | item)", {"family": "bernoulli"}, False),
    ],
)
def test_dense_and_sparse_algebra_give_one_fit(formula, options, reml, monkeypatch):
    data = crossed(0, 20, 15).sample(frac=0.9, random_state=0).assign(w=lambda d: 1 + d.x3**2)
    model = mb.Model(formula, data, **options)
    small = mb.fit(model, reml=reml)
    monkeypatch.setattr(dense_cholesky, "_MAX_EFFECTS", 0)
    other = mb.fit(model, reml=reml)
    assert_same(small, other, 1e-5)
    assert small.loglik == pytest.approx(other.loglik, abs=1e-7)
    np.testing.assert_allclose(small.fixed_cov, other.fixed_cov, rtol=1e-4)
    for name, effects in small.random_effects.items():
        np.testing.assert_allclose(effects, other.random_effects[name], atol=1e-5)


def test_dense_and_sparse_algebra_give_one_selection(monkeypatch):
    model = mb.Model(
        "y ~ x1 + x2 + x3 + (x1 + x3 | subject) + (x2 + x3 | item)", crossed(0, 20, 15)
    )
    small = mb.select(model)
    monkeypatch.setattr(dense_cholesky, "_MAX_EFFECTS", 0)
    assert_same(small, mb.select(model), 1e-5)


def crossed_at_random():
    random = np.random.default_rng(0)
    a, b, x = (
        random.integers(500, size=6000),
        random.integers(300, size=6000),
        random.normal(size=6000),
    )
    eta = (
        x * (1 + random.normal(0, 0.5, 300)[b])
        + random.normal(size=500)[a]
        + random.normal(size=300)[b]
    )
    y = eta + random.normal(size=6000)
    return pd.DataFrame(
        {"a": a, "b": b, "c": a % 40, "x": x, "t": np.arange(6000), "y": y, "z": y > 0}
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | a) + (1 | b)", {}),
        ("y ~ x + (1 | a) + (x | b) + (1 | c)", {}),
        ("y ~ x + (1 | a) + (1 | b)", {"correlation": "ar1(x | c)"}),
        ("z ~ x + (1 | a) + (1 | b)", {}),
    ],
)
def test_iterations_agree_with_the_factorisation_within_their_error(formula, options, monkeypatch):
    model = mb.Model(formula, crossed_at_random(), **options)
    exact = mb.fit(model)
    monkeypatch.setattr("mixbayes.inference.linalg.precision._MAX_COST", 0)
    found = mb.fit(model)
    error, se = found.diagnostics["loglik_error"], np.sqrt(np.diag(exact.fixed_cov))
    assert found.converged
    assert "loglik_error" not in exact.diagnostics
    assert 0 < abs(found.loglik - exact.loglik) < 4 * error < 10
    assert (np.abs(found.fixed - exact.fixed) < 0.05 * se).all()
    np.testing.assert_allclose(np.sqrt(np.diag(found.fixed_cov)), se, rtol=0.03)
    for name, cov in exact.random_cov.items():
        np.testing.assert_allclose(found.random_cov[name], cov, atol=0.02)


def test_a_stochastic_fit_does_not_depend_on_row_order_or_labels(monkeypatch):
    monkeypatch.setattr("mixbayes.inference.linalg.precision._MAX_COST", 0)
    data, formula = crossed_at_random(), "y ~ x + (1 | a) + (1 | b)"
    other = data.assign(b=data.b * 7 % 300).sample(frac=1, random_state=0)
    first, second = (mb.fit(mb.Model(formula, each)).loglik for each in (data, other))
    assert first == pytest.approx(second, abs=1e-4)


def test_laplace_information_matches_central_differences_where_counts_are_large():
    data = crossed_at_random().iloc[:600].assign(a=lambda d: d.a % 40, b=lambda d: d.b % 25)
    data["count"] = np.random.default_rng(0).poisson(np.exp(5 + np.sin(data.a) + np.cos(data.b)))
    problem = Problem(mb.Model("count ~ x + (1 | a) + (1 | b)", data, "poisson")._spec)
    likelihood, layout = SparseLaplace(problem), Layout(problem, Structure.full(problem.design))
    theta, objective = (
        layout.pack(likelihood.fit(layout.structure).params),
        likelihood.objective(layout),
    )
    expected = np.linalg.inv(gradient(lambda x: objective(x)[1]()[0], theta, 1e-4))
    found = np.linalg.inv(likelihood.information(layout, theta))
    np.testing.assert_allclose(found.diagonal(), expected.diagonal(), rtol=2e-4)


def test_balanced_data_start_at_the_reml_estimate():
    model = mb.Model("y ~ 1 + (1 | subject) + (1 | item)", crossed(0, 20, 15))
    assert mb.fit(model, reml=True).diagnostics["iterations"] == 0


def test_slopes_beyond_memory_are_refused(monkeypatch):
    monkeypatch.setattr(_limits, "machine_memory", lambda: 2e8)
    data = crossed_at_random().assign(f=lambda d: pd.Categorical(d.t % 30))
    with pytest.raises(mb.InputError, match=r"30 random effects in a group.* GB of memory"):
        mb.fit(mb.Model("y ~ x + (f || a) + (f || b)", data))
