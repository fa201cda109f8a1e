import numpy as np
import pandas as pd
import pytest
from scipy import special

import mixbayes as mb
from mixbayes import cli
from mixbayes.results.curves import fitted_curves
from mixbayes.results.restore import restore
from tests.helpers import dense_loglik, gradient, matrix, reference, shared

pytestmark = pytest.mark.filterwarnings("ignore::mixbayes.MixbayesWarning")


def curved(seed=0, n=300):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.uniform(-2, 2, (n, 3)), columns=["x", "z", "w"])
    data = data.assign(g=np.arange(n) % 30, f=random.choice(["a", "b"], n))
    eta = np.sin(2 * data.x) + 0.5 * data.z + random.normal(0, 0.6, 30)[data.g]
    y = eta + random.normal(0, 0.6, n)
    return data.assign(
        y=y,
        count=random.poisson(np.exp(eta)),
        hit=1 * (random.random(n) < special.expit(2 * eta)),
        grade=np.digitize(y, [-1, 0, 1]),
        time=random.exponential(np.exp(-eta)),
        event=1,
        share=special.expit(y),
    )


DATA = curved()
MODEL = mb.Model("y ~ s(x) + z + f + (1 | g)", DATA)


@pytest.fixture(scope="module")
def result():
    return mb.fit(MODEL)


@pytest.mark.parametrize("name", ["ovary", "contraception", "wage_panel"])
def test_curves_match_mgcv(name):
    (case,) = (c for c in reference("extensions") if c["kind"] == "smooth" and c["data"] == name)
    data, is_gaussian = shared(name), case["family"] == "gaussian"
    fit = mb.fit(mb.Model(case["formula"], data, family=case["family"]), reml=is_gaussian)

    def curve(x):
        rows = data.iloc[[0] * len(x)].assign(**{case["of"]: np.array(x)})
        values = fit.predict(rows, random_effects=False).to_numpy()
        return values if is_gaussian else special.logit(values)

    error = curve(case["grid"]) - curve(data[case["of"]]).mean() - case["curve"]
    assert np.abs(error / case["curve_se"]).max() < 0.1
    # mgcv's errors are those of the curve less its mean over the rows.
    record, (found,) = fit._record, fitted_curves(fit._record)
    terms = [record.spec.design.fixed.terms[found.slopes[0]], *found.smooth.effects.terms]
    grid = pd.DataFrame({case["of"]: case["grid"]})
    rows = record.spec.recipe.effects(terms, grid).matrix.copy()
    rows[:, 0] -= data[case["of"]].mean()
    cov = found.joint(1.0 * (fit.fixed.index == case["of"])[None])[1]
    np.testing.assert_allclose(np.sqrt(np.diag(rows @ cov @ rows.T)), case["curve_se"], rtol=0.03)
    assert fit.anova().loc[f"s({case['of']})", "df"] == pytest.approx(case["edf"], abs=0.05)


def test_likelihood_and_band_match_dense_algebra(result):
    record, X = result._record, matrix(DATA.assign(b=DATA.f == "b"), "x", "z", "b")
    B, variance = record.spec.design.factors[1].effects.matrix, record.estimates.random[1].root ** 2
    between, everyone = result.random_cov["g"].to_numpy(), np.zeros(len(X))
    parts = [(X[:, :1], DATA.g, between), (B, everyone, variance)]
    assert result.loglik == pytest.approx(
        dense_loglik(DATA.y, X, result.fixed, parts, result.sigma)
    )
    np.testing.assert_allclose(X[:, :2].T @ B, 0, atol=1e-8)
    W = np.hstack([X, B, np.eye(30)[DATA.g]])
    prior = np.r_[np.zeros(4), 1 / variance.diagonal(), np.full(30, 1 / between.item())]
    cov = np.linalg.inv(W.T @ W / result.sigma**2 + np.diag(prior))[:12, :12]
    se = np.sqrt(np.einsum("ij,jk,ik->i", W[:, :12], cov, W[:, :12]))
    band = result.predict_interval(DATA, random_effects=False)
    ratio = (band.upper - band.estimate) / se
    assert 1.959 < ratio.min() <= ratio.max() < 2.06


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("y", "gaussian"),
        ("y", "student_t"),
        ("count", "poisson"),
        ("count", "negative_binomial"),
        ("hit", "bernoulli"),
        ("share", "beta"),
        ("grade", "ordinal"),
        ("Surv(time, event)", "survival"),
    ],
)
@pytest.mark.parametrize("bar", ["", " + (1 | g)"])
def test_every_family_finds_the_curve_with_exact_gradients(left, family, bar):
    fit = mb.fit(mb.Model(f"{left} ~ s(x) + z{bar}", DATA, family=family))
    row = fit.anova().loc["s(x)"]
    assert fit.converged and 3.5 < row["df"] < 9 and row["p_value"] < 1e-4
    likelihood, layout, theta = restore(fit._record)
    objective, theta = likelihood.objective(layout), theta * 1.1
    numeric = gradient(lambda at: objective(at)[0], theta)
    np.testing.assert_allclose(objective(theta)[1]()[0], numeric, rtol=1e-3, atol=1e-3)
    assert not fit.check().loc["curvature", "flagged"]


def test_prediction_keeps_the_curve_and_is_straight_beyond_the_range(result):
    rows = pd.DataFrame({"x": [-0.8, 0, 0.8, 3, 4, 5], "z": 0, "f": "a", "g": 99})
    values = result.predict(rows)
    np.testing.assert_allclose(values, result.predict(rows.drop(columns="g"), random_effects=False))
    np.testing.assert_allclose(values[:3] - values[1], [-1, 0, 1], atol=0.25)
    assert np.diff(values[3:], 2) == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(result.predict(DATA), result.predict())
    assert result.predict(rows.assign(x=np.nan)).isna().all()


@pytest.mark.parametrize("term", ["s(x, k=20)", "s(x, by=f)", "s(x, z)"])
def test_row_order_units_and_saving_change_nothing(term, tmp_path):
    fit = mb.fit(mb.Model(f"y ~ {term} + (1 | g)", DATA))
    other = DATA[::-1].assign(x=2000 + 50 * DATA.x, f=DATA.f.map({"a": "q", "b": "p"}))
    again = mb.fit(mb.Model(fit.formula, other))
    np.testing.assert_allclose(again.predict()[::-1], fit.predict(), atol=1e-4)
    np.testing.assert_allclose(again.anova().loc[term], fit.anova().loc[term], rtol=1e-2)
    fit.save(tmp_path / "fit.mixbayes")
    loaded = mb.load(tmp_path / "fit.mixbayes")
    np.testing.assert_allclose(loaded.predict(DATA[:7]), fit.predict()[:7])
    assert loaded.summary() == fit.summary()


def test_selection_gives_nothing_a_line_or_a_curve():
    model = mb.Model("y ~ s(x) + s(z) + s(w) + (1 | g)", DATA)
    chosen = mb.select(model)
    assert chosen.formula == "y ~ x + z + s(x) + (1 | g)"
    assert chosen.selected_random == {"g": ["Intercept"]}
    assert chosen.anova()["p_value"].isna().all()
    assert {"w", "s(w)"} <= set(mb.select(model, keep="s(w)").selected_fixed)


def test_the_curves_design_is_recovered():
    design = mb.simulation.design("curves")
    assert mb.simulation.measures(mb.select(design.model(1)), design)["exact"] == 1


def test_curves_are_not_groups(result):
    between = result.random_cov["g"].iloc[0, 0]
    assert list(result.random_cov) == list(MODEL.n_groups) == ["g"]
    assert result.icc == pytest.approx(between / (between + result.sigma**2))
    repeats = np.mean([mb.simulation.simulate(result, seed).y for seed in range(50)], axis=0)
    assert np.corrcoef(repeats, result.predict(random_effects=False))[0, 1] > 0.98


def _from_command_line(result, path):
    DATA.to_csv(path / "data.csv", index=False)
    return not cli.main(["select", str(path / "data.csv"), MODEL.formula])


WORKING = {
    "kenward_roger": lambda r, _: 250 < r.refit(reml=True).table("kenward_roger").df["x"] < 290,
    "confint": lambda r, _: r.confint().notna().all(axis=None),
    "profile": lambda r, _: np.allclose(r.confint("profile"), r.confint(), atol=0.05),
    "bootstrap": lambda r, _: np.allclose(
        r.confint("bootstrap", n_resamples=40), r.confint(), atol=0.2
    ),
    "likelihood ratio": lambda r, _: (
        mb.anova(r, mb.fit(mb.Model("y ~ x + z + f + (1 | g)", DATA))).p_value.iloc[1] < 1e-9
    ),
    "contrasts": lambda r, _: np.isclose(r.contrasts("f").estimate.iloc[0], -r.fixed["f[T.b]"]),
    "plot": lambda r, _: mb.plots.smooths(r).axes[0].get_xlabel() == "x",
    "report": lambda r, path: (
        r.report(path / "r")
        or all(words in (path / "r").read_text() for words in ("thin plate", "Curves, with"))
    ),
    "command line": _from_command_line,
}
REFUSED = {
    "re": lambda r: mb.select(MODEL, "mcem", criterion="re"),
    "moment": lambda r: mb.select(MODEL, "moment"),
}


@pytest.mark.parametrize("part", [*WORKING, *REFUSED])
def test_every_part_works_or_says_why_not(part, result, tmp_path):
    if part in WORKING:
        assert WORKING[part](result, tmp_path)
    else:
        with pytest.raises(mb.InputError, match=r"smooth.*s\(x\)"):
            REFUSED[part](result)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x):f", "term of its own"),
        ("x + (s(x) | g)", "term of its own"),
        ("s(x) - x", "which the formula removes"),
        ("s(x) + s(x, k=5)", "same smooth"),
        ("s(x, bs='cr')", "only k and by"),
        ("s(f)", "columns of numbers"),
        ("s(x, by=z)", "must be a factor"),
        ("s(hit)", "distinct values"),
        ("s(x, k=2)", "k must be"),
        ("s(x, by=factor(g))", "150 columns"),
    ],
)
def test_bad_smooths_are_refused(right, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(f"y ~ {right}", DATA)
