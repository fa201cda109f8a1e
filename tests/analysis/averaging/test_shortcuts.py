"""The shortcuts of an average, against the long ways round."""

import numpy as np
import pytest
from helpers import crossed, grouped, task_of

import mixbayes as mb
from mixbayes.inference.likelihood.laplace.sparse import SparseLaplace
from mixbayes.models.design import Structure


def test_the_linearised_likelihood_follows_laplaces_for_large_counts():
    data, random = crossed(), np.random.default_rng(0)
    data["y"] = random.poisson(np.exp(3 + data.y / 4))
    problem = task_of(mb.Model("y ~ x1 + (x1 | subject) + (1 | item)", data, "poisson")).problem
    likelihood, full = SparseLaplace(problem), Structure.full(problem.design)
    theta = (layout := likelihood.layout(full)).pack(likelihood.fit(full).params)
    thetas = np.tile(theta, (8, 1))
    thetas[:, 2:] *= random.uniform(0.6, 1.6, (8, 4))
    cheap, exact = (
        likelihood.linearised(layout, theta)(thetas),
        likelihood.quadratics(layout, thetas, 2),
    )
    assert np.ptp(exact[0]) > 3
    assert np.ptp(cheap[0] - exact[0]) < 0.1
    np.testing.assert_allclose(cheap[2], exact[2], rtol=0.02, atol=0.5)


def test_a_factorial_has_few_enough_models_to_list():
    data = grouped().assign(x4=np.random.default_rng(1).normal(size=320))
    average = mb.average(mb.Model("y ~ x1 * x2 * x3 * x4 + (1 | g)", data), keep="1|g")
    # The sets closed under margins are counted by the fourth Dedekind number, less the empty one.
    assert average.diagnostics["n_models"] == 167
    assert not average.diagnostics["sampled"]
    assert average.fixed_probability["x1"] == pytest.approx(1)
