import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import METHODS, caught, crossed, grouped

import mixbayes as mb
from mixbayes.models.resample import resample


def test_intervals_of_strong_effects_are_those_of_the_fit():
    model = mb.Model("y ~ x1 + x2 + x3 + (1 + x1 + x2 | g)", grouped(0, 100, 6))
    found = mb.stability(model, n_resamples=120, level=0.9)
    assert (found.frequency[["Intercept", "x1", "x2", "1|g", "x1|g"]] == 1).all()
    assert (found.frequency[["x3", "x2|g"]] < 0.3).all()
    width = (found.intervals.upper - found.intervals.lower)[:3]
    np.testing.assert_allclose(width, 2 * 1.645 * found.result.fixed_se[:3], rtol=0.25)
    assert found.intervals.lower["x3"] <= 0 <= found.intervals.upper["x3"]
    assert found.random_intervals.lower["x1|g"] < 0.85 < found.random_intervals.upper["x1|g"]
    assert "90% intervals" in found.summary()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_its_options(model, method):
    found = mb.stability(model, method, n_resamples=3, keep=["x3", "x2|g"])
    assert (found.frequency[["x3", "x2|g"]] == 1).all()
    assert found.fixed.x1.nunique() == 3


def test_results_are_identical_for_any_workers(model):
    def run(n_jobs):
        return mb.stability(model, n_resamples=6, n_jobs=n_jobs, seed=3).fixed

    alone = run(1)
    pd.testing.assert_frame_equal(run(2), alone, check_exact=True)
    for n_workers, n_threads in ((1, 2), (2, 1)):
        options = {
            "threads_per_worker": n_threads,
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
        }
        with LocalCluster(n_workers=n_workers, **options) as cluster, Client(cluster) as client:
            with joblib.parallel_config(backend="dask"):
                pd.testing.assert_frame_equal(run(-1), alone, check_exact=True)
            assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0


def test_nested_designs_resample_the_outermost_factor(data):
    model = mb.Model("y ~ x1 + (1 | g:f) + (1 | g)", data)
    assert mb.stability(model, n_resamples=2).group == "g"
    inner, outer = resample(model._spec, 1, np.random.default_rng(0)).factors
    assert outer.n_groups == 40
    assert inner.is_within(outer)


def test_crossed_designs_need_the_factor_named():
    model = mb.Model("y ~ x1 + (1 | subject) + (1 | item)", crossed(0, 12, 10))
    with pytest.raises(mb.InputError, match="'subject', 'item'"):
        mb.stability(model)
    assert mb.stability(model, n_resamples=2, group="item").frequency["x1"] == 1
    assert [f.n_groups for f in resample(model._spec, 1, np.random.default_rng(0)).factors] == [
        12,
        10,
    ]


def test_a_level_that_a_resample_lacks_is_not_estimated_there(data):
    data.loc[data.g == 0, "f"] = "_first"
    found, messages = caught(
        mb.stability, mb.Model("y ~ x1 + f + (1 | g)", data), n_resamples=12, keep="f"
    )
    assert 0 < found.fixed["f[T.a]"].isna().sum() < 12
    assert "rare level" in messages


def test_a_backend_that_cannot_stream_results_serves_too(model, monkeypatch):
    monkeypatch.setattr(joblib.parallel.ThreadingBackend, "supports_retrieve_callback", False)
    with joblib.parallel_config("threading"):
        found = mb.stability(model, n_resamples=3, n_jobs=2)
    assert found.fixed.equals(mb.stability(model, n_resamples=3).fixed)
