"""What a result shows and keeps when covariates were imputed."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mixbayes as mb
from mixbayes.cli import main
from mixbayes.results.record import record_of

FORMULA, M = "y ~ x + z + f + w + (1 | g)", 4
pytestmark = pytest.mark.filterwarnings("ignore::mixbayes.MixbayesWarning")


def whole(seed=0, n_groups=40):
    random = np.random.default_rng(seed)
    g = np.arange(n_groups).repeat(6)
    z, noise, error = random.standard_normal((3, len(g)))
    w, effect = random.standard_normal((2, n_groups))[:, g]
    x, f = 0.8 * z + 0.6 * noise, random.choice(["a", "b", "c"], len(g))
    y = 2 * x + 0.5 * (f == "b") + w + effect + 0.5 * error
    return pd.DataFrame({"y": y, "x": x, "z": z, "f": f, "w": w, "g": g}).rename(lambda i: i + 100)


def with_gaps(data):
    lost = np.random.default_rng(1).random((2, len(data))) < [[0.25], [0.1]]
    return data.assign(x=data.x.mask(lost[0]), f=data.f.mask(lost[1]), w=data.w.mask(data.g < 5))


def fit(formula, data, **options):
    return mb.fit(mb.Model(formula, data, missing="impute", **options), n_imputations=M)


@pytest.fixture(scope="module")
def gappy():
    return with_gaps(whole())


@pytest.fixture(scope="module")
def result(gappy):
    return fit(FORMULA, gappy)


@pytest.fixture(scope="module")
def tables(result):
    spec = record_of(result).spec
    return [spec.gaps.fill(spec.data, k) for k in range(M)]


@pytest.fixture(scope="module")
def fits(tables):
    """Ordinary fits to the completed tables."""
    return [mb.fit(mb.Model(FORMULA, table)) for table in tables]


def test_a_saved_result_gives_the_same_tables(result, gappy, tmp_path):
    result.save(tmp_path / "r")
    loaded = mb.load(tmp_path / "r")
    assert loaded.summary() == result.summary()
    assert loaded.model_options["missing"] == "impute"
    for call in (mb.Result.table, mb.Result.confint, lambda r: r.predict_interval(gappy[:40])):
        pd.testing.assert_frame_equal(call(loaded), call(result))


def test_a_saved_formula_that_runs_python_needs_trust(gappy, tmp_path):
    result = fit("y ~ np.arcsinh(x) + np.cbrt(x + z) + (1 | g)", gappy)
    result.save(tmp_path / "r")
    loaded = mb.load(tmp_path / "r")
    assert "fmi" in loaded.summary()
    with pytest.raises(mb.InputError, match=r"load\(path, trust_formula=True\)"):
        loaded.table()
    trusted = mb.load(tmp_path / "r", trust_formula=True)
    pd.testing.assert_frame_equal(trusted.table(), result.table())


def test_means_and_fitted_values_average_over_the_imputations(result, fits, tables):
    at = {name: np.mean([table[name].mean() for table in tables]) for name in "xw"}
    each = pd.concat([own.means("f", at=at) for own in fits]).groupby(level=0)
    variance = each["se"].agg(lambda se: np.mean(se**2)) + (1 + 1 / M) * each["estimate"].var()
    np.testing.assert_allclose(result.means("f")["estimate"], each["estimate"].mean(), atol=1e-4)
    np.testing.assert_allclose(result.means("f")["se"], variance**0.5, rtol=1e-3)
    np.testing.assert_allclose(result.predict(), np.mean([r.predict() for r in fits], 0), atol=1e-3)
    np.testing.assert_allclose(result.r2, np.mean([r.r2 for r in fits], 0), atol=1e-3)
    np.testing.assert_allclose(result.refit().fixed, result.fixed, atol=1e-4)


def test_residuals_and_checks_are_those_of_the_first_imputation(result, fits):
    np.testing.assert_allclose(result.residuals(), fits[0].residuals(), atol=1e-3)
    np.testing.assert_allclose(result.check()["statistic"], fits[0].check()["statistic"], atol=0.01)


@pytest.mark.parametrize("name", ["sd(1|g)", "sigma"])
def test_variances_are_pooled_on_the_log_scale(result, fits, name):
    limits = np.log([own.confint().loc[name] for own in fits])
    within = np.mean((np.diff(limits) / 2 / stats.norm.ppf(0.975)) ** 2)
    between = (1 + 1 / M) * limits.mean(axis=1).var(ddof=1)
    df = (M - 1) * (1 + within / between) ** 2
    expected = stats.t.interval(0.95, df, limits.mean(), np.sqrt(within + between))
    np.testing.assert_allclose(result.confint().loc[name], np.exp(expected), rtol=2e-3)


def test_a_variance_on_its_boundary_has_limits(gappy):
    data = gappy.assign(y=gappy.y - gappy.groupby("g").y.transform("mean"))
    lower, upper = fit("y ~ f + (1 | g)", data).confint().loc["sd(1|g)"]
    assert lower == 0 < upper < 1


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.confint("profile"),
        lambda r: r.confint("bootstrap"),
        lambda r: mb.anova(r, r),
        lambda r: r.numpyro_model(),
        lambda r: r.to_arviz("nuts"),
        lambda r: r.to_arviz(prior=True),
        lambda r: r.to_arviz(log_likelihood="group"),
    ],
)
def test_what_would_take_imputations_for_data_is_refused(result, call):
    with pytest.raises(mb.InputError, match="imputed covariates"):
        call(result)


def test_a_missing_covariate_is_drawn_given_the_others(result):
    new = pd.DataFrame({"x": np.nan, "z": [-1.0, 1.0], "f": "a", "w": 0.0, "g": -1})
    known = new.assign(x=0.8 * new.z)
    found, given = (result.predict_interval(d, random_effects=False) for d in (new, known))
    np.testing.assert_allclose(found["estimate"], given["estimate"], atol=0.2)
    np.testing.assert_allclose(found["estimate"], result.predict(new))
    # Given z, x has a standard deviation of 0.6, and a coefficient of 2.
    np.testing.assert_allclose(found["upper"] - found["lower"], 2 * 1.96 * 1.2, rtol=0.2)
    # Without z, it has one of 1.
    (width,) = result.predict_interval(new[:1].assign(z=None), random_effects=False).diff(axis=1)[
        "upper"
    ]
    assert width == pytest.approx(2 * 1.96 * 2, rel=0.15)


@pytest.mark.parametrize("prepare", [with_gaps, lambda data: data])
def test_new_rows_with_gaps_are_covered(prepare):
    data = whole(2, 200)
    is_new = np.arange(len(data)) % 6 < 2
    new = with_gaps(data[is_new]).assign(x=np.nan)
    limits = fit(FORMULA, prepare(data[~is_new])).predict_interval(new, "observation", 0.9)
    assert limits.index.equals(new.index)
    assert 0.85 < new.y.between(limits["lower"], limits["upper"]).mean() < 0.95


def test_a_rows_prediction_is_its_own(result, gappy):
    new = gappy.iloc[24:48].assign(z=lambda d: d.z.mask(d.index % 5 == 0))
    found = result.predict_interval(new)
    assert found.notna().all(axis=None)
    pd.testing.assert_frame_equal(result.predict_interval(new[::-3]), found[::-3])
    complete = new.dropna()
    pd.testing.assert_frame_equal(result.predict_interval(complete), found.loc[complete.index])


def test_a_known_group_has_its_own_covariate(result, gappy):
    new = gappy.dropna()[:8]
    np.testing.assert_allclose(result.predict(new.assign(w=None)), result.predict(new))


def test_ordinal_probabilities_average_over_the_gaps(gappy):
    data = gappy.assign(y=pd.cut(gappy.y + 3 * np.sin(gappy.index), [-99, -1, 1, 99]))
    result = fit("y ~ x + z + (1 | g)", data, family="ordinal")
    chances, limits = result.predict(data[:12]), result.predict_interval(data[:12])
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_allclose(limits["estimate"], chances)
    widths = (limits["upper"] - limits["lower"]).sum(axis=1)
    assert widths[data.x[:12].isna()].mean() > widths[data.x[:12].notna()].mean()


def test_the_summary_and_report_say_what_was_imputed(result, gappy, tmp_path):
    text = " ".join(result.summary().split())
    assert "w groups of g linear 30 5 of 40" in text
    assert f"f rows multinomial logit {gappy.f.isna().sum()}" in text
    assert f"{gappy.isna().any(axis=1).sum()} of 240 rows" in text
    assert f"{result.table().loc['x', 'fmi']:.2f} z" in text
    result.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    for words in ("w in 5 of 40 groups of g", "Carpenter (2015)", "at random", "Missing cells"):
        assert words in page


def test_plots(result, gappy):
    ax = mb.plots.missing(result.model, Figure().add_subplot())
    assert list(ax.images[0].get_array().sum(axis=1)) == sorted(gappy[[*"xfw"]].isna().sum())[::-1]
    panels = mb.plots.imputed(result, Figure(layout="constrained")).axes
    assert "w\n5 groups of g" in [panel.get_title() for panel in panels]
    assert len(panels[0].lines) == M + 1


@pytest.mark.arviz
def test_arviz_has_the_imputations(result, gappy, tables):
    data = result.to_arviz(posterior_predictive=True)
    for name in "xfw":
        lost = gappy[name].isna()
        assert list(data["imputed"][f"{name}_row"].values) == list(gappy.index[lost])
        assert data["imputed"][name].values.tolist() == [list(t[name][lost]) for t in tables]
    np.testing.assert_array_equal(data["constant_data"]["x"], gappy.x)
    assert list(data["constant_data"]["f"].values) == list(gappy.f.fillna(""))
    spread = data["posterior"]["fixed"].std(["chain", "draw"])
    np.testing.assert_allclose(spread, result.fixed_se, rtol=0.2)
    new = data["posterior_predictive"]["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(new, result.predict(), atol=0.1)


def test_an_average_says_what_was_imputed_and_predicts_gaps(result, gappy):
    average = mb.average(result.model, n_imputations=M)
    assert "missing at random" in average.summary()
    np.testing.assert_allclose(average.predict(gappy), result.predict(gappy), atol=0.3)


def test_command_line(result, gappy, tmp_path, capsys):
    gappy.to_csv(tmp_path / "d.csv", index=False)
    command = ["fit", str(tmp_path / "d.csv"), FORMULA, "--imputations", str(M)]
    assert main([*command, "--missing", "impute", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["table"]["x"]["fmi"] == pytest.approx(result.table().loc["x", "fmi"], rel=1e-3)
    assert main(command) == 2
    assert "--missing impute" in capsys.readouterr().err


def test_sklearn_predicts_every_row(gappy):
    from mixbayes.sklearn import MixedSelector

    selector = MixedSelector(FORMULA, missing="impute", options={"n_imputations": M}).fit(gappy)
    assert selector.result_.n_obs == len(gappy)
    assert np.corrcoef(selector.predict(gappy), gappy.y)[0, 1] > 0.9
