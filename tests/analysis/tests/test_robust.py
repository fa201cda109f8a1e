"""Cluster-robust errors, against clubSandwich, dense algebra and the jackknife."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import caught, crossed, grouped, matrix, reference, shared
from scipy import linalg, special

import mixbayes as mb
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.cli import main
from mixbayes.export.methods_paragraph import methods


@pytest.mark.parametrize("data", ["dietox", "chickweight"])
def test_matches_clubsandwich(data):
    (case,) = (c for c in reference("extensions") if (c["kind"], c["data"]) == ("robust", data))
    result = mb.fit(mb.Model(case["formula"], shared(data)), reml=True)
    table, last = result.table(se="robust"), result.anova(se="robust").iloc[-1]
    np.testing.assert_allclose(table["se"], list(case["fixed_se"].values()), 1e-4)
    np.testing.assert_allclose(table["df"], list(case["df"].values()), 1e-4)
    for name, value in case["last_term"].items():
        assert last[name] == pytest.approx(value, 1e-3)


def trial(seed=0, n_groups=24, size=8):
    """Every kind of response, with slopes in t that vary by group and no effect of the arm."""
    random = np.random.default_rng(seed)
    g, t = np.indices((n_groups, size)).reshape(2, -1)
    b, n = random.normal(size=(n_groups, 2)) * [0.6, 0.22], len(g)
    eta = b[g, 0] + b[g, 1] * (t - t.mean())
    latent, time, mean = (
        eta + random.logistic(size=n),
        random.exponential(np.exp(-eta)),
        special.expit(eta),
    )
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2, "half": 2 * g + (t >= size / 2)})
    return data.assign(
        x=random.normal(size=n),
        w=random.uniform(0.5, 2, n),
        y=eta + 0.5 * random.normal(size=n),
        binary=1 * (latent > 0),
        rating=np.digitize(latent, [-1, 0, 1]),
        count=random.negative_binomial(4, 1 / (1 + np.exp(eta))),
        k=random.binomial(10, random.beta(6 * mean, 6 * (1 - mean))),
        positive=random.gamma(3, np.exp(eta) / 3),
        share=random.beta(8 * mean, 8 * (1 - mean)).clip(1e-4, 1 - 1e-4),
        time=time.clip(0, 2),
        event=1 * (time < 2),
    )


def dense_cr2(y, X, V, groups):
    """Errors and degrees of freedom as Pustejovsky and Tipton (2018) write them."""
    W = np.linalg.inv(V)
    M = np.linalg.inv(X.T @ W @ X)
    left = np.eye(len(y)) - X @ M @ X.T @ W
    parts = []
    for own in (groups == g for g in np.unique(groups)):
        block = np.ix_(own, own)
        D = linalg.cholesky(V[block])
        A = D.T @ linalg.fractional_matrix_power(D @ (left @ V)[block] @ D.T, -0.5).real @ D
        parts.append(M @ X[own].T @ W[block] @ A @ left[own])
    P = np.stack(parts, 1)
    inner = P @ V @ P.mT
    return np.linalg.norm(P @ y, axis=1), np.einsum("kii->k", inner) ** 2 / (inner**2).sum((1, 2))


@pytest.mark.parametrize(
    "extra, options",
    [
        ("", {"weights": "w", "dispersion": "~ x"}),
        ("", {"correlation": "ar1(t | g)"}),
        ("+ (1 | half)", {}),
    ],
)
def test_matches_dense_algebra_beside_other_structures(extra, options):
    data = trial(n_groups=14).sample(frac=0.85, random_state=1).sort_index()
    result = mb.fit(mb.Model(f"y ~ arm + t + (1 | g) {extra}", data, **options), reml=True)
    same = {name: np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("g", "half")}
    sd = np.full(len(data), result.sigma)
    if "dispersion" in options:
        sd = np.exp(matrix(data, "x") @ result.dispersion) / np.sqrt(data["w"].to_numpy())
    gaps = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    V = np.outer(sd, sd) * same["g"] * result.family_params.get("rho", 0.0) ** gaps
    unit = np.linalg.inv(np.linalg.cholesky(V))
    V += sum(cov.iloc[0, 0] * same[name] for name, cov in result.random_cov.items())
    y, X, groups = data["y"].to_numpy(), matrix(data, "arm", "t"), data["g"].to_numpy()
    found = result.table(se="robust")[["se", "df"]].T
    # The adjustment is made to standardised errors, which is nearly that made to the raw ones.
    expected = dense_cr2(unit @ y, unit @ X, unit @ V @ unit.T, groups)
    np.testing.assert_allclose(found, expected, 1e-6)
    np.testing.assert_allclose(found, dense_cr2(y, X, V, groups), 0.005)


CASES = [
    ("y", "", {"family": "student_t"}),
    ("y", "+ s(x)", {}),
    ("binary", "", {"family": "bernoulli"}),
    ("rating", "", {"family": "ordinal"}),
    ("count", "", {"family": "poisson", "zero_inflation": "~ 1"}),
    ("count", "+ s(x)", {"family": "poisson"}),
    ("count", "", {"family": "negative_binomial"}),
    ("count", "", {"family": "nbinom1"}),
    ("count", "", {"family": "truncated_poisson", "zero_inflation": "~ 1"}),
    ("cbind(k, 10 - k)", "", {"family": "beta_binomial"}),
    ("positive", "", {"family": "gamma", "dispersion": "~ x"}),
    ("positive", "", {"family": "lognormal"}),
    ("share", "", {"family": "beta"}),
    ("Surv(time, event)", "", {"cuts": [0.5]}),
]


@pytest.mark.filterwarnings("ignore::mixbayes.MixbayesWarning")
@pytest.mark.parametrize("response, extra, options", CASES)
def test_every_family_is_near_the_jackknife_under_a_wrong_model(response, extra, options):
    data = trial(n_groups=30)

    def fit(rows):
        return mb.fit(mb.Model(f"{response} ~ arm + t + (1 | g) {extra}", rows, **options))

    left_out = np.array([fit(data[data["g"] != g]).fixed[["arm", "t"]] for g in range(30)])
    se = fit(data).table(se="robust").loc[["arm", "t"], "se"]
    np.testing.assert_allclose(se, np.sqrt(29) * left_out.std(axis=0), 0.1)


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("count", "poisson")])
def test_order_labels_and_units_do_not_matter(response, family):
    data = trial(n_groups=12)
    other = data.sample(frac=1, random_state=0).assign(
        g=lambda d: "g" + (7 * d.g % 12).astype(str), t=lambda d: 1000 * d.t
    )
    first, second = (
        mb.fit(mb.Model(f"{response} ~ arm * t + (1 | g)", each, family)).anova(se="robust")
        for each in (data, other)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-3)


def test_latent_series_within_groups_are_covered_and_one_for_all_rows_is_refused():
    data = trial(n_groups=10, size=5)
    nugget = caught(mb.fit, mb.Model("y ~ arm + t + ar1(t | g)", data), reml=True)[0]
    (variance,), gaps = (
        nugget.random_cov.values(),
        np.abs(data.t.to_numpy()[:, None] - data.t.to_numpy()),
    )
    (rho,) = (value for name, value in nugget.family_params.items() if name != "sigma")
    V = (
        variance.iloc[0, 0]
        * float(np.ravel(rho)[0]) ** gaps
        * np.equal.outer(*[data.g.to_numpy()] * 2)
    )
    V += nugget.sigma**2 * np.eye(len(V))
    expected = dense_cr2(data.y.to_numpy(), matrix(data, "arm", "t"), V, data.g.to_numpy())
    np.testing.assert_allclose(nugget.table(se="robust")[["se", "df"]].T, expected, 1e-5)
    assert "from 10 groups of g," in " ".join(nugget.summary(se="robust").split())
    with pytest.raises(mb.InputError, match="independent groups"):
        caught(mb.fit, mb.Model("y ~ x + ar1(t | 1)", data))[0].table(se="robust")


def test_what_robust_errors_cannot_do_is_said():
    result = mb.fit(mb.Model("y ~ x1 + (1 | subject) + (1 | item)", crossed(0, 12, 9)), reml=True)
    assert "crossed with 'item'" in caught(result.table, se="robust")[1]
    assert "crossed" in result.summary(se="model") and "crossed" in result.summary(se="robust")
    with pytest.raises(mb.InputError, match="kenward_roger"):
        result.table("kenward_roger", se="robust")
    with pytest.raises(mb.InputError, match="se must be"):
        result.summary(se="sandwich")
    few = mb.fit(mb.Model("y ~ x1 + I(g == 0) + (1 | g)", grouped(n_groups=5)), reml=True)
    table, said = caught(few.table, se="robust")
    assert table["p_value"].isna().tolist() == [False, False, True]
    assert "only 5 groups" in said and "Too few groups" in said


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("count", "poisson")])
@pytest.mark.parametrize("se", [None, "model"])
def test_everything_shows_the_errors_of_the_table(response, family, se):
    model = mb.Model(f"{response} ~ arm * t + (1 | g)", trial(), family)
    result = caught(mb.select, model, test="arm")[0]
    table, text = result.table(se=se), " ".join(result.summary(se=se).split())
    assert table.attrs["se"] == (se or "robust")
    assert ("cluster-robust (CR2), from 24 groups of g" if se is None else "model-based") in text
    limits, last = table[["lower", "upper"]], table.iloc[-1]
    assert f"{last.se:.4g}" in text and f"{last.statistic:.2f}" in text
    np.testing.assert_allclose(result.confint(se=se)[:4], limits)
    drawn = mb.plots.coefficients(result, se=se).collections[0].get_segments()
    np.testing.assert_allclose(np.array(drawn)[..., 0], limits)
    contrast = result.contrasts("arm", slope="t", se=se).iloc[0]
    np.testing.assert_allclose(contrast[["se", "df", "p_value"]], last[["se", "df", "p_value"]])


def test_a_lognormal_fit_is_described_with_the_t_tests_of_its_table():
    result = caught(mb.fit, mb.Model("positive ~ arm + (1 | g)", trial(), "lognormal"))[0]
    assert f"{result.table().loc['arm', 'p_value']:.4f}" in result.summary()
    errors = Uncertainty.of(result._record, "satterthwaite", None)
    assert "by t tests" in methods(result._record, errors, False, {})[0].lines[0]


def test_a_default_that_cannot_be_computed_falls_back_aloud(monkeypatch):
    result = caught(mb.select, mb.Model("y ~ arm + t + (1 | g)", trial()), test="t")[0]

    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("mixbayes.analysis.tests.standard_errors.robust_reference", fail)
    table, said = caught(result.table)
    assert table.attrs["se"] == "model" and "model-based" in said


def test_a_wide_term_is_summed_in_pieces_or_left_to_the_model(monkeypatch):
    data = trial(n_groups=60).assign(f=np.random.default_rng(0).integers(12, size=480))
    result = caught(mb.select, mb.Model("y ~ factor(f) + (1 | g)", data), test="factor(f)")[0]
    whole = result.anova()
    monkeypatch.setattr("mixbayes.analysis.tests.cr2._CHUNK", 8000)
    pd.testing.assert_frame_equal(result.anova(), whole)
    monkeypatch.setattr("mixbayes.analysis.tests.cr2._MAX_OPERATIONS", 1e5)
    table, said = caught(result.anova)
    assert (whole.attrs["se"], table.attrs["se"]) == ("robust", "model") and "too long" in said
    with pytest.raises(mb.InputError, match="too long"):
        result.anova(se="robust")


def test_the_command_line_passes_its_errors_to_every_output(tmp_path, capsys):
    trial().to_csv(file := tmp_path / "d.csv")
    formula, paths = "y ~ t + s(x) + (1 | g)", [tmp_path / "t.csv", tmp_path / "r.html"]
    options = ["--se", "robust", "--json", "--table", str(paths[0]), "--report", str(paths[1])]
    assert main(["fit", str(file), formula, *options]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = caught(mb.fit, mb.Model(formula, trial()))[0].table(se="robust").loc["t", "se"]
    assert found["se"] == "robust" and found["table"]["t"]["se"] == pytest.approx(expected)
    assert pd.read_csv(paths[0], index_col="term").loc["t", "se"] == pytest.approx(expected)
    for words in (f"{expected:.4g}", "24 groups of g as clusters", "McCaffrey (2002)"):
        assert words in paths[1].read_text()
