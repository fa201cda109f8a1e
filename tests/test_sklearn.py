import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import FORMULA, assert_same, caught
from sklearn import metrics
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mixbayes as mb
from mixbayes.sklearn import MixedSelector


@pytest.mark.parametrize("method", ["auto", "profile"])
def test_it_is_the_selection(data, method):
    expected = mb.select(mb.Model(FORMULA, data, weights="w"), method, keep=["x3"])
    selector = MixedSelector(FORMULA, method=method, weights="w", keep=["x3"])
    X, y = data.drop(columns="y"), data.y.to_numpy()
    for arguments in ([data], [X, y], [pl.from_pandas(X), list(y)], [data.assign(y=0), y]):
        fitted = clone(selector).fit(*arguments)
        assert_same(fitted.result_, expected)
        assert fitted.score(*arguments) == pytest.approx(metrics.r2_score(y, expected.predict()))
    assert "y" not in X
    assert is_regressor(fitted)
    assert not hasattr(fitted, "predict_proba")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(X), expected.predict())
    np.testing.assert_allclose(
        fitted.set_params(random_effects=False).predict(X), expected.predict(random_effects=False)
    )


def test_cross_validation_by_group_selects_within_each_fold(data):
    folds, expected = GroupKFold(3), []
    for train, test in folds.split(data, groups=data.g):
        result = mb.select(mb.Model(FORMULA, data.iloc[train]))
        predicted = result.predict(data.iloc[test], random_effects=False)
        expected.append(metrics.r2_score(data.y.iloc[test], predicted))
    for y in (None, data.y):
        scores = cross_val_score(MixedSelector(FORMULA), data, y, groups=data.g, cv=folds)
        np.testing.assert_allclose(scores, expected)


def test_in_a_pipeline_and_a_grid_search(data):
    scaler = make_column_transformer(
        (StandardScaler(with_mean=False), ["x1", "x2"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(
        scaler.set_output(transform="pandas"), MixedSelector("y ~ 1 + (1 | g)")
    )
    grid = {"mixedselector__formula": ["y ~ x3 + (1 | g)", FORMULA]}
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(2))
    search.fit(data.drop(columns="y"), data.y, groups=data.g)
    np.testing.assert_allclose(
        search.predict(data), mb.select(mb.Model(FORMULA, data)).predict(), atol=1e-4
    )


@pytest.mark.parametrize("levels", [["no", "yes"], ["well", "ill"], [False, True]])
def test_a_binary_response_makes_a_classifier(data, levels):
    y = pd.Series(pd.Categorical.from_codes(data.binary, levels))
    fitted = MixedSelector("z ~ x1 + x2 + (1 | g)").fit(data, y)
    success = mb.select(mb.Model("binary ~ x1 + x2 + (1 | g)", data, "bernoulli")).predict()
    assert is_classifier(fitted)
    assert list(fitted.classes_) == sorted(levels)
    np.testing.assert_allclose(
        fitted.predict_proba(data)[:, sorted(levels).index(levels[1])], success
    )
    assert list(fitted.predict(data)) == [levels[int(p > 0.5)] for p in success]
    assert fitted.score(data, y) == np.mean((success > 0.5) == data.binary)
    assert metrics.get_scorer("roc_auc")(fitted, data, y) == pytest.approx(
        metrics.roc_auc_score(data.binary, success)
    )
    assert pd.isna(fitted.predict(data.head(2).assign(x1=[np.nan, 0]))).tolist() == [True, False]


def test_probabilities_out_of_fold(data):
    selector = MixedSelector("binary ~ x1 + x2 + (1 | g)", "bernoulli")
    assert is_classifier(selector)
    found = cross_val_predict(
        selector, data, data.binary, groups=data.g, cv=GroupKFold(2), method="predict_proba"
    )
    assert 0.65 < metrics.roc_auc_score(data.binary, found[:, 1]) < 0.9


def test_ordinal_classes(data):
    y = pd.cut(data.y, [-np.inf, 0, 1, np.inf], labels=["low", "mid", "high"])
    fitted = MixedSelector("z ~ x1 + x2 + (1 | g)", "ordinal").fit(data, y)
    expected = fitted.result_.predict(data)
    np.testing.assert_allclose(fitted.predict_proba(data), expected[fitted.classes_])
    assert fitted.score(data, y) == np.mean(expected.idxmax(axis=1) == y.astype(str))


def test_a_computed_response_is_scored_on_its_own_scale(data):
    for left, outcome in {
        "log(positive)": np.log(data.positive),
        "scale(y)": (data.y - data.y.mean()) / data.y.std(),
        "cbind(successes, trials - successes)": data.successes / data.trials,
    }.items():
        fitted = MixedSelector(f"{left} ~ x1 + x2 + (1 | g)").fit(data, outcome)
        expected = metrics.r2_score(outcome[:50], fitted.predict(data[:50]))
        assert fitted.score(data[:50]) == pytest.approx(expected)
        with pytest.raises(mb.InputError, match="y is something else"):
            fitted.fit(data, data.positive)


def test_survival_times_are_scored_by_concordance(data):
    data = data.assign(time=np.ceil(9 * data.positive), status=1 + (data.h > 1))
    fitted = MixedSelector("Surv(time, status) ~ x1 + x2 + (1 | g)").fit(data)
    rows = zip(data.time[:60], data.status[:60], fitted.predict(data[:60]))
    agree = [
        a[2] > b[2]
        for a, b in itertools.permutations(rows, 2)
        if a[1] == 2 and (a[0], -a[1]) < (b[0], -b[1])
    ]
    assert fitted.score(data[:60]) == pytest.approx(np.mean(agree))


def test_a_score_counts_the_rows_that_it_leaves_out(data):
    fitted = MixedSelector(FORMULA).fit(data)
    gappy = data.assign(x1=data.x1.mask(data.index == 0), y=data.y.mask(data.index == 1))
    score, messages = caught(fitted.score, gappy)
    assert score == pytest.approx(fitted.score(data[2:]))
    assert "leaves out 2 row(s)" in messages


def test_a_score_takes_sample_weights(data):
    """A weight of k counts as k copies of the row."""
    data = data.assign(time=np.ceil(9 * data.positive), status=data.h > 1, binary=data.binary > 0)
    weights = np.arange(len(data)) % 4
    for left in ("y", "binary", "Surv(time, status)"):
        fitted = MixedSelector(f"{left} ~ x1 + x2 + (1 | g)").fit(data)
        expected = fitted.score(data.loc[data.index.repeat(weights)])
        assert fitted.score(data, sample_weight=weights) == pytest.approx(expected)
        assert fitted.score(data) != pytest.approx(expected)
    for bad, message in [(-weights, "negative"), (0 * weights, "is 0"), ([1, 2], "Lengths")]:
        with pytest.raises(mb.InputError, match=message):
            fitted.score(data, sample_weight=bad)


@pytest.mark.parametrize(
    ("family", "link", "labels"),
    [("ordinal", None, ["low", "mid", "high"]), ("bernoulli", "cloglog", ["well", "ill"])],
)
def test_classes_keep_the_order_that_x_gives_them(data, family, link, labels):
    data = data.assign(z=pd.qcut(data.y, len(labels), labels=labels))
    selector = MixedSelector("z ~ x1 + x2 + (1 | g)", family, link=link)
    folds = list(GroupKFold(2).split(data, groups=data.g))
    train, test = (data.iloc[rows] for rows in folds[0])
    expected = clone(selector).fit(train).predict_proba(test)
    found, messages = caught(
        cross_val_predict, selector, data, data.z, cv=folds, method="predict_proba"
    )
    np.testing.assert_allclose(found[folds[0][1]], expected)
    assert "alphabetical" not in messages
    np.testing.assert_allclose(selector.fit(train, list(train.z)).predict_proba(test), expected)


def test_numbered_classes_whose_order_is_unknown_are_named(data):
    z = pd.qcut(data.y, 3, labels=["low", "mid", "high"])
    selector = MixedSelector("z ~ x1 + (1 | g)", "ordinal", keep="x1")
    assert "alphabetical" in caught(selector.fit, data, np.unique(z, return_inverse=True)[1])[1]
    # Numbers that are no alphabetical renumbering have their own order.
    forward = selector.fit(data, z.to_frame()).result_.fixed["x1"]
    backward = selector.fit(data.assign(z=z), 3 - z.cat.codes).result_.fixed["x1"]
    assert backward == pytest.approx(-forward, rel=1e-3)


def test_bad_input(data):
    with pytest.raises(NotFittedError):
        MixedSelector(FORMULA).predict(data)
    for selector, arguments, message in [
        (MixedSelector(FORMULA), [data.to_numpy(), data.y], "columns have names"),
        (MixedSelector(FORMULA), [data, data.y[1:]], "Lengths differ"),
        (MixedSelector(FORMULA, weights=data.w), [data], "must name a column"),
        (MixedSelector(FORMULA, options={"colour": 1}), [data], "colour"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            selector.fit(*arguments)
