"""Means on the scale of the response, against predictions, algebra and emmeans 1.8.4."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, gradient, grouped, shared
from matplotlib import pyplot
from scipy import special

import mixbayes as mb
from mixbayes.models.families.gaussian import Gaussian

LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def table():
    data = grouped(n_groups=20)
    y = np.exp(1 + data["y"] / 6)
    return data.assign(y=y, share=y / (3 + y), arm=np.where(data["g"] % 2, "new", "old"))


@pytest.mark.parametrize(
    "left, inverse, name",
    [
        ("log(y)", np.exp, "y"),
        ("np.log10(y + 2)", lambda v: 10**v - 2, "y"),
        ("log(y, base = 2)", np.exp2, "y"),
        ("log1p(y)", np.expm1, "y"),
        ("sqrt(y)", np.square, "y"),
        ("I(1 / y)", np.reciprocal, "y"),
        ("I(-1000 / y)", lambda v: -1000 / v, "y"),
        ("I((y^0.3 - 1) / 0.3)", lambda v: (0.3 * v + 1) ** (1 / 0.3), "y"),
        ("asin(sqrt(share))", lambda v: np.sin(v) ** 2, "share"),
        ("qlogis(share)", special.expit, "share"),
        ("log(y / w)", np.exp, "y/w"),
        ("I(y / 10)", np.positive, "I(y/10)"),
        ("I(y - w)", np.positive, "I(y-w)"),
    ],
)
def test_a_transformed_response_is_transformed_back(table, left, inverse, name):
    result = mb.fit(mb.Model(f"{left} ~ f + (1 | g)", table))
    link, (means, said) = result.means("f"), caught(result.means, "f", scale="response")
    back = inverse(link[LIMITS].to_numpy())
    np.testing.assert_allclose(means[LIMITS], np.c_[back[:, 0], np.sort(back[:, 1:])])
    slopes = gradient(inverse, link["estimate"].to_numpy()).diagonal()
    np.testing.assert_allclose(means["se"], np.abs(slopes) * link["se"], 1e-6)
    np.testing.assert_allclose(means[["df", "p_value"]], link[["df", "p_value"]])
    pairs = result.contrasts("f", control="a", scale="response")
    np.testing.assert_allclose(pairs["estimate"], back[1:, 0] - back[0, 0])
    label = mb.plots.means(result, scale="response").get_ylabel()
    assert f"eanof{name}," in label.replace(" ", "") and not said
    pyplot.close("all")


def test_a_standardised_response_gets_its_units_back_and_a_rank_a_warning(table):
    scaled, plain, ranked = (
        mb.fit(mb.Model(f"{left} ~ f + (1 | g)", table)) for left in ("scale(y)", "y", "rank(y)")
    )
    np.testing.assert_allclose(
        scaled.means("f", scale="response")[LIMITS], plain.means("f")[LIMITS], 1e-5
    )
    means, said = caught(ranked.means, "f", scale="response")
    pd.testing.assert_frame_equal(means, ranked.means("f"))
    assert "rank(y) cannot be undone" in said


def test_a_logged_response_has_ratios():
    data = shared("machines")
    for left in ("log(score)", "log10(score)"):
        result = mb.fit(mb.Model(f"{left} ~ Machine + (1 | Worker)", data), reml=True)
        ratio = result.contrasts("Machine", scale="ratio").iloc[0, :4]
        np.testing.assert_allclose(ratio, [0.874279, 0.0172112, 46, -6.825], 1e-4)
    shifted = mb.fit(mb.Model("log(score + 1) ~ Machine + (1 | Worker)", data))
    with pytest.raises(mb.InputError, match="log or logit"):
        shifted.contrasts("Machine", scale="ratio")


def test_a_factor_of_the_extra_zeros_alone_has_means(table):
    zeros = table["x3"] < np.where(table["arm"] == "new", 0, -1)
    data = table.assign(count=(table["count"] + 2) * ~zeros)
    result = mb.fit(mb.Model("count ~ x1 + (1 | g)", data, "poisson", zero_inflation="~ arm"))
    grid = pd.DataFrame({"arm": ["new", "old"], "x1": data["x1"].mean()})
    means = result.means("arm", scale="response")[LIMITS]
    np.testing.assert_allclose(means, result.predict_interval(grid, random_effects=False), 1e-6)
    pairs = result.contrasts("arm", scale="response").iloc[0]
    assert pairs["estimate"] == pytest.approx(-np.diff(means["estimate"])[0]) and pairs["upper"] < 0
    with pytest.raises(mb.InputError, match="scale='response'"):
        result.means("arm")


def test_the_mean_is_the_familys_at_the_whole_point(table, monkeypatch):
    result = mb.fit(mb.Model("y ~ 0 + f + (1 | g)", table))
    sigma, link = float(result.family_params["sigma"]), result.means("f")
    log_se = np.diff(np.log(result.confint().loc["sigma"]))[0] / (2 * special.ndtri(0.975))
    # The mean of exp(y), which depends on the spread too.
    monkeypatch.setattr(Gaussian, "mean", lambda _, p, rows: np.exp(p[0] + np.exp(2 * p[1]) / 2))
    means = result.means("f", scale="response")
    np.testing.assert_allclose(means["estimate"], np.exp(link["estimate"] + sigma**2 / 2))
    se = means["estimate"] * np.hypot(link["se"], sigma**2 * log_se)
    np.testing.assert_allclose(means["se"], se, 0.02)
    np.testing.assert_allclose(means["lower"] * means["upper"], means["estimate"] ** 2)


def test_a_loaded_result_has_the_same_means_and_no_warning(table, tmp_path):
    for left in ("log(y)", "Surv(y, binary)"):
        result = mb.fit(mb.Model(f"{left} ~ f + (1 | g)", table))
        result.save(tmp_path / "result.mixbayes")
        means, said = caught(mb.load(tmp_path / "result.mixbayes").means, "f", scale="response")
        pd.testing.assert_frame_equal(means, result.means("f", scale="response"))
        assert not said


def test_ordinal_means_are_those_of_emmeans():
    result = mb.fit(mb.Model("rating ~ temp * contact + (1 | judge)", shared("wine"), "ordinal"))
    cold = {"at": {"contact": "no"}, "scale": "response"}
    for ours, theirs in [
        (result.means("temp"), [[-1.63930, 0.548468], [1.42194, 0.532254]]),
        (result.means("temp", **cold), [[2.04928, 0.184114], [3.07890, 0.224788]]),
        (result.contrasts("temp", **cold), [[-1.02962, 0.226833]]),
        (
            result.means("temp", by="rating", **cold)[2:4],
            [[0.649542, 0.0928375], [0.172236, 0.0907471]],
        ),
    ]:
        np.testing.assert_allclose(ours[["estimate", "se"]], theirs, 2e-4)


def test_ordinal_means_follow_the_predictions_under_any_coding(table):
    data = table.assign(grade=pd.qcut(table["y"], 4, ["none", "low", "mid", "top"]))
    result, other = (
        mb.fit(mb.Model(f"grade ~ {f} + x1 + (1 | g)", data, "ordinal"))
        for f in ("f", "C(f, contr.sum)")
    )
    grid = pd.DataFrame({"f": [*"abc"], "x1": data["x1"].mean()})
    chances = result.predict(grid, random_effects=False)
    shares = result.means("f", by="grade", scale="response")
    np.testing.assert_allclose(shares["estimate"], chances.T.stack())
    assert shares["lower"].min() > 0 and shares.index[0] == ("none", "a")
    np.testing.assert_allclose(
        result.means("f", scale="response")["estimate"], chances @ [1, 2, 3, 4]
    )
    pairs = result.contrasts("f", by="grade", control="a", scale="response")["estimate"]
    np.testing.assert_allclose(pairs, (chances[1:] - chances.iloc[0]).T.stack())
    for scale in ("link", "response"):
        np.testing.assert_allclose(
            result.means("f", scale=scale), other.means("f", scale=scale), 1e-3
        )
    with pytest.raises(mb.InputError, match="probabilities"):
        result.means("f", by="grade")


@pytest.mark.filterwarnings("ignore::mixbayes.MixbayesWarning")
def test_hazards_are_compared_within_strata_only(table):
    first, *others = (
        mb.fit(mb.Model(f"Surv(positive, binary) ~ {terms} + strata(arm) + (1 | g)", table))
        for terms in ("f * arm", "f + f:arm", "C(f, contr.sum) * relevel(arm, 'old')")
    )
    within = first.contrasts("f", by="arm")
    assert within.loc[("new", "a - b"), "estimate"] == pytest.approx(-first.fixed.iloc[0])
    for other in others:
        np.testing.assert_allclose(other.contrasts("f", by="arm").sort_index(), within, 1e-3)
        np.testing.assert_allclose(other.anova(), first.anova(), 1e-3)
    for result in (first, *others):
        assert result.contrasts("arm").isna().all(axis=None)
        assert result.means("f:arm")["estimate"].notna().all()


def test_survival_means_are_relative_hazards(table):
    result = mb.fit(mb.Model("Surv(positive, binary) ~ f + x1 + (1 | g)", table))
    grid = pd.DataFrame({"f": [*"abc"], "x1": 1.0})
    link, response = (result.means("f", at={"x1": 1}, scale=s) for s in ("link", "response"))
    np.testing.assert_allclose(response["estimate"], result.predict(grid, random_effects=False))
    np.testing.assert_allclose(response[LIMITS], np.exp(link[LIMITS]))
    np.testing.assert_allclose(link.loc["a"], result.table().loc["x1"])
    assert "relative hazard" in mb.plots.means(result).get_ylabel()
    pyplot.close("all")
