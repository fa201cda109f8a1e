"""Tests of coefficients and terms, against R, the classical F tests and dense algebra."""

import csv
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, SHARED, caught, crossed, gradient, grouped, matrix, shared
from scipy import stats

import mixbayes as mb
from mixbayes.export.csv_files import write_table

STUDIES = ["sleepstudy", "orthodont", "machines", "dietox", "penicillin"]
METHODS = ["satterthwaite", "kenward_roger"]
TESTS = ["Estimate", "Std. Error", "df", "t value", "Pr(>|t|)"]


def reml(formula, data, **options):
    return mb.fit(mb.Model(formula, data, **options), reml=True)


@pytest.mark.parametrize("name", STUDIES)
def test_every_figure_matches_r(name):
    data, entries = shared(name), (SHARED / "reference" / "inference.json").read_text()
    (known,) = (entry for entry in json.loads(entries) if entry["data"] == name)
    result = reml(known["formula"], data)

    def check(ours, key, columns):
        np.testing.assert_allclose(ours, pd.DataFrame(known[key])[columns], rtol=1e-3)

    for method in METHODS:
        check(result.table(method).iloc[:, :5], method, TESTS)
    if known["anova_type3"]:
        check(result.anova(), "anova_type3", ["NumDF", "DenDF", "F value", "Pr(>F)"])
    shares = [known[key] for key in ("r2_marginal", "r2_conditional", "icc")]
    assert [*result.r2, result.icc] == pytest.approx(shares, rel=1e-4, abs=0)
    if "means" in known:
        means = result.means(known["means_of"]).drop(columns=["statistic", "p_value"])
        check(means, "means", ["emmean", "SE", "df", "lower.CL", "upper.CL"])
        pairs = result.contrasts(known["means_of"])
        check(pairs.iloc[:, :5], "pairs_tukey", ["estimate", "SE", "df", "t.ratio", "p.value"])
        assert list(pairs.index) == [pair["contrast"] for pair in known["pairs_tukey"]]
    if "profile_ml" in known:
        theirs = pd.DataFrame(known["profile_ml"]).sort_values("2.5 %").iloc[:, 1:]
        ours = result.confint("profile").sort_values("lower")
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)


def split_plot(n_blocks, seed=2):
    random = np.random.default_rng(seed)
    block, a, b = np.indices((n_blocks, 3, 4)).reshape(3, -1)
    y = 9.0 * block + 4 * random.normal(size=(n_blocks, 3))[block, a]
    y += 0.5 * a * (b == 1) + random.normal(size=len(y))
    return pd.DataFrame({"y": y, "block": block, "a": np.array([*"pqr"])[a], "b": b})


@pytest.mark.parametrize("n_blocks", [2, 3, 6])
@pytest.mark.parametrize("method", METHODS)
def test_a_split_plot_gives_the_classical_f_tests(method, n_blocks):
    data = split_plot(n_blocks)
    y = data["y"].to_numpy().reshape(n_blocks, 3, 4)

    def mean_square(*axes):
        effect = y
        for axis in range(3):
            mean = effect.mean(axis, keepdims=True)
            effect = effect - mean if axis in axes else np.broadcast_to(mean, y.shape)
        df = np.prod([y.shape[axis] - 1 for axis in axes])
        return np.array([(effect**2).sum(), df])

    whole, sub = mean_square(0, 1), mean_square(0, 2) + mean_square(0, 1, 2)
    expected = []
    for (squares, df), (error, den_df) in zip(
        [mean_square(1), mean_square(2), mean_square(1, 2)], [whole, sub, sub]
    ):
        f = squares / df / (error / den_df)
        expected.append([df, den_df, f, stats.f.sf(f, df, den_df)])
    result = reml("y ~ a * factor(b) + (1 | block/a)", data)
    assert not any("singular" in note for note in result.warnings)
    np.testing.assert_allclose(result.anova(method), expected, rtol=2e-4)


def test_without_random_terms_it_is_the_t_test():
    data = grouped(n_groups=3)
    table, known = reml("y ~ x1", data).table(), stats.linregress(data["x1"], data["y"])
    assert table.loc["x1", ["se", "df", "p_value"]].tolist() == pytest.approx(
        [known.stderr, len(data) - 2, known.pvalue], rel=1e-4
    )


def dense_case(kind):
    """Return a fit, its X and y, its variance parameters, and V as a function of them."""
    data = grouped(3, n_groups=12, size=5, ragged=True)
    data["t"] = data.groupby("g").cumcount() + (data["x3"] > 0) * 0.5
    data["y"] += np.sin(3 * data["h"]) + 0.7 * np.sin(data["t"] + data["g"])
    same_g, same_h = (np.equal.outer(data[k].values, data[k].values) for k in "gh")
    has_errors = kind in ("errors", "crossed errors")
    options = {"dispersion": "~ x2", "correlation": "ar1(t | g)"} if has_errors else {}
    bars = "(1 | g) + (1 | h)" if "crossed" in kind else "(x1 | g)"
    result = reml(f"y ~ x1 + x2 + {bars}", data, weights="w", **options)
    z, cov = matrix(data, "x1"), result.random_cov["g"].to_numpy()
    if "crossed" in kind:
        parts, values = [same_g, same_h], [cov[0, 0], result.random_cov["h"].iloc[0, 0]]
    else:
        parts = [
            same_g * (z @ each @ z.T)
            for each in np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
        ]
        values = list(cov[np.tril_indices(2)])
    values.append(result.sigma**2)
    values += [result.dispersion["x2"], result.family_params["rho"]] if has_errors else []

    def covariance(theta):
        slope, rho = theta[len(parts) + 1 :] if has_errors else (0, 0.0)
        sd = np.exp(slope * data["x2"].values) / np.sqrt(data["w"].values)
        lags = same_g * rho ** np.abs(np.subtract.outer(data["t"].values, data["t"].values))
        return (
            np.tensordot(theta[: len(parts)], parts, 1)
            + theta[len(parts)] * np.outer(sd, sd) * lags
        )

    return result, matrix(data, "x1", "x2"), data["y"].to_numpy(), np.array(values), covariance


@pytest.mark.parametrize("kind", ["slopes", "crossed", "errors", "crossed errors"])
def test_degrees_of_freedom_match_dense_algebra(kind):
    result, X, y, theta, covariance = dense_case(kind)

    def pieces(theta):
        inverse = np.linalg.inv(covariance(theta))
        cov = np.linalg.inv(X.T @ inverse @ X)
        return inverse, cov, inverse - inverse @ X @ cov @ X.T @ inverse

    def deviance(theta):
        inverse, cov, P = pieces(theta)
        return y @ P @ y - np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(cov)[1]

    (inverse, cov, P), changes = pieces(theta), gradient(covariance, theta)
    observed = 2 * np.linalg.inv(gradient(lambda t: gradient(deviance, t, 1e-4), theta, 1e-4))
    expected = 2 * np.linalg.inv([[np.trace(P @ a @ P @ b) for a in changes] for b in changes])
    slopes = gradient(lambda t: pieces(t)[1].diagonal(), theta)

    def df(W):
        return 2 * cov.diagonal() ** 2 / np.diag(slopes.T @ W @ slopes)

    np.testing.assert_allclose(result.table()["df"], df(observed), rtol=2e-3)
    W, moves = observed if "errors" in kind else expected, changes @ inverse @ X @ cov
    extra = 2 * np.einsum("ij,inp,nm,jmp->p", W, moves, P, moves, optimize=True)
    table = result.table("kenward_roger")
    np.testing.assert_allclose(table["df"], df(W), rtol=2e-3)
    np.testing.assert_allclose(table["se"] ** 2 - cov.diagonal(), extra, rtol=5e-3)


def test_kenward_roger_needs_no_square_of_the_rows():
    result = reml("y ~ x1 + (x1 | subject) + (1 | item)", crossed(0, 150, 40))
    tracemalloc.start()
    table, peak = result.table("kenward_roger"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 140 < table.loc["x1", "df"] < 160 and peak < 6000**2


@pytest.mark.parametrize("empty_cell", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_type_three_ignores_coding_order_labels_and_units(method, empty_cell):
    data = split_plot(6).sample(55, random_state=0).assign(x=np.sin(np.arange(55)))
    data = data[(data["a"] != "p") | (data["b"] != 0) | (not empty_cell)]
    known = reml("y ~ a * factor(b) + a * x + (1 | block/a)", data).anova(method)
    other = data[::-1].assign(y=1e3 * data["y"] + 5, x=data["x"] / 50, block=-data["block"])
    for a, b in [
        ("C(a, contr.sum)", "C(b, contr.helmert)"),
        ("relevel(a, 'r')", "C(b, contr.poly)"),
    ]:
        table = reml(f"y ~ {a} * {b} + {a} * x + (1 | block/a)", other).anova(method)
        np.testing.assert_allclose(table, known, rtol=3e-4)
    assert known["df"].tolist() == [2, 3, 1, 6 - empty_cell, 2]


def test_type_three_is_the_wald_test_under_sum_coding(data):
    result = mb.fit(
        mb.Model("count ~ C(f, contr.sum) * C(x1 > 0, contr.sum) + (1 | g)", data, "poisson")
    )
    coef, cov = result.fixed[1:3], result.fixed_cov.iloc[1:3, 1:3]
    wald = coef @ np.linalg.solve(cov, coef)
    plain = mb.fit(mb.Model("count ~ f * factor(x1 > 0) + (1 | g)", data, "poisson"))
    expected = [2, np.inf, wald / 2, stats.chi2.sf(wald, 2)]
    assert plain.anova().loc["f"].tolist() == pytest.approx(expected, rel=1e-3)
    assert (plain.table()["df"] == np.inf).all()
    with pytest.raises(mb.InputError, match="Gaussian models only"):
        plain.table("kenward_roger")


def test_a_variance_of_zero_gives_the_residual_degrees_of_freedom():
    data = grouped(n_groups=10)
    data["y"] -= data.groupby("g")["y"].transform("mean")
    result = reml("y ~ 1 + (1 | g)", data)
    assert result.table()["df"].iloc[0] == pytest.approx(79, rel=1e-3)
    assert result.table("kenward_roger")["df"].iloc[0] == pytest.approx(9, rel=1e-3)


def test_a_loaded_result_gives_the_same(tmp_path):
    result = reml(
        "y ~ f * x1 + (1 | g) + (1 | h)", grouped(n_groups=12), dispersion="~ x2", weights="w"
    )
    result.save(tmp_path / "r")
    loaded = mb.load(tmp_path / "r")
    for call in (
        lambda r: r.table("kenward_roger"),
        lambda r: r.anova(),
        lambda r: r.confint(),
        lambda r: r.contrasts("f"),
        lambda r: r.predict_interval(kind="observation"),
        lambda r: r.r2.to_frame(),
    ):
        pd.testing.assert_frame_equal(call(loaded), call(result), rtol=1e-6)
    assert loaded.summary() == result.summary()


def test_code_in_a_loaded_formula_waits_for_consent(tmp_path, data):
    result = reml("y ~ f * x1.clip(-1, 1) + (1 | g)", data)
    result.save(tmp_path / "r")
    loaded = mb.load(tmp_path / "r")
    for call in (loaded.anova, lambda: loaded.means("f")):
        with pytest.raises(mb.InputError, match="trust_formula"):
            call()
    pd.testing.assert_frame_equal(loaded.anova(trust_formula=True), result.anova())


def test_criteria_count_every_parameter(data):
    result = mb.fit(mb.Model(FORMULA, data, dispersion="~ f"))
    assert result.aic == pytest.approx(-2 * result.loglik + 2 * (4 + 6 + 3))
    assert result.bic - result.aic == pytest.approx(13 * (np.log(320) - 2))


@pytest.mark.parametrize(
    "response, family", [("binary", "bernoulli"), ("count", "poisson"), ("positive", "gamma")]
)
def test_r2_follows_nakagawa(response, family, data):
    result = mb.fit(mb.Model(f"{response} ~ x1 + (1 | g)", data, family))
    eta, random = matrix(data, "x1") @ result.fixed, result.random_cov["g"].iloc[0, 0]
    residual = {
        "bernoulli": np.pi**2 / 3,
        "poisson": np.log1p(1 / np.exp(eta + random / 2).mean()),
        "gamma": np.log1p(1 / result.family_params.get("shape", 1)),
    }[family]
    fixed = eta.var(ddof=1)
    assert list(result.r2) == pytest.approx(
        np.array([fixed, fixed + random]) / (fixed + random + residual)
    )
    assert result.icc == pytest.approx(random / (random + residual))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda r: r.table("kenward_roger"), "reml=True"),
        (lambda r: r.table("kr"), "df must be one of"),
        (lambda r: r.table(level=95), "between 0 and 1"),
        (lambda r: r.confint("exact"), "method must be"),
        (lambda r: r.confint(n_jobs=2), "bootstrap"),
        (lambda r: r.predict_interval(kind="new"), "kind must be"),
        (lambda r: r.residuals("deviance"), "kind must be"),
    ],
)
def test_bad_options_are_refused(model, call, message):
    with pytest.raises(mb.InputError, match=message):
        call(mb.fit(model))


def test_the_summary_of_a_fit_has_degrees_of_freedom_and_p_values(model):
    result = mb.fit(model, reml=True)
    (line,) = (line for line in result.summary().splitlines() if line.startswith("  x3 "))
    expected = result.table().loc["x3", ["df", "statistic", "p_value"]].tolist()
    assert list(map(float, line.split()[-3:])) == pytest.approx(expected, rel=1e-3, abs=0.006)


@pytest.mark.parametrize("n_groups, has_p", [(40, False), (1000, True)])
def test_the_summary_of_a_huge_fit_leaves_the_likelihood_alone(n_groups, has_p, monkeypatch):
    result = reml("y ~ x1 + (1 | g)", grouped(n_groups=n_groups, size=3))
    monkeypatch.setattr("mixbayes.analysis.tests.summary_tests._MAX_NUMBERS", 100)
    monkeypatch.delattr("mixbayes.analysis.tests.degrees_of_freedom.restore")
    assert ("<0.0001" in result.summary()) == has_p != ("table()" in result.summary())


@pytest.mark.parametrize("method", ["auto", "profile"])
def test_no_p_value_survives_a_selection(method, tmp_path):
    model = mb.Model("y ~ x1 + x2 + f + (1 | g)", grouped().assign(y=lambda d: d.y + (d.f == "a")))
    chosen = mb.select(model, method, keep="f")
    for result in (chosen, chosen.refit(reml=True)):
        for call in (
            result.table,
            result.anova,
            lambda r=result: r.contrasts("f"),
            lambda r=result: r.means("f"),
        ):
            table, said = caught(call)
            assert table["p_value"].isna().all() and "test=" in said and "stability" in said
        assert "0.0001" not in result.summary() and "test=" in result.summary()
    assert chosen.table()["lower"].isna().all() == (method == "profile")
    if method == "profile":
        with pytest.raises(mb.InputError, match="shrunk"):
            chosen.confint()


def test_a_column_that_separates_has_no_wald_test(data):
    result = mb.fit(
        mb.Model(
            "binary ~ rare + x2 + (1 | g)",
            data.assign(rare=data["binary"] * (data["x3"] > 1)),
            "bernoulli",
        )
    )
    table, said = caught(result.table)
    assert table["p_value"].isna().tolist() == [False, True, False] and "separates" in said
    assert result.anova()["p_value"].isna().tolist() == [True, False]


def test_labels_stay_text_in_a_csv_file(tmp_path, data):
    names = ["=1+1", "@a", '-2,"b"', "+c"]
    X = pd.DataFrame(matrix(data, "x1", "x2", "x3"), columns=names)
    X[names[0]] = data["w"]
    result = mb.fit(mb.Model.from_arrays(data["y"], X, np.ones((len(X), 1)), data["g"]))
    write_table(result.table(), tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        _, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert [row[0] for row in rows] == [f"'{name}" for name in names]
    assert [row[1] for row in rows] == result.fixed.tolist()


@pytest.mark.parametrize("left, family", [("trials", "ordinal"), ("Surv(positive, binary)", None)])
def test_type_three_without_an_intercept_is_that_of_sum_coding(left, family):
    data = grouped(n_groups=20).assign(a=lambda d: d["h"] % 2, b=lambda d: np.sign(d["x3"]))
    family = [family] if family else []
    terms = "I(2 * a - 1) + b + I((2 * a - 1) * b)"
    coded = mb.fit(mb.Model(f"{left} ~ {terms} + (1 | g)", data, *family))
    for a in ("factor(a)", "relevel(factor(a), '1')"):
        result = mb.fit(mb.Model(f"{left} ~ {a} * factor(b) + (1 | g)", data, *family))
        expected = coded.table()["statistic"] ** 2
        np.testing.assert_allclose(result.anova()["statistic"], expected, 1e-3, 1e-4)


@pytest.mark.filterwarnings("ignore::mixbayes.MixbayesWarning")
def test_type_three_of_a_parent_averages_the_levels_nested_in_it():
    data = grouped().assign(dose=lambda d: (d["h"] % 3).astype(str))
    data = data.assign(cell=data["f"] + data["dose"]).query("cell != 'a0'")
    first, *others = (
        mb.fit(mb.Model(f"y ~ {terms} + (1 | g)", data)).anova()["statistic"]
        for terms in ("f / dose", "f + cell", "relevel(f, 'b') + relevel(cell, 'c1')")
    )
    np.testing.assert_allclose(others, [first, first], 1e-5)
