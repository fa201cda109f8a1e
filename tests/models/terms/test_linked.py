"""Latent series and fields, and known covariances between groups, against dense algebra and R."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from helpers import gradient, reference, shared
from matplotlib.figure import Figure
from scipy import optimize, signal, stats

import mixbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore::mixbayes.EstimateWarning")


def pedigree(random, n=60, founders=16):
    A = np.eye(n)
    for i in range(founders, n):
        sire, dam = random.choice(i, 2, replace=False)
        A[i, :i] = A[:i, i] = (A[sire, :i] + A[dam, :i]) / 2
        A[i, i] = 1 + A[sire, dam] / 2
    return pd.DataFrame(A, *[[f"a{k}" for k in range(n)]] * 2)


RANDOM = np.random.default_rng(4)
A, N = pedigree(RANDOM), 150
DATA = pd.DataFrame(RANDOM.standard_normal((N, 2)), columns=["x", "noise"]).assign(
    animal=A.index[10 + np.arange(N) % 50], g=np.arange(N) // 30, h=np.arange(N) % 7
)
DATA = DATA.assign(t=np.arange(N) % 30 + RANDOM.uniform(0, 0.8, N), east=RANDOM.uniform(0, 9, N))
DATA = DATA.assign(north=RANDOM.uniform(0, 9, N), step=np.arange(N) % 30)
SAME = DATA.g.values[:, None] == DATA.g.values


def gaps(name, new=DATA):
    return np.abs(new[name].values[:, None] - DATA[name].values)


TERMS = {
    "(1 | animal)": (lambda _: A.loc[DATA.animal, DATA.animal].values, 0),
    "ar1(t | g)": (lambda rho: SAME * rho ** gaps("t"), 0.8),
    "ar1(step | g)": (lambda rho: SAME * rho ** gaps("step"), -0.8),
    "exp(east + north | 1)": (lambda r: np.exp(-np.hypot(gaps("east"), gaps("north")) / r), 1.5),
}


def data_for(term):
    (matrix, truth), random = TERMS[term], np.random.default_rng(1)
    effects = np.linalg.cholesky(matrix(truth) + 1e-9 * np.eye(N)) @ random.standard_normal(N)
    eta = 0.5 * DATA.x + effects
    y = eta + random.standard_normal(7)[DATA.h] + 0.6 * random.standard_normal(N)
    return DATA.assign(y=y, count=random.poisson(np.exp(eta)))


def model(term, left="y ~ x + (1 | h)", data=None, **options):
    options = ({"group_cov": {"animal": A}} if "animal" in term else {}) | options
    return mb.Model(f"{left} + {term}", data_for(term) if data is None else data, **options)


@functools.cache
def fitted(term, reml=False):
    return mb.fit(model(term), reml=reml)


def variances(result):
    h, own = (each.iloc[0, 0] for each in result.random_cov.values())
    shape = [value for name, value in result.family_params.items() if name != "sigma"]
    return np.array([h, own, result.sigma**2, *(shape or [0])])


def dense(term, values):
    return (
        values[0] * (gaps("h") == 0) + values[1] * TERMS[term][0](values[3]) + values[2] * np.eye(N)
    )


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("term", TERMS)
def test_a_gaussian_fit_is_the_dense_maximum(term, reml):
    result, y, X = fitted(term, reml), data_for(term).y.values, np.c_[np.ones(N), DATA.x]

    def loglik(values):
        cov = np.linalg.inv(X.T @ (weights := np.linalg.solve(V := dense(term, values), X)))
        plain = stats.multivariate_normal(X @ cov @ weights.T @ y, V).logpdf(y)
        return plain + reml * np.linalg.slogdet(2 * np.pi * cov)[1] / 2

    values = variances(result)
    assert result.converged and result.loglik == pytest.approx(loglik(values), abs=1e-5)
    assert np.abs(gradient(loglik, values) * values).max() < 0.01
    cov = np.linalg.inv(X.T @ np.linalg.solve(dense(term, values), X))
    np.testing.assert_allclose(result.fixed_cov, cov, rtol=1e-4)


def test_counts_have_the_dense_laplace_approximation():
    term, X = "ar1(t | g)", np.c_[np.ones(N), DATA.x]
    result, y = mb.fit(model(term, "count ~ x", family="poisson")), data_for(term)["count"].values

    def loglik(values):
        root, u = np.linalg.cholesky(values[2] * TERMS[term][0](values[3])), np.zeros(N)
        for _ in range(40):
            mean = np.exp(X @ values[:2] + root @ u)
            H = np.eye(N) + root.T * mean @ root
            u += np.linalg.solve(H, root.T @ (y - mean) - u).clip(-0.5, 0.5)
        return stats.poisson(mean).logpmf(y).sum() - (u @ u + np.linalg.slogdet(H)[1]) / 2

    values = np.r_[
        result.fixed, result.random_cov[term].iloc[0, 0], [*result.family_params.values()]
    ]
    assert result.loglik == pytest.approx(loglik(values), abs=1e-5)
    assert np.abs(optimize.approx_fprime(values, loglik, 1e-6)).max() < 0.02


@pytest.mark.parametrize("term", ["(1 | animal)", "exp(east + north | 1)"])
def test_relatives_and_places_without_rows_are_predicted(term):
    result, new = (
        fitted(term),
        DATA.head(3).assign(east=[0.5, 4, 8], animal=["a0", "a3", "a20"], h=99),
    )
    values = variances(result)
    weights = np.linalg.solve(
        dense(term, values), data_for(term).y - result.predict(random_effects=False)
    )
    distance = np.hypot(gaps("east", new), gaps("north", new))
    near = (
        A.loc[new.animal, DATA.animal].values if "animal" in term else np.exp(-distance / values[3])
    )
    effects = result.predict(new) - result.predict(new, random_effects=False)
    np.testing.assert_allclose(effects, values[1] * near @ weights, atol=1e-5)


@pytest.mark.parametrize("term", TERMS)
def test_selection_and_saving_in_any_row_order(term, tmp_path):
    data = data_for(term).sample(frac=1, random_state=0)
    result = mb.select(model(term, "y ~ x + noise + (1 | h)", data))
    assert result.formula == f"y ~ x + (1 | h) + {term}"
    assert result.loglik == pytest.approx(fitted(term).loglik, abs=1e-4)
    again = mb.fit(mb.Model(result.formula, data, **result.model_options))
    np.testing.assert_allclose(again.table()["se"], result.fixed_se[:2], rtol=1e-3)
    assert again.anova().loc["x", "p_value"] < 1e-3
    result.save(tmp_path / "saved")
    back = mb.load(tmp_path / "saved")
    assert back.summary() == result.summary()
    np.testing.assert_allclose(back.predict(data), result.predict(), atol=1e-5)
    assert back.refit(reml=True).loglik == pytest.approx(fitted(term, True).loglik, abs=1e-4)


def restricted(term, values):
    y, X = data_for(term).y.values, np.c_[np.ones(N), DATA.x]
    cov = np.linalg.inv(X.T @ (weights := np.linalg.solve(V := dense(term, values), X)))
    plain = stats.multivariate_normal(X @ cov @ weights.T @ y, V).logpdf(y)
    return plain, np.linalg.slogdet(2 * np.pi * cov)[1] / 2, cov


@pytest.mark.parametrize("term", ["(1 | animal)", "ar1(t | g)"])
def test_satterthwaite_matches_dense_algebra(term):
    result, n = fitted(term, True), 3 if "animal" in term else 4
    values, pad = variances(result)[:n], np.zeros(4 - n)

    def slope(at):
        return gradient(lambda x: sum(restricted(term, np.r_[x, pad])[:2]), at)

    hessian = np.array([(slope(values + h) - slope(values - h)) / 2e-3 for h in 1e-3 * np.eye(n)])
    for j, df in enumerate(result.table()["df"]):
        change = gradient(lambda x, j=j: restricted(term, np.r_[x, pad])[2][j, j], values)
        expected = 2 * result.fixed_se.iloc[j] ** 4 / (change @ np.linalg.solve(-hessian, change))
        assert df == pytest.approx(expected, rel=0.02)


def test_a_profile_limit_of_the_correlation_is_where_the_dense_deviance_has_risen():
    result = fitted(term := "ar1(t | g)")
    for rho in result.confint("profile").loc[f"rho[{term}]"]:
        best = optimize.minimize(
            lambda x, rho=rho: -restricted(term, np.r_[x**2, rho])[0], variances(result)[:3] ** 0.5
        )
        assert 2 * (result.loglik + best.fun) == pytest.approx(3.84, abs=0.05)


@pytest.mark.parametrize("term", ["(1 | animal)", "exp(east + north | 1)"])
@pytest.mark.parametrize("is_new", [False, True])
def test_prediction_intervals_have_the_variance_of_universal_kriging(term, is_new):
    result, X = fitted(term), np.c_[np.ones(N), DATA.x]
    rows = DATA.head(3).assign(east=[0.5, 4, 8], animal=["a0", "a3", "a20"]) if is_new else DATA
    values, distance = variances(result), np.hypot(gaps("east", rows), gaps("north", rows))
    if "animal" in term:
        near, own = A.loc[rows.animal, DATA.animal].values, np.diag(A.loc[rows.animal, rows.animal])
    else:
        near, own = np.exp(-distance / values[3]), 1
    cross = values[0] * (gaps("h", rows) == 0) + values[1] * near
    weights = np.linalg.solve(dense(term, values), cross.T).T
    left = X[: len(rows)] - weights @ X
    variance = values[0] + values[1] * own - np.vecdot(weights, cross)
    variance += np.vecdot(left @ result.fixed_cov.values, left)
    band = result.predict_interval(rows if is_new else None, level=0.5)
    # The quartile of a t distribution with 6 degrees of freedom or more.
    ratio = (band.upper - band.estimate) / np.sqrt(variance)
    assert 0.674 < ratio.min() <= ratio.max() < 0.718


@pytest.mark.parametrize("term", ["(1 | animal)", "ar1(step | g)"])
def test_new_responses_have_the_fitted_covariance(term):
    record = fitted(term)._record
    factor = record.spec.design.factors[1]
    root = factor.correlate(np.eye(factor.n_groups))[factor.group_index]
    expected = TERMS[term][0](variances(fitted(term))[3])
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-6)


def test_a_latent_term_is_tested_against_its_absence():
    result, plain = (
        fitted("ar1(t | g)"),
        mb.fit(mb.Model("y ~ x + (1 | h)", data_for("ar1(t | g)"))),
    )
    row = mb.anova(plain, result).iloc[1]
    assert row.df == 2 and row.statistic == pytest.approx(2 * (result.loglik - plain.loglik))
    with pytest.raises(mb.InputError, match="not nested"):
        mb.anova(mb.fit(mb.Model("y ~ x + (1 | g)", data_for("ar1(t | g)"))), result)


def test_one_long_series_has_the_likelihood_of_a_kalman_filter():
    random = np.random.default_rng(0)
    y = signal.lfilter([0.6], [1, -0.8], random.normal(size=4000)) + random.normal(size=4000)
    result = mb.fit(mb.Model("y ~ 0 + ar1(t | 1)", {"y": y, "t": np.arange(4000)}))
    rho, spread = (
        result.family_params["rho[ar1(t | 1)]"],
        result.random_cov["ar1(t | 1)"].iloc[0, 0],
    )
    mean, variance, loglik = 0.0, spread, 0.0
    for value in y:
        total = variance + result.sigma**2
        loglik -= (np.log(2 * np.pi * total) + (value - mean) ** 2 / total) / 2
        mean = rho * (mean + variance / total * (value - mean))
        variance = rho**2 * variance * (1 - variance / total) + spread * (1 - rho**2)
    assert result.loglik == pytest.approx(loglik, abs=1e-4)


def test_a_false_series_is_dropped_unless_it_is_kept():
    candidates = model("ar1(t | g)", data=DATA.eval("y = x + noise + h"))
    assert mb.select(candidates).formula == "y ~ x + (1 | h)"
    assert "ar1" in mb.select(candidates, keep="ar1(t | g)").formula


@pytest.mark.arviz
def test_the_report_the_plots_and_arviz(tmp_path):
    result = fitted(term := "exp(east + north | 1)")
    result.report(tmp_path / "report.html")
    assert term in (tmp_path / "report.html").read_text()
    drawn = mb.plots.field(result, Figure().subplots()).collections[0].get_array()
    np.testing.assert_allclose(drawn, result.random_effects[term].iloc[:, 0])
    seen, expected = (x.get_ydata() for x in mb.plots.variogram(result, Figure().subplots()).lines)
    assert np.median(seen / expected) == pytest.approx(1, abs=0.3)
    assert result.to_arviz(draws=5).posterior[f"random_{term}"].shape == (4, 5, N, 1)


def test_a_field_on_a_grid_is_drawn_as_tiles():
    row, col = np.indices((6, 9)).reshape(2, -1)
    y = np.sin(row) + col / 3 + np.random.default_rng(0).normal(0, 0.3, 54)
    result = mb.fit(mb.Model("y ~ ar1(row + col | 1)", {"y": y, "row": row, "col": col}))
    tiles = mb.plots.field(result, Figure().subplots()).collections[0].get_array()
    np.testing.assert_allclose(tiles[col, row], result.predict() - result.fixed["Intercept"])


def test_the_matrix_is_matched_by_label_in_any_form_and_unit():
    term, data = "(1 | animal)", data_for("(1 | animal)").head(50)
    one = mb.fit(model(term, "y ~ x", data))
    variance = one.random_cov["animal"].iloc[0, 0]
    assert one.icc == pytest.approx(variance / (variance + one.sigma**2))
    other = (4 * A).iloc[::-1, np.roll(range(60), 7)].astype(pd.SparseDtype(float, 0))
    two = mb.fit(model(term, "y ~ x", data, group_cov={"animal": other}))
    assert (two.loglik, two.icc) == pytest.approx((one.loglik, one.icc), abs=1e-4)


def test_a_singular_matrix_and_a_slope():
    labels, data = A.index[10:], data_for("(1 | animal)")
    clones = pd.DataFrame(np.kron(np.eye(25), np.ones((2, 2))), labels, labels)
    ours = mb.fit(mb.Model("y ~ x + (x | animal)", data, group_cov={"animal": clones}))
    plain = mb.fit(mb.Model("y ~ x + (x | pair)", data.assign(pair=np.arange(N) % 50 // 2)))
    assert ours.converged and ours.loglik == pytest.approx(plain.loglik, abs=1e-3)


@pytest.mark.parametrize(
    ("known", "said"),
    [
        ({"animal": A.iloc[:-1, :-1]}, "lacks the levels 'a59'"),
        ({"animal": A + np.tri(60)}, "not symmetric"),
        ({"animal": A - 0.7 * np.eye(60)}, "not positive semi-definite"),
        ({"animal": A.values}, "must be a pandas DataFrame"),
        ({"sire": A}, "no grouping factor"),
    ],
)
def test_a_bad_matrix_is_refused(known, said):
    with pytest.raises(mb.InputError, match=said):
        model("(1 | animal)", group_cov=known)


def test_a_field_beyond_the_limit_is_refused():
    data = pd.DataFrame(np.random.default_rng(0).random((2500, 3)), columns=list("abc"))
    with pytest.raises(mb.InputError, match="2,500 places"):
        mb.Model("a ~ exp(b + c | 1)", data)


@pytest.mark.parametrize("name", ["ovary", "epil", "wheat"])
def test_the_reference_fits(name):
    for case in reference("extensions"):
        if case["kind"] == "covariance" and case["data"] == name:
            result = mb.fit(mb.Model(case["formula"], shared(name), case["family"]))
            assert result.loglik == pytest.approx(case["loglik"], abs=1e-3)
            np.testing.assert_allclose(result.fixed_se, [*case["fixed_se"].values()], rtol=0.005)


@pytest.mark.parametrize("n_places", [40, 9])
def test_a_product_of_series_on_uneven_grids_with_holes(n_places):
    random = np.random.default_rng(n_places)
    cells = random.choice(2 * 8 * 9, n_places, replace=False)
    g, a, b = cells // 72, cells % 8, (cells % 72 // 8) ** 1.3
    data = pd.DataFrame({"g": g, "a": a, "b": b, "y": random.normal(size=n_places)})
    (factor,) = mb.Model("y ~ ar1(a + b | g)", data)._spec.design.factors
    field = dataclasses.replace(factor.between, theta=np.array([0.9, 0.2]))
    rho, index = field.values(field.theta)["rho"], factor.group_index
    matrix = np.linalg.inv(field.inverse.toarray())
    expected = (g[:, None] == g) * rho[0] ** abs(a[:, None] - a) * rho[1] ** abs(b[:, None] - b)
    np.testing.assert_allclose(matrix[np.ix_(index, index)], expected, atol=1e-6)
    assert field.precision(field.theta)[1] == pytest.approx(np.linalg.slogdet(matrix)[1])
