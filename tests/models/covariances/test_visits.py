"""Correlations over visits: against mmrm and dense algebra, and as a choice for a selection."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import caught, reference, shared

import mixbayes as mb
from mixbayes.cli import main
from mixbayes.simulation import design, measures, simulate


@pytest.mark.parametrize("k", range(6))
def test_fits_match_mmrm(k):
    case = reference("visits")[k]
    options = {name: case.get(name) for name in ("correlation", "dispersion")}
    data = shared(case["data"]).dropna()
    result = mb.fit(mb.Model(case["formula"], data, **options), reml=True)
    assert result.converged
    assert result.loglik == pytest.approx(case["loglik"], abs=0.02)
    table = result.table()
    table.index = table.index.str.replace(r"\[(T\.)?|\]", "", regex=True)
    theirs = pd.DataFrame({name: case[name] for name in ("fixed", "fixed_se", "df")})
    theirs = theirs.rename({"(Intercept)": "Intercept"}).loc[table.index]
    assert (np.abs(table.estimate - theirs.fixed) < 0.01 * table.se).all()
    np.testing.assert_allclose(table.se, theirs.fixed_se, rtol=2e-3)
    np.testing.assert_allclose(table.df, theirs.df, rtol=0.02)
    if case["correlation"].startswith("us"):
        cov = np.array(case["covariance"])
        rho = (cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal())))[
            np.triu_indices(len(cov), 1)
        ]
        np.testing.assert_allclose(result.family_params["rho"], rho, atol=2e-3)


KINDS = [f"{kind}(visit | group)" for kind in ("cs", "ar1", "toep", "us")]
CS, AR1, TOEP, US = KINDS


@pytest.fixture(scope="module")
def trial():
    return simulate(design("visits_toep"))


def fitted(data, correlation, formula="y ~ x1", **options):
    return mb.fit(mb.Model(formula, data, correlation=correlation, **options), reml=True)


def test_kenward_roger_and_means_against_dense_algebra(trial):
    data = trial.query("group < 20 and visit < 4").assign(v=lambda d: "V" + d.visit.astype(str))
    result = fitted(data, "us(v | group)", "y ~ 0 + v + x1", dispersion="~ v")
    E, group = np.eye(3)[data.visit - 1], data.group.to_numpy()
    X, same = np.column_stack([E, data.x1]), np.equal.outer(group, group)
    sd = np.exp(result.dispersion.iloc[0] + np.append(0, result.dispersion.iloc[1:]))
    rho = np.eye(3) / 2
    rho[np.triu_indices(3, 1)] = result.family_params["rho"]
    Vi = np.linalg.inv(E @ ((rho + rho.T) * np.outer(sd, sd)) @ E.T * same)
    C = np.linalg.inv(X.T @ Vi @ X)
    P, B = Vi - Vi @ X @ C @ X.T @ Vi, Vi @ X
    D = [np.outer(E[:, i], E[:, j]) * same for i, j in zip(*np.triu_indices(3))]
    D, e = [each + each.T for each in D], P @ data.y.to_numpy()
    W = np.linalg.inv([[e @ a @ P @ b @ e - np.trace(P @ a @ P @ b) / 2 for a in D] for b in D])
    adjusted = C + 2 * C @ np.tensordot(W, [[B.T @ a @ P @ b @ B for a in D] for b in D]) @ C
    rows = np.column_stack([np.eye(3), np.full(3, data.x1.mean())])
    slopes = np.array([np.diag(rows @ C @ B.T @ a @ B @ C @ rows.T) for a in D])
    means = result.means("v", df="kenward_roger")
    np.testing.assert_allclose(means.estimate, rows @ C @ B.T @ data.y.to_numpy(), rtol=1e-5)
    np.testing.assert_allclose(means.se**2, np.diag(rows @ adjusted @ rows.T), rtol=1e-3)
    df = 2 * np.diag(rows @ C @ rows.T) ** 2 / np.diag(slopes.T @ W @ slopes)
    np.testing.assert_allclose(means.df, df, rtol=5e-3)


@pytest.mark.parametrize("kind", [AR1, TOEP])
def test_visits_may_be_text_or_categories(trial, kind):
    expected, shuffled = fitted(trial, kind).loglik, trial.sample(frac=1, random_state=0)
    days = shuffled.visit.map(dict(enumerate(f"Day {k}" for k in (0, -14, -7, 2, 10, 100))))
    words = pd.Categorical.from_codes(shuffled.visit - 1, ["start", "b", "a", "z", "end"])
    for visit in (days, words):
        assert fitted(shuffled.assign(visit=visit), kind).loglik == pytest.approx(expected)
    unordered = shuffled.assign(visit=words.astype(str))
    assert "in the order 'a', 'b'" in caught(mb.Model, "y ~ 1", unordered, correlation=kind)[1]


def test_correlations_are_named(trial):
    result = fitted(trial.assign(visit="V" + (4 * trial.visit).astype(str)), US)
    rho = result.family_params["rho"]
    assert list(rho.index[[0, 1, -1]]) == ["rho[V4,V8]", "rho[V4,V12]", "rho[V16,V20]"]
    assert f"rho[V4,V12]: {rho.iloc[1]:.4g}" in result.summary()
    assert list(result.confint(method="wald").index[-10:]) == list(rho.index)
    assert fitted(trial, TOEP).family_params["rho"].index[1] == "rho[lag 2]"


def test_which_structures_are_nested(trial):
    def correlation(kind, data=trial):
        return mb.Model("y ~ 1", data, correlation=kind)._spec.design.correlations[0]

    cs, ar1, toep, us = map(correlation, KINDS)
    assert all(map(us.contains, (cs, ar1, toep))) and all(map(toep.contains, (cs, ar1)))
    uneven = correlation(AR1, trial.assign(visit=trial.visit**2))
    assert not (toep.contains(us) or toep.contains(uneven) or cs.contains(toep))


def test_a_selection_chooses_one_structure(trial, tmp_path, capsys):
    truth = design("visits_toep")
    result = mb.select(model := truth.model())
    assert measures(result, truth)["exact_correlation"] == 1
    alone = mb.Model(result.formula, trial, **result.model_options)
    result.save(tmp_path / "saved")
    for each in (result, mb.load(tmp_path / "saved")):
        assert each.refit(reml=True).loglik == pytest.approx(mb.fit(alone, reml=True).loglik)
    assert mb.select(model, keep=US).model_options["correlation"] == US
    assert mb.select(model, repair=True).model_options["correlation"] == TOEP
    assert mb.select(model, test="x2").model_options["correlation"] == TOEP
    slope = mb.Model("y ~ x1 + (0 + x1 | group)", trial, correlation=KINDS)
    assert mb.select(slope, "mcem").model_options["correlation"] == TOEP
    assert mb.select(slope, "mcem", keep=US).model_options["correlation"] == US
    noise = mb.Model("x2 ~ x1", trial, correlation=KINDS)
    assert mb.select(noise).model_options["correlation"] is None

    trial.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--correlation", CS, "--correlation", TOEP, "--json"]
    assert main(["select", str(tmp_path / "data.csv"), "y ~ x1", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["model_options"]["correlation"] == TOEP


def test_what_cannot_be_estimated_is_refused(trial):
    model = design("visits_cs").model()
    for call in (mb.fit, mb.average, lambda model: mb.select(model, keep="correlation")):
        with pytest.raises(mb.InputError, match="takes one correlation"):
            call(model)
    for data, message in (
        (trial[trial.visit != 1 + 4 * (trial.group % 2)], r"both visits of 'rho\[1,5\]'"),
        (trial.assign(visit=trial.x1), "beyond the limit of 20"),
        (trial.assign(visit="2020-01-0" + trial.visit.astype(str)), "holds dates"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.Model("y ~ 1", data, correlation=US)
