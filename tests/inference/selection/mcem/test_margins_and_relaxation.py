import numpy as np
import pytest
from helpers import grouped, shared

import mixbayes as mb


def gaps(result):
    """How many standard errors each kept coefficient lies from its refit."""
    refit = result.refit()
    return abs(result.fixed[refit.fixed.index] - refit.fixed) / refit.fixed_se


def test_the_epilepsy_estimates_are_near_their_refit(epilepsy_mcem):
    assert 0 < epilepsy_mcem.diagnostics["lambda_relaxation"] < 1
    assert 0.05 < gaps(epilepsy_mcem).max() < 0.5


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "lasso"}, {"penalty": "mcp"}, {"criterion": "icq"}]
)
def test_relaxing_changes_the_estimates_and_not_the_terms(model, options):
    result = mb.select(model, "mcem", **options)
    lambdas = {key: result.diagnostics[key] for key in ("lambda_fixed", "lambda_random")}
    given = mb.select(model, "mcem", **options, **lambdas)
    assert result.converged
    assert result.formula == given.formula
    assert given.diagnostics["lambda_relaxation"] == 1
    assert gaps(result).max() < 0.4
    assert result.refit().loglik - result.loglik < 0.07
    assert result.loglik > given.loglik - 1e-3


def test_the_relaxed_fit_is_that_of_the_kept_terms_at_the_lower_penalty(data):
    model = mb.Model("y ~ x1 + x2 + (1 | g)", data)
    result = mb.select(model, "mcem", criterion="icq")
    share, about = result.diagnostics["lambda_relaxation"], result.diagnostics
    lower = {key: share * about[key] for key in ("lambda_fixed", "lambda_random")}
    assert share < 0.9
    np.testing.assert_allclose(result.fixed, mb.select(model, "mcem", **lower).fixed, atol=1e-5)


def test_a_given_parameter_is_not_relaxed(model):
    assert gaps(mb.select(model, "mcem", lambda_fixed=0.5)).max() > 1


def test_every_point_of_the_path_keeps_its_margins():
    data = grouped(0, 40, 12)
    slopes = np.random.default_rng(1).normal(size=40)[data.groupby("g").ngroup()]
    noise = np.random.default_rng(2).normal(size=len(data))
    data["y"] = (1 + slopes) * data.x1 * data.x2 + data.x3**2 + noise
    model = mb.Model("y ~ x1 * x2 + x3 + I(x3^2) + (x1 * x2 | g)", data)
    result = mb.select(model, "mcem", n_lambdas=4)
    assert result.converged
    assert set(result.selected_fixed) == {"Intercept", "x1", "x2", "x3", "I(x3^2)", "x1:x2"}
    assert {"x1", "x2", "x1:x2"} <= set(result.selected_random["g"])
    path = result.to_arviz(draws=4)["path"]
    fixed, random = path.coefficient.to_pandas() != 0, path.sd.to_pandas() != 0
    for kept, term, margin in (
        (fixed, "x1:x2", "x1"),
        (fixed, "I(x3^2)", "x3"),
        (random, "x1:x2|g", "x2|g"),
    ):
        assert (kept[margin] >= kept[term]).all()
        assert not kept[margin].all()


@pytest.mark.parametrize("origin", [0, 5, -200])
def test_a_false_interaction_leaves_whatever_the_origin(data, origin):
    model = mb.Model("y ~ x2 * x3 + x1 + (x1 | g)", data.assign(x3=data.x3 + origin))
    assert set(mb.select(model, "mcem").selected_fixed) == {"Intercept", "x1", "x2"}


def test_a_kept_interaction_keeps_its_margins_under_any_penalty(data):
    model = mb.Model("y ~ x1 + x2 * x3 + (1 | g)", data)
    result = mb.select(model, "mcem", keep="x2:x3", lambda_fixed=1e3)
    assert result.selected_fixed == ["Intercept", "x2", "x3", "x2:x3"]


def test_the_chicks_diets_stay_with_their_growth_rates():
    model = mb.Model("weight ~ Time * Diet + (Time | Chick)", shared("chickweight"))
    assert mb.select(model, "mcem").formula == mb.select(model).formula
