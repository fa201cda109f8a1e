"""Marginal means and contrasts, against predictions on a grid and SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, gradient, grouped
from matplotlib import pyplot
from scipy import special, stats

import mixbayes as mb
from mixbayes.analysis.means.multiplicity import adjust


@pytest.fixture(scope="module")
def table():
    data = grouped(ragged=True)
    data["y"] += 0.5 * (data["f"] == "c")
    return data.assign(
        arm=np.where(data["g"] % 3, "new", "old"), dose=data["h"] % 3, x1=data["x1"] + 5
    )


@pytest.fixture(scope="module")
def result(table):
    return mb.fit(mb.Model("y ~ f * arm + factor(dose) + f:log(x1) + (1 | g)", table), reml=True)


def predictions(result, table, **at):
    columns = {"f": [*"abc"], "arm": ["new", "old"], "dose": [0, 1, 2], "x1": [table["x1"].mean()]}
    grid = pd.MultiIndex.from_product((columns | at).values(), names=list(columns | at)).to_frame(
        False
    )
    return grid.assign(p=result.predict(grid, random_effects=False))


def test_means_average_the_predictions_on_a_grid(result, table):
    grid = predictions(result, table)
    for term, by, keys in [
        ("f", None, "f"),
        ("f", "arm", ["arm", "f"]),
        ("arm:dose", None, ["arm", "dose"]),
        ("factor(dose)", None, "dose"),
    ]:
        ours, theirs = result.means(term, by=by)["estimate"], grid.groupby(keys)["p"].mean()
        pd.testing.assert_series_equal(ours, theirs, check_names=False, check_index_type=False)
    at = {"x1": [4.0, 6.0], "arm": ["old"]}
    theirs = predictions(result, table, **at).groupby(["x1", "f"])["p"].mean()
    np.testing.assert_allclose(result.means("f", by="x1", at=at)["estimate"], theirs)


def test_a_contrast_is_a_coefficient_under_another_coding(table):
    result = mb.fit(mb.Model("y ~ relevel(f, 'b') + x1 + (x1 | g)", table), reml=True)
    for df in ("satterthwaite", "kenward_roger"):
        ours = result.contrasts("f", "none", control="b", df=df, level=0.9)
        np.testing.assert_allclose(ours, result.table(df, 0.9)[1:3])
    assert list(ours.index) == ["a - b", "c - b"]


def test_contrasts_ignore_coding_and_row_order(result, table):
    terms = "C(f, contr.sum) * relevel(arm, 'old') + C(dose, contr.poly) + C(f, contr.sum):log(x1)"
    formula = f"y ~ {terms} + (1 | g)"
    other = mb.fit(mb.Model(formula, table[::-1]), reml=True)
    pd.testing.assert_frame_equal(
        other.contrasts("f", by="arm").sort_index(), result.contrasts("f", by="arm"), rtol=1e-4
    )


@pytest.mark.parametrize("n_means, df", [(3, 1.5), (3, 10), (6, 4), (20, 60), (4, np.inf)])
def test_tukey_is_the_studentised_range(n_means, df):
    t = np.linspace(0.1, 5, n_means * (n_means - 1) // 2)
    p, critical = adjust("tukey", t, np.full(len(t), df), np.zeros((0, 0)), n_means, 0.9)
    some = slice(None, None, len(t) // 3)
    known = stats.studentized_range.sf(np.sqrt(2) * np.append(t[some], critical[0]), n_means, df)
    np.testing.assert_allclose([*p[some], 0.1], known, rtol=1e-4)


def test_dunnett_is_the_multivariate_t():
    samples = [np.random.default_rng(n).normal(n / 10, size=n) for n in (4, 9, 6, 15)]
    known, sizes = stats.dunnett(*samples[1:], control=samples[0], rng=0), np.array([9, 6, 15])
    p, _ = adjust("dunnett", known.statistic, np.full(3, 30.0), np.diag(1 / sizes) + 1 / 4, 4, 0.95)
    np.testing.assert_allclose(p, known.pvalue, atol=1e-3)


def test_the_other_adjustments_follow_their_definitions(result):
    plain = result.contrasts("f", "none", by="arm").loc["new"]
    p, order = plain["p_value"].to_numpy(), plain["p_value"].argsort().to_numpy()
    holm = np.maximum.accumulate(p[order] * [3, 2, 1])[order.argsort()]
    for method, expected in {
        "bonferroni": 3 * p,
        "holm": holm,
        "sidak": 1 - (1 - p) ** 3,
        "fdr": stats.false_discovery_control(p),
        "scheffe": stats.f.sf(plain["statistic"] ** 2 / 2, 2, plain["df"]),
    }.items():
        ours = result.contrasts("f", method, by="arm").loc["new", "p_value"]
        np.testing.assert_allclose(ours, expected.clip(0, 1))


@pytest.mark.parametrize("method", ["tukey", "dunnett", "bonferroni", "sidak", "scheffe"])
def test_an_interval_reaches_zero_at_the_adjusted_p_value(result, method):
    p = result.contrasts("f", method, at={"x1": 9, "arm": "new"})["p_value"]
    row = result.contrasts("f", method, at={"x1": 9, "arm": "new"}, level=1 - p.min()).loc[
        p.idxmin()
    ]
    assert row[["lower", "upper"]].abs().min() < 1e-6 * row["se"]


def test_the_response_and_ratio_scales(table):
    result = mb.fit(mb.Model("count ~ f + offset(log(w)) + (1 | g)", table, "poisson"))
    link, response = (result.means("f", scale=scale) for scale in ("link", "response"))
    grid = pd.DataFrame({"f": [*"abc"], "w": table["w"].mean()})
    np.testing.assert_allclose(response["estimate"], result.predict(grid, random_effects=False))
    np.testing.assert_allclose(response[["lower", "upper"]], np.exp(link[["lower", "upper"]]))
    ratio = result.contrasts("f", "none", control="a", scale="ratio")
    np.testing.assert_allclose(ratio["upper"], np.exp(result.table()["upper"][1:]))

    ax = mb.plots.contrasts(result, scale="ratio")
    ax.figure.canvas.draw()
    assert ax.get_xscale() == "log" and ax.get_xlabel().startswith("Ratio")
    pyplot.close("all")

    def difference(b):
        return table["w"].mean() * np.exp(b[0]) * -np.expm1(b[1])

    slope = gradient(difference, result.fixed.to_numpy())
    expected = [difference(result.fixed.to_numpy()), np.sqrt(slope @ result.fixed_cov @ slope)]
    assert result.contrasts("f", scale="response").iloc[0, :2].tolist() == pytest.approx(expected)


def test_the_response_scale_counts_extra_zeros(table):
    data = table.assign(
        count=(table["count"] + 2) * (table["x3"] < np.where(table["f"] == "a", 0, 1))
    )
    result = mb.fit(mb.Model("count ~ f + (1 | g)", data, "poisson", zero_inflation="~ f"))
    means, grid = result.means("f", scale="response"), pd.DataFrame({"f": [*"abc"]})
    expected = result.predict_interval(grid, random_effects=False)
    np.testing.assert_allclose(means[["estimate", "lower", "upper"]], expected)
    zeros = special.expit(result.zero_inflation["Intercept"])
    assert means["estimate"]["a"] == pytest.approx(np.exp(result.fixed["Intercept"]) * (1 - zeros))
    assert means["se"]["a"] / means["estimate"]["a"] > 1.2 * result.fixed_se["Intercept"]


def test_an_ordinal_model_has_odds_ratios(table):
    result = mb.fit(mb.Model("trials ~ arm + (1 | g)", table, "ordinal"))
    ratio = result.contrasts("arm", control="new", scale="ratio")["estimate"]
    assert ratio["old / new"] == pytest.approx(np.exp(result.fixed.iloc[0]))
    assert np.diff(result.means("arm")["estimate"]) == pytest.approx(result.fixed.iloc[0])


def test_an_empty_cell_has_no_mean(table):
    data = table[(table["f"] != "a") | (table["arm"] != "new")]
    result = mb.fit(mb.Model("y ~ f * arm + (1 | g)", data))
    means, said = caught(result.means, "f")
    assert means["estimate"].isna().tolist() == [True, False, False] and "'a' cannot" in said
    pairs = result.contrasts("f", by="arm")["p_value"]
    assert pairs.isna().tolist() == [True, True, False, False, False, False]


@pytest.mark.parametrize("adjust", ["tukey", "scheffe"])
def test_a_mean_that_cannot_be_estimated_is_not_adjusted_for(table, adjust):
    data = table.assign(f=np.resize(list("abcd"), len(table))).query("f != 'a' or arm != 'new'")
    result = mb.fit(mb.Model("y ~ f * arm + (1 | g)", data))
    whole = result.contrasts("f", adjust, at={"arm": "new"}).dropna()
    rest = result.contrasts("f", adjust, at={"arm": "new", "f": list("bcd")})
    assert len(whole) == 3
    np.testing.assert_allclose(whole, rest)


@pytest.mark.parametrize(
    "term, options, message",
    [
        ("ar", {}, "Did you mean 'arm'"),
        ("g", {}, "no fixed term"),
        ("x1", {}, "at="),
        ("f", {"by": "f"}, "others"),
        (3, {}, "a name"),
        ("f", {"at": {"x": 1}}, "does not use"),
        ("f", {"at": {"arm": "other"}}, "has not seen"),
        ("f", {"at": {"x1": -1}}, "undefined"),
        ("f", {"control": "z"}, "control must be"),
        ("f", {"scale": "ratio"}, "log or logit"),
        ("f", {"adjust": "lsd"}, "adjust must be"),
    ],
)
def test_bad_requests_are_refused(result, term, options, message):
    with pytest.raises(mb.InputError, match=message):
        result.contrasts(term, **options)


def test_the_plots_draw_the_tables(result):
    ax = mb.plots.means(result, "f", by="arm")
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(drawn, result.means("f", by="arm")["estimate"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["new", "old"]
    segments = np.array(mb.plots.contrasts(result).collections[0].get_segments())
    np.testing.assert_allclose(segments[:, :, 0], result.contrasts("f")[["lower", "upper"]])
    pyplot.close("all")
