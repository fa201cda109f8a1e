"""A search that skips the moves that forecasts rule out ends where the whole search does."""

import numpy as np
import pytest
from helpers import crossed

import mixbayes as mb
from mixbayes.inference.selection.auto import select

FORMULA = "y ~ (x1 + x2 + x3) * f + (x1 + x2 + f | subject) + (x1 + x2 | item)"


@pytest.mark.parametrize("seed", range(3))
def test_it_chooses_the_same_model_from_fewer_fits(seed, monkeypatch):
    data, random = crossed(seed), np.random.default_rng(seed)
    level = random.integers(3, size=len(data))
    data["f"] = np.array(list("abc"))[level]
    data["y"] += 0.6 * random.normal(size=(40, 3))[data.subject, level]
    whole = mb.select(model := mb.Model(FORMULA, data))
    monkeypatch.setattr(select, "_SLOW", 0)
    screened = mb.select(model)
    assert screened.formula == whole.formula
    assert screened.diagnostics["n_models"] < whole.diagnostics["n_models"]
    assert np.isfinite(screened.evidence.query("basis != 'kept'").change).all()
    is_close = whole.evidence.change < 10
    np.testing.assert_allclose(
        screened.evidence.change[is_close], whole.evidence.change[is_close], atol=2
    )
