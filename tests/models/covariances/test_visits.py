"""Correlations over visits: against mmrm and dense algebra, and as a choice for a selection."""

import numpy as np
import pandas as pd
import pytest
from helpers import reference, shared

import mixbayes as mb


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
