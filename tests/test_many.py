"""Many responses get the answers that a loop over them would."""

import io
import json
import warnings

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from scipy import stats

import mixbayes as mb
from mixbayes import cli
from mixbayes.analysis.many import tables

FORMULA = "y ~ x + w + (1 | g)"


def simulate(count, seed=0, n=120, m=15, effects=(0, 0.2, 0.6)):
    """Unbalanced groups. Many responses have no variance between them, or none in the slope."""
    random = np.random.default_rng(seed)
    g = np.r_[np.arange(m), random.integers(m, size=n - m)]
    x, w = random.normal(size=(n, 1)), random.normal(size=(m, 1))[g]
    y = 8 + x * random.choice(effects, count) + w * random.choice(effects, count)
    y += random.normal(size=(m, count))[g] * random.choice([0, 0.4, 1], count)
    y += random.normal(size=(m, count))[g] * random.choice([0, 0, 0.5], count) * x * any(effects)
    y += random.normal(size=y.shape)
    columns = {"g": g, "x": x[:, 0], "w": w[:, 0], "k": random.uniform(0.5, 2, n), "y": y[:, 0]}
    columns |= {"f": random.choice(list("abc"), n), "year": 2000 + random.uniform(0, 9, n)}
    return pd.DataFrame(columns), pd.DataFrame(y).add_prefix("r")


@pytest.fixture
def singles(monkeypatch):
    """The responses that were not stacked."""
    seen, single = [], tables.Job._single

    def spy(job, chunk, j):
        seen.append(chunk.columns[j])
        return single(job, chunk, j)

    monkeypatch.setattr(tables.Job, "_single", spy)
    return seen


def compare(formula, data, responses, model=None, verbs=(mb.fit_many, mb.fit), **options):
    table = verbs[0](mb.Model(formula, data, **(model or {})), responses, **options)
    assert list(table["response"].unique()) == list(responses)
    for name, rows in table.set_index("term").groupby("response"):
        own = mb.Model(formula, data.assign(y=responses[name]), **(model or {}))
        result = verbs[1](own, **options)
        if "selected" in rows:
            assert set(rows["formula"]) == {result.formula}
            assert (rows.loc[~rows["selected"], "estimate"] == 0).all()
            rows = rows[rows["selected"]]
        expected = result.table()
        assert list(rows.index) == list(expected.index)
        for column in ("estimate", "se", "lower", "upper"):
            assert (abs(rows[column] - expected[column]) < 1e-4 * expected["se"]).all()
        np.testing.assert_allclose(rows["df"], expected["df"], rtol=2e-3)
        np.testing.assert_allclose(rows["p_value"], expected["p_value"], atol=1e-4)
        assert (rows["converged"] == result.converged).all()
        for phrase in ("is singular", "shrinks the standard error", "matter together"):
            assert (phrase in rows["message"].iloc[0]) == (phrase in " ".join(result.warnings))
    return table


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("formula", "model"),
    [
        (FORMULA, {}),
        ("y ~ x * f + offset(k) + (x | g)", {"weights": "k"}),
        ("log(y) ~ x + year + (x || g)", {}),
        ("I(y / k) ~ 0 + f + x + year + (x + year | g)", {}),
        ("y ~ x + (1 | g)", {"family": "lognormal"}),
    ],
)
def test_stacked_fits_are_those_of_a_loop(formula, model, reml, singles):
    table = compare(formula, *simulate(20), model, reml=reml)
    assert len(singles) <= 2
    assert table["message"].str.contains("singular").any()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("y ~ x * w + (1 | g)", {"criterion": "aic", "keep": "w"}),
        ("y ~ x + w + (x | g)", {}),
        ("y ~ x + f + (x | g)", {"hierarchy": True}),
    ],
)
def test_stacked_selections_are_those_of_a_loop(formula, options, singles):
    table = compare(formula, *simulate(30, 1), verbs=(mb.select_many, mb.select), **options)
    assert len(singles) < 15
    assert table["formula"].nunique() > 2
    assert table["q_value"].isna().all()


def test_only_tested_terms_have_q_values():
    table = compare(FORMULA, *simulate(4), verbs=(mb.select_many, mb.select), test="w")
    assert (table["q_value"].notna() == (table["term"] == "w")).all()


def test_a_repair_is_described():
    data, responses = simulate(2)
    responses["r1"] += 2 * data["x"] ** 2
    table = compare(FORMULA, data, responses, verbs=(mb.select_many, mb.select), repair=True)
    assert "for curvature" in table["message"].iloc[-1]


def test_other_models_go_one_by_one():
    data, responses = simulate(3)
    compare("y ~ x + (1 | g) + (1 | f)", data, responses)
    compare("y ~ w + (x | g)", data, responses)
    compare("y ~ x", data, responses)
    compare("y ~ . - g - f + (1 | g)", data, responses)
    compare("y ~ I(y > 8) + (1 | g)", data, responses)
    compare(FORMULA, data, responses, {"dispersion": "~ x"})
    gappy = data.assign(x=data["x"].mask(data.index % 9 == 0))
    assert "fmi" in compare(FORMULA, gappy, responses, {"missing": "impute"}, n_imputations=3)
    data, counts = data.assign(y=data["y"].round(), n=20), responses.round()
    compare(FORMULA, data, counts, {"family": "poisson"})
    compare("cbind(y, n - y) ~ x + (1 | g)", data, counts)


def test_each_response_has_its_own_rows(singles):
    data, responses = simulate(9)
    data.loc[:9, "y"] = data.loc[20:22, "x"] = np.nan
    responses.iloc[30:40, :4] = responses.iloc[50, 4] = np.nan
    responses.iloc[60, 5] = -1
    model = {"weights": data["k"].to_numpy()}
    table = compare("scale(log(y)) ~ scale(x) + (1 | g)", data, responses, model)
    assert singles == ["r4", "r5"]
    assert "Dropped 13 of 120" in table["message"].iloc[0]


def test_a_lost_reference_level_is_named():
    data, responses = simulate(2)
    responses.loc[data["f"] == "a", "r1"] = np.nan
    table = mb.fit_many(mb.Model("y ~ f + (1 | g)", data), responses)
    assert (table["message"].str.contains("another meaning") == (table["response"] == "r1")).all()


@pytest.mark.parametrize("verb", [mb.fit_many, mb.select_many])
def test_a_failure_stops_no_other(verb):
    data, responses = simulate(5)
    bad = {"constant": 1.0, "exactly": 2 * data["x"], "within every group": data["g"] ** 2}
    bad |= {"missing value": np.nan, "infinite": responses["r0"].mask(data.index == 3, np.inf)}
    bad |= {"numeric": data["f"]}
    model = mb.Model(FORMULA, data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = verb(model, pd.DataFrame(bad).join(responses))
    assert [str(each.message)[:17] for each in caught] == ["6 of 11 responses"]
    failed = table[~table["converged"]]
    assert set(failed["response"]) == set(bad) and failed["estimate"].isna().all()
    assert all(name in message for name, message in zip(failed["response"], failed["message"]))
    rest = table[table["converged"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(rest, verb(model, responses))


def test_rows_are_matched_or_refused():
    data, responses = simulate(4)
    data.loc[5, "x"] = np.nan
    model = mb.Model(FORMULA, data)
    expected = mb.fit_many(model, responses)["estimate"]
    named, labelled = (each.rename(index="s{}".format) for each in (data, responses))
    shuffled = data.sample(frac=1, random_state=0)
    for own, given in (
        (data, responses.to_numpy()),
        (data, pl.DataFrame(responses.to_dict("list"))),
        (data, dict(responses.iloc[::-1].items())),
        (data, responses.drop(5).astype("Float64")),
        (data.drop(5), responses),
        (named, labelled.iloc[::-1]),
        (shuffled, responses.loc[shuffled.index]),
        (data.set_axis(data["g"]), responses.set_axis(data["g"])),
    ):
        table = mb.fit_many(mb.Model(FORMULA, own), given)
        np.testing.assert_allclose(table["estimate"], expected, atol=1e-7)
    with pytest.warns(mb.DataWarning, match="matched by label"):
        mb.fit_many(model, responses.iloc[::-1])
    for own, given, message in (
        (shuffled, responses, "only counts its rows"),
        (data.drop(7).reset_index(), responses, "only counts its rows"),
        (data, responses.drop(5).reset_index(drop=True), "lacks the row"),
        (data, responses.drop(5).to_numpy(), "119 rows"),
        (named, responses, "lacks the row"),
        (data, responses.set_axis(data["g"]), "labels repeat"),
        (shuffled.reset_index(), responses.rename(columns={"r0": "y"}), "another order"),
        (data, responses[["r0", "r0"]], "several columns"),
        (data, responses[[]], "no columns"),
        (data, "genes.csv", "cannot be read"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.fit_many(mb.Model(FORMULA, own), given)


def test_bad_options_are_refused_at_once():
    data, responses = simulate(3)
    model = mb.Model(FORMULA, data)
    for options in ({"method": "x"}, {"max_iter": 3}, {"n_jobs": 0}, {"level": 2}, {"se": "x"}):
        with pytest.raises(mb.InputError):
            mb.fit_many(model, responses, **options)
    for options in ({"keep": "z"}, {"test": "z"}, {"penalty": "scad"}, {"reml": True}):
        with pytest.raises(mb.InputError):
            mb.select_many(model, responses, **options)
    counts = mb.Model("cbind(y, n) ~ x + (1 | g)", data.assign(y=data["y"].round(), n=3))
    with pytest.raises(mb.InputError, match="trials - y"):
        mb.fit_many(counts, responses)


def test_the_options_of_a_table_are_honoured():
    data, responses = simulate(3)
    model = mb.Model(FORMULA, data)
    for options in ({"level": 0.5}, {"se": "robust"}, {"df": "kenward_roger"}):
        expected = mb.fit(model, reml=True).table(**options)
        table = mb.fit_many(model, responses, reml=True, **options)
        np.testing.assert_allclose(table.loc[:2, expected.columns], expected, 1e-3)


def test_q_values_hold_their_level():
    data, responses = simulate(4000, 2, effects=(0,))
    table = mb.fit_many(mb.Model(FORMULA, data), responses, reml=True)
    for term in ("x", "w"):
        rows = table[table["term"] == term]
        np.testing.assert_allclose(rows["q_value"], stats.false_discovery_control(rows["p_value"]))
        # Every discovery is false, so the rate is the share of studies that make any.
        studies = stats.false_discovery_control(rows["p_value"].to_numpy().reshape(400, 10), axis=1)
        assert 0.02 < (studies.min(axis=1) <= 0.05).mean() < 0.08


def test_a_cluster_gives_the_same_table(monkeypatch, capsys):
    monkeypatch.setattr(tables, "_MAX_STACKED", 4)
    data, responses = simulate(10)
    model = mb.Model(FORMULA, data)
    alone = mb.fit_many(model, responses, progress=True)
    assert "/10" in capsys.readouterr().err
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            table = mb.fit_many(model, responses, n_jobs=-1)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0
    pd.testing.assert_frame_equal(table, alone, check_exact=True)


def test_plots():
    data, responses = simulate(40)
    model = mb.Model(FORMULA, data)
    table = mb.fit_many(model, responses.add_prefix(r"$\bad$"))
    rows = table[table["term"] == "x"]
    ax = mb.plots.volcano(table, "x", Figure().add_subplot())
    ax.figure.draw_without_rendering()
    found = rows[rows["q_value"] <= 0.05]
    np.testing.assert_allclose(10 ** -ax.lines[1].get_ydata(), found["p_value"])
    assert ax.texts
    ax = mb.plots.p_values(rows, ax=Figure().add_subplot())
    assert ax.patches[0].get_height() == (rows["p_value"] < 0.05).sum()
    ax = mb.plots.volcano(mb.select_many(model, responses), ax=Figure().add_subplot())
    assert "test=" in ax.texts[0].get_text()
    with pytest.raises(mb.InputError, match="which term"):
        mb.plots.volcano(table)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data, responses = simulate(4)
    responses = responses.rename(columns={"r1": "=1+1"}).assign(r0=0.0)
    data.drop(columns="y").to_csv("data.csv", index_label="id")
    responses.iloc[::-1].to_csv("genes.csv", index_label="id")
    formula = "log(y) ~ x + (1 | g)"
    common = ["data.csv", formula, "--responses", "genes.csv"]
    assert cli.main(["fit", *common, "--id", "id", "--reml"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = mb.fit_many(mb.Model(formula, data), responses, reml=True)
    np.testing.assert_allclose(printed["q_value"], expected["q_value"], 1e-6)
    assert printed["response"][2] == "'=1+1"
    assert cli.main(["select", *common, "--id", "id", "--json", "--table", "out.csv"]) == 0
    rows = json.loads(capsys.readouterr().out)["table"]
    assert [row["selected"] for row in rows] == list(pd.read_csv("out.csv")["selected"])
    for more, message in (
        ([], "name it in --id"),
        (["--id", "id", "--save", "a"], "use --table"),
        (["--id", "id", "--table", "genes.csv"], "already the input"),
    ):
        assert cli.main(["fit", *common, *more]) == 2
        assert message in capsys.readouterr().err
