import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, matrix

import mixbayes as mb
from mixbayes.inference.methods import read_keep


def columns(formula, data):
    fixed = mb.Model(formula, data)._spec.design.fixed
    return pd.DataFrame(fixed.matrix, columns=fixed.names)


@pytest.mark.parametrize(
    "right",
    [
        "x1 * f", "0 + f + x1", "x1 + x1:f", "(x1 + x2 + f)**2 - x1:x2", "f / x1", "x1:f - 1",
        "f * C(h)", "np.log(w) + I(x1 ** 2)", "poly(x1, 3) + scale(x2)", "C(f, contr.sum) * x1",
        "C(f, contr.helmert)", "C(f, contr.poly)", "bs(x1, df=5)", "x1 * x2 * f",
    ],
)  # fmt: skip
def test_columns_are_formulaics(data, right):
    ours, theirs = columns(f"y ~ {right}", data), formulaic.model_matrix(right, data)
    assert list(ours) == list(theirs)
    np.testing.assert_allclose(ours, theirs.to_numpy(float), atol=1e-12)


def test_r_spellings(data):
    ours = columns(
        "y ~ I(x1^2) + relevel(f, ref='b') + I(x2 > 0) + x3 %in% w + log(a.b + 1e-3)",
        data.assign(**{"a.b": data.w}),
    )
    expected = [
        data.x1**2,
        data.f == "a",
        data.f == "c",
        data.x2 > 0,
        np.log(data.w + 0.001),
        data.x3 * data.w,
    ]
    np.testing.assert_allclose(ours.iloc[:, 1:], np.column_stack(expected))


def test_small_integers_do_not_overflow(data):
    data["age"] = np.arange(len(data)).astype(np.int8) % 100
    assert columns("y ~ I(age^2)", data).max()["I(age^2)"] == 99**2


def test_the_dot_leaves_out_response_groups_offsets_and_weights(data):
    model = mb.Model(
        "y ~ . - x3 + offset(h) + (. | g)",
        data[["y", "x1", "x2", "x3", "g", "h", "w"]],
        weights="w",
    )
    assert model.fixed_terms == ["Intercept", "x1", "x2"]
    assert model.random_terms == {"g": ["Intercept", "x1", "x2", "x3"]}


def test_separate_bars_are_independent_blocks(data):
    assert_same(
        *(
            mb.fit(mb.Model(f"y ~ x1 + {bars}", data))
            for bars in ("(x1 || g)", "(1 | g) + (0 + x1 | g)")
        )
    )
    result = mb.fit(mb.Model("y ~ x1 + x2 + (1 + x1 | g) + (0 + x2 | g)", data))
    np.testing.assert_array_equal(result.random_cov["g"].loc["Intercept"] != 0, [True, True, False])
    assert result.formula == "y ~ x1 + x2 + (1 + x1 | g) + (0 + x2 | g)"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + x1", "one '~'"),
        ("y ~ x1 + (1 | g", "do not match"),
        ("y ~ x1 + 1 | g", "own parentheses"),
        ("y ~ x1 * (1 | g)", "own parentheses"),
        ("y ~ x1 +", "nothing on one side"),
        ("y ~ x1 x2", "back-quotes"),
        ("y ~ x1^2", r"write I\(x1\^2\)"),
        ("y ~ lgo(w)", "Did you mean 'log'"),
        ("y ~ y + x1", "also a predictor"),
        ("y ~ (1 | g) + (x1 | g)", "more than one random term"),
        ("y ~ (0 | g)", "is empty"),
        ("y ~ (1 | g + h)", "each grouping factor"),
        ("y ~ x1:offset(w)", "on its own"),
        ("y ~ offset(f)", "one numeric column"),
        ("y ~ np.mean(x1)", "one value for each row"),
        ("cbind(y) ~ x1", "two arguments"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(formula, data)


@pytest.mark.parametrize(
    ("formula", "keep"),
    [
        ("y ~ x1 * f + (1 + f | g)", ["x1:f", "f|g"]),
        ("y ~ 0 + f + factor(h)", ["factor(h)"]),
        ("y ~ poly(x1, 2) * C(f, contr.sum)", ["poly(x1, 2):C(f, contr.sum)"]),
        ("y ~ f * factor(h) + x2 + (x1 * f || g)", ["f:factor(h)", "f", "x1:f|g"]),
    ],
)
def test_the_formula_of_a_submodel_has_exactly_its_columns(data, formula, keep):
    spec = mb.Model(formula, data)._spec
    structure = read_keep(spec.design, keep)
    rebuilt = mb.Model(spec.recipe.write(spec.design, structure), data)._spec.design
    pairs = [(spec.design.fixed, structure.fixed, rebuilt.fixed)]
    pairs += [
        (a.effects, kept, b.effects)
        for a, kept, b in zip(spec.design.factors, structure.random, rebuilt.factors)
    ]
    for old, kept, new in pairs:
        np.testing.assert_allclose(new.matrix, old.matrix[:, old.columns(kept)])


def test_arrays_add_no_column_and_match_the_formula(data):
    X, expected = matrix(data, "x1", "x2"), mb.fit(mb.Model("y ~ x1 + x2 + (x1 | g)", data))
    result = mb.fit(mb.Model.from_arrays(data.y, X, X[:, :2], data.g))
    assert (result.formula, result.selected_random) == (None, {"group": ["Intercept", "z1"]})
    pd.testing.assert_series_equal(result.fixed, expected.fixed)
    np.testing.assert_allclose(
        result.predict({"X": X, "Z": X[:, :2], "groups": data.g}), expected.predict()
    )
    assert mb.Model.from_arrays(data.y, data[["x2", "x1"]], X[:, 1], data.g).fixed_terms == [
        "x2",
        "x1",
    ]
    last = mb.fit(mb.Model.from_arrays(data.y, X[:, ::-1] * [1, 1, -4], X[:, :2], data.g))
    np.testing.assert_allclose(last.fixed[::-1] * [-4, 1, 1], expected.fixed)
    np.testing.assert_allclose(last.fixed_se[::-1] * [4, 1, 1], expected.fixed_se)


def test_a_model_is_immutable_and_owns_its_data(data):
    X = matrix(data, "x1")
    models = [
        mb.Model("y ~ x1 + offset(w) + (1 | g)", data, weights="w"),
        mb.Model.from_arrays(data.y, X, X, data.g),
    ]
    before = [mb.fit(model).loglik for model in models]
    X[:], data.loc[:, ["y", "x1", "w", "g"]] = 0, 1
    assert [mb.fit(pickle.loads(pickle.dumps(model))).loglik for model in models] == before
    with pytest.raises(AttributeError):
        models[0].formula = "y ~ 1"


@pytest.mark.parametrize("term", ["I(x1 - x1.mean())", "I(x1 > np.median(x1))", "x1.rank()"])
def test_a_term_that_depends_on_all_rows_refuses_new_data(data, term):
    result = mb.fit(mb.Model(f"y ~ {term} + (1 | g)", data))
    with pytest.raises(mb.InputError, match="depends on all the rows"):
        result.predict(data.head(5))


def test_the_reference_of_a_response_is_the_failure(data):
    data["z"] = np.where(data.binary, "case", "control")
    result = mb.fit(mb.Model("relevel(z, 'control') ~ x1 + (1 | g)", data))
    assert_same(result, mb.fit(mb.Model("binary ~ x1 + (1 | g)", data, "bernoulli")))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("h ~ x1 + f + (1 | g)", "ordinal"),
        ("h ~ 0 + x1 + (1 | g)", "ordinal"),
        ("Surv(positive, binary) ~ x1 + f + x1:f", None),
        ("Surv(positive, binary) ~ 1 + (1 | g)", None),
    ],
)
def test_a_family_without_an_intercept_keeps_its_formula(data, formula, family):
    assert mb.fit(mb.Model(formula, data, family)).formula == formula
