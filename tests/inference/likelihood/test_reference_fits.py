"""Agreement with lme4 and glmmTMB."""

import json

import numpy as np
import pytest
from helpers import SHARED, shared

import mixbayes as mb

PATH = SHARED / "reference" / "fits.json"
FITS = json.loads(PATH.read_text()) if PATH.exists() else []
FITS = FITS["fits"] if isinstance(FITS, dict) else FITS
pytestmark = pytest.mark.skipif(
    not FITS, reason="the reference fits are in ../shared, which is absent"
)


def cases(condition):
    chosen = [fit for fit in FITS if condition(fit)]
    return pytest.mark.parametrize(
        "reference", chosen, ids=[f"{f['data']}-{f['estimator']}" for f in chosen]
    )


def build(reference):
    data = shared(reference["data"])
    return mb.Model(reference["formula"], data, reference["family"], reference.get("link"))


def distance(result, reference):
    fixed, se = (np.array(list(reference[key].values())) for key in ("fixed", "fixed_se"))
    return np.abs((result.fixed.to_numpy() - fixed) / se).max()


@cases(lambda fit: fit["data"] != "insteval")
def test_fit_matches(reference):
    method = "laplace" if reference["estimator"] == "laplace" else "auto"
    result = mb.fit(build(reference), method, reml=reference["estimator"] == "REML")
    assert result.converged
    assert result.n_obs == reference["n_obs"]
    tolerance = 0.001 if reference["family"] == "gaussian" else 0.02
    assert result.loglik == pytest.approx(reference["loglik"], abs=tolerance)
    assert distance(result, reference) < 0.02
    np.testing.assert_allclose(result.fixed_se, list(reference["fixed_se"].values()), rtol=0.02)
    ours = np.concatenate([np.diag(cov) for cov in result.random_cov.values()])
    theirs = np.concatenate([np.diag(block["cov"]) for block in reference["random"]])
    np.testing.assert_allclose(np.sort(ours), np.sort(theirs), rtol=0.01, atol=1e-8)
    assert result.family_params == pytest.approx(
        {k: reference[k] for k in ("sigma", "shape") if k in reference}, rel=1e-3
    )


@cases(lambda fit: fit["data"] == "insteval")
def test_insteval_reaches_the_maximum_that_the_reference_stops_short_of(reference):
    # The reference is where lme4's bobyqa stops, at a correlation of -1. These figures are from
    # lme4 1.1-31 with its default optimiser.
    result = mb.fit(build(reference))
    assert result.converged
    assert result.loglik == pytest.approx(-118823.52919, abs=0.001)
    assert result.loglik > reference["loglik"]
    sds = [np.sqrt(cov.iloc[0, 0]) / result.sigma for cov in result.random_cov.values()]
    np.testing.assert_allclose(sds, [0.27569975, 0.43529348, 0.04600009], rtol=1e-3)


@cases(lambda fit: fit["estimator"] == "quadrature")
def test_monte_carlo_em_agrees_with_quadrature(reference):
    result = mb.fit(build(reference), "mcem")
    assert result.converged
    assert distance(result, reference) < 0.15
    (cov,) = result.random_cov.values()
    assert cov.iloc[0, 0] == pytest.approx(reference["random"][0]["cov"][0][0], rel=0.04)
