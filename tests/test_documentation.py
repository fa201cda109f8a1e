"""The examples, and the code in the README and the manual, run as written."""

import doctest
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, matrix
from matplotlib import pyplot
from scipy import special, stats

import mixbayes as mb

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text()],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_page(page, capsys):
    """Python and shell blocks run in order, and a text block is what the block before printed."""
    scope, printed = {}, ""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, scope)
            printed = capsys.readouterr().out
        elif language == "sh" and code.startswith("mixbayes "):
            subprocess.run(["sh", "-ec", code], check=True, env=os.environ | {"PATH": path})
        elif language == "text":
            assert code.removesuffix("...\n").strip() in printed


def test_links_lead_somewhere():
    """The site checks its own links. These must also hold among the plain files."""
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def with_examples():
    kinds = mb, mb.Model, mb.Result, mb.Average, mb.Stability, mb.plots, mb.simulation, mb.datasets
    members = {f"{k.__name__}.{name}": getattr(k, name) for k in kinds for name in dir(k)}
    return {
        name: member.__doc__
        for name, member in members.items()
        if "._" not in name and ">>>" in (member.__doc__ or "")
    }


@pytest.mark.parametrize("name", with_examples())
def test_docstring(name):
    examples = doctest.DocTestParser().get_doctest(with_examples()[name], {}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(examples).failed


@pytest.mark.parametrize("name", ["Model", "fit", "select", "average", "stability", "fit_many"])
def test_a_main_function_has_an_example(name):
    assert f"mixbayes.{name}" in with_examples()


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.arviz
def test_glmm_selection():
    assert example("glmm_selection")["result"].converged
    assert Path("epilepsy.png").stat().st_size > 5000


@pytest.mark.arviz
def test_arviz_diagnostics():
    assert example("arviz_diagnostics")["idata"].sample_stats.diverging.mean() < 0.01
    assert Path("posterior.nc").exists()


@pytest.mark.arviz
def test_numpyro_model():
    scope = example("numpyro_model")
    assert scope["result"].selected_fixed == ["beta[base]", "alpha"]
    assert scope["result"].selected_random == {"patient": ["level"]}
    ours, theirs = scope["idata"].posterior["beta"], scope["mcmc"].get_samples()["beta"]
    assert float(ours[..., 0].mean()) == pytest.approx(float(theirs[:, 0].mean()), abs=0.05)


def test_zero_inflated():
    scope = example("zero_inflated")
    data, result = scope["data"], scope["result"]
    assert result.selected_fixed == ["Intercept", "x1", "x2", "x3"]
    u = np.stack(np.meshgrid(*[np.linspace(-5, 5, 61)] * 2)).reshape(2, -1)
    b = np.linalg.cholesky(result.random_cov["group"].iloc[:2, :2]) @ u
    eta = (matrix(data, *result.fixed.index[1:]) @ result.fixed)[:, None] + matrix(data, "x1") @ b
    y, gate = data[["y"]].to_numpy(), result.family_params["gate"]
    by_row = gate * (y == 0) + (1 - gate) * stats.poisson.pmf(y, np.exp(eta))
    by_group = by_row.reshape(60, 10, -1).prod(axis=1) @ special.softmax(-(u**2).sum(axis=0) / 2)
    assert result.loglik == pytest.approx(np.log(by_group).sum(), abs=0.02)


def test_nonlinear():
    result = example("nonlinear")["result"]
    assert result.selected_random == {"plant": ["size"]}
    assert list(result.fixed) == pytest.approx([10, 4, 0.8, 0], rel=0.06)
