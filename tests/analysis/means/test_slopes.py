"""Slopes, against emmeans, calculus and differences of means."""

import numpy as np
import pytest
from helpers import caught, reference, shared

import mixbayes as mb


def fit(formula, data, **options):
    return caught(mb.fit, mb.Model(f"{formula} + (1 | g)", data, **options))[0]


def test_matches_emtrends():
    (case,) = (c for c in reference("extensions") if c["kind"] == "slopes")
    result = mb.fit(mb.Model(case["formula"], shared(case["data"])), reml=True)
    table = result.slopes(case["of"], by=case["split"])
    assert list(table.index) == case["level"]
    for name in ("estimate", "se", "df"):
        np.testing.assert_allclose(table[name], case[name], 1e-4)


@pytest.mark.parametrize("se", ["model", "robust"])
@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("h", "ordinal")])
def test_a_line_has_its_coefficient_in_any_units(data, response, family, se):
    result = fit(f"{response} ~ x1 + f", data.assign(x1=1e6 * data.x1 + 1e9), family=family)
    np.testing.assert_allclose(
        result.slopes("x1", se=se).loc["x1"], result.table(se=se).loc["x1"], 1e-6
    )


def test_transforms_and_offsets_follow_the_chain_rule(data):
    result = fit("count ~ log(w) + I(w^2) + x1:w + offset(sqrt(w))", data, family="poisson")
    w, (_, a, b, c) = np.array([0.6, 1.5]), result.fixed
    table = result.slopes("w", "w", {"w": w, "x1": 2})
    np.testing.assert_allclose(table["estimate"], a / w + 2 * b * w + 2 * c + 0.5 / w**0.5, 1e-6)


@pytest.mark.parametrize("se", ["model", "robust"])
def test_a_smooths_slope_is_a_difference_of_near_means(data, se):
    result = fit("y ~ s(x3, by=f)", data.assign(y=data.y + 2 * np.sin(2 * data.x3)))
    near = result.contrasts("x3", by="f", at={"x3": [0.501, 0.499]}, se=se)
    table = result.slopes("x3", "f", {"x3": 0.5}, se=se)
    np.testing.assert_allclose(table[["estimate", "se"]], near[["estimate", "se"]] / 0.002, 1e-3)


def test_contrasts_of_slopes_are_the_interactions_coefficients(data):
    result = fit("count ~ f * x1", data, family="poisson")
    table = result.contrasts("f", "none", slope="x1", control="a")
    np.testing.assert_allclose(table, result.table()[-2:], 1e-6)
    ratios = result.contrasts("f", slope="x1", control="a", scale="ratio")
    np.testing.assert_allclose(ratios["estimate"], np.exp(result.fixed[-2:]), 1e-6)
    assert "per unit of x1" in mb.plots.contrasts(result, "f", slope="x1").get_xlabel()


def test_a_slope_that_the_data_cannot_show_is_missing(data):
    result = fit("y ~ f * x1", data.assign(x1=data.x1.where(data.f != "c", 1.0)))
    table, said = caught(result.slopes, "x1", "f")
    assert table["estimate"].isna().tolist() == [False, False, True] and "cannot be" in said


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda r: r.slopes("f"), "no slope"),
        (lambda r: r.slopes("log(w)"), "inside a transform"),
        (lambda r: r.slopes("trials"), "no slope"),
        (lambda r: r.slopes("x11"), "Did you mean 'x1'"),
        (lambda r: r.slopes(["x1"]), "one numeric column"),
        (lambda r: r.slopes("x1", at={"x1": "a"}), "numbers"),
        (lambda r: r.slopes("x1", at={"x1": 0.5}), "jumps"),
        (lambda r: r.contrasts("f", slope="x1"), "same slope"),
        (lambda r: r.contrasts("f", slope="x1", scale="response"), "linear predictor"),
    ],
)
def test_bad_requests_are_refused(data, call, message):
    with pytest.raises(mb.InputError, match=message):
        call(fit("y ~ x1 + I(x1 > 0.5) + f + log(w) + factor(trials)", data))
