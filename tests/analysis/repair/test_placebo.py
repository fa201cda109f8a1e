"""Tests of a treatment that has no effect, beside a trend or a covariance that the model lacks."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, caught

import mixbayes as mb

FORMULA = "y ~ week + step + (week | id)"


def trial(trend, seed=0):
    """Half of 60 subjects start a placebo in week 5. The errors are a random walk."""
    random = np.random.default_rng(seed)
    subject, week = np.indices((60, 10)).reshape(2, -1)
    y = trend(week) + random.normal(size=(60, 10)).cumsum(axis=1).ravel()
    step = 1.0 * (subject % 2 == 0) * (week >= 5)
    return pd.DataFrame({"y": y, "id": subject, "week": week, "step": step, "arm": subject % 2})


@pytest.mark.parametrize(
    "trend",
    [lambda t: 2 * np.tanh(t - 4.5), lambda t: 4.0 * (t // 2 % 2 + (t >= 5))],
    ids=["smooth", "zigzag"],
)
def test_a_misfit_that_biases_a_test_is_named_and_cured(trend, tmp_path):
    model = mb.Model(FORMULA, trial(trend))
    plain, said = caught(mb.select, model, test="step")
    assert "misfits the trend in week, which biases the test of 'step'" in said
    assert plain.table().p_value["step"] < 0.01
    repaired, said = caught(mb.select, model, test="step", repair=True)
    assert "biases" not in said
    assert repaired.table().p_value["step"] > 0.05
    repaired.save(tmp_path / "fit")
    assert mb.load(tmp_path / "fit").summary() == repaired.summary()


def test_a_misfit_that_randomisation_balances_is_not_said_to_bias():
    model = mb.Model("y ~ week + arm + (week | id)", trial(lambda t: 2 * np.tanh(t - 4.5)))
    said = caught(mb.select, model, test="arm")[1]
    assert "more curved" in said
    assert "biases" not in said


@pytest.mark.parametrize(
    "formula, tested, se",
    [
        (FORMULA, "step", "robust"),
        (f"{FORMULA} + (1 | week)", "step", "robust"),
        ("y ~ week * arm + (week | id)", "arm", "model"),
        ("y ~ week * arm + (1 | id)", "arm", "robust"),
    ],
)
def test_errors_are_robust_unless_the_tested_columns_have_their_own_effects(formula, tested, se):
    model = mb.Model(formula, trial(lambda t: 2.0 * (t % 2)))
    result = caught(mb.select, model, test=tested)[0]
    other = {"robust": "model", "model": "robust"}[se]
    pd.testing.assert_frame_equal(result.table(), result.table(se=se))
    assert not np.allclose(result.table().se, result.table(se=other).se)


def test_the_script_runs_on_a_users_file(tmp_path):
    trial(lambda t: t).to_csv(path := tmp_path / "mine.csv", index=False)
    options = ["--formula", "y ~ week", "--time", "week", "--group", "id", "--repair", "no"]
    command = [sys.executable, ROOT / "benchmarks" / "placebo.py", "--data", path, "--draws", "3"]
    printed = subprocess.run([*command, *options], capture_output=True, text=True, check=True)
    assert printed.stdout.count("| mine | False | 3 |") == 2
