import json
import subprocess
import sys

import pytest
from helpers import FORMULA

import mixbayes as mb
from mixbayes.cli import main
from mixbayes.models.families import FAMILIES


@pytest.fixture
def file(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", sep=";", decimal=",", index=False)
    return str(tmp_path / "data.csv")


def test_from_a_european_file_to_a_report(file, model, tmp_path, capsys):
    outputs = ["--save", str(tmp_path / "result"), "--report", str(tmp_path / "report.html")]
    assert main(["select", file, FORMULA, "--progress", *outputs]) == 0
    out, err = capsys.readouterr()
    assert out.startswith(mb.select(model).summary())
    assert out == mb.load(tmp_path / "result").summary() + "\n"
    assert "Selecting" in err
    assert "decimal commas" in err
    assert "decimal commas" in (tmp_path / "report.html").read_text()


def test_json_has_the_results_members(file, model, capsys):
    options = [
        "--method",
        "mcem",
        "--penalty",
        "scad",
        "--criterion",
        "icq",
        "--keep",
        "x3, x2|g",
        "--seed",
        "4",
    ]
    assert main(["select", file, FORMULA, "--json", *options]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = mb.select(model, "mcem", penalty="scad", criterion="icq", keep=["x3", "x2|g"])
    assert all(hasattr(expected, key) for key in found)
    assert found["fixed"] == pytest.approx(expected.fixed.to_dict())
    assert found["random_cov"]["g"]["x1"] == pytest.approx(expected.random_cov["g"]["x1"].to_dict())
    assert found["random_effects"]["g"]["7"] == pytest.approx(
        expected.random_effects["g"].loc[7].to_dict()
    )
    assert (found["formula"], found["selected_random"]) == (
        expected.formula,
        expected.selected_random,
    )


def test_fit(file, data, capsys):
    assert main(["fit", file, "count ~ x1 + (1 | g/f)", "--family", "poisson", "--json"]) == 0
    expected = mb.fit(mb.Model("count ~ x1 + (1 | g/f)", data, "poisson"))
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(expected.loglik)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", FORMULA], "No such file"),
        (["FILE", "y ~ x11 + (1 | g)"], "Did you mean 'x1'"),
        (["FILE", FORMULA, "--family", "normal"], "'gaussian'"),
        (["FILE", FORMULA, "--penalty", "scad"], "does not take"),
        (["FILE", FORMULA, "--save", "no/such/folder"], "folder that exists"),
        (["FILE", FORMULA, "--report", "FILE"], "already the input"),
    ],
)
def test_bad_input_exits_with_one_message(file, arguments, message, capsys):
    assert main(["select", *(file if each == "FILE" else each for each in arguments)]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mixbayes", "select", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--report" in done.stdout
    assert "numpy" not in done.stderr
    listed = done.stdout.rpartition("--family FAMILY")[2].partition("--")[0]
    assert sorted(listed.replace(",", " ").split()) == sorted(FAMILIES)
