import html
import io
import json
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from dateutil import tz
from helpers import METHODS

import mixbayes as mb

RELEASED = Path(__file__).parent / "released"


def assert_round_trip(result, path):
    result.save(path)
    back = mb.load(path)
    for name in (
        "selected_fixed",
        "selected_random",
        "formula",
        "sigma",
        "loglik",
        "n_obs",
        "converged",
        "diagnostics",
        "family_params",
        "warnings",
    ):
        assert getattr(back, name) == getattr(result, name)
    assert back.summary() == result.summary()
    pd.testing.assert_series_equal(back.fixed_se, result.fixed_se)
    pd.testing.assert_series_equal(back.predict(), result.predict())
    pd.testing.assert_frame_equal(back.path, result.path)
    for name, effects in result.random_effects.items():
        pd.testing.assert_frame_equal(back.random_effects[name], effects)
        pd.testing.assert_frame_equal(back.random_cov[name], result.random_cov[name])
    np.testing.assert_array_equal(
        back.to_arviz(draws=5).posterior.fixed, result.to_arviz(draws=5).posterior.fixed
    )
    return back


@pytest.mark.parametrize("method", METHODS)
def test_every_number_survives(data, method, tmp_path):
    formula = "y ~ poly(x1, 2) + ns(x2, 3) + bs(x3, df=4) + C(f, contr.sum)"
    formula += " + offset(log(w)) + (scale(x1) | g)"
    result = mb.select(
        mb.Model(formula, data, weights="w"), method, keep=["C(f, contr.sum)", "bs(x3, df=4)"]
    )
    back = assert_round_trip(result, tmp_path / "result")
    pd.testing.assert_series_equal(back.predict(data.head(3)), result.predict().head(3))
    assert back.refit().loglik == pytest.approx(result.refit().loglik)
    back.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text())
    assert f"Formula: {result.formula}" in page
    assert f"Log-likelihood: {result.loglik:.2f}" in page


def test_chains_survive(epilepsy_mcem, tmp_path):
    back = assert_round_trip(epilepsy_mcem, tmp_path / "result")
    np.testing.assert_array_equal(
        back.to_arviz().e_step.energy, epilepsy_mcem.to_arviz().e_step.energy
    )


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_labels_keep_their_types(data, zone, tmp_path):
    data["day"] = pd.Timestamp("2024-03-01", tz=zone) + pd.to_timedelta(data.g, "D")
    assert_round_trip(
        mb.fit(mb.Model("y ~ x1 + (1 | day/f)", data.set_index("h"))), tmp_path / "result"
    )


def test_half_floats_are_fitted_and_saved_as_the_numbers_they_hold(data, tmp_path):
    half, formula = data.astype({"x1": "float16", "g": "float16"}), "y ~ x1 + (1 | g)"
    mb.fit(mb.Model(formula, half)).save(tmp_path / "saved")
    wide = mb.fit(mb.Model(formula, half.astype({"x1": float, "g": int})))
    np.testing.assert_allclose(mb.load(tmp_path / "saved").predict(half), wide.predict())


def test_a_users_function_is_not_saved(data, tmp_path):
    def family(eta, y):
        numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)

    back = assert_round_trip(
        mb.fit(mb.Model("count ~ x1 + (1 | g)", data, family)), tmp_path / "result"
    )
    back.report(tmp_path / "report.html")
    with pytest.raises(mb.InputError, match="holds no code"):
        back.predict(data)


def test_version_1_opens():
    result, data = mb.load(RELEASED / "version1.mixbayes"), mb.datasets.load("epilepsy")
    expected = json.loads((RELEASED / "version1.json").read_text())
    assert result.formula == expected["formula"]
    assert result.fixed.to_dict() == expected["fixed"]
    assert result.loglik == expected["loglik"]
    np.testing.assert_allclose(result.predict(data.head(4)), expected["predictions"])
    assert "e_step" in result.to_arviz(draws=10)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(name, content))


@pytest.fixture
def saved(data, tmp_path):
    mb.fit(mb.Model("y ~ log(w) + (1 | factor(g))", data)).save(tmp_path / "result")
    return tmp_path / "result"


@pytest.mark.parametrize("original", ["log(w)", "factor(g)"])
@pytest.mark.parametrize(
    "template",
    [
        "I(w.to_csv({path!r}))",
        "np.savetxt({path!r}, w)",
        "I((w).to_csv({path!r}))",
        "I((np.savetxt)({path!r}, w))",
    ],
)
def test_no_code_from_a_file_runs_without_consent(saved, data, original, template):
    marker = saved.parent / "ran"
    source = json.dumps(template.format(path=str(marker))).encode()
    rewrite(
        saved,
        lambda name, content: (
            content.replace(f'"{original}"'.encode(), source) if name == "result.json" else content
        ),
    )
    result = mb.load(saved)
    result.report(saved.parent / "report.html")
    for each in (result, result.refit()):
        with pytest.raises(mb.InputError, match="trust_formula=True"):
            each.predict(data)
    assert not marker.exists()


def test_consent_lets_a_formula_run(data, tmp_path):
    result = mb.fit(mb.Model("y ~ np.arctan(x1) + (1 | g)", data))
    result.save(tmp_path / "result")
    np.testing.assert_allclose(
        mb.load(tmp_path / "result").predict(data, trust_formula=True), result.predict()
    )


def test_keywords_of_a_known_function_need_no_consent(data, tmp_path):
    result = mb.fit(mb.Model("y ~ np.exp(x1, dtype=float) + (1 | g)", data))
    result.save(tmp_path / "result")
    np.testing.assert_allclose(mb.load(tmp_path / "result").predict(data), result.predict())


def test_a_pickled_array_is_refused(saved):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    rewrite(saved, lambda name, content: pickled.getvalue() if name == "arrays/0.npy" else content)
    with pytest.raises(mb.InputError, match="damaged"):
        mb.load(saved)


def test_newer_truncated_foreign_and_absent_files(saved):
    whole = saved.read_bytes()
    rewrite(saved, lambda name, content: content.replace(b'"version": 3', b'"version": 4'))
    with pytest.raises(mb.InputError, match="newer mixbayes"):
        mb.load(saved)
    foreign = io.BytesIO()
    np.savez(foreign, x=[1])
    for content in (
        whole[: len(whole) // 2],
        whole[:300] + bytes(50) + whole[350:],
        b"",
        b"y,x\n",
        foreign.getvalue(),
    ):
        saved.write_bytes(content)
        with pytest.raises(mb.InputError, match="not a result saved by mixbayes, or is truncated"):
            mb.load(saved)
    with pytest.raises(mb.InputError, match="No such file"):
        mb.load(saved.parent / "absent")


def test_a_failed_save_leaves_the_old_file_alone(saved, monkeypatch):
    before, result = saved.read_bytes(), mb.load(saved)

    def full_disk(*args, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(mb.InputError, match="No space"):
        result.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["reml", "shape", "heavy", "moment"])
def test_version_1_results_predict_refit_and_export_as_they_did(name, tmp_path):
    expected = json.loads((RELEASED / "version1_more.json").read_text())[name]
    result, data = mb.load(RELEASED / f"version1_{name}.mixbayes"), mb.datasets.load("epilepsy")
    assert (result.formula, result.loglik) == (expected["formula"], expected["loglik"])
    assert result.family_params == expected["family_params"]
    assert result.fixed_se.tolist() == expected["fixed_se"]
    np.testing.assert_allclose(result.predict(data.head(4)), expected["predictions"])
    assert result.refit().loglik == pytest.approx(expected["refit"], abs=0.01)
    assert ("Restricted" in result.summary()) == (name == "reml")
    assert not result.check().empty
    result.report(tmp_path / "report.html")
    assert_round_trip(result, tmp_path / "again")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-20", periods=320, freq="h", tz=tz.gettz("Europe/Paris")),
        pd.date_range("2020-03-20", periods=320, freq="h", tz=tz.tzoffset(None, -9000)),
        pd.period_range("2000-01", periods=320, freq="M"),
        pd.CategoricalIndex(list("ba") * 160, list("bac"), ordered=True),
        pd.timedelta_range(0, periods=320, freq="D"),
        pd.MultiIndex.from_product([range(80), [1, "a", 2.5, True]]),
    ],
    ids=lambda index: str(index.dtype)[:12],
)
def test_any_index_that_is_saved_loads(data, index, tmp_path):
    mb.fit(mb.Model("y ~ x1 + (1 | g)", data.set_axis(index))).save(tmp_path / "result")
    assert list(map(str, mb.load(tmp_path / "result").predict().index)) == list(map(str, index))


@pytest.mark.parametrize(
    ("formula", "family"),
    [("I(pmin(count, 3)) ~ x1 + rr(x1 + x2 | g, d=1)", "ordinal"), ("Surv(w, binary) ~ f", None)],
)
def test_levels_cuts_and_ranks_survive(data, formula, family, tmp_path):
    result = mb.fit(mb.Model(formula, data, family))
    result.save(tmp_path / "result")
    back = mb.load(tmp_path / "result")
    assert (back.summary(), back.model_options) == (result.summary(), result.model_options)
    assert back.predict(data).equals(result.predict(data))
