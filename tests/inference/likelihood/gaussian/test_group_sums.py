import numpy as np
import pytest
from helpers import grouped, task_of

import mixbayes as mb
from mixbayes import _arrays
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian import group_sums
from mixbayes.models.design import Structure


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("few", "narrow"), [(0, 0), (0, 1000), (10**6, 0)])
def test_every_route_gives_the_sums_of_the_rows(few, narrow, wide, monkeypatch):
    monkeypatch.setattr(group_sums, "_FEW", few)
    monkeypatch.setattr(group_sums, "_NARROW", narrow)
    data = grouped(0, 12, 5, ragged=True).sample(frac=1, random_state=0)
    problem = task_of(mb.Model("y ~ x1 + x2 + x3 + (x1 + x2 | g)", data, weights="w")).problem
    layout = Layout(problem, Structure(frozenset([0, 2]), (frozenset([0, 2]),), (True,)))
    statistics = group_sums.GroupStatistics(problem)
    statistics._is_wide = wide
    sums, weights = statistics.restrict(layout), problem.rows["precision"]
    Z, W = problem.Z(0) @ layout.blocks[0].basis, np.c_[problem.X()[:, [0, 2]], problem.rows["y"]]
    members = (problem.design.factors[0].group_index == np.arange(12)[:, None]) * weights
    np.testing.assert_allclose(sums.zz, Z.T * members[:, None] @ Z, atol=1e-12)
    np.testing.assert_allclose(sums.zw, Z.T * members[:, None] @ W, atol=1e-12)
    np.testing.assert_allclose(sums.ww, W.T * weights @ W, atol=1e-12)


@pytest.mark.parametrize("count", [3, 150, 9000])
@pytest.mark.parametrize("size", [1, 2, 3, 9])
def test_shortcuts_for_stacks_agree_with_numpy(count, size):
    random = np.random.default_rng(0)
    left, right = random.normal(size=(count, size, size)), random.normal(size=(count, size, 3))
    for some in (right, right[:, :, :1]):
        np.testing.assert_allclose(_arrays.product(left.mT, some), left.mT @ some, atol=1e-12)
        np.testing.assert_allclose(_arrays.premultiply(left[0], some), left[0] @ some, atol=1e-12)
    np.testing.assert_allclose(_arrays.total(right), right.sum(axis=0))
    matrices = left @ left.mT + np.eye(size)
    whiteners = _arrays.inverse_root(matrices)
    np.testing.assert_allclose(whiteners.mT @ whiteners, np.linalg.inv(matrices), atol=1e-12)
    assert _arrays.log_determinant(whiteners) == pytest.approx(np.linalg.slogdet(matrices)[1].sum())
    with pytest.raises(np.linalg.LinAlgError):
        _arrays.inverse_root(-matrices)


@pytest.mark.parametrize("size", [0, 1, 5, 70])
def test_shortcuts_for_single_matrices_agree_with_numpy(size):
    factor = np.random.default_rng(0).normal(size=(size, size + 2))
    matrix, lower = factor @ factor.T, np.linalg.cholesky(factor @ factor.T)
    np.testing.assert_allclose(_arrays.cholesky(matrix), lower, atol=1e-10)
    np.testing.assert_allclose(_arrays.lower_root(factor), lower, atol=1e-10)
    np.testing.assert_allclose(_arrays.invert_lower(lower) @ lower, np.eye(size), atol=1e-10)
    np.testing.assert_allclose(matrix @ _arrays.solve(matrix, factor), factor, atol=1e-10)
