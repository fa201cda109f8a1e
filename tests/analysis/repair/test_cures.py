"""A repair on planted faults that need a smooth, a latent series, a field or another family."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, shared
from scipy import special

import mixbayes as mb


def grid(n_groups, size, seed=0):
    random = np.random.default_rng(seed)
    g, t = np.indices((n_groups, size)).reshape(2, -1)
    data = pd.DataFrame({"g": g, "t": t, "x": random.normal(size=len(g))})
    return data.assign(u=random.normal(size=n_groups)[g]), random


def ar1(n, rho):
    return np.linalg.cholesky(rho ** np.abs(np.subtract.outer(*[np.arange(n)] * 2)))


def repair(formula, data, family=None, **options):
    return caught(mb.select, mb.Model(formula, data, family), repair=True, **options)


def test_a_wandering_trend_gets_a_smooth_and_no_powers():
    data, random = grid(40, 25)
    trend = np.sin(data.t / 2.5) + 0.05 * data.t
    data = data.assign(year=1980 + data.t, y=trend + data.u + random.normal(size=len(data)))
    result, _ = repair("y ~ year + x + (1 | g)", data)
    assert result.formula == "y ~ year + s(year) + (1 | g)"


def test_counts_get_a_latent_series():
    data, random = grid(30, 20)
    latent = (random.normal(size=(30, 20)) @ ar1(20, 0.8).T).ravel()
    data["y"] = random.poisson(np.exp(1.5 + 0.3 * data.x + 0.6 * latent))
    result, _ = repair("y ~ t + x + (t | g)", data, "poisson")
    assert result.formula == "y ~ x + ar1(t | g)"
    assert result.model.family == "poisson"


def test_visits_get_free_correlations():
    data, random = grid(200, 4)
    cov = [[1, 0.8, 0.1, 0.5], [0.8, 1, 0.1, 0.4], [0.1, 0.1, 1, 0.7], [0.5, 0.4, 0.7, 1]]
    data["y"] = data.x + random.multivariate_normal(np.zeros(4), cov, 200).ravel()
    result, _ = repair("y ~ t + x + (1 | g)", data)
    assert result.model_options["correlation"] == "us(t | g)"


def test_a_field_is_found_over_both_coordinates():
    data, random = grid(14, 12)
    field = (ar1(14, 0.8) @ random.normal(size=(14, 12)) @ ar1(12, 0.8).T).ravel()
    data = data.assign(row=data.g, col=data.t, variety=random.permutation(168) % 56)
    data["y"] = field + random.normal(size=56)[data.variety] + 0.3 * random.normal(size=168)
    formula = "y ~ row + col + (1 | variety)"
    assert "ar1(row + col | 1)" in repair(formula, data)[0].formula
    shuffled = data.assign(y=random.permutation(data.y))
    assert not mb.fit(mb.Model(formula, shuffled)).check().flagged["spatial_correlation"]


@pytest.mark.parametrize("family", ["nbinom1", "beta_binomial", "truncated_poisson"])
def test_the_family_that_drew_the_data_is_found(family):
    data, random = grid(60, 10)
    mean, p = np.exp(1 + data.x + data.u / 2), special.expit(data.x + data.u / 2)
    formula, start = "y ~ x + (1 | g)", "poisson"
    if family == "nbinom1":
        data["y"] = random.poisson(random.gamma(mean / 4, 4))
    elif family == "beta_binomial":
        data["y"] = random.binomial(20, random.beta(2 * p, 2 * (1 - p)))
        formula, start = "cbind(y, 20 - y) ~ x + (1 | g)", "binomial"
    else:
        data = data.assign(y=random.poisson(mean / 2)).query("y > 0")
    assert repair(formula, data, start)[0].model.family == family


def test_a_cure_that_was_rejected_is_not_advised(tmp_path):
    formula = "total.fruits ~ factor(nutrient) * amd + factor(rack) + (1 | popu) + (1 | gen)"
    result, said = repair(formula, shared("arabidopsis"), "poisson")
    assert result.model.family == "nbinom1"
    assert "negative_binomial" not in said
    result.save(tmp_path / "fit")
    assert not mb.load(tmp_path / "fit").check().cure.str.contains("negative_binomial").any()


def test_a_replaced_cure_is_reported_once():
    model = mb.Model("weight ~ Time * Diet + (Time | Chick)", shared("chickweight"))
    plain, repaired = (caught(mb.select, model, repair=each)[0] for each in (False, True))
    account = repaired.diagnostics["repair"]
    assert account.count("dispersion=") == 1
    before, after = (each.path.query("chosen").criterion.item() for each in (plain, repaired))
    assert f"fell by {before - after:.1f}" in account


def test_a_skewed_response_is_one_fault():
    data, random = grid(60, 8)
    data["y"] = np.exp(0.3 * data.x + 0.3 * data.u + 0.7 * random.normal(size=480))
    result, said = caught(mb.select, mb.Model("y ~ x + (1 | g)", data))
    assert result.check().flagged[["skewness", "heavy_tails"]].all()
    assert said.count("Cure:") == 1
    assert 'family="lognormal"' in said


def test_only_what_the_cure_would_drop_is_doubted():
    data, random = grid(150, 8)
    noise = (random.normal(size=(150, 8)) @ ar1(8, 0.6).T).ravel()
    data["y"] = data.u + data.x * (1 + random.normal(size=150)[data.g]) + noise
    result, said = caught(mb.select, mb.Model("y ~ t + x + (t + x | g)", data))
    assert result.selected_random["g"] == ["Intercept", "t", "x"]
    assert "The kept term 't|g' may be an artefact" in said


def test_terms_that_matter_only_together_are_named():
    data, random = grid(60, 10)
    columns = pd.DataFrame(random.normal(size=(600, 20))).add_prefix("z")
    data = data.join(columns).assign(y=data.u + random.normal(size=600))
    formula = f"y ~ {' + '.join(columns)} + (1 | g)"
    assert "matter together" not in caught(mb.select, mb.Model(formula, data))[1]
    # Every term then has the same statistic, of about 2.
    fitted = mb.fit(mb.Model(formula, data)).table().estimate[columns.columns]
    data["y"] += columns @ (0.09 - fitted)
    assert "matter together" in caught(mb.select, mb.Model(formula, data))[1]


def test_a_series_at_irregular_times_gets_its_nugget():
    data, random = grid(80, 8)
    times = np.sort(random.uniform(0, 10, (80, 8)))
    roots = np.linalg.cholesky(0.7 ** np.abs(times[:, :, None] - times[:, None]))
    series = (roots @ random.normal(size=(80, 8, 1))).ravel()
    data = data.assign(t=times.ravel(), y=data.u + series + 0.5 * random.normal(size=640))
    result, said = repair("y ~ t + (1 | g)", data, keep="1|g")
    assert result.family_params["rho"] == pytest.approx(0.7, abs=0.12)
    assert result.random_cov["g:t"].iloc[0, 0] == pytest.approx(0.25, abs=0.1)
    assert "not identified" not in said


def test_t_errors_yield_only_where_they_leave_a_false_slope():
    result, _ = repair("Reaction ~ Days + (Days | Subject)", shared("sleepstudy"))
    assert (result.model.family, result.selected_random["Subject"][1]) == ("student_t", "Days")
    data = shared("pbc").sort_values(["id", "year"])
    steps = pd.Series(np.random.default_rng(0).normal(size=len(data)), data.index)
    data["walk"] = steps.groupby(data.id).cumsum()
    result, _ = repair("log(bili) ~ year + (year + walk | id)", data)
    assert result.model_options["correlation"] == "ar1(year | id)"
    assert "walk" not in result.selected_random["id"]
