"""The default selector on the terms of real studies: factors, interactions, powers and strata."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, grouped, shared
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import mixbayes as mb
from mixbayes.simulation import Design, measures

STRATA = "(1 | {0}) + (1 | {0}:{1}) + (1 | {0}:{2})".format
DIALYZER = (
    "rate ~ (pressure + I(pressure^2) + I(pressure^3) + I(pressure^4)) * factor(QB)"
    " + (pressure + I(pressure^2) | Subject)"
)


def few(count):
    return settings(max_examples=count, deadline=None, derandomize=True, phases=[Phase.generate])


def select(formula, data, **options):
    return mb.select(mb.Model(formula, data), **options)


def rotated(values, by):
    levels = sorted(set(values))
    return pd.Categorical(values, np.roll(levels, by))


def criterion(result):
    return result.path.criterion[result.path.chosen].item()


def cells(seed, n_groups=30, sd=(1.0, 1.0, 1.0)):
    """Three levels of f within each group, each with an independent effect of its own."""
    random = np.random.default_rng(seed)
    g, f, _ = np.indices((n_groups, 3, 4)).reshape(3, -1)
    y = f + random.normal(size=n_groups)[g] + random.normal(0, sd, (n_groups, 3))[g, f]
    y += random.normal(size=len(g))
    return pd.DataFrame({"y": y, "g": g, "f": np.array(list("abc"))[f]})


def test_treatments_of_several_levels_are_kept_with_their_margins():
    result = select("weight ~ Time * Diet + (Time | Chick)", shared("chickweight"))
    assert result.selected_fixed == ["Intercept", "Time", "Diet", "Time:Diet"]
    formula = f"Colourbalance ~ TVset * Picture + {STRATA('Assessor', 'TVset', 'Picture')}"
    assert len(select(formula, shared("tvbo")).selected_fixed) == 4


def test_an_interaction_is_found_when_its_margins_have_no_effect(data):
    data["y"] += 0.5 * data.x3 * data.f.map({"a": -1, "b": 0, "c": 1})
    result = select("y ~ x1 + x2 + x3 * f + w + (x1 | g)", data.assign(x3=data.x3 + 40))
    assert result.selected_fixed == ["Intercept", "x1", "x2", "x3", "f", "x3:f"]


def test_dropping_an_error_stratum_warns_with_both_standard_errors():
    data, formula = (
        shared("assay"),
        f"logDens ~ sample * dilut + {STRATA('Block', 'sample', 'dilut')}",
    )
    result, text = caught(select, formula, data)
    kept = mb.fit(mb.Model("logDens ~ sample + dilut + (1 | Block:sample)", data), reml=True)
    wide, narrow = kept.fixed_se.iloc[1], result.fixed_se.iloc[1]
    assert "'1|Block:sample' shrinks" in text
    assert f"from {wide:.3g} (by REML) to {narrow:.3g}" in text
    assert "shrinks" not in caught(select, formula, data, keep="1|Block:sample")[1]


def test_it_is_no_worse_than_the_model_as_written():
    data, formula = shared("loblolly"), "height ~ age + (age + I(age^2) | Seed)"
    whole = select(formula, data, keep=["age", "I(age^2)|Seed"])
    assert whole.loglik == pytest.approx(-133.816, abs=0.001)
    assert criterion(select(formula, data)) <= criterion(whole) + 1e-3


def test_powers_keep_their_lower_powers(data):
    data["y"] += data.x3**3 * (data.f == "a")
    formula = "y ~ x2 + (x3 + I(x3^2) + I(x3^3)) * f + (x1 + I(x1^2) | g)"
    result = select(formula, data, keep="I(x1^2)|g")
    assert len(result.selected_fixed) == 9
    assert result.selected_random["g"] == ["Intercept", "x1", "I(x1^2)"]


@pytest.mark.parametrize(
    ("formula", "term", "needed"),
    [("y ~ 0 + f + h + (1 | g)", "h", "f"), ("y ~ x3:f + x3:h + (1 | g)", "x3:h", "x3:f")],
)
def test_contrasts_keep_the_term_that_they_are_taken_from(data, formula, term, needed):
    assert needed in select(formula, data.astype({"h": str}), keep=term).selected_fixed


@few(8)
@given(
    seed=st.integers(0, 1000),
    shifts=st.tuples(*[st.floats(-30, 30)] * 2),
    turn=st.integers(1, 2),
)
def test_origins_and_reference_levels_do_not_decide(seed, shifts, turn):
    data, random = grouped(seed, 20, 9), np.random.default_rng(seed)
    weak = random.normal(0, 0.25, 3)
    data["y"] += weak[0] * data.x1**2 + (data.f == "b") * (weak[1] * data.x2 + weak[2])
    data["y"] += random.normal(0, 0.5, (20, 3))[data.g, pd.factorize(data.f)[0]]
    formula = "y ~ x1 + I(x1^2) + x2 * f + x3 + (x1 + f | g)"
    result = select(formula, data)
    shifted = select(formula, data.assign(x1=data.x1 + shifts[0], x2=data.x2 + shifts[1]))
    turned = select(formula, data.assign(f=rotated(data.f, turn)))
    assert shifted.selected_fixed == result.selected_fixed
    assert turned.formula == result.formula
    assert turned.loglik == pytest.approx(result.loglik, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "formula", "column"),
    [
        ("dialyzer", DIALYZER, "pressure"),
        ("pixel", "pixel ~ day + I(day^2) + Side + (day | Dog)", "day"),
        ("orthodont", "distance ~ (age + I(age^2)) * Sex + (age | Subject)", "age"),
    ],
)
@few(3)
@given(shift=st.floats(-5, 5))
def test_origins_do_not_decide_on_real_data(name, formula, column, shift):
    data = shared(name)
    moved = data[column] - data[column].mean() + shift * data[column].std()
    expected = select(formula, data).selected_fixed
    assert select(formula, data.assign(**{column: moved})).selected_fixed == expected


@pytest.mark.parametrize(
    ("name", "formula", "column"),
    [
        ("machines", "score ~ Machine + (Machine | Worker)", "Machine"),
        ("tvbo", "Coloursaturation ~ TVset * Picture + (TVset | Assessor)", "TVset"),
    ],
)
def test_reference_levels_do_not_decide_on_real_data(name, formula, column):
    data = shared(name)
    turned = (data.assign(**{column: rotated(data[column], by)}) for by in range(3))
    assert len({select(formula, each).formula for each in turned}) == 1


def test_forms_that_need_a_zero_are_offered_only_near_it_or_as_written():
    design = Design(
        fixed={"Intercept": 0, "x": 1},
        random=["x", "Intercept"],
        random_cov=[[1.0]],
        group_sizes=[6] * 50,
    )
    data = mb.simulation.simulate(design, 0)
    assert select("y ~ x + (x | group)", data).formula == "y ~ x + (0 + x | group)"
    data["x"] += 3
    data["y"] += 3 * np.random.default_rng(1).normal(size=50)[data.group] * data.x
    tried = select("y ~ x + (x | group)", data).path.random
    assert set(tried) <= {"", "(Intercept | group)", "(Intercept + x | group)"}
    assert "(x | group)" in set(select("y ~ x + (x || group)", data).path.random)


def test_a_factors_slope_shrinks_to_a_stratum(tmp_path):
    data = cells(0)
    result = select("y ~ f + (f | g)", data)
    assert result.formula == "y ~ f + (1 | g) + (1 | g:f)"
    rebuilt = mb.fit(mb.Model(result.formula, data))
    assert result.loglik == pytest.approx(rebuilt.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(
        result.random_effects["g:f"], rebuilt.random_effects["g:f"], atol=1e-4
    )
    result.save(tmp_path / "result")
    np.testing.assert_allclose(mb.load(tmp_path / "result").predict(data), result.predict())
    assert mb.select(result.model).formula == result.refit().formula == result.formula
    assert select("y ~ f + (f | g)", data, keep="f|g").formula == "y ~ f + (1 + f | g)"


def test_a_factors_slope_stays_when_its_levels_differ():
    result = select("y ~ f + (f | g)", cells(0, 60, (0.0, 0.0, 3.0)))
    assert result.selected_random == {"g": ["Intercept", "f"]}
    assert result.evidence.set_index("group").change["g:f"] > 10


def test_stability_follows_a_stratum():
    found = mb.stability(mb.Model("y ~ f + (f | g)", cells(0)), n_resamples=4)
    assert found.frequency["1|g:f"] + found.frequency["f|g"] == 1
    assert found.random_intervals.estimate["1|g:f"] > 0.5


@pytest.mark.parametrize(
    ("truth", "options", "term"),
    [
        ({"dispersion": {"x1": 0.6}}, {"dispersion": "~ x1 + x2"}, "dispersion~x1"),
        (
            {"family": "poisson", "zero_inflation": 0.3},
            {"zero_inflation": "~ x2"},
            "zero_inflation~1",
        ),
    ],
)
def test_an_error_term_takes_the_place_of_the_slope_that_mimics_it(truth, options, term):
    design = Design(
        fixed={"Intercept": 1, "x1": 0.5, "x2": 0},
        random=["Intercept", "x1"],
        random_cov=[[0.4]],
        group_sizes=[8] * 60,
        **truth,
    )
    data = mb.simulation.simulate(design, 0)
    assert "x1" in mb.select(mb.Model(design.formula, data, design.family)).selected_random["group"]
    result = mb.select(mb.Model(design.formula, data, design.family, **options))
    errors = result.evidence.query("kind == 'error'")
    assert list(errors.term[errors.selected]) == [term]
    assert result.selected_random["group"] == ["Intercept"]
    assert (errors.change > 0).all()


def test_serial_correlation_is_a_candidate_and_can_be_kept():
    random = np.random.default_rng(0)
    g, t = np.indices((60, 8)).reshape(2, -1)
    noise = random.normal(size=(60, 8))
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(t[:8], t[:8])))

    def selected(errors, keep=()):
        y = 0.3 * t + np.sin(g) * 2 + errors.ravel()
        data = pd.DataFrame({"y": y, "t": t, "g": g})
        result = mb.select(mb.Model("y ~ t + (t | g)", data, correlation="ar1(t | g)"), keep=keep)
        return result.selected_random["g"], result.model_options.get("correlation")

    assert selected(noise @ root.T) == (["Intercept"], "ar1(t | g)")
    assert selected(noise) == (["Intercept"], None)
    assert selected(noise, "ar1(t | g)") == (["Intercept"], "ar1(t | g)")


def test_many_slopes_in_few_groups_get_a_reduced_rank():
    names = ["Intercept", *(f"x{k}" for k in range(1, 120))]
    loadings = np.column_stack([np.ones(7), [0, -1, -1, -1, 1, 1, 1]])
    design = Design(
        fixed={name: float(k < 7) for k, name in enumerate(names)},
        random=names,
        random_cov=loadings @ loadings.T,
        group_sizes=[60] * 15,
    )
    data = mb.simulation.simulate(design, 0)
    result = select(design.formula, data, hierarchy=True)
    assert measures(result, design)["exact"]
    assert result.diagnostics["ranks"] == {"group": 2}
    assert "rank 2 chosen for group" in result.summary()
    assert mb.fit(mb.Model(result.formula, data)).loglik == pytest.approx(result.loglik, abs=1e-4)
    written = select(f"y ~ x1 + rr({' + '.join(names[1:12])} | group, d=3)", data)
    assert written.formula.endswith("rr(1 + x1 + x2 + x3 + x4 + x5 + x6 | group, d=3)")


@pytest.mark.parametrize("method", ["moment", "profile"])
def test_a_published_method_names_a_missing_margin(method):
    formula = "weight ~ Time * Diet + (Time | Chick)"
    result, text = caught(select, formula, shared("chickweight"), method=method)
    assert "Diet" not in result.selected_fixed
    assert "keeps 'Time:Diet' without the lower-order term 'Diet'" in text


def test_a_published_method_names_what_it_drops_against_the_evidence(model, data):
    result, text = caught(
        mb.select, model, "mcem", lambda_fixed=1e-3, lambda_random=1e3, keep="1|g"
    )
    assert result.selected_random == {"g": ["Intercept"]}
    wider = mb.fit(mb.Model(result.formula.replace("(1 | g)", "(x1 | g)"), data))
    gain = 2 * (wider.loglik - result.refit().loglik)
    assert f"'x1|g' (chi-square {gain:.1f} on 2 df, p = {stats.chi2.sf(gain, 2):.1g})" in text
    assert "x2|g" not in text
    assert "overwhelming" not in caught(mb.select, model, "profile")[1]
