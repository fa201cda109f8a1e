import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import crossed, grouped, shared
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mixbayes as mb
from mixbayes.simulation import Design, measures


def subsets(names):
    return itertools.chain.from_iterable(
        itertools.combinations(names, k) for k in range(len(names) + 1)
    )


def bic(formula, data, family=None):
    result = mb.fit(mb.Model(formula, data, family))
    k = sum(map(len, result.selected_random.values()))
    n_covariance = k if "||" in formula else k * (k + 1) / 2
    return np.log(len(data)) * (len(result.fixed) + n_covariance) - 2 * result.loglik


@pytest.mark.parametrize(
    ("seed", "response", "family"), [(0, "y", None), (1, "y", None), (2, "binary", "bernoulli")]
)
def test_search_finds_what_brute_force_finds(seed, response, family):
    data = grouped(seed, 25, 6)
    data["y"] += 2 * np.random.default_rng(seed).normal(size=len(data))
    bars = [
        "",
        *(
            f"+ (0 + {' + '.join(r)} {bar} g)"
            for r in subsets(["1", "x1"])
            if r
            for bar in ("|", "||")
        ),
    ]
    formulas = [
        f"{response} ~ {' + '.join(['1', *f])} {bar}"
        for f in subsets(["x1", "x2", "x3"])
        for bar in bars
    ]
    best = min(bic(formula, data, family) for formula in formulas)
    result = mb.select(
        mb.Model(f"{response} ~ x1 + x2 + x3 + (1 + x1 | g)", data, family), criterion="bic"
    )
    assert bic(result.formula, data, family) == pytest.approx(best, abs=0.01)
    assert result.path.criterion.min() == pytest.approx(best, abs=0.02)


def test_evidence_is_the_change_under_a_refit(model, data):
    result = mb.select(model, criterion="bic")
    change = result.evidence.set_index(["kind", "term"]).change
    assert result.formula == "y ~ x1 + x2 + (1 + x1 | g)"
    for key, other in {
        ("fixed", "x3"): "y ~ x1 + x2 + x3 + (1 + x1 | g)",
        ("fixed", "x1"): "y ~ x2 + (1 + x1 | g)",
        ("random", "x1"): "y ~ x1 + x2 + (1 | g)",
        ("correlation", "correlations"): "y ~ x1 + x2 + (1 + x1 || g)",
    }.items():
        assert change[key] == pytest.approx(bic(other, data) - bic(result.formula, data), abs=0.01)
    assert all(text in result.summary() for text in ("if added", "Runner-up", "too small"))


@pytest.mark.parametrize(("rho", "bar"), [(0.0, "||"), (0.8, "|")])
def test_it_decides_on_correlation(rho, bar):
    design = Design(
        fixed={"Intercept": 0, "x": 1},
        random=["Intercept", "x"],
        random_cov=[[1, rho], [rho, 1]],
        group_sizes=[6] * 80,
    )
    result = mb.select(design.model(0))
    assert result.formula == f"y ~ x + (1 + x {bar} group)"
    assert (result.random_cov["group"].iloc[0, 1] == 0) == (bar == "||")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    fixed=st.permutations(["x1", "x2", "x3", "f", "w"]),
    random=st.permutations(["x1", "x2", "x3"]),
)
def test_the_order_of_terms_does_not_matter(seed, fixed, random):
    data = grouped(seed, 20, 4)
    data["y"] += np.random.default_rng(seed).normal(size=len(data))
    first = mb.select(mb.Model("y ~ x1 + x2 + x3 + f + w + (x1 + x2 + x3 | g)", data))
    second = mb.select(mb.Model(f"y ~ {'+'.join(fixed)} + ({'+'.join(random)} | g)", data))
    assert set(first.selected_random["g"]) == set(second.selected_random["g"])
    pd.testing.assert_series_equal(first.fixed, second.fixed[first.fixed.index], atol=1e-4)


def test_an_interaction_keeps_its_main_effects(data):
    data["y"] += 2 * data.x3 * (data.w - data.w.mean()) * 2
    model = mb.Model("y ~ x1 + x2 + x3 * center(w) + f + (1 + x1 | g)", data)
    result = mb.select(model)
    assert result.selected_fixed == ["Intercept", "x1", "x2", "x3", "center(w)", "x3:center(w)"]
    assert (
        "x3" in mb.select(mb.Model("y ~ x3 * f + (1 | g)", grouped()), keep=["f:x3"]).selected_fixed
    )


def test_hierarchy_keeps_a_fixed_effect_for_each_slope(data):
    data["y"] -= data.x1
    model = mb.Model("y ~ x1 + x2 + (1 + x1 | g)", data)
    assert "x1" not in mb.select(model).selected_fixed
    assert "x1" in mb.select(model, hierarchy=True).selected_fixed
    X = np.column_stack([np.ones(len(data)), data.x2, data.x1])
    assert (
        "x2"
        in mb.select(
            mb.Model.from_arrays(data.y, X, X[:, ::2], data.g), hierarchy=True
        ).selected_fixed
    )
    with pytest.raises(mb.InputError, match=r"fixed candidate for the random slope 'x1'"):
        mb.select(mb.Model("y ~ x2 + (1 + x1 | g)", data), hierarchy=True)


def test_terms_that_matter_only_together_are_found(data):
    data["a"], data["b"] = data.x3 + 0.03 * data.x2, data.x3 - 0.03 * data.x2
    assert mb.select(mb.Model("y ~ x1 + a + b + (1 + x1 | g)", data)).selected_fixed == [
        "Intercept",
        "x1",
        "a",
        "b",
    ]


def test_more_candidates_than_rows_and_than_group_size():
    fixed = {"Intercept": 1.0} | {f"x{k}": 1.5 * (k in (0, 250)) for k in range(400)}
    design = Design(
        fixed=fixed, random=list(fixed)[:12], random_cov=np.eye(2), group_sizes=[4] * 70
    )
    model = design.model(0)
    assert measures(mb.select(model), design)["exact"]
    with pytest.raises(mb.InputError, match="401 fixed columns for 280 rows"):
        mb.fit(model)


@pytest.mark.parametrize(("response", "family"), [("y", None), ("binary", "bernoulli")])
def test_crossed_factors_lose_slopes_and_whole_factors(response, family):
    data = crossed().assign(room=np.random.default_rng(1).integers(9, size=1280))
    formula = f"{response} ~ x1 + x2 + x3 + (x1 + x2 | subject) + (x1 + x2 | item) + (1 | room)"
    result = mb.select(mb.Model(formula, data, family))
    assert result.selected_fixed == ["Intercept", "x1"]
    assert result.selected_random == {
        "subject": ["Intercept", "x1"],
        "item": ["Intercept", "x2"],
        "room": [],
    }
    assert mb.fit(mb.Model(result.formula, data, family)).loglik == pytest.approx(
        result.loglik, abs=1e-4
    )


@pytest.mark.parametrize(
    ("name", "formula", "family", "fixed", "random"),
    [
        (
            "exam",
            "normexam ~ standLRT * sex + schgend + schavg + intake + (standLRT + sex | school)",
            None,
            "standLRT",
            "standLRT",
        ),
        (
            "contraception",
            "use ~ age + I(age^2) + livch + urban + (urban + age | district)",
            None,
            "livch",
            "Intercept",
        ),
        (
            "cognitive",
            "ravens ~ treatment + year + sex + age_at_time0 + height + weight + ses + (year | id)",
            None,
            "year",
            "Intercept",
        ),
        ("wage_panel", "lwage ~ . + (exper + married + union | nr)", None, "educ", "exper"),
    ],
)
def test_real_data(name, formula, family, fixed, random):
    result = mb.select(mb.Model(formula, shared(name), family))
    assert result.converged
    assert fixed in result.selected_fixed
    assert random in next(iter(result.selected_random.values()))


def test_basal_with_fifty_random_candidates_in_four_studies():
    result = mb.select(mb.Model("y ~ . + (. | group)", shared("basal"), "bernoulli"))
    assert result.converged
    assert 3 <= len(result.selected_fixed) <= 20
    assert ((result.predict() > 0.5) == shared("basal").y).mean() > 0.85


def test_the_extended_bic_charges_what_the_manual_says(data):
    data["z"] = np.sin(data.g)
    model = mb.Model("y ~ x1 + x2 + f + z + (1 + x1 + x3 | g)", data)
    path = mb.select(model, keep=["f", "z"]).path
    chosen = path[path.chosen].iloc[0]
    assert (chosen.n_fixed, chosen.random) == (5, "(Intercept + x1 | g)")

    def critical(df, n):
        level, left = min(0.025, 2.7 / (15 * n**0.5)), n - df - 1
        return n * np.log1p(df * stats.f.isf(level, df, left) / left)

    fixed = 3 * critical(1, 320) + critical(2, 320) + critical(1, 40)  # The last is z.
    random = stats.chi2.isf(2.7 / (2 * 40), [0.5, 1.5]).sum()
    assert chosen.criterion + 2 * chosen.loglik == pytest.approx(fixed + random)
