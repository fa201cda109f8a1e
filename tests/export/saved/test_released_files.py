"""Files that released versions saved open whole. Never regenerate those in `released`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixbayes as mb

VERSION2 = Path(__file__).parent / "released" / "version2"
EXPECTED = json.loads((VERSION2 / "numbers.json").read_text())


def numbers(result, new):
    """What a result says, as plain lists."""
    found = {
        "fixed": result.fixed,
        "predictions": result.predict(),
    }
    size = {} if isinstance(result, mb.Average) else {"draws": 4}
    found["draws"] = result.to_arviz(**size).posterior.fixed.mean(("chain", "draw"))
    if new is not None:
        found["new predictions"] = result.predict(new)
    if isinstance(result, mb.Average):
        found |= {"probability": result.fixed_probability, "intervals": result.intervals}
        found |= {f"probability {k}": v for k, v in result.random_probability.items()}
        found |= {"errors": result.error_probability, "models": result.models.probability}
    else:
        for name in ("fixed_se", "fixed_cov", "loglik", "aic", "dispersion", "zero_inflation"):
            found[name] = getattr(result, name)
        found |= {f"cov {k}": v for k, v in result.random_cov.items()}
        found |= {f"effects {k}": v for k, v in result.random_effects.items()}
        found |= result.family_params | {"criterion": result.path.criterion}
        if result.model.link is not None:
            found["residuals"] = result.residuals("quantile")
            found["refit"] = result.refit().loglik
            if len(result.path) == 1:
                found["table"] = result.table()
    return {
        k: np.asarray(v, float)[:12].tolist() if np.ndim(v) else float(v)
        for k, v in found.items()
        if v is not None
    }


def assert_as_released(result, expected):
    has_new = "new predictions" in expected["numbers"]
    found = numbers(result, pd.read_csv(VERSION2 / "data.csv").tail(4) if has_new else None)
    assert getattr(result, "formula", None) == expected["formula"]
    assert list(found) == list(expected["numbers"])
    for name, values in expected["numbers"].items():
        # These two are computed anew by an optimiser or by differences. The rest is stored.
        tolerance = 1e-4 if name in ("refit", "table") else 1e-9
        np.testing.assert_allclose(found[name], values, tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("name", EXPECTED)
def test_version_2_opens_whole_and_is_saved_again(name, tmp_path):
    result = mb.load(VERSION2 / f"{name}.mixbayes")
    assert_as_released(result, EXPECTED[name])
    result.save(tmp_path / "again")
    again = mb.load(tmp_path / "again")
    assert_as_released(again, EXPECTED[name])
    assert again.summary() == result.summary()
