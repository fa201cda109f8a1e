"""Imputation: against exact posteriors and Rubin's rules by hand, and on planted structure."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, caught, shared
from scipy import stats

import mixbayes as mb
from mixbayes.inference.imputation.resampling import Draw, blocks
from mixbayes.models.completion import Completion
from mixbayes.models.design import Structure
from mixbayes.results.imputations import by_imputation

FORMULA = "y ~ x + z + w + (1 | g)"


def study(seed=0, n_groups=60, size=6):
    random = np.random.default_rng(seed)
    g, t = np.indices((n_groups, size)).reshape(2, -1)
    x, z, noise = random.normal(size=(3, len(g)))
    w, u = random.normal(size=(2, n_groups))[:, g]
    data = pd.DataFrame({"g": g, "t": t, "x": x, "z": z + 0.5 * x, "w": w})
    return data.assign(y=x + w + 0.7 * u + noise), random


def holed(data, random, *names, share=0.25):
    """Lose values of rows more often where y is high, and those of w by whole groups."""
    chances = 2 * share * data.y.rank(pct=True)
    by_group = random.random(len(data))[data.g] < share
    lost = {n: by_group if n == "w" else random.random(len(data)) < chances for n in names}
    return data.assign(**{name: data[name].mask(rows) for name, rows in lost.items()})


def imputing(formula, data, **options):
    return mb.Model(formula, data, missing="impute", **options)


@pytest.mark.parametrize("correlation", [None, "ar1(t | g)"])
@pytest.mark.parametrize("name", ["x", "w"])
def test_resampling_leaves_the_exact_posterior_invariant(name, correlation):
    """With known parameters and a flat prior on the donors, enumerate one value's posterior."""
    data, random = study(n_groups=12, size=4)
    rows = data.g == 0 if name == "w" else data.index == 1
    model = imputing(FORMULA, data.assign(**{name: data[name].mask(rows)}), correlation=correlation)
    spec, structure = model._spec, Structure.full(model._spec.design)
    nuisance, errors = np.zeros(1), np.eye(4)
    if correlation:
        nuisance = np.append(spec.design.correlations[0].unconstrain(np.array([0.6])), 0)
        errors = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    draw = Draw(structure, np.array([0, 1.0, 0, 1]), nuisance, [np.zeros((12, 1))], [np.eye(1)], 1)
    (block,), completion = blocks(spec, spec.gaps.columns[0], structure), Completion(spec)
    donors, sources, own, seen = np.arange(4, 48, 4), spec.gaps.sources(0), data[:4], []
    for _ in range(1500):
        residuals = own.y - own.x - own.w + (data[name] - data[name].values[sources[name]])[:4]
        precision = 1 + np.linalg.inv(errors).sum()
        centre = np.linalg.solve(errors, residuals).sum() / precision
        draw.effects[0][0] = random.normal(centre, precision**-0.5)
        block.resample(completion, sources, random.choice(donors, (block.count, 1)), draw, random)
        seen.append(data[name].values[sources[name][1]])
    values = data[name].values[donors]
    means = (own.x + own.w).values + np.outer(values - own[name][1], rows[:4])
    exact = stats.multivariate_normal(own.y, errors + 1).pdf(means)
    found = np.equal.outer(seen, values).mean(axis=0)
    np.testing.assert_allclose(found, exact / exact.sum(), atol=0.035)


def test_the_table_is_rubins_rules_on_the_completed_data():
    data = holed(*study(), "x", "z", "w")
    result = mb.fit(imputing(FORMULA, data), reml=True, n_imputations=6)
    completed = [each.spec.data for each in by_imputation(result._record)]
    for each in completed:
        pd.testing.assert_frame_equal(each.where(data.notna()), data[each.columns])
        assert each.notna().all().all()
        assert each.groupby("g").w.nunique().max() == 1
    tables = pd.concat(mb.fit(mb.Model(FORMULA, each), reml=True).table() for each in completed)
    by_term = tables.assign(variance=tables.se**2).groupby("term", sort=False)
    extra = (1 + 1 / 6) * by_term.estimate.var()
    share, whole = extra / (total := by_term.variance.mean() + extra), by_term.df.agg(stats.hmean)
    df = 1 / (share**2 / 5 + (whole + 3) / (whole + 1) / whole / (1 - share))
    ratio = share / (1 - share)
    fmi = (ratio + 2 / (5 / share**2 + 3)) / (1 + ratio)
    expected = [by_term.estimate.mean(), np.sqrt(total), df, fmi]
    np.testing.assert_allclose(result.table()[["estimate", "se", "df", "fmi"]].T, expected, 1e-4)
    np.testing.assert_allclose(result.fixed_se, np.sqrt(total), 1e-4)
    np.testing.assert_allclose(result.anova().p_value, result.table().p_value[1:], 1e-6)


def test_terms_that_are_not_linear_keep_their_size():
    data, random = study(n_groups=150)
    data["f"], data["p"] = random.choice(list("abc"), 900), np.exp(data.z)
    slopes = random.normal(0, 0.8, 150)[data.g]
    data["y"] += 1.5 * data.x * (data.f == "b") + 0.6 * data.z**2 + slopes * data.x
    formula = "y ~ x * f + log(p) + I(log(p)^2) + w + (x | g)"
    whole = mb.fit(mb.Model(formula, data))
    result = mb.fit(imputing(formula, holed(data, random, "x", "f", "p", "w", share=0.2)))
    assert ((result.fixed - whole.fixed).abs() < 2 * whole.fixed_se).all()
    assert result.sigma == pytest.approx(whole.sigma, rel=0.08)
    # The gaps move this variance by about 0.08 either way.
    assert result.random_cov["g"].x.x == pytest.approx(whole.random_cov["g"].x.x, abs=0.24)


def test_a_smooth_is_found():
    data, random = study(n_groups=80)
    data["y"] += 1.5 * np.sin(2 * data.z)
    result = mb.select(imputing("y ~ s(x) + s(z) + w + (1 | g)", holed(data, random, "x", "z")))
    assert result.formula == "y ~ x + z + w + s(z) + (1 | g)"
    assert result.sigma == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("name", ["missing", "missing_logit"])
def test_the_selection_is_that_of_the_whole_data(name):
    design = mb.simulation.design(name)
    whole = caught(mb.select, dataclasses.replace(design, missing=0.0).model(1))[0]
    result = caught(mb.select, design.model(1))[0]
    assert (result.selected_fixed, result.n_obs) == (whole.selected_fixed, 640)
    assert (result.evidence.change.dropna() > 0).all()


def test_the_seed_fixes_the_result_whatever_the_order_labels_and_units():
    data = holed(*study(), "x", "z", "w")
    result = mb.fit(imputing(FORMULA, data), seed=3)
    other = data.sample(frac=1, random_state=0).assign(g=-data.g, z=data.z * 100)
    again = mb.fit(imputing(FORMULA, other), seed=3)
    np.testing.assert_allclose(again.fixed * [1, 1, 100, 1], result.fixed, atol=1e-4)
    assert_same(mb.fit(result.model, seed=3), result)
    assert_same(result.refit(), result)
    assert (mb.fit(result.model, seed=4).fixed - result.fixed).abs().max() > 1e-3


def test_with_nothing_missing_it_equals_dropping():
    data = study()[0]
    plain, result = mb.select(mb.Model(FORMULA, data)), mb.select(imputing(FORMULA, data))
    assert_same(result, plain, 0)
    assert result.model_options["missing"] == "impute"


def test_a_group_that_has_its_value_in_one_row_keeps_it():
    data = study()[0]
    once = data.assign(w=data.w.where(data.t < 2))
    result = mb.fit(imputing(FORMULA, once))
    assert_same(result, mb.fit(mb.Model(FORMULA, data)), 1e-5)
    assert result.table().fmi.max() < 1e-8


def test_rows_without_a_response_or_a_group_go():
    data = holed(*study(), "x")
    data.loc[:4, "y"], data.loc[10:12, "g"] = np.nan, np.nan
    model, said = caught(imputing, FORMULA, data)
    assert model.n_obs == 352
    assert "impute" not in said
    assert "missing='impute'" in caught(mb.Model, FORMULA, data)[1]
    assert "impute" not in caught(mb.Model, "y ~ z + (1 | g)", data)[1]


def test_what_cannot_be_imputed_is_named():
    data = holed(*study(), "x")
    for column in (np.nan, data.z.where(data.index < 9)):
        with pytest.raises(mb.InputError, match="'z' is known in only"):
            imputing(FORMULA, data.assign(z=column))
    with pytest.raises(mb.InputError, match="missing must be"):
        mb.Model(FORMULA, data, missing="mean")
    with pytest.raises(mb.InputError, match="cannot honour missing"):
        mb.select(imputing(FORMULA, data), "moment")
    with pytest.raises(mb.InputError, match="depends on other rows"):
        mb.fit(imputing("y ~ x + ave(x, g) + (1 | g)", data))
    with pytest.raises(mb.InputError, match="needs independent groups"):
        mb.fit(imputing("y ~ x + ar1(t | g)", data))
    with pytest.raises(mb.InputError, match="n_imputations needs"):
        mb.fit(mb.Model(FORMULA, study()[0]), n_imputations=5)


def test_a_repair_imputes_under_the_cured_model():
    data, random = study()
    data["y"] += 0.7 * data.x**2
    result = caught(mb.select, imputing(FORMULA, holed(data, random, "x")), repair=True)[0]
    left, middle, right = result.predict(data[:3].assign(x=[-1.5, 0, 1.5], w=0, z=0, g=0))
    assert (left + right - 2 * middle) / 2 / 1.5**2 == pytest.approx(0.7, abs=0.15)
    assert result.sigma == pytest.approx(1, abs=0.12)


def test_real_gaps():
    formula = "log(bili) ~ year + albumin + log(chol) + platelet + ascites + (year | id)"
    result = caught(mb.select, imputing(formula, shared("pbc")), n_imputations=5)[0]
    assert result.n_obs == 1945
    assert {"log(chol)", "albumin", "ascites"} <= set(result.selected_fixed)
