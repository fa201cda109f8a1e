"""A dispersion, extra zeros and AR(1) errors, from the argument to every use of the result."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import caught, reference, shared
from scipy import stats

import mixbayes as mb
from mixbayes.cli import main
from mixbayes.simulation import Design, simulate

COMMON = {
    "fixed": {"Intercept": 1.0, "x1": 0.5, "x2": 0.0},
    "random": ["Intercept", "x1"],
    "random_cov": [[0.3]],
    "group_sizes": [8] * 60,
}
SERIES = Design(**COMMON, rho=0.6, dispersion={"x1": 0.4})
ZEROS = Design(**COMMON, family="negative_binomial", shape=4, zero_inflation=0.3)
ARGUMENTS = ("dispersion", "correlation", "zero_inflation", "cuts")


@pytest.mark.parametrize("k", range(9))
def test_reference_fits_match(k):
    case = reference("structures")[k]
    options = {name: case[name] for name in ARGUMENTS if name in case}
    model = mb.Model(case["formula"], shared(case["data"]), case["family"], **options)
    method = "laplace" if case["estimator"] == "laplace" else "auto"
    result = mb.fit(model, method, reml=case["estimator"] == "REML")
    assert result.converged
    assert result.loglik == pytest.approx(case["loglik"], abs=0.02)
    se = np.array(list(case["fixed_se"].values()))
    assert np.abs((result.fixed - list(case["fixed"].values())) / se).max() < 0.05
    for name in ("sigma", "rho", "thresholds", "log_hazard"):
        if name in case:
            assert result.family_params[name] == pytest.approx(case[name], rel=0.01)
    for name in ("dispersion", "zero_inflation"):
        if name in options and f"{name}_coef" in case:
            expected = list(case[f"{name}_coef"].values())
            assert list(getattr(result, name)) == pytest.approx(expected, abs=0.01)
    if "dispersion_slopes" in case:
        assert list(result.dispersion[1:]) == pytest.approx(case["dispersion_slopes"], rel=0.01)


@pytest.fixture(scope="module")
def series():
    options = {"dispersion": "~ x1 + x2", "correlation": "ar1(visit | group)"}
    return mb.select(mb.Model(SERIES.formula, simulate(SERIES), **options))


@pytest.fixture(scope="module")
def zeros():
    options = {"dispersion": "~ x2", "zero_inflation": "~ x2"}
    return mb.select(mb.Model(ZEROS.formula, simulate(ZEROS), ZEROS.family, **options))


def test_a_selection_keeps_the_true_structure_and_its_options_rebuild_it(series, zeros):
    for result, truth in ((series, SERIES), (zeros, ZEROS)):
        assert result.formula == "y ~ x1 + (1 | group)"
        assert truth.model_options.items() <= result.model_options.items()
        again = mb.fit(mb.Model(result.formula, simulate(truth), **result.model_options))
        assert again.loglik == pytest.approx(result.loglik, abs=1e-3)
    assert series.family_params["rho"] == pytest.approx(0.6, abs=0.12)
    assert list(series.dispersion) == pytest.approx([0, 0.4, 0], abs=0.12)
    assert series.zero_inflation is None


def test_a_dropped_structure_is_absent(data):
    model = mb.Model("count ~ x1 + x2 + (x1 | g)", data, "poisson", zero_inflation="~ 1")
    result, plain = mb.select(model), mb.fit(mb.Model(model.formula, data, "poisson"))
    assert result.model_options["zero_inflation"] is None
    assert result.zero_inflation["Intercept"] == -np.inf
    np.testing.assert_allclose(result.predict(data), plain.predict(), rtol=1e-3)
    assert mb.select(model, keep="zero_inflation").model_options["zero_inflation"] == "~ 1"


def test_extra_zeros_that_are_not_there_are_reported(data):
    model = mb.Model("I(count + 1) ~ x1 + (1 | g)", data, "poisson", zero_inflation="~ 1")
    assert "extra zero is estimated as 0" in caught(mb.fit, model)[1]


def test_predictions_allow_for_extra_zeros(zeros):
    new = pd.DataFrame({"x1": [0.0, 1.0]})
    share = stats.logistic.cdf(zeros.zero_inflation["Intercept"])
    expected = (1 - share) * np.exp(zeros.fixed["Intercept"] + zeros.fixed["x1"] * new.x1)
    np.testing.assert_allclose(zeros.predict(new, random_effects=False), expected)


def test_the_unit_of_time_and_the_origin_of_a_dispersion_do_not_matter(series):
    data = simulate(SERIES).eval("visit = visit / 365.25 + 2020").eval("x1 = x1 + 2000")
    result = mb.fit(
        mb.Model(series.formula, data.sample(frac=1, random_state=0), **series.model_options)
    )
    assert result.loglik == pytest.approx(series.loglik, abs=1e-4)
    assert result.family_params["rho"] ** (1 / 365.25) == pytest.approx(
        series.family_params["rho"], 1e-3
    )
    assert result.dispersion["x1"] == pytest.approx(series.dispersion["x1"], 1e-3)


def test_simulations_from_a_result_have_its_structure(series, zeros):
    for result, truth in ((series, SERIES), (zeros, ZEROS)):
        data = simulate(truth).assign(y=simulate(result, 1).y)
        again = mb.select(mb.Model(truth.formula, data, **result.model_options))
        assert again.model_options == result.model_options


def test_stability_resamples_whole_series(series):
    stable = mb.stability(series.model, n_resamples=4)
    assert stable.frequency[["ar1(visit | group)", "dispersion~x1"]].tolist() == [1, 1]


def test_a_saved_file_holds_the_structure(series, zeros, tmp_path):
    for result, truth in ((series, SERIES), (zeros, ZEROS)):
        result.save(tmp_path / "result")
        back = mb.load(tmp_path / "result")
        assert (back.summary(), back.model_options) == (result.summary(), result.model_options)
        pd.testing.assert_series_equal(back.predict(simulate(truth)), result.predict())
        assert back.refit().loglik == pytest.approx(result.loglik, abs=1e-3)


@pytest.mark.arviz
def test_the_rows_log_likelihoods_add_up_to_that_of_the_series(series):
    exported, data = series.to_arviz(draws=4, log_likelihood=True), simulate(SERIES)
    draw = exported.posterior.isel(chain=0, draw=0)
    X = np.column_stack([np.ones(len(data)), data.x1])
    errors = data.y - X @ draw.fixed.values - draw.random_group.values[data.group, 0]
    sd = np.exp(X @ draw.dispersion.values)
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    normal = stats.multivariate_normal(cov=float(draw.rho) ** lags)
    expected = normal.logpdf((errors / sd).to_numpy().reshape(60, 8)).sum() - np.log(sd).sum()
    assert float(exported.log_likelihood.y[0, 0].sum()) == pytest.approx(expected)


@pytest.mark.arviz
def test_nuts_agrees_with_the_estimates(series, zeros):
    for result, names in ((series, ["rho", "dispersion"]), (zeros, ["zero_inflation"])):
        sampled = result.to_arviz("nuts", draws=60, warmup=120, posterior_predictive=True).posterior
        normal = result.to_arviz().posterior
        for name in ["fixed", *names]:
            gap = (sampled[name] - normal[name].mean(("chain", "draw"))).mean(("chain", "draw"))
            assert (abs(gap) < 0.6 * normal[name].std(("chain", "draw"))).all(), name


def test_the_command_line(series, tmp_path, capsys):
    simulate(SERIES).to_csv(tmp_path / "data.csv", index=False)
    flags = ["--dispersion", "~ x1", "--correlation", "ar1(visit | group)", "--json"]
    assert main(["fit", str(tmp_path / "data.csv"), series.formula, *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["family_params"] == pytest.approx(series.family_params, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "ar1(h | g)"}, r"Rows \d+ and \d+ have the same time"),
        ({"correlation": "ar1(f | g)"}, "have the same time"),
        ({"correlation": "ar1(w | x2)"}, "has one row"),
        ({"correlation": "ar2(w | g)"}, "Write correlation as"),
        ({"correlation": "ar1(w + x2 | g)"}, "one time and one group"),
        ({"correlation": "ar1(w | g)", "family": "poisson"}, "correlation does not apply"),
        ({"zero_inflation": "~ 1"}, "zero_inflation does not apply to the gaussian"),
        ({"dispersion": "~ x1", "family": "poisson"}, "dispersion does not apply to the poisson"),
        ({"dispersion": "~ 0 + f"}, "always has an intercept"),
        ({"dispersion": "~ (1 | g)"}, "In dispersion"),
        ({"dispersion": "~ x9"}, "no column 'x9'"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model("count ~ x1 + (1 | g)", data, **options)


@pytest.mark.parametrize("method", ["moment", "profile", "cholesky_em"])
def test_a_method_that_cannot_honour_a_structure_refuses_it(series, method):
    with pytest.raises(mb.InputError, match="cannot honour 'correlation', 'dispersion'"):
        mb.select(series.model, method)
