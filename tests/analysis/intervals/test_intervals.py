"""Confidence and prediction intervals, against brute force."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, dense_loglik, grouped, matrix
from scipy import optimize, stats

import mixbayes as mb

CUT = stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def small():
    data = grouped(2, n_groups=12, size=5)
    return data.assign(t=data.groupby("g").cumcount(), y=data["y"] + np.sin(3 * data["h"]))


def test_profile_limits_raise_the_deviance_by_the_cut(small):
    result = mb.fit(mb.Model("y ~ x1 + (x1 | g)", small, weights="w"))
    X, cov = matrix(small, "x1"), result.random_cov["g"].to_numpy()
    sd = np.sqrt(cov.diagonal())
    best = np.array([*result.fixed, *sd, cov[0, 1] / sd.prod(), result.sigma])

    def deviance(rest, k, value):
        *beta, a, b, r, sigma = np.insert(rest, k, value)
        parts = [(X, small["g"], [[a * a, r * a * b], [r * a * b, b * b]])]
        return 2 * (
            result.loglik - dense_loglik(small["y"], X, beta, parts, sigma, small["w"].values)
        )

    limits = result.confint("profile")
    assert list(limits.index[2:]) == ["sd(1|g)", "sd(x1|g)", "corr(1,x1|g)", "sigma"]
    bounds = [(-5, 5)] * 2 + [(0, 5)] * 2 + [(-1, 1), (0.1, 5)]
    for k, side in [(1, 0), (2, 1), (3, 0), (4, 0), (5, 1)]:
        rest, point = bounds[:k] + bounds[k + 1 :], (k, limits.iloc[k, side])
        assert np.isfinite(point[1]), limits
        found = optimize.minimize(deviance, np.delete(best, k), point, bounds=rest, tol=1e-6)
        assert found.fun == pytest.approx(CUT, abs=0.02)


@pytest.mark.parametrize("family, response", [("bernoulli", "binary"), ("gamma", "positive")])
def test_a_profile_agrees_with_refits_that_fix_the_coefficient(family, response, data):
    result = mb.fit(mb.Model(f"{response} ~ x1 + x2 + (1 | g)", data, family))
    for limit in result.confint("profile").loc["x2"]:
        held = mb.Model(
            f"{response} ~ x1 + offset(o) + (1 | g)", data.assign(o=limit * data["x2"]), family
        )
        assert 2 * (result.loglik - mb.fit(held).loglik) == pytest.approx(CUT, abs=0.03)


def test_a_variance_on_its_boundary_has_a_one_sided_interval(small):
    data = small.assign(y=small["y"] - small.groupby("g")["y"].transform("mean"))
    result = mb.fit(mb.Model("y ~ 1 + (1 | g)", data))
    lower, upper = result.confint("profile").loc["sd(1|g)"]
    ones = matrix(data)
    top = optimize.minimize_scalar(
        lambda s: -dense_loglik(data["y"], ones, [0], [(ones, data["g"], [[upper**2]])], s),
        bounds=(0.1, 5),
    )
    assert lower == 0 and 2 * (result.loglik + top.fun) == pytest.approx(CUT, abs=0.02)
    assert result.confint().loc["sd(1|g)"].tolist() == pytest.approx([0, upper])


@pytest.mark.parametrize(
    "formula, options, rows",
    [
        (
            "y ~ x1 + (x1 | g)",
            {"dispersion": "~ x2", "correlation": "ar1(t | g)"},
            ["sigma", "dispersion~x2", "rho"],
        ),
        (
            "count ~ x1 + (1 | g)",
            {"family": "poisson", "zero_inflation": "~ 1"},
            ["zero_inflation~1"],
        ),
        ("grade ~ x1 + (1 | g)", {"family": "ordinal"}, ["thresholds[1]", "thresholds[2]"]),
    ],
)
def test_with_much_data_wald_and_profile_agree(formula, options, rows):
    data = grouped(1, n_groups=150)
    data = data.assign(t=data.groupby("g").cumcount(), grade=np.digitize(data["y"], [-0.5, 1]))
    data["count"] *= data["x3"] < 0.5
    result = mb.fit(mb.Model(formula, data, **options), "laplace")
    wald, profile = result.confint(), result.confint("profile")
    assert list(wald.index[-len(rows) :]) == rows
    assert ((wald - profile).abs().max(axis=1) < 0.07 * (wald["upper"] - wald["lower"])).all()
    for value in np.ravel(list(result.family_params.values())):
        assert ((wald["lower"] < value) & (value < wald["upper"]))[rows].any()


def test_intervals_follow_the_units(small):
    plain, scaled = (
        mb.fit(mb.Model("y ~ x1 + (x1 | g)", d), reml=True)
        for d in (small, small[::-1].assign(y=1e4 * small["y"], x1=small["x1"] / 1e3))
    )
    for method in ("wald", "profile"):
        expected = plain.confint(method).mul([1e4, 1e7, 1e4, 1e7, 1, 1e4], axis=0)
        pd.testing.assert_frame_equal(scaled.confint(method), expected, rtol=2e-3)
    np.testing.assert_allclose(plain.confint()[:2], plain.table()[["lower", "upper"]])


def test_the_bootstrap_has_the_known_distribution_for_any_workers(small, capsys):
    import joblib

    result = mb.fit(mb.Model("y ~ 1 + (1 | g)", small), reml=True)
    limits = result.confint("bootstrap", 0.8, n_resamples=300, progress=True)
    assert "Resampling" in capsys.readouterr().err
    sigma = result.sigma * np.sqrt(stats.chi2.ppf([0.1, 0.9], 48) / 48)
    np.testing.assert_allclose(limits.loc["sigma"], sigma, rtol=0.04)
    normal = result.table("normal", 0.8).iloc[0]
    np.testing.assert_allclose(limits.iloc[0], normal[["lower", "upper"]], atol=0.25 * normal["se"])
    with joblib.parallel_config(backend="threading"):
        one, two, other = (
            result.confint("bootstrap", n_resamples=8, n_jobs=n, seed=seed)
            for n, seed in [(1, 0), (2, 0), (1, 1)]
        )
    assert one.equals(two) and not one.equals(other)


@pytest.mark.parametrize(
    "bars, correlation",
    [("(1 | g)", None), ("(1 | g) + (1 | h)", None), ("(1 | g) + (1 | h)", "ar1(t | g)")],
)
def test_prediction_errors_match_dense_algebra(small, bars, correlation, monkeypatch):
    monkeypatch.setattr("mixbayes.analysis.intervals.prediction.t_critical", lambda tail, df: 1.0)
    result = mb.fit(mb.Model(f"y ~ x1 + {bars}", small, weights="w", correlation=correlation))
    new = pd.DataFrame({"x1": [0.3, -1, 2, 1], "g": [0, 5, 99, 99], "h": [1, 99, 2, 99], "w": 4.0})

    def between(a, b):
        pairs = result.random_cov.items()
        return sum(cov.iloc[0, 0] * np.equal.outer(a[k].values, b[k].values) for k, cov in pairs)

    sd, t, g = result.sigma / np.sqrt(small["w"].values), small["t"].values, small["g"].values
    lags = np.equal.outer(g, g) * result.family_params.get("rho", 0.0) ** np.abs(t[:, None] - t)
    gain = np.linalg.solve(between(small, small) + np.outer(sd, sd) * lags, between(small, new)).T
    rows = matrix(new, "x1") - gain @ matrix(small, "x1")
    variance = np.diag(
        between(new, new) - gain @ between(small, new) + rows @ result.fixed_cov.values @ rows.T
    )
    for kind, noise in (("mean", 0), ("observation", result.sigma**2 / 4)):
        table = result.predict_interval(new, kind)
        np.testing.assert_allclose(table["estimate"], result.predict(new))
        np.testing.assert_allclose(
            (table["upper"] - table["estimate"]) ** 2, variance + noise, rtol=1e-5
        )
        pd.testing.assert_frame_equal(
            result.predict_interval(small, kind), result.predict_interval(kind=kind)
        )


def test_the_interval_of_the_population_is_that_of_the_table(small):
    result = mb.fit(mb.Model("y ~ x1 + (1 | g)", small), reml=True)
    table = result.predict_interval({"x1": [0.0, np.nan]}, random_effects=False)
    np.testing.assert_allclose(table.iloc[0], result.table().iloc[0][table.columns])
    assert table.iloc[1].isna().all()


@pytest.mark.parametrize(
    "family, response", [("poisson", "count"), ("gamma", "positive"), ("student_t", "y")]
)
def test_a_new_observation_has_the_quantiles_of_its_mixture(family, response, data):
    result = mb.fit(mb.Model(f"{response} ~ x1 + (1 | g)", data, family))
    random, row, own = np.random.default_rng(0), np.array([1, 3.0]), result.family_params
    sd = np.sqrt(row @ result.fixed_cov @ row + result.random_cov["g"].iloc[0, 0])
    eta = random.normal(row @ result.fixed, sd, 200_000)
    draws = {
        "poisson": lambda: random.poisson(np.exp(eta)),
        "gamma": lambda: random.gamma(own["shape"], np.exp(eta) / own["shape"]),
        "student_t": lambda: eta + own["scale"] * random.standard_t(own["df"], len(eta)),
    }[family]()
    table = result.predict_interval({"x1": [3.0, np.nan], "g": [99, 0]}, "observation", 0.8)
    np.testing.assert_allclose(table.iloc[0, 1:], np.quantile(draws, [0.1, 0.9]), rtol=0.02)
    assert table.iloc[1].isna().all()


def test_intervals_after_a_selection_say_so(model):
    assert "ignore the selection" in caught(mb.select(model).confint)[1]
