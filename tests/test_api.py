import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import METHODS, assert_same, grouped

import mixbayes as mb


@pytest.mark.parametrize("method", METHODS)
def test_results_keep_the_contract(data, method):
    data = grouped(0, 120, 8)
    result = mb.select(mb.Model("y ~ x1 + x2 + x3 + (1 + x1 + x2 | g)", data), method)
    assert result.converged is True
    assert result.selected_fixed == ["Intercept", "x1", "x2"]
    assert result.selected_random == {"g": ["Intercept", "x1"]}
    assert list(result.fixed.index) == ["Intercept", "x1", "x2", "x3"]
    assert result.fixed["x3"] == result.fixed_se["x3"] == 0
    assert not result.random_cov["g"]["x2"].any()
    assert not result.random_effects["g"]["x2"].any()
    assert {"criterion", "fixed", "random", "chosen"} <= set(result.path)
    refit, direct = result.refit(), mb.fit(mb.Model(result.formula, data))
    np.testing.assert_allclose(refit.fixed[:3], direct.fixed, rtol=1e-6)
    assert refit.loglik == pytest.approx(direct.loglik)
    assert result.loglik <= refit.loglik + 1e-8
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((m, {}) for m in METHODS),
        ("moment", {"variant": "hard"}),
        ("moment", {"variant": "one_step"}),
        ("profile", {"variant": "joint"}),
    ],
    ids=str,
)
def test_keep_protects_terms(model, method, options):
    result = mb.select(model, method, keep=["x3", "x2 | g"], **options)
    assert result.fixed["x3"] != 0
    assert "x2" in result.selected_random["g"]
    assert result.path.fixed.str.contains("x3").all()
    everything = mb.select(model, method, keep=["x1", "x2", "x3", "(1 + x1 + x2 | g)"], **options)
    assert mb.compare({method: everything}).all(axis=None)


def test_a_result_cannot_be_changed(model):
    result = mb.fit(model)
    fixed, cov = result.fixed, result.random_cov["g"]
    fixed.iloc[:], cov.iloc[:] = 0, 0
    result.diagnostics.clear()
    assert result.fixed.all()
    assert result.random_cov["g"].any(axis=None)
    assert result.diagnostics
    with pytest.raises(AttributeError):
        result.loglik = 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lasso"}, "'auto', 'mcem'"),
        (
            {"penalty": "scad"},
            "does not take the option 'penalty'. Its options are: 'criterion', 'hierarchy'",
        ),
        ({"method": "mcem", "criterion": "gcv"}, "'bic', 'icq', 'icq_aic', 're'"),
        ({"method": "mcem", "lambda_fixed": -1}, "numbers from 0"),
        ({"method": "mcem", "criterion": "re", "penalty": "mcp"}, "'alasso', 'scad' and 'lasso'"),
        ({"method": "profile", "n_lambdas": 2.5}, "whole number"),
        ({"keep": ["x11"]}, "Did you mean 'x1'"),
        ({"keep": ["x3|g"]}, "not a random term of 'g'"),
        ({"keep": ["1|school"]}, "not a grouping factor"),
        ({"hierarchy": "no"}, "True or False"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.select(model, **options)


@pytest.mark.parametrize("method", ["moment", "profile", "cholesky_em"])
def test_gaussian_methods_point_other_families_elsewhere(epilepsy, method):
    with pytest.raises(mb.InputError, match=r"method='auto' or method='mcem'"):
        mb.select(epilepsy, method)


def test_reml_is_for_gaussian_models(epilepsy):
    with pytest.raises(mb.InputError, match="Gaussian"):
        mb.fit(epilepsy, reml=True)


def test_progress_goes_to_standard_error_when_asked(model, capsys):
    mb.select(model)
    assert capsys.readouterr() == ("", "")
    mb.select(model, progress=True)
    out, err = capsys.readouterr()
    assert (out, "Selecting" in err) == ("", True)


def test_the_data_sets():
    epilepsy, wages = mb.datasets.load("epilepsy"), mb.datasets.load("wage_panel")
    assert (epilepsy.subject.nunique(), len(epilepsy), wages.nr.nunique(), len(wages)) == (
        59,
        236,
        545,
        4360,
    )
    assert epilepsy.lbase[0] == pytest.approx(-0.756353788717556)


def run(code):
    subprocess.run([sys.executable, "-c", code], check=True)


def test_heavy_libraries_load_only_when_needed():
    run("""
import sys, mixbayes as mb
assert "pandas" not in sys.modules
data = mb.datasets.load("epilepsy")
for family in ("gaussian", "poisson"):
    print(mb.select(mb.Model("y ~ log(base) * trt + (period | subject)", data, family)))
assert not {"jax", "numpyro", "cvxpy", "arviz", "matplotlib", "scipy.stats"} & set(sys.modules)
""")


def test_no_global_state_changes():
    run("""
import os, random, warnings, arviz, cvxpy, jax, matplotlib.pyplot, numpy as np, numpyro.infer
def state():
    return (jax.config.values, list(warnings.filters), matplotlib.rcParams.copy(), np.geterr(),
            np.random.get_state()[1].tolist(), random.getstate(), dict(os.environ))
jax.devices(), matplotlib.pyplot.figure()
before = state()
import mixbayes as mb
model = mb.Model("y ~ trt + (1 | subject)", mb.datasets.load("epilepsy"), "poisson")
result = mb.fit(model, "mcem")
result.to_arviz(draws=5, log_likelihood=True), mb.plots.residuals(result)
assert state() == before
assert jax.numpy.ones(1).dtype == "float32"
""")


def test_the_compilation_cache_is_written_when_asked_for(tmp_path):
    run(f"""
import mixbayes as mb
mb.enable_compilation_cache({str(tmp_path)!r})
mb.fit(mb.Model("y ~ trt + (1 | subject)", mb.datasets.load("epilepsy"), "poisson"), "mcem")
""")
    assert any("advance" in path.name for path in tmp_path.iterdir())
