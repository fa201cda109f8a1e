"""Agreement with lme4 and glmmTMB."""

import numpy as np
import pytest
from helpers import reference as read_reference
from helpers import shared

import mixbayes as mb

# The cases are named here, so that without the file each is skipped and none goes missing.
QUADRATURE = [f"{name}-quadrature" for name in ("cbpp", "toenail", "wage_panel", "epil", "mmmec")]
LAPLACE = ["cbpp", "toenail", "epil", "contraception", "owls", "grouseticks", "verbagg"]
REML = ["sleepstudy", "orthodont", "dyestuff2", "hsb82", "penicillin", "pastes"]
CASES = [
    *(f"{name}-ML" for name in ("sleepstudy", "exam", "dietox", "wage_panel")),
    "sleepstudy-ML-2",
    *(f"{name}-REML" for name in REML),
    *(f"{name}-laplace" for name in LAPLACE),
    *QUADRATURE,
]


def named_fits():
    """Name each fit by its data and estimator, and a second one of those with a 2."""
    fits = {}
    for fit in read_reference("fits"):
        name = f"{fit['data']}-{fit['estimator']}"
        fits[f"{name}-2" if name in fits else name] = fit
    return fits


@pytest.fixture
def reference(request):
    return named_fits()[request.param]


def cases(names):
    return pytest.mark.parametrize("reference", names, indirect=True)


def test_every_reference_fit_is_a_case():
    assert set(named_fits()) == {*CASES, "insteval-ML"}


def build(reference):
    data = shared(reference["data"])
    return mb.Model(reference["formula"], data, reference["family"], reference.get("link"))


def distance(result, reference):
    fixed, se = (np.array(list(reference[key].values())) for key in ("fixed", "fixed_se"))
    return np.abs((result.fixed.to_numpy() - fixed) / se).max()


@cases(CASES)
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


@cases(["insteval-ML"])
def test_insteval_reaches_the_maximum_that_the_reference_stops_short_of(reference):
    # The reference is where lme4's bobyqa stops, at a correlation of -1. These figures are from
    # lme4 1.1-31 with its default optimiser.
    result = mb.fit(build(reference))
    assert result.converged
    assert result.loglik == pytest.approx(-118823.52919, abs=0.001)
    assert result.loglik > reference["loglik"]
    sds = [np.sqrt(cov.iloc[0, 0]) / result.sigma for cov in result.random_cov.values()]
    np.testing.assert_allclose(sds, [0.27569975, 0.43529348, 0.04600009], rtol=1e-3)


@cases(QUADRATURE)
def test_monte_carlo_em_agrees_with_quadrature(reference):
    result = mb.fit(build(reference), "mcem")
    assert result.converged
    assert distance(result, reference) < 0.15
    (cov,) = result.random_cov.values()
    assert cov.iloc[0, 0] == pytest.approx(reference["random"][0]["cov"][0][0], rel=0.04)
