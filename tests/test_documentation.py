"""The examples, and the code in the README and the manual, run as written."""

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

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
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
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    members = [
        name for kind in (mb.Model, mb.Result, mb.Average, mb.Stability) for name in dir(kind)
    ]
    for name in [*mb.__all__, *mb.plots.__all__, *mb.simulation.__all__, *members]:
        assert name.startswith("_") or re.search(rf"[`.]{name}\b", text), name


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
