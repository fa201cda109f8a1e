"""Input that users really bring. Each condition holds for every method that it can apply to."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import FORMULA, METHODS, assert_same, caught, grouped, matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import mixbayes as mb

every_method = pytest.mark.parametrize("method", METHODS)
any_family = pytest.mark.parametrize("method", ["auto", "mcem"])


def run(formula, data, method, family=None, weights=None, **options):
    grid = {"n_lambdas": 4} if method == "mcem" else {}
    return mb.select(mb.Model(formula, data, family, weights=weights), method, **grid, **options)


@every_method
def test_missing_cells_drop_the_row_once(data, method):
    data.loc[[0, 5], "x3"], data.loc[9, "y"], data.loc[[11, 12, 13], "w"] = np.nan, np.nan, -1
    data["g"] = data.g.astype("Int64").mask(data.index == 20)
    formula = "y ~ x1 + x2 + x3 + log(w) + (1 + x1 | g)"
    result, messages = caught(run, formula, data, method)
    assert "Dropped 7 of 320 rows with missing values (y: 1, x3: 2, g: 1, log(w): 3)" in messages
    assert "Dropped 7" in result.summary()
    assert_same(result, run(formula, data.drop([0, 5, 9, 11, 12, 13, 20]), method))


def test_missing_cells_in_arrays(data):
    X = matrix(data, "x1")
    X[3, 1] = np.nan
    y = np.ma.masked_array(data.y, data.index == 4)
    model, messages = caught(mb.Model.from_arrays, y, X, X[:, :1], data.g.mask(data.index == 7))
    assert model.n_obs == 317
    assert "y: 1, groups: 1, x1: 1" in messages


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x1 + (1 | g)", {"x1": np.inf}, "'x1' is infinite"),
        ("y ~ x1 + (1 | g)", {"y": -np.inf}, "'y' is infinite"),
        ("y ~ log(count) + (1 | g)", {}, r"'log\(count\)' is infinite"),
        ("y ~ scale(log(count)) + (1 | g)", {}, "infinite"),
        ("y ~ trails + (1 | g)", {}, "no column 'trails'. Did you mean 'trials'"),
        ("y ~ x1 + (1 | g)", {"g": "one"}, "'g' has only one level"),
        ("y ~ x1 + (1 | g)", {"x1": pd.Timestamp("2020-01-01")}, "'x1' holds datetime"),
        ("y ~ x1 + (1 | g)", {"x1": np.nan}, "Every row has a missing value"),
    ],
)
def test_errors_name_the_column(data, formula, change, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(formula, data.assign(**change))


def test_lengths_that_differ(data):
    X = matrix(data, "x1")
    with pytest.raises(mb.InputError, match="'Z' has 319 values"):
        mb.Model.from_arrays(data.y, X, X[1:], data.g)
    with pytest.raises(mb.InputError, match="'x' has 2 values"):
        mb.Model("y ~ x", {"y": [1, 2, 3], "x": [1, 2]})
    with pytest.raises(mb.InputError, match="'weights' has 2 values"):
        mb.Model("y ~ x1", data, weights=[1, 2])


LABELS = {
    "text": lambda g: "s" + (7 * g % 40).astype(str),
    "float": lambda g: 0.5 - g,
    "date": lambda g: pd.Timestamp("2020-01-01") - pd.to_timedelta(g, "D"),
    "categorical": lambda g: pd.Categorical(g, categories=range(60, -1, -1)),
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize(
    ("method", "response"), [*((m, "y") for m in METHODS), ("auto", "count"), ("mcem", "count")]
)
def test_labels_and_row_order_do_not_matter(data, method, response, kind):
    formula, family = (
        f"{response} ~ x1 + x2 + x3 + (1 + x1 | g)",
        "poisson" if response == "count" else None,
    )
    order = np.random.default_rng(0).permutation(len(data))
    messy = data.assign(g=LABELS[kind](data.g)).iloc[order].set_axis(order % 7)
    clean, result = run(formula, data, method, family), run(formula, messy, method, family)
    assert_same(result, clean, rtol=1e-4)
    labels = list(LABELS[kind](pd.Series(range(40))))
    assert len(result.random_effects["g"]) == 40
    np.testing.assert_allclose(
        result.random_effects["g"].loc[labels], clean.random_effects["g"], atol=1e-4
    )
    assert result.predict().index.equals(messy.index)
    np.testing.assert_allclose(result.predict(), clean.predict().iloc[order], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(result.predict(messy), result.predict())


@any_family
@pytest.mark.parametrize(("levels", "success"), [([False, True], "True"), (["no", "yes"], "yes")])
def test_a_two_level_response_is_bernoulli(data, method, levels, success):
    result = run("z ~ x1 + x2 + (1 | g)", data.assign(z=np.array(levels)[data.binary]), method)
    assert f"success is z = {success}" in result.summary()
    assert_same(result, run("binary ~ x1 + x2 + (1 | g)", data, method, "bernoulli"))


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("I(count - 1)", "poisson", "whole numbers from 0"),
        ("positive", "negative_binomial", "whole numbers from 0"),
        ("count", "gamma", "positive numbers"),
        ("count", "bernoulli", "0 or 1"),
        ("cbind(successes, 2 - successes)", "binomial", "successes above trials"),
        ("cbind(successes, trials)", "gaussian", "family='binomial'"),
        ("I(0 * y)", "gaussian", "constant"),
        ("I(0 * y)", "bernoulli", "constant"),
        ("f", "bernoulli", "levels 'a'|levels 'b'|levels 'c'"),
        ("f", "gaussian", "must be numeric"),
    ],
)
def test_a_response_that_does_not_suit_the_family(data, response, family, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(f"{response} ~ x1 + (1 | g)", data, family)


@any_family
def test_successes_proportions_and_single_trials_agree(data, method):
    right, options = (
        "~ x1 + x2 + x3 + (1 | g)",
        {"lambda_fixed": 0.2, "lambda_random": 0.02} if method == "mcem" else {},
    )
    counts = run(f"cbind(successes, trials - successes) {right}", data, method, **options)
    assert_same(
        counts, run(f"I(successes / trials) {right}", data, method, "binomial", "trials", **options)
    )
    long = data.loc[data.index.repeat(data.trials)]
    long = long.assign(z=long.groupby(level=0).cumcount() < long.successes)
    assert_same(counts, run(f"z {right}", long, method, **options), rtol=0.01)
    assert counts.predict().between(0, 1).all()


@every_method
def test_an_offset_is_used_everywhere(data, method):
    plain = run(FORMULA, data, method)
    data["y"] += 3 * data.w
    result = run(f"{FORMULA} + offset(3 * w)", data, method)
    assert_same(result, plain, rtol=1e-4)
    assert "offset(3 * w)" in result.formula
    np.testing.assert_allclose(result.predict(data.assign(w=10.0)), plain.predict() + 30, atol=1e-4)


@any_family
def test_a_poisson_offset_and_weights(data, method):
    plain = run("count ~ x1 + x2 + (1 | g)", data, method, "poisson")
    shifted = run(
        "count ~ x1 + x2 + offset(log(e)) + (1 | g)", data.assign(e=50.0), method, "poisson"
    )
    np.testing.assert_allclose(shifted.fixed, plain.fixed - [np.log(50), 0, 0], atol=1e-3)
    np.testing.assert_allclose(
        shifted.predict(data.assign(e=100.0)), 2 * plain.predict(), rtol=1e-3
    )
    weighted = mb.fit(mb.Model("count ~ x1 + (1 | g)", data, "poisson", weights="trials"), method)
    repeated = mb.fit(
        mb.Model("count ~ x1 + (1 | g)", data.loc[data.index.repeat(data.trials)], "poisson")
    )
    assert_same(weighted, repeated, rtol=0.005)


@every_method
def test_gaussian_weights_discount_noisy_rows(data, method):
    noisy = data.index % 4 == 0
    data["y"] += noisy * 60 * np.random.default_rng(0).normal(size=len(data))
    data["w"] = np.where(noisy, 1e-4, 1)
    result = run(FORMULA, data, method, weights="w")
    assert result.sigma == pytest.approx(0.6, abs=0.3)
    assert result.fixed["x2"] == pytest.approx(-0.8, abs=0.15)
    assert_same(result, run(FORMULA, data, method, weights=1e6 * data.w), rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "family"), [*((m, None) for m in METHODS), ("auto", "poisson"), ("mcem", "poisson")]
)
def test_no_variation_between_groups_leaves_an_ordinary_regression(method, family, tmp_path):
    random = np.random.default_rng(0)
    x = random.normal(size=12)
    data = pd.DataFrame({"x": x, "y": random.poisson(np.exp(1 + x))}).iloc[np.tile(range(12), 20)]
    data["g"] = np.repeat(range(20), 12)
    result = run("y ~ x + (1 + x | g)", data, method, family)
    assert result.selected_random == {"g": []}
    assert result.formula == "y ~ x"
    assert not result.random_cov["g"].to_numpy().any()
    assert not result.random_effects["g"].to_numpy().any()
    assert result.refit().loglik == pytest.approx(mb.fit(mb.Model("y ~ x", data, family)).loglik)
    np.testing.assert_allclose(result.predict(data[["x"]]), result.predict())
    assert "fixed" in result.to_arviz(draws=10).posterior
    result.report(tmp_path / "report.html")
    result.save(tmp_path / "result")
    assert mb.load(tmp_path / "result").summary() == result.summary()


@every_method
def test_collinear_and_constant_columns_are_named_and_dropped(data, method):
    data = data.assign(
        twin=2 * data.x1 - data.x2, flat=3.0, share=data.w / 2, rest=1 - data.w / 2, only="a"
    )
    result, messages = caught(
        run, "y ~ x1 + x2 + twin + flat + share + rest + only + (1 + x1 + flat | g)", data, method
    )
    assert "fixed column(s) 'twin', 'flat', 'rest', 'only'" in messages
    assert "random column(s) 'flat'" in messages
    assert_same(result, run("y ~ x1 + x2 + share + (1 + x1 | g)", data, method))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((m, {}) for m in METHODS),
        ("moment", {"variant": "hard"}),
        ("mcem", {"penalty": "scad"}),
        ("profile", {"criterion": "gcv"}),
    ],
    ids=str,
)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), powers=st.tuples(*[st.sampled_from([-8, -3, 6, 8])] * 3))
def test_units_change_no_selection_and_no_fitted_value(method, options, seed, powers):
    data, (y, x1, x2) = grouped(seed, 30, 6), 10.0 ** np.array(powers)
    plain = run(FORMULA, data, method, **options)
    scaled = run(
        FORMULA,
        data.assign(y=data.y * y, x1=data.x1 * x1, x2=data.x2 * x2, x3=data.x3 + 2000),
        method,
        **options,
    )
    assert (scaled.selected_fixed, scaled.selected_random) == (
        plain.selected_fixed,
        plain.selected_random,
    )
    np.testing.assert_allclose(scaled.predict() / y, plain.predict(), atol=2e-3)
    assert scaled.loglik + len(data) * np.log(y) == pytest.approx(plain.loglik, abs=0.02)


@pytest.mark.parametrize("origin", [2000, 2e6])
@pytest.mark.parametrize(("response", "family"), [("y", None), ("count", "poisson")])
def test_a_random_slope_on_years(data, response, family, origin):
    formula = f"{response} ~ x1 + x2 + (1 + x1 | g)"
    near, far = (
        mb.Model(formula, data.assign(x1=data.x1 + shift), family) for shift in (0, origin)
    )
    np.testing.assert_allclose(mb.fit(far).predict(), mb.fit(near).predict(), rtol=1e-4, atol=1e-4)
    assert mb.select(far).selected_random == {"g": ["Intercept", "x1"]}


@every_method
def test_a_double_bar_with_a_factor_is_diagonal(data, method):
    cov = run("y ~ x1 + x2 + (f || g)", data, method, keep=["1|g", "f|g"]).random_cov["g"]
    assert list(cov) == ["Intercept", "f[T.b]", "f[T.c]"]
    np.testing.assert_array_equal(cov, np.diag(np.diag(cov)))


@every_method
@pytest.mark.parametrize("basis", ["poly(x2, 3)", "bs(x2, df=5)", "ns(x2, 3)", "scale(x2)"])
def test_prediction_uses_the_training_basis(data, method, basis):
    result = run(f"y ~ x1 + {basis} + (1 + x1 | g)", data, method)
    assert basis in result.selected_fixed
    np.testing.assert_allclose(result.predict(data.iloc[5:7]), result.predict().iloc[5:7])


@any_family
@pytest.mark.parametrize(
    ("level", "name"), [("rare", "f[T.rare]"), ("_rare", "the reference level of f")]
)
def test_a_rare_level_that_separates_the_outcome(data, method, level, name):
    data.loc[data.index[data.binary == 1][:4], "f"] = level
    model, messages = caught(mb.Model, "binary ~ x1 + x2 + f + (1 | g)", data, "bernoulli")
    assert f"Separation: '{name}'" in messages
    for result in (mb.fit(model, method), mb.select(model, method)):
        assert result.converged
        assert result.fixed.abs().max() < 8
        assert result.fixed_se.max() < 6


def test_few_binary_rows_per_group_use_the_accurate_integral():
    model = mb.Model("binary ~ x1 + x2 + (1 | g)", grouped(0, 200, 2), "bernoulli")
    rough, messages = caught(mb.fit, model, "laplace")
    assert "Laplace approximation can then bias" in messages
    exact, messages = caught(mb.fit, model)
    assert not messages
    assert exact.loglik > rough.loglik + 0.1
    assert mb.select(model, keep=["x1", "x2", "1|g"]).loglik == pytest.approx(
        exact.loglik, abs=0.005
    )


@every_method
@pytest.mark.parametrize(
    ("size", "bar", "message"),
    [
        (3, "(x1 + x2 + x3 | g)", "160 random effects for 120 rows"),
        (6, "(1 + z | g)", "not identified for 'z'"),
        (1, "(1 | g)", "has one row"),
    ],
)
def test_what_is_not_identified_runs_and_is_named(method, size, bar, message):
    data = grouped(0, 40, size)
    result, messages = caught(run, f"y ~ x1 + x2 + {bar}", data.assign(z=np.sin(data.g)), method)
    assert message in messages
    assert np.isfinite([result.loglik, *result.fixed, *result.fixed_se]).all()


def test_under_five_groups_warns(data):
    with pytest.warns(mb.EstimateWarning, match="'f' has only 3 levels"):
        mb.Model("y ~ x1 + (1 | f)", data)


@every_method
def test_unseen_groups_and_levels_at_prediction(data, method):
    result = run("y ~ x1 + x2 + f + (1 + x1 | g)", data, method, keep="f")
    population = result.predict(data.drop(columns="g"), random_effects=False)
    np.testing.assert_allclose(result.predict(data.assign(g=999)), population)
    np.testing.assert_allclose(
        population,
        np.column_stack([matrix(data, "x1", "x2"), data.f == "b", data.f == "c"]) @ result.fixed,
    )
    np.testing.assert_allclose(result.predict(data.assign(g=data.g.astype(str))), result.predict())
    with pytest.raises(mb.InputError, match=r"'f' has the level\(s\) 'z'"):
        result.predict(data.assign(f="z"))


def test_nested_labels_reused_across_parents_stay_apart(data):
    data["y"] += np.random.default_rng(0).normal(size=120)[3 * data.g + data.h % 3]
    data = data.assign(h=data.h % 3, unique=3 * data.g + data.h % 3)
    nested = mb.fit(mb.Model("y ~ x1 + (1 | g/h)", data))
    assert list(nested.random_cov) == ["g", "g:h"]
    assert_same(nested, mb.fit(mb.Model("y ~ x1 + (1 | g) + (1 | unique)", data)))
    assert nested.random_effects["g:h"].index.names == ["g", "h"]
    np.testing.assert_allclose(nested.predict(data), nested.predict())


@pytest.mark.parametrize("formula", ["y ~ z + (1 | g)", "z ~ x1 + (1 | g)", "y ~ log(z) + (1 | g)"])
@pytest.mark.parametrize("source", ["w", "binary"])
def test_a_stray_word_among_numbers_is_shown(data, formula, source):
    data["z"] = data[source].astype(str).mask(data.index == 17, "pending")
    with pytest.raises(mb.InputError, match="row 17 has the text 'pending'"):
        mb.Model(formula, data)


@every_method
def test_awkward_column_names(data, method):
    names = {"y": "größe", "x1": "dose (mg)", "x2": "body.mass", "x3": "class", "g": "site | id"}
    formula = "größe ~ `dose (mg)` + I(body.mass) + class + (`dose (mg)` + body.mass | `site | id`)"
    result = run(formula, data.rename(columns=names), method)
    assert result.selected_fixed == ["Intercept", "dose (mg)", "I(body.mass)"]
    np.testing.assert_allclose(result.fixed, run(FORMULA, data, method).fixed)
    assert mb.fit(mb.Model(result.formula, data.rename(columns=names))).loglik == pytest.approx(
        result.refit().loglik
    )


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: d.to_dict("list"),
        lambda d: d.convert_dtypes(),
    ],
)
def test_every_kind_of_table_gives_the_same_fit(data, convert):
    data = data.assign(f=data.f.mask(data.index == 3), x2=data.x2.mask(data.index == 4))
    formula = "y ~ x1 + x2 + f + h + (1 | g)"
    result = mb.fit(mb.Model(formula, convert(data)))
    assert_same(result, mb.fit(mb.Model(formula, data)))
    assert result.predict(convert(data)).isna().sum() == 2


def test_limits_refuse_quickly_and_clearly(data):
    wide = data.assign(**{f"v{k}": data.x1 for k in range(20)}, name=[f"p{k}" for k in range(320)])
    for right, message in {
        "name + (1 | g)": "'name' has 320 levels",
        "*".join(f"v{k}" for k in range(20)): "more than 10,000 terms",
        ".^20": "more than 10,000 terms",
        "factor(g):factor(h):factor(trials):factor(count)": "the limit is 10,000",
        "(factor(g):factor(h):factor(trials) | f)": "the limit is 2,000",
        "poly(x1, 10^9)": "under 200 columns",
    }.items():
        with pytest.raises(mb.InputError, match=message):
            mb.Model(f"y ~ {right}", wide)


def test_terms_that_separate_the_outcome_together_leave_no_maximum(data):
    model = mb.Model("z ~ x1 + x2 + (1 | g)", data.assign(z=data.x1 + data.x2 > 0))
    result, messages = caught(mb.fit, model)
    assert not result.converged
    assert "separate the outcomes" in messages


def test_a_negative_binomial_without_overdispersion_is_the_poisson_fit():
    data = grouped(0, 20, 5, ragged=True)
    formula = "count ~ x1 + x2 + (x1 | g)"
    result = mb.fit(mb.Model(formula, data, "negative_binomial"), "mcem")
    assert result.converged
    assert result.family_params["shape"] > 1e4
    assert_same(result, mb.fit(mb.Model(formula, data, "poisson")), rtol=0.01)
