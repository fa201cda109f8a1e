"""Which combinations a mean stands for: empty cells, nested and pasted factors, and dates."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, grouped
from matplotlib import pyplot

import mixbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore::mixbayes.MixbayesWarning")
START = pd.Timestamp("2021-03-25")


@pytest.fixture(scope="module")
def table():
    data = grouped(n_groups=30)
    data = data.assign(arm=np.where(data["g"] % 3, "new", "old"), dose=data["h"] % 3)
    return data.assign(cell=data["f"] + data["dose"].astype(str), day=data["h"] ** 2)


def fit(terms, data, response="y", *args, **options):
    return mb.fit(mb.Model(f"{response} ~ {terms} + (1 | g)", data, *args, **options))


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("trials", "ordinal")])
@pytest.mark.parametrize("empty", [("a", "new"), ("b", "old")])
def test_an_interaction_that_lost_every_column_still_has_an_empty_cell(
    table, response, family, empty
):
    data = table.query("f != 'c' and (f != @empty[0] or arm != @empty[1])")
    result = fit("f * arm", data, response, family)
    for scale in ("link", "response"):
        means = result.means("f:arm", scale=scale)
        assert means.index[means.isna().all(axis=1)].tolist() == [empty]
        pairs = result.contrasts("f", by="arm", scale=scale)["estimate"]
        assert pairs.index[pairs.isna()].tolist() == [(empty[1], "a - b")]
    assert fit("f + arm", data, response, family).means("f:arm").notna().all(axis=None)


def test_an_empty_cell_of_the_extra_zeros_has_no_mean(table):
    data = table.query("f != 'c' and (f != 'b' or arm != 'old')")
    data = data.assign(count=(data["count"] + 2) * (data["x3"] < 0.5))
    result = fit("f + arm", data, "count", "poisson", zero_inflation="~ f * arm")
    assert result.means("f:arm", scale="response")["se"].isna().tolist() == [False] * 3 + [True]
    assert result.means("f:arm").notna().all(axis=None)


def test_a_repeated_column_is_estimable_only_where_it_repeats(table):
    result = fit("f + x1 + twice", table.assign(twice=2 * table["x1"]))
    pd.testing.assert_frame_equal(result.means("f"), fit("f + x1", table).means("f"))
    assert result.means("f", at={"x1": 1, "twice": 2})["estimate"].notna().all()
    assert result.means("f", at={"x1": 1, "twice": 3})["estimate"].isna().all()
    assert result.contrasts("f", at={"x1": 1, "twice": 3})["estimate"].notna().all()


@pytest.mark.parametrize("terms", ["f / cell", "f + cell", "cell + f", "f / factor(dose)"])
def test_a_nested_factor_is_averaged_within_its_parent(table, terms):
    data = table.query("cell != 'a0'")
    result, child = fit(f"arm + {terms}", data), "dose" if "dose" in terms else "cell"
    grid = data[["f", "cell", "dose"]].drop_duplicates()
    grid = grid.merge(pd.DataFrame({"arm": ["new", "old"]}), how="cross")
    grid["p"] = result.predict(grid, random_effects=False)
    by_parent = grid.groupby(["arm", "f"])["p"].mean()
    for term, by, at, expected in [
        ("f", None, None, by_parent.groupby("f").mean()),
        ("arm", None, None, by_parent.groupby("arm").mean()),
        (child, "f", None, grid.groupby(["f", child])["p"].mean()),
        ("arm", None, {"f": "a"}, by_parent.xs("a", level="f")),
    ]:
        means, said = caught(result.means, term, by=by, at=at)
        assert means.index.tolist() == expected.index.tolist() and not said
        np.testing.assert_allclose(means["estimate"], expected)
    pairs = result.contrasts(child, "bonferroni", by="f")["p_value"]
    plain = result.contrasts(child, "none", by="f")["p_value"]
    np.testing.assert_allclose(pairs, (plain * [1, 3, 3, 3, 3, 3, 3]).clip(0, 1))
    assert len(result.contrasts(child, "dunnett", by="f")) == 5


def test_nesting_hides_no_empty_cell_and_no_bad_request(table):
    data = table.query("f != 'a' or arm != 'new'")
    result = fit("f * arm + f:arm:factor(dose)", data)
    assert result.means("f")["estimate"].isna().tolist() == [True, False, False]
    result = fit("f / cell", table)
    for at, message in [({"f": "a", "cell": "b0"}, "never occur"), ({"cell": "z"}, "not seen")]:
        with pytest.raises(mb.InputError, match=message):
            result.means("f", at=at)


@pytest.mark.parametrize("term", ["interaction(f, dose)", "paste(f, dose)"])
def test_a_pasted_factor_has_the_means_of_the_interaction(table, term):
    data = table.query("cell != 'b1'")
    pasted, crossed = (fit(f"arm + {each}", data) for each in (term, "f * factor(dose)"))
    for ours, theirs in [
        (pasted.means(term), crossed.means("f:dose")),
        (pasted.means("f"), crossed.means("f")),
        (pasted.contrasts("arm"), crossed.contrasts("arm")),
    ]:
        assert ours["estimate"].notna().any()
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)


DATES = {
    "datetime": (lambda dates: dates, "as.numeric(date)"),
    "zoned": (lambda dates: dates.dt.tz_localize("UTC"), "as.integer(date)"),
    "objects": (lambda dates: dates.dt.date, "as.numeric(as.Date(date))"),
    "durations": (lambda dates: dates - START, "as.numeric(date)"),
    "text": (lambda dates: dates.dt.strftime("%d/%m/%Y"), "as.numeric(as.Date(date, '%d/%m/%Y'))"),
}


@pytest.mark.parametrize("kind", DATES)
def test_a_date_as_a_number_has_the_means_of_its_days(table, kind, tmp_path):
    write, number = DATES[kind]
    data = table.assign(date=write(START + pd.to_timedelta(table["day"], "D")))
    dated, plain = (fit(f"f * poly({each}, 2)", data) for each in (number, "day"))
    dated.save(tmp_path / "dated.mixbayes")
    for result in (dated, mb.load(tmp_path / "dated.mixbayes")):
        np.testing.assert_allclose(result.means("f"), plain.means("f"), 1e-4)
        np.testing.assert_allclose(result.means("date", by="f"), plain.means("day", by="f"), 1e-4)
    at = {"date": str(data["date"][data["day"] == 9].iloc[0])}
    np.testing.assert_allclose(dated.means("f", at=at), plain.means("f", at={"day": 9}), 1e-4)
    x = mb.plots.means(dated, "date").lines[0].get_xdata()
    np.testing.assert_allclose(x - x[0], np.arange(7) ** 2)
    pyplot.close("all")


def test_a_condition_on_a_date_is_taken_at_the_mean_date(table):
    data = table.assign(date=START + pd.to_timedelta(table["day"], "D"))
    dated = fit("f + as.numeric(date - min(date)) + I(date > as.Date('2021-03-30'))", data)
    np.testing.assert_allclose(dated.means("f"), fit("f + day + I(day > 5)", data).means("f"), 1e-4)
    np.testing.assert_allclose(
        fit("f + factor(date)", data).means("f"), fit("f + factor(day)", data).means("f"), 1e-4
    )
    assert len(dated.contrasts("date", "none", control="2021-03-26")) == 6
    with pytest.raises(mb.InputError, match="times like"):
        dated.means("f", at={"date": "soon"})


@pytest.mark.parametrize("kind", ["datetime", "text"])
def test_a_date_as_a_number_is_checked_as_its_days_are(table, kind):
    write, number = DATES[kind]
    days = table.groupby("g").cumcount()
    data = table.assign(
        day=days,
        date=write(START + pd.to_timedelta(days, "D")),
        y=table.groupby("g")["x3"].cumsum(),
    )
    dated, plain = (fit(f"poly({each}, 2)", data).check() for each in (number, "day"))
    pd.testing.assert_series_equal(dated["statistic"], plain["statistic"], rtol=1e-3)
    cure = dated["cure"]["serial_correlation"]
    assert "ar1(as.numeric(" in cure
    assert fit(number, data, correlation=f"ar1({number} | g)").family_params["rho"] > 0.5
