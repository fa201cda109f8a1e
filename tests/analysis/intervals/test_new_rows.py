"""Prediction intervals for rows with their own sizes, and for ordinal and survival models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixbayes as mb
from mixbayes.models.families import FAMILIES
from mixbayes.models.families.gamma import Gamma

LIMITS = ["lower", "upper"]


@pytest.fixture
def counts(data):
    random = np.random.default_rng(0)
    k = random.binomial(20, special.expit(data.y / 3))
    return data.assign(n=20, k=k, m=20 - k, p=k / 20)


def test_a_new_proportion_has_its_own_trials_by_every_route(counts, tmp_path):
    new = pd.DataFrame({"x1": 0.0, "g": 1, "n": [1, 20, 10_000, np.nan]})
    result = mb.fit(mb.Model("p ~ x1 + (1 | g)", counts, "binomial", weights="n"))
    table = result.predict_interval(new, "observation")[LIMITS]
    np.testing.assert_array_equal(table.iloc[[0, 3]], [[0, 1], [np.nan, np.nan]])
    np.testing.assert_allclose(
        table.iloc[2], result.predict_interval(new)[LIMITS].iloc[2], atol=0.01
    )
    usual = result.predict_interval(new.drop(columns="n"), "observation")[LIMITS]
    np.testing.assert_array_equal(usual.iloc[0], table.iloc[1])

    mb.fit(mb.Model("cbind(k, n - k) ~ x1 + (1 | g)", counts)).save(tmp_path / "fit")
    X = np.column_stack([np.ones(len(counts)), counts.x1])
    arrays = {"X": [[1, 0]] * 4, "Z": [[1]] * 4, "groups": new.g}
    for other, rows in (
        (mb.load(tmp_path / "fit"), new),
        (mb.load(tmp_path / "fit"), new.assign(k=[np.nan, 3, np.nan, 0])),
        (mb.fit(mb.Model("cbind(k, m) ~ x1 + (1 | g)", counts)), new.assign(k=1, m=new.n - 1)),
        (
            mb.fit(mb.Model.from_arrays(counts.k, X, X[:, :1], counts.g, trials=counts.n)),
            arrays | {"trials": new.n},
        ),
    ):
        np.testing.assert_allclose(other.predict_interval(rows, "observation")[LIMITS], table)
    with pytest.raises(mb.InputError, match="positive whole"):
        result.predict_interval(new.assign(n=2.5), "observation")


def test_sizes_that_varied_must_be_given(data):
    new = {"x1": [0.0], "g": [1], "successes": [1]}
    result = mb.fit(mb.Model("cbind(successes, trials - successes) ~ x1 + (1 | g)", data))
    with pytest.raises(mb.InputError, match="depends on its trials"):
        result.predict_interval(new, "observation")


def test_a_new_measurement_has_its_own_weight(data):
    X, weights = np.ones((len(data), 1)), np.array([1.0, 25.0])
    arrays = {"X": X[:2], "Z": X[:2], "groups": [1, 1], "weights": weights}
    for model, new in (
        (mb.Model("y ~ (1 | g)", data.assign(w=4.0), weights="w"), {"g": [1, 1], "w": weights}),
        (mb.Model.from_arrays(data.y, X, X, data.g, weights=4 * X[:, 0]), arrays),
    ):
        result = mb.fit(model)
        mean, one = (
            result.predict_interval(new, kind).eval("(upper - estimate) / 1.97")
            for kind in ("mean", "observation")
        )
        np.testing.assert_allclose(one**2, mean**2 + result.sigma**2 / weights, rtol=0.03)


def test_r2_is_that_of_a_row_for_each_trial(data):
    data["n"] = np.where(data.x1.abs() > 1, 1, 12)
    data["k"] = np.random.default_rng(0).binomial(data.n, special.expit(data.y / 2))
    rows = data.loc[data.index.repeat(data.n)]
    rows = rows.assign(hit=1 * (rows.groupby(level=0).cumcount() < rows.k))
    tallied = rows.groupby(["g", "x1", "hit"], as_index=False).size()
    single, *others = (
        mb.fit(mb.Model(f"{left} ~ x1 + (1 + x1 | g)", table, weights=weights, family="binomial"))
        for left, table, weights in (
            ("hit", rows, None),
            ("cbind(k, n - k)", data, None),
            ("hit", tallied, "size"),
        )
    )
    for other in others:
        assert [*other.r2, other.icc] == pytest.approx([*single.r2, single.icc], rel=1e-3)


def test_a_mean_that_is_not_the_inverse_link_needs_no_case(data, monkeypatch):
    class Scaled(Gamma):
        def mean(self, point, rows):
            return np.exp(point[0] + point[1])

    monkeypatch.setitem(FAMILIES, "gamma", Scaled)
    result = mb.fit(mb.Model("positive ~ x1", data, "gamma", dispersion="~ x2"))
    table = result.predict_interval({"x1": [0.5], "x2": [2.0]})
    row = np.array([1, 0.5, 2, 1])
    center = result.fixed @ row[:2] + result.dispersion @ [1, 2]
    reach = stats.norm.ppf(0.975) * np.sqrt(row @ result._record.estimates.nuisance_cov @ row)
    np.testing.assert_allclose(np.log(table.iloc[0]), center + reach * np.array([0, -1, 1]), 1e-5)


@pytest.mark.parametrize("bars", ["(1 + x1 | g)", "(1 | g) + (1 | h)"])
def test_two_categories_have_the_limits_of_a_bernoulli_model(data, bars):
    data["x1"] += 3
    ordinal, binary = (
        mb.fit(mb.Model(f"binary ~ x1 + {bars}", data, family))
        for family in ("ordinal", "bernoulli")
    )
    new = pd.DataFrame({"x1": [2, 4, 3, np.nan], "g": [0, 3, 99, 0], "h": 1}, index=[*"abcd"])
    table = ordinal.predict_interval(new)
    pd.testing.assert_frame_equal(table["estimate"], ordinal.predict(new), check_column_type=False)
    np.testing.assert_allclose(table.iloc[:, 1::2], binary.predict_interval(new), atol=0.004)


def test_a_new_category_lies_between_its_limits(data):
    data["grade"] = pd.qcut(data.y, 6, labels=[*"fedcba"])
    result = mb.fit(mb.Model("grade ~ x1 + x2 + (1 | g)", data, "ordinal", "probit"))
    table = result.predict_interval(kind="observation", level=0.8)
    assert ((table.lower <= data.grade) & (data.grade <= table.upper)).mean() > 0.8
    new = pd.DataFrame({"x1": [-1.5, 0, 1.5, np.nan], "x2": 0.0, "g": 0})
    table = result.predict_interval(new, "observation", 0.8, random_effects=False)
    eta = result.fixed["x1"] * new[["x1"]][:3].to_numpy()
    sd = np.sqrt(1 + result.random_cov["g"].iloc[0, 0])
    below = special.ndtr((result.family_params["thresholds"] - eta) / sd)
    for name, p in zip(table, (0.5, 0.1, 0.9)):
        assert list(table[name].cat.codes) == [*(below < p).sum(axis=1), -1]


def test_one_constant_hazard_has_the_limits_of_a_poisson_model(data):
    data["x1"] += 50
    survival = mb.fit(mb.Model("Surv(positive, binary) ~ x1 + (1 | g)", data, cuts=[]))
    poisson = mb.fit(mb.Model("binary ~ x1 + offset(log(positive)) + (1 | g)", data, "poisson"))
    new = pd.DataFrame({"x1": [49, 51, 50], "g": [0, 3, 99], "positive": 2.0})
    expected = np.exp(-poisson.predict_interval(new)[["estimate", "upper", "lower"]])
    np.testing.assert_allclose(survival.predict_interval(new, times=[2]), expected, atol=0.004)
    ratio = survival.predict_interval({"x1": [1.0]}, random_effects=False)
    np.testing.assert_allclose(np.log(ratio.iloc[0]), survival.table().iloc[0][ratio.columns])
    with pytest.raises(mb.InputError, match="times goes with"):
        survival.predict_interval(new, "observation", times=[2])
    with pytest.raises(mb.InputError, match="only to survival"):
        poisson.predict_interval(new, times=[2])


def test_new_times_are_covered_in_each_stratum_as_far_as_it_was_followed():
    random, g = np.random.default_rng(0), np.arange(3000) % 50
    x, s = random.normal(size=3000), random.integers(2, size=3000)
    risk = np.exp(x + 0.7 * random.normal(size=50)[g])
    time, end = (random.exponential(size=3000) / risk) ** (1 / (1 + 3 * s)), 6 - 4 * s
    data = pd.DataFrame({"g": g, "x": x, "s": s, "t": np.minimum(time, end), "e": time < end})
    result = mb.fit(mb.Model("Surv(t, e) ~ x + strata(s) + (1 | g)", data[1000:]))
    table = result.predict_interval(data[:1000], "observation", 0.6)
    below = table.gt(time[:1000], axis=0)[np.isfinite(table.upper)].groupby(data.s).mean()
    np.testing.assert_allclose(below, [[0.5, 0.2, 0.8]] * 2, atol=0.07)
    late = result.predict_interval(
        {"x": [-9, -9, 0], "s": [0, 1, None], "g": [0] * 3}, "observation"
    )
    np.testing.assert_array_equal(late, [[np.inf, 6, np.inf], [np.inf, 2, np.inf], [np.nan] * 3])
