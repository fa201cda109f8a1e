"""Model averaging, against brute force under the priors that docs/methods/averaging.md states."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from helpers import caught, crossed, grouped
from matplotlib import pyplot
from scipy import special, stats

import mixbayes as mb
from mixbayes.cli import main
from mixbayes.inference.averaging import enumeration, model_sampler, random_structures

WIDTHS, MULTIPLES = 2.5 * 1.6 ** np.arange(18), 3.0 ** np.arange(6)
WIDTH_PRIOR = 1 / WIDTHS / (1 / WIDTHS).sum()
MULTIPLE_PRIOR = np.array([0.9, 0.04, 0.03, 0.015, 0.01, 0.005])


def probabilities(average):
    random = [p.add_suffix(f"|{name}") for name, p in average.random_probability.items()]
    return pd.concat([average.fixed_probability, *random, average.error_probability])


def count_prior(n_in, n_open):
    return special.beta(n_in + 4, n_open - n_in + 5) / special.beta(4, 5)


def log_normal(random, shape):
    return np.exp(
        random.normal(size=shape) + random.normal(size=shape) * (random.random(shape) < 0.1)
    )


def small(seed, n_groups, size):
    random = np.random.default_rng(seed)
    g, time = np.repeat(np.arange(n_groups), size), np.tile(np.arange(size), n_groups)
    data = pd.DataFrame({"g": g, "t": time, "x": random.normal(size=len(g))})
    data[["t", "x"]] = stats.zscore(data[["t", "x"]])
    return data, random


def test_a_gaussian_average_agrees_with_draws_from_its_prior():
    data, random = small(3, 15, 5)
    b = random.normal(0, [0.6, 0.3], (15, 2))[data.g]
    data["y"] = b[:, 0] + (0.25 + b[:, 1]) * data.t + 0.25 * data.x + random.normal(size=75)
    average = mb.average(mb.Model("y ~ t + x + (t | g)", data))
    unit, n = average.diagnostics["prior_unit"], 40_000

    Z = np.column_stack([np.ones(5), data.t[:5]])
    W = np.column_stack([np.ones(75), data.t, data.x, data.y]).reshape(15, 5, 4)
    sigma = np.exp(random.uniform(-0.6, 0.6, n))
    scales = unit * np.array([0.5, 0.25]) * log_normal(random, (n, 2))
    shared = random.choice(WIDTHS, n, p=WIDTH_PRIOR)
    widths = shared[:, None] * random.choice(MULTIPLES, (n, 2), p=MULTIPLE_PRIOR)
    widths *= average.diagnostics["typical_se"]
    rows, masses, means = [], [], []
    for q in range(3):
        V = sigma[:, None, None] ** 2 * np.eye(5)
        if q:
            wishart = stats.wishart(q + 1, np.eye(q) / (q + 1)).rvs(n, random).reshape(n, q, q)
            V = V + Z[:, :q] @ (wishart * scales[:, :q, None] * scales[:, None, :q]) @ Z[:, :q].T
        gram = np.tensordot(np.linalg.inv(V), np.einsum("gia,gjb->ijab", W, W), 2)
        base = -7.5 * np.linalg.slogdet(V)[1] - gram[:, 3, 3] / 2
        for marks in itertools.product([False, True], repeat=2):
            kept = np.flatnonzero([True, *marks])
            precision = np.column_stack([np.zeros(n), widths**-2])[:, kept]
            H = gram[:, kept][:, :, kept] + precision[:, None] * np.eye(len(kept))
            beta = np.zeros((n, 3))
            beta[:, kept] = np.linalg.solve(H, gram[:, kept, 3:])[..., 0]
            log = (beta * gram[:, :3, 3]).sum(axis=1) - np.linalg.slogdet(H)[1]
            weights = np.exp(base + (log + np.log(precision[:, 1:]).sum(axis=1)) / 2)
            rows.append([1, *marks, q > 0, q > 1])
            noise = np.linalg.cholesky(np.linalg.inv(H)) @ random.normal(size=(n, len(kept), 1))
            beta[:, kept] += noise[..., 0]
            moments = ((beta[:, 1:] / widths)[:, list(marks)] ** 2).prod(axis=1)
            weights *= np.where(shared > 5, moments, 1)
            weights *= count_prior(sum(marks), 2) * count_prior(q, min(q + 1, 2))
            masses.append(weights.mean())
            means.append(weights @ beta / weights.sum())
    shares = np.array(masses) / sum(masses)
    assert (np.abs(shares @ rows - 0.5) < 0.45).sum() >= 3
    np.testing.assert_allclose(probabilities(average), shares @ rows, atol=0.04)
    np.testing.assert_allclose(average.fixed, shares @ means, atol=0.015)


def test_a_binary_average_agrees_with_quadrature():
    data, random = small(1, 20, 6)
    eta = 0.45 * data.x + random.normal(0, 0.8, 20)[data.g]
    data["y"] = random.random(120) < special.expit(eta)
    average = mb.average(mb.Model("y ~ x + (1 | g)", data))
    unit = average.diagnostics["prior_unit"]

    intercepts, slopes, sds = (
        np.linspace(-1.6, 1.6, 17),
        np.arange(-12, 21) / 10,
        np.arange(31) / 10,
    )
    nodes, weights = special.roots_hermitenorm(21)
    sign, x = (
        (2.0 * data.y.to_numpy() - 1).reshape(20, 6, 1, 1),
        data.x.to_numpy().reshape(20, 6, 1, 1),
    )
    likelihood = np.zeros((len(slopes), len(sds)))
    for intercept, (j, slope) in itertools.product(intercepts, enumerate(slopes)):
        by_node = special.expit(sign * (intercept + slope * x + sds[:, None] * nodes)).prod(axis=1)
        likelihood[j] += (by_node @ weights / weights.sum()).prod(axis=0)
    widths = np.outer(WIDTHS, MULTIPLES) * average.diagnostics["typical_se"]
    standard = slopes[:, None, None] / widths
    slab = stats.norm.pdf(standard) / widths * np.where(WIDTHS[:, None] > 5, standard**2, 1)
    slab = slab @ MULTIPLE_PRIOR @ WIDTH_PRIOR / 10
    drawn = 0.5 * unit * log_normal(random, 400_000)
    drawn *= np.sqrt(random.chisquare(2, len(drawn)) / 2)
    spread = np.bincount((10 * drawn).round().astype(int).clip(max=31))[:31] / len(drawn)
    masses = np.array([slopes == 0, slab]) @ likelihood @ np.column_stack([sds == 0, spread])
    masses *= np.outer([5, 4], [5, 4])
    expected = np.array([masses[1].sum(), masses[:, 1].sum()]) / masses.sum()
    assert (np.abs(expected - 0.5) < 0.45).all()
    np.testing.assert_allclose(probabilities(average)[1:], expected, atol=0.04)


@pytest.fixture(scope="module")
def weak():
    data = grouped(2, 30, 6)
    noise = np.random.default_rng(0).normal(size=(2, len(data)))
    data["x4"] = data.x3 + 0.5 * noise[0]
    return data.assign(
        y=data.y / 5 + 0.12 * data.x3 + 0.2 * (data.f == "b") * data.w + 0.6 * noise[1]
    )


FORMULA = "y ~ x1 + x2 + x3 + x4 + f * w + (1 + x1 | g)"


@pytest.fixture(scope="module")
def average(weak):
    return mb.average(mb.Model(FORMULA, weak))


def test_the_sampler_agrees_with_the_listing(average, monkeypatch):
    monkeypatch.setattr(enumeration, "_MAX_CELLS", 0)
    sampled = mb.average(average.model)
    assert (average.diagnostics["sampled"], sampled.diagnostics["sampled"]) == (False, True)
    assert sampled.converged
    np.testing.assert_allclose(probabilities(sampled), probabilities(average), atol=0.04)
    np.testing.assert_allclose(sampled.fixed, average.fixed, atol=0.015)
    assert sampled.models.formula[0] in list(average.models.formula[:3])


def test_too_little_sampling_is_reported(average, monkeypatch):
    monkeypatch.setattr(enumeration, "_MAX_CELLS", 0)
    for name, value in (("_WARMUP", 0), ("_ROUND", 10), ("_MAX_ROUNDS", 1)):
        monkeypatch.setattr(model_sampler, name, value)
    monkeypatch.setattr(random_structures, "_MAX_PARTS", 1)
    rough, said = caught(mb.average, average.model)
    assert not rough.converged
    assert "Monte Carlo error of up to" in said
    assert "were not visited" in said


def test_order_labels_units_origins_and_reference_levels_do_not_matter(weak, average):
    moved = weak.assign(y=1e4 * weak.y - 7, x1=2000 + 3 * weak.x1, w=weak.w - 40, g=-weak.g)
    moved["f"] = pd.Categorical(moved.f, ["c", "a", "b"])
    other = mb.average(mb.Model(FORMULA, moved[::-1]))
    np.testing.assert_allclose(probabilities(other), probabilities(average), atol=0.03)
    np.testing.assert_allclose((other.predict()[::-1] + 7) / 1e4, average.predict(), atol=0.03)


def test_margins_keep_hierarchy_and_priors_hold_in_every_draw(weak, average):
    other = mb.average(average.model, "x4", hierarchy=True, prior={"x2": 0.01, "f": 0.99})
    included = other.to_arviz().posterior.included.stack(all=("chain", "draw")).to_pandas()
    assert included.loc["x4"].all()
    for term, needed in (("f:w", "f"), ("f:w", "w"), ("x1|g", "x1"), ("x1|g", "1|g")):
        assert (included.loc[term] <= included.loc[needed]).all()
    assert other.fixed_probability["x2"] < average.fixed_probability["x2"]
    assert other.fixed_probability["f"] > average.fixed_probability["f"]


def test_a_prior_probability_multiplies_the_odds(weak):
    model = mb.Model("y ~ x3 + x4 + (1 | g)", weak)
    low, high = (mb.average(model, prior={"x4": p}).fixed_probability["x4"] for p in (0.2, 0.8))
    assert special.logit(high) - special.logit(low) == pytest.approx(np.log(16), abs=0.01)


@pytest.mark.parametrize("fdr", [0.02, 0.1, 0.3])
def test_select_takes_the_largest_set_within_the_rate(average, fdr):
    result, chances = average.select(fdr), probabilities(average).drop("Intercept")
    kept = chances.index.isin(
        [*result.selected_fixed, *(f"{t}|g" for t in result.selected_random["g"])]
    )
    assert (1 - chances[kept]).sum() <= fdr * kept.sum()
    assert (1 - chances[kept]).sum() + 1 - chances[~kept].max() > fdr * (kept.sum() + 1)
    assert "ignore the selection" in result.summary()


def test_predictions_are_those_of_the_averaged_coefficients(weak):
    average = mb.average(mb.Model("y ~ x2 + x3 + (1 + x1 | g)", weak))
    expected = average.fixed["Intercept"] + weak[["x2", "x3"]] @ average.fixed[1:]
    np.testing.assert_allclose(average.predict(weak, random_effects=False), expected)
    np.testing.assert_allclose(average.predict(weak), average.predict())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x1 + x2 + x3 + (x1 | g)", {"family": "poisson", "zero_inflation": "~ 1"}),
        ("I(pmin(count, 2)) ~ x1 + x2 + x3 + (x1 | g)", {"family": "ordinal"}),
        ("y ~ x1 + x3 + (x1 | g)", {"dispersion": "~ w", "correlation": "ar1(w | g)"}),
        ("y ~ x1 + x2 + x3 + rr(x1 + x2 | g, d=2)", {}),
    ],
)
def test_families_and_structures(data, formula, options):
    average = mb.average(mb.Model(formula, data, **options))
    assert average.converged
    assert average.fixed_probability["x1"] > 0.95 > 0.5 > average.fixed_probability["x3"]
    assert average.random_probability["g"]["Intercept"] > 0.9
    assert np.isfinite(average.predict(data[:3])).all(axis=None)


def test_crossed_factors():
    model = mb.Model("y ~ x1 + x3 + (x1 | subject) + (x2 + x3 | item)", crossed(0, 15, 12))
    likely = probabilities(mb.average(model)) > 0.5
    assert list(likely.index[~likely]) == ["x3", "x3|item"]


def test_broken_assumptions_are_reported(epilepsy):
    with pytest.warns(mb.AssumptionWarning, match="negative_binomial"):
        mb.average(mb.Model("y ~ lbase + (1 | subject)", mb.datasets.load("epilepsy"), "poisson"))


@pytest.mark.arviz
def test_arviz_the_plot_the_report_and_the_file(average, weak, tmp_path):
    import arviz as az

    exported = average.to_arviz()
    np.testing.assert_allclose(
        exported.posterior.included.mean(("chain", "draw")), probabilities(average), atol=0.04
    )
    assert "sd[x1|g]" in az.summary(exported, kind="stats").index
    az.plot_trace(exported, var_names=["sd"])
    az.plot_forest(exported, var_names=["fixed"])
    exported.to_netcdf(tmp_path / "average.nc")
    assert len(mb.plots.probabilities(average).patches) == 9
    pyplot.close("all")
    average.save(tmp_path / "average")
    back = mb.load(tmp_path / "average")
    assert (back.summary(), back.diagnostics) == (average.summary(), average.diagnostics)
    pd.testing.assert_series_equal(back.predict(weak), average.predict(weak))
    assert back.select().formula == average.select().formula
    back.report(tmp_path / "report.html")
    assert "Likeliest models" in (tmp_path / "report.html").read_text()


def test_the_command_line(weak, tmp_path, capsys):
    weak.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--keep", "x4", "--prior", "x3=0.9", "--table", str(tmp_path / "table.csv"), "--json"]
    assert main(["average", str(tmp_path / "data.csv"), "y ~ x3 + x4 + (1 | g)", *flags]) == 0
    expected = mb.average(mb.Model("y ~ x3 + x4 + (1 | g)", weak), "x4", prior={"x3": 0.9})
    printed = json.loads(capsys.readouterr().out)
    assert printed["fixed_probability"] == pytest.approx(expected.fixed_probability.to_dict())
    np.testing.assert_allclose(pd.read_csv(tmp_path / "table.csv").upper, expected.intervals.upper)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"x9": 0.5}}, "prior names 'x9'"),
        ({"prior": {"x1": 1}}, "between 0 and 1"),
        ({"prior": {"x1": 0.3}, "keep": "x1"}, "always kept"),
        ({"prior": 0.5}, "dict"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_options_are_refused(average, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.average(average.model, **options)
