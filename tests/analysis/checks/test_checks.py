"""The checks: against dense algebra, on planted faults, and under changes that must not matter."""

import numpy as np
import pandas as pd
import pytest
from helpers import EPILEPSY, ROOT, caught, crossed, grouped, matrix, shared
from scipy import special, stats

import mixbayes as mb
from mixbayes.analysis.checks.run import Checks
from mixbayes.analysis.checks.score_covariance import Links
from mixbayes.analysis.checks.working_residuals import Working

FORMULA = "y ~ t + x + z + (1 + t + x | g)"
TRUTH = "y ~ t + x + (1 | g)"
OVARY = "follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (sin(2*pi*Time) + cos(2*pi*Time) | Mare)"
FAULTS = {
    "serial_correlation": ("gaussian", "t", 'correlation="ar1(t | g)"'),
    "unequal_spread": ("gaussian", "x", 'dispersion="~ x"'),
    "heavy_tails": ("gaussian", "y", 'family="student_t"'),
    "curvature": ("gaussian", "x", "+ I(x^2)"),
    "overdispersion": ("poisson", "y", 'family="negative_binomial"'),
    "zero_inflation": ("poisson", "y", 'zero_inflation="~ 1"'),
    "skewness": ("gaussian", "y", 'family="lognormal"'),
    "outlying_groups": ("gaussian", "g", "look at g 3, and select again without those rows"),
}


def panel(fault=None, seed=1, n_groups=60, size=8, strength=1.0):
    """t and x have fixed effects, and only the intercept varies by g."""
    random = np.random.default_rng(seed)
    g, t = np.indices((n_groups, size)).reshape(2, -1)
    x, z, noise = random.normal(size=(3, len(g)))
    effects = random.normal(size=n_groups) + 9 * (fault == "outlying_groups") * (
        np.arange(n_groups) == 3
    )
    x = 0.7 * x + 0.7 * random.normal(size=n_groups)[g]
    eta = 0.2 * t + 0.7 * x + effects[g] + 0.4 * strength * x**2 * (fault == "curvature")
    if fault == "serial_correlation":
        rho, series = 0.6 * strength, noise.reshape(n_groups, size)
        for j in range(1, size):
            series[:, j] = rho * series[:, j - 1] + np.sqrt(1 - rho**2) * series[:, j]
    y = eta + 0.7 * noise * {
        "unequal_spread": np.exp(0.5 * strength * x),
        "heavy_tails": np.where(random.random(len(g)) < 0.05, 5, 1),
    }.get(fault, 1)
    mean = np.exp(1 + eta / 2)
    y = {
        "skewness": np.exp(y / 2),
        "overdispersion": random.poisson(mean * random.gamma(3, 1 / 3, len(g))),
        "zero_inflation": random.poisson(mean) * (random.random(len(g)) > 0.2),
    }.get(fault, y)
    return pd.DataFrame({"y": y, "g": g, "t": t, "x": x, "z": z, "eta": eta})


def flagged(result):
    table = result.check()
    return list(table.index[table.flagged])


def test_scores_match_dense_algebra():
    data = grouped(n_groups=15, ragged=True)
    result = mb.fit(mb.Model("y ~ x1 + x2 + (1 + x1 | g)", data, weights="w"))
    scale, same = (
        np.sqrt(data.w.to_numpy()) / result.sigma,
        np.equal.outer(*[data.g.to_numpy()] * 2),
    )
    X, Z = (matrix(data, *names) * scale[:, None] for names in (["x1", "x2"], ["x1"]))
    within = np.linalg.inv(np.eye(len(X)) + Z @ result.random_cov["g"].to_numpy() @ Z.T * same)
    P = within - within @ X @ np.linalg.solve(X.T @ within @ X, X.T @ within)
    errors, rows = P @ (data.y * scale), np.flatnonzero(same.diagonal(1))
    lag = np.zeros(P.shape)
    lag[rows, rows + 1] = lag[rows + 1, rows] = 1
    pairs = (np.outer(Z[:, a], Z[:, b]) * same for a, b in ((0, 0), (0, 1), (1, 1)))
    fitted = [np.eye(len(X)), *(A + A.T for A in pairs)]

    def efficient(tested):
        matrices = [tested, *fitted]
        scores = [errors @ A @ errors - np.trace(P @ A) for A in matrices]
        cov = np.linalg.inv(
            [[2 * np.trace(within @ A @ within @ B) for A in matrices] for B in matrices]
        )
        return cov[0] @ scores / np.sqrt(cov[0, 0])

    working = Working(result._record)
    np.testing.assert_allclose(working.errors, errors, atol=1e-8)
    np.testing.assert_allclose(working.free, P.diagonal(), atol=1e-8)
    ours, excess = working.covariance(), errors**2 - P.diagonal()
    serial = ours.pairs([Links(rows + 1, rows, np.ones(len(rows)))], working.spread)
    spread = ours.diagonal(excess, data[["x3"]].to_numpy(), working.spread)
    assert serial.z[0] == pytest.approx(efficient(lag), rel=1e-6)
    assert spread.z[0] == pytest.approx(efficient(np.diag(data.x3)), rel=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_the_curvature_statistic_is_near_the_likelihood_ratio(family):
    data = panel("curvature", n_groups=100, strength=0.25 if family == "gaussian" else 1)
    if family == "bernoulli":
        data["y"] = np.random.default_rng(0).binomial(1, special.expit(data.eta - 1))
    plain, curved = (mb.fit(mb.Model(TRUTH + more, data, family)) for more in ("", " + I(x^2)"))
    root = np.sqrt(2 * (curved.loglik - plain.loglik))
    assert plain.check().statistic["curvature"] == pytest.approx(root, rel=0.15)


def test_the_outlier_test_is_the_studentised_deletion_of_a_group_mean():
    data = panel("outlying_groups", n_groups=12)
    means = data.groupby("g").y.mean()
    rest = means.drop(3)
    t = (means[3] - rest.mean()) / (rest.std() * np.sqrt(1 + 1 / 11))
    p_value = mb.fit(mb.Model("y ~ 1 + (1 | g)", data)).check().p_value["outlying_groups"]
    assert p_value == pytest.approx(12 * 2 * stats.t.sf(t, 10), rel=1e-4)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_beside_false_slopes_whatever_the_order_and_units(fault):
    (family, term, cure), data = FAULTS[fault], panel(fault)
    table = mb.fit(mb.Model(FORMULA, data, family), "laplace").check()
    assert table.loc[fault, ["flagged", "term", "cure"]].tolist() == [True, term, cure]
    other = data.sample(frac=1, random_state=0).assign(t=1990 + 7 * data.t, x=data.x / 50 - 1)
    other["y"] *= 1 if family == "poisson" else 1000
    again = mb.fit(mb.Model(FORMULA, other, family), "laplace").check()
    pd.testing.assert_frame_equal(table, again, rtol=0.02, atol=0.01)


def sound(family):
    data, random = panel(), np.random.default_rng(2)
    eta = data.eta.to_numpy() - 0.7
    p, mean, n = special.expit(eta / 2), np.exp(1 + eta / 2), len(eta)
    times, ends = random.exponential(1 / mean), random.uniform(0, 1.5, n)
    y = {
        "gaussian": data.y,
        "student_t": eta + random.standard_t(4, n),
        "gamma": random.gamma(3, mean),
        "beta": random.beta(12 * p, 12 * (1 - p)),
        "poisson": random.poisson(mean),
        "negative_binomial": random.poisson(mean * random.gamma(2, 0.5, n)),
        "bernoulli": random.binomial(1, p),
        "binomial": random.binomial(9, p),
        "ordinal": np.digitize(eta + random.logistic(size=n), [-1, 0, 1]),
        "survival": np.minimum(times, ends),
    }[family]
    left = {"binomial": "cbind(y, 9 - y)", "survival": "Surv(y, event)"}.get(family, "y")
    return mb.Model(TRUTH.replace("y", left), data.assign(y=y, event=1 * (times < ends)), family)


@pytest.mark.parametrize(
    "family, own",
    {
        "gaussian": "unequal_spread heavy_tails skewness",
        "student_t": "unequal_spread skewness",
        "gamma": "unequal_spread heavy_tails skewness",
        "beta": "unequal_spread heavy_tails skewness",
        "poisson": "overdispersion zero_inflation",
        "negative_binomial": "unequal_spread zero_inflation",
        "bernoulli": "",
        "binomial": "overdispersion",
        "ordinal": "",
        "survival": "",
    }.items(),
)
def test_sound_data_pass_the_checks_that_apply(family, own):
    result = mb.fit(sound(family), "laplace")
    table = result.check()
    assert set(table.index) == {"serial_correlation", "curvature", "outlying_groups", *own.split()}
    assert list(table.columns) == ["flagged", "term", "statistic", "p_value", "cure"]
    assert not table.flagged.any()
    assert stats.kstest(Working(result._record).scores, "norm").pvalue > 0.01


@pytest.mark.parametrize("family", ["gamma", "negative_binomial", "student_t", "beta"])
def test_other_families_spread(family):
    data, random = panel(n_groups=100), np.random.default_rng(0)
    shape, mean = 4 * np.exp(0.9 * data.x), np.exp(1.5 + data.eta / 3)
    p = special.expit(data.eta / 3)
    data["y"] = {
        "gamma": random.gamma(shape, mean / shape),
        "negative_binomial": random.poisson(random.gamma(shape, mean / shape)),
        "student_t": data.eta + random.standard_t(5, len(p)) / np.sqrt(shape),
        "beta": random.beta(4 * shape * p, 4 * shape * (1 - p)).clip(1e-9, 1 - 1e-9),
    }[family]
    plain, cured = (
        mb.fit(mb.Model(TRUTH, data, family, dispersion=side), "laplace") for side in (None, "~ x")
    )
    assert plain.check().cure["unequal_spread"] == 'dispersion="~ x"'
    assert flagged(cured) == []


def test_extra_zeros_that_depend_on_a_covariate():
    data, random = panel(), np.random.default_rng(0)
    data["y"] = random.poisson(np.exp(1 + data.eta / 2)) * (random.logistic(size=480) > data.x - 1)
    plain, cured = (
        mb.fit(mb.Model(TRUTH, data, "poisson", zero_inflation=side)) for side in ("~ 1", "~ x")
    )
    assert plain.check().cure["zero_inflation"] == 'zero_inflation="~ x"'
    assert flagged(cured) == []


def test_a_factors_coding_does_not_matter():
    data = grouped()
    data["y"] += np.random.default_rng(0).normal(size=len(data)) * (data.f == "b")
    tables = [
        mb.fit(mb.Model("y ~ x1 + x2 + f + (x1 | g)", data.assign(f=f))).check()
        for f in (data.f, data.f.replace({"b": "A"}))
    ]
    assert tables[0].cure["unequal_spread"] == 'dispersion="~ f"'
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


def test_several_factors():
    data = crossed()
    formula = "y ~ x1 + x2 + x3 + (x1 | subject) + (x2 | item)"
    table = mb.fit(mb.Model(formula, data)).check()
    assert not table.flagged.any()
    relabelled = mb.fit(mb.Model(formula, data.assign(item=data["item"] * 7 % 32)))
    pd.testing.assert_frame_equal(relabelled.check(), table, rtol=1e-4)
    data = panel("serial_correlation", n_groups=90).assign(school=lambda d: d.g // 3)
    data["y"] += np.random.default_rng(0).normal(size=30)[data.school]
    table = mb.fit(mb.Model(TRUTH + " + (1 | school)", data)).check()
    assert list(table.cure[table.flagged]) == ['correlation="ar1(t | g)"']


def test_weights_that_count_rows_are_those_rows():
    data = panel("overdispersion", n_groups=20).assign(n=lambda d: 1 + d.index % 3)
    weighted = mb.fit(mb.Model(TRUTH, data, "poisson", weights="n"))
    copies = mb.fit(mb.Model(TRUTH, data.loc[data.index.repeat(data.n)], "poisson"))
    pd.testing.assert_frame_equal(weighted.check(), copies.check(), rtol=1e-3, atol=1e-4)


def test_large_data_flag_only_what_matters():
    slight = panel("serial_correlation", n_groups=990, strength=0.12)
    table = mb.fit(mb.Model(TRUTH, slight)).check()
    assert table.p_value["serial_correlation"] < 1e-4
    assert not table.flagged.any()
    # The same fault matters once a slope of its own size is in the model.
    assert flagged(mb.fit(mb.Model("y ~ t + x + (t | g)", slight))) == ["serial_correlation"]


def test_large_data_are_thinned_unless_that_would_miss_wild_rows():
    data = panel("unequal_spread", n_groups=2500)
    first, second = (
        Checks(mb.fit(mb.Model(TRUTH, each))._record)
        for each in (data, data.sample(frac=1, random_state=0).assign(g=lambda d: -d.g))
    )
    assert first.working.n_obs == 4000
    assert "unequal_spread" in first.flagged
    assert first.table().statistic.tolist() == pytest.approx(second.table().statistic.tolist())
    data = panel(n_groups=2500)
    data.loc[5, "y"] = 200
    assert "heavy_tails" in flagged(mb.fit(mb.Model(TRUTH, data)))


def test_arrays_and_saved_results(tmp_path):
    data = panel("serial_correlation").assign(one=1.0)
    by_formula = mb.fit(mb.Model(TRUTH, data))
    by_arrays = mb.fit(mb.Model.from_arrays(data.y, data[["one", "t", "x"]], data[["one"]], data.g))
    np.testing.assert_allclose(by_arrays.check().statistic, by_formula.check().statistic, 1e-5)
    assert "from a formula" in by_arrays.check().cure["serial_correlation"]
    by_formula.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(mb.load(tmp_path / "fit").check(), by_formula.check())
    released = mb.load(ROOT / "tests" / "export" / "saved" / "released" / "version1.mixbayes")
    assert released.check().p_value.between(0, 1).sum() >= 3


@pytest.mark.parametrize("method", ["auto", "profile"])
def test_select_warns_and_names_the_artefact(method):
    result, said = caught(mb.select, mb.Model(FORMULA, panel("serial_correlation")), method)
    assert "t" in result.selected_random["g"]
    assert all(part in said for part in ("'t|g'", "artefact", 'correlation="ar1(t | g)"'))
    assert "serial_correlation" in result.summary()
    assert "Cure" not in caught(mb.select, mb.Model(FORMULA, panel()), method)[1]


@pytest.mark.parametrize("fault", list(FAULTS)[:7])
def test_repair_finds_the_true_model_and_can_be_rebuilt(fault):
    (family, _, cure), data = FAULTS[fault], panel(fault)
    result, said = caught(mb.select, mb.Model(FORMULA, data, family), repair=True)
    assert result.selected_fixed == ["Intercept", "t", "x", *["I(x^2)"] * (fault == "curvature")]
    assert result.selected_random == {"g": ["Intercept"]}
    assert f"{cure} for {fault}" in result.diagnostics["repair"]
    assert "Cure" not in said
    rebuilt = mb.fit(mb.Model(result.formula, data, **result.model_options))
    assert rebuilt.loglik == pytest.approx(result.loglik, abs=0.05)
    assert flagged(rebuilt) == []


def test_repair_keeps_a_true_slope_and_what_it_is_told_to():
    data = panel("serial_correlation")
    data["y"] += data.x * np.random.default_rng(0).normal(0, 0.6, 60)[data.g]
    model = mb.Model(FORMULA, data)
    plain, result = mb.select(model, keep="z"), mb.select(model, keep=iter(["z"]), repair=True)
    assert result.selected_random == {"g": ["Intercept", "x"]}
    assert "z" in result.selected_fixed
    before, after = (each.path.query("chosen").criterion.item() for each in (plain, result))
    assert f"fell by {before - after:.1f}" in result.diagnostics["repair"]
    tested = mb.select(model, test="z", repair=True)
    assert tested.model_options["correlation"] == "ar1(t | g)"
    assert 0 < tested.table().p_value["z"] < 1


def test_repair_leaves_sound_data_alone():
    model = mb.Model(FORMULA, panel())
    result = mb.select(model, repair=True)
    assert result.loglik == mb.select(model).loglik
    assert result.diagnostics["repair"].startswith("No cure")


def test_repair_is_refused_where_it_cannot_be_honoured(model, data):
    with pytest.raises(mb.InputError, match="method='moment' cannot honour repair"):
        mb.select(model, "moment", repair=True)
    with pytest.raises(mb.InputError, match="repair must be True or False"):
        mb.select(model, repair="no")
    arrays = mb.Model.from_arrays(data.y, matrix(data, "x1"), matrix(data), data.g)
    with pytest.raises(mb.InputError, match="built from a formula"):
        mb.select(arrays, repair=True)


def test_epilepsy_is_overdispersed():
    model = mb.Model(EPILEPSY, mb.datasets.load("epilepsy"), "poisson")
    with pytest.warns(mb.AssumptionWarning, match=r"negative_binomial.*'period\|subject'"):
        mb.select(model)
    result = mb.select(model, repair=True)
    assert result.model.family == "negative_binomial"
    assert result.selected_random == {"subject": ["Intercept"]}
    assert result.loglik == pytest.approx(-629.92, abs=0.02)


def test_real_cures():
    result = mb.select(mb.Model(OVARY, shared("ovary")), repair=True)
    assert result.model_options["correlation"] == "ar1(Time | Mare)"
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    table = mb.fit(mb.Model(formula, shared("cbpp"))).check()
    assert table.cure["overdispersion"] == "+ (1 | herd:period)"


def test_the_plot_shows_the_fault():
    from matplotlib.figure import Figure

    data = panel("unequal_spread").rename(columns={"x": "$x$"})
    figure = mb.plots.check(mb.fit(mb.Model(TRUTH.replace("x", "`$x$`"), data)), Figure())
    figure.draw_without_rendering()
    against, verdicts = figure.axes[2], [text.get_text() for text in figure.axes[5].texts]
    assert against.get_xlabel() == r"\$x\$"
    upper = against.lines[-1].get_ydata()
    assert upper[-1] > 2 * upper[0]
    assert verdicts[:2] == ["unequal_spread: flagged", '    dispersion="~ `$x$`"']
    for formula in ("y ~ 1", "y ~ f + (1 | g) + (1 | h)"):
        assert len(mb.plots.check(mb.fit(mb.Model(formula, grouped())), Figure()).axes) == 6
