"""Selection that keeps the tests of some terms valid."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, crossed, grouped, shared

import mixbayes as mb
from mixbayes import cli

NOISE = [f"x{k}" for k in range(6)]
FORMULA = f"y ~ t + a + b + {' + '.join(NOISE)} + (1 | g)"


def confounded(seed=0, n_noise=6):
    """a and b drive t, and have effects too weak to select. x0 has a strong one."""
    random, g = np.random.default_rng(seed), np.repeat(np.arange(40), 6)
    names = ["a", "b", *(f"x{k}" for k in range(n_noise))]
    data = pd.DataFrame(random.normal(size=(240, len(names))), columns=names)
    eta = 0.1 * (data["a"] + data["b"]) + data["x0"] + random.normal(size=40)[g]
    return data.assign(
        g=g,
        t=data["a"] + data["b"] + random.normal(size=240),
        y=eta + random.normal(size=240),
        count=random.poisson(np.exp(eta / 2)),
    )


def reasons(result):
    return {
        row.term + row.group: row.reason
        for row in result._record.table("kept_for_tests").itertuples()
    }


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("count", "poisson")])
def test_weak_confounders_stay_and_only_the_tested_term_has_a_p_value(response, family):
    data = confounded()
    model = mb.Model(response + FORMULA[1:], data, family)
    result = mb.select(model, test="t")
    assert not {"a", "b"} <= set(mb.select(model, keep="t").selected_fixed)
    assert {"t", "a", "b", "x0"} <= set(result.selected_fixed) and len(result.selected_fixed) < 8
    table, said = caught(result.table)
    assert list(table.dropna().index) == list(result.anova().dropna().index) == ["t"]
    assert not said and "stability" in table.attrs["note"]
    same = mb.fit(mb.Model(result.formula, data, family), reml=family == "gaussian")
    np.testing.assert_allclose(table.loc["t"], same.table(se="robust").loc["t"], rtol=1e-3)
    np.testing.assert_allclose(result.table(se="model").loc["t"], same.table().loc["t"], rtol=1e-3)
    assert "Predicts a tested term: a, b" in result.summary()


def test_confounders_are_found_among_more_candidates_than_rows():
    result = mb.select(mb.Model("y ~ . - count + (1 | g)", confounded(n_noise=260)), test="t")
    assert {"a", "b", "x0"} <= set(result.selected_fixed) and len(result.selected_fixed) < 9


def test_covariates_that_predict_only_together_are_kept():
    data = confounded().assign(b=lambda d: d.a + 0.1 * d.b, t=lambda d: d.t - d.a)
    assert {"a", "b"} <= reasons(mb.select(mb.Model(FORMULA, data), test="t")).keys()


def test_order_units_and_coding_do_not_matter():
    data = confounded(1).assign(t=lambda d: np.array([*"pqr"])[np.digitize(d.t, [-1, 1])])
    other = data[::-1].assign(
        a=1e3 * data["a"] + 7, y=data["y"] / 50, t=data["t"].replace("p", "z")
    )
    one, two = (mb.select(mb.Model(FORMULA, d), test="t") for d in (data, other))
    assert one.selected_fixed == two.selected_fixed
    pd.testing.assert_frame_equal(one.anova(), two.anova(), rtol=1e-4)


def test_a_weak_slope_stays_and_an_absent_one_goes():
    data = crossed(0, 20, 10)
    data["y"] = data["y"] + 0.2 * np.cos(2 * data["item"]) * data["x3"]
    model = mb.Model("y ~ x1 + x3 + (x1 + x3 | subject) + (x3 | item)", data)
    assert "x3" not in mb.select(model, keep="x3").selected_random["item"]
    chosen = mb.select(model, test="x3").selected_random
    assert chosen == {"subject": ["Intercept", "x1"], "item": ["Intercept", "x3"]}


def test_an_interaction_between_groups_keeps_the_slope_within_them():
    data = grouped().assign(arm=lambda d: d.g % 2)
    result = mb.select(mb.Model("y ~ arm * x1 + x3 + (x1 | g)", data), test="arm:x1")
    assert {"arm", "x1", "Interceptg", "x1g"} < reasons(result).keys()
    assert result.table()["p_value"].notna().sum() == 1


def test_a_treatments_interactions_are_tested_with_it():
    model = mb.Model("y ~ arm * x1 + (x1 | g)", grouped().assign(arm=lambda d: d.g % 2))
    full = mb.fit(model, reml=True).anova()
    for test, terms in [("arm", ["arm", "arm:x1"]), ("arm * x1", ["arm", "x1", "arm:x1"])]:
        table = mb.select(model, test=test).anova().dropna()
        pd.testing.assert_frame_equal(table, full.loc[terms], rtol=1e-3)


def test_a_split_plot_keeps_its_classical_test():
    formula = "logDens ~ sample * dilut + (1 | Block) + (1 | Block:sample) + (1 | Block:dilut)"
    result = mb.select(mb.Model(formula, shared("assay")), test="sample")
    assert result.anova().loc["sample", "den_df"] == pytest.approx(5, abs=0.1)
    assert result.contrasts("sample", by="dilut")["p_value"].notna().all()
    table, said = caught(result.contrasts, "dilut")
    assert table["p_value"].isna().all() and "test=" in said


def test_the_tests_survive_saving_and_refitting_and_reach_the_report(tmp_path):
    result = mb.select(mb.Model(FORMULA, confounded()), test=["t"])
    result.save(tmp_path / "r")
    again = mb.load(tmp_path / "r").refit(reml=True)
    pd.testing.assert_frame_equal(
        again.table("kenward_roger"), result.table("kenward_roger"), rtol=1e-4
    )
    again.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    for words in (
        "Kept for the tests",
        "Type III",
        "own critical-value criterion",
        "Hansen (2014)",
        "(REML)",
    ):
        assert words in page


@pytest.mark.parametrize(
    "options, message",
    [
        ({"test": "tt"}, "Did you mean 't'"),
        ({"test": "1|g"}, "mixbayes.anova"),
        ({"test": "Intercept"}, "intercept"),
        ({"test": 3}, "names of fixed terms"),
        ({"test": "t", "method": "mcem"}, "method='auto'"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.select(mb.Model(FORMULA, confounded()), **options)


def test_the_command_line_writes_the_table(tmp_path):
    confounded().to_csv(tmp_path / "d.csv")
    options = ["--test", "t", "--table", str(tmp_path / "t.csv")]
    assert cli.main(["select", str(tmp_path / "d.csv"), FORMULA, *options]) == 0
    table = pd.read_csv(tmp_path / "t.csv", index_col="term")
    assert list(table["p_value"].dropna().index) == ["t"] and "test=" in table.loc["a", "note"]
