"""Joint tests, against Wald's statistic and the same model in other words."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, grouped, matrix

import mixbayes as mb


def fit(right, data):
    return caught(mb.fit, mb.Model(f"y ~ {right} + (1 | g)", data), reml=True)[0]


def wald(result, part):
    names = [name for name in result.fixed.index if part in name]
    coef = result.fixed[names]
    return len(names), coef @ np.linalg.solve(result.fixed_cov.loc[names, names], coef) / len(names)


@pytest.mark.parametrize("name, part", [("f", "f["), ("x1", "x1"), ("f:x1", ":")])
def test_it_is_walds_test_of_every_column_with_the_variable(data, name, part):
    result = fit("f * x1 + I(x1^2) + x2", data)
    found = result.joint_test(name)
    assert list(found.index) == ["df", "den_df", "statistic", "p_value"]
    if name != "f:x1":
        assert (found["df"], found["statistic"]) == pytest.approx(wald(result, part))
    else:
        np.testing.assert_allclose(found, result.anova().loc["f:x1"])


@pytest.mark.parametrize("se", ["model", "robust"])
@pytest.mark.parametrize(
    "usual, other",
    [
        ("f * x1", "0 + f / x1"),
        ("f * x1", "C(f, contr.sum) * I(1000 * x1 + 50)"),
        ("f * I(x3 > 0)", "0 + f:I(x3 > 0)"),
    ],
)
def test_no_way_of_writing_the_model_changes_it(data, usual, other, se):
    first, second = (fit(right, data).joint_test("f", se=se) for right in (usual, other))
    np.testing.assert_allclose(first, second, 1e-4)


def test_arrays_need_no_formula(data):
    model = mb.Model.from_arrays(data.y, matrix(data, "x1", "x2"), matrix(data), data.g)
    result = mb.fit(model)
    np.testing.assert_allclose(result.joint_test("x2"), result.anova().loc["x2"])


@pytest.mark.parametrize("se", ["model", "robust"])
def test_a_tested_smooth_has_one_p_value_everywhere(data, se):
    model = mb.Model("y ~ x1 + s(x3) + (1 | g)", data.assign(y=data.y + 1.5 * np.cos(2 * data.x3)))
    for test in ("x3", "s(x3)"):
        result = caught(mb.select, model, test=test)[0]
        p_value = result.anova(se=se).loc["s(x3)", "p_value"]
        assert (
            result.joint_test("x3", se=se)["p_value"] == pytest.approx(p_value) and p_value < 0.05
        )
        assert result.contrasts("x3", at={"x3": [0, 1]}, se=se)["p_value"].notna().all()
        assert result.slopes("x3", se=se)["p_value"].notna().all()


def test_equal_curves_are_equal_even_if_the_arms_are_seen_at_different_times():
    random, data = np.random.default_rng(0), grouped(n_groups=60)
    arm = data.g % 2
    t = random.beta(1 + arm, 2 - arm)
    data = data.assign(arm=np.array(["a", "b"])[arm], t=t)
    data["y"] = (
        8 * (t - 0.5) ** 2 + random.normal(0, 0.2, 60)[data.g] + random.normal(0, 0.2, len(t))
    )
    same = fit("s(t, by=arm)", data)
    assert same.anova().loc["t:arm", "p_value"] < 1e-6
    assert same.joint_test("arm")["p_value"] > 0.05
    apart = fit("s(t, by=arm)", data.assign(y=data.y + 0.3 * arm * np.cos(4 * np.pi * t)))
    assert apart.joint_test("arm")["p_value"] < 1e-4


def test_the_summary_of_a_trial_leads_with_the_joint_test(data):
    model = mb.Model("y ~ arm * x1 + x2 + (x1 | g)", data.assign(arm=data.g % 2))
    result = mb.select(model, test="arm")
    heading, _, joint, interaction, *_ = result.summary().split("\n\n")[1].splitlines()
    assert heading == "Tests" and interaction.split()[0] == "arm:x1"
    assert joint.split()[:2] == ["arm", "(joint)"]
    shown = pd.Series(joint.split()[2:]).astype(float)
    np.testing.assert_allclose(shown, result.joint_test("arm"), 0.02)
    untested, said = caught(result.joint_test, "x1")
    assert np.isnan(untested["p_value"]) and "test=" in said


@pytest.mark.parametrize(
    "name, message", [("x11", "Did you mean 'x1'"), ("g", "not a variable"), (3, "name of one")]
)
def test_bad_names_are_refused(data, name, message):
    with pytest.raises(mb.InputError, match=message):
        fit("x1", data).joint_test(name)


def test_a_dropped_variable_is_refused(model):
    with pytest.raises(mb.InputError, match="test="):
        mb.select(model).joint_test("x3")
