"""Cluster-robust errors, against clubSandwich and dense algebra."""

import numpy as np
import pytest
from helpers import reference, shared

import mixbayes as mb


@pytest.mark.parametrize("data", ["dietox", "chickweight"])
def test_matches_clubsandwich(data):
    (case,) = (c for c in reference("extensions") if (c["kind"], c["data"]) == ("robust", data))
    result = mb.fit(mb.Model(case["formula"], shared(data)), reml=True)
    table, last = result.table(se="robust"), result.anova(se="robust").iloc[-1]
    np.testing.assert_allclose(table["se"], list(case["fixed_se"].values()), 1e-4)
    np.testing.assert_allclose(table["df"], list(case["df"].values()), 1e-4)
    for name, value in case["last_term"].items():
        assert last[name] == pytest.approx(value, 1e-3)
