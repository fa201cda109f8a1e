"""The Methods paragraph describes what was run."""

from dataclasses import replace

import pytest
from helpers import FORMULA, caught, grouped

import mixbayes as mb
from mixbayes.export.methods_paragraph import methods


def text(record):
    return " ".join(line for part in methods(record, None, False, {}) for line in part.lines)


@pytest.mark.parametrize("options", [{}, {"method": "mcem", "n_lambdas": 3}])
def test_the_default_criterion_is_described_and_not_credited_to_others(options):
    model = mb.Model(FORMULA, grouped())
    result = caught(mb.select, model, **options)[0]
    old_title = result._record.title.replace("the critical-value criterion", "extended BIC")
    for record in (
        result._record,
        result.refit()._record,
        replace(result._record, title=old_title),
    ):
        assert "likelihood-ratio test" in text(record)
        assert "Chen" not in text(record) and "BIC" not in text(record)
    assert "BIC" not in result.summary().splitlines()[0]
    other = caught(mb.select, model, criterion="bic", **options)[0]
    assert "critical-value" not in text(other._record)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"method": "mcem", "penalty": "scad", "criterion": "icq"}, ["SCAD", "exact E", "IC_Q"]),
        ({"method": "mcem", "criterion": "bic"}, ["adaptive lasso", "by BIC", "unpenalised fit"]),
        ({"method": "moment", "variant": "one_step"}, ["one-step", "BIC2", "Lu (2012)"]),
        ({"method": "profile", "criterion": "aic"}, ["two-stage", "by AIC", "Pan (2016)"]),
        ({"method": "cholesky_em", "criterion": "hqic"}, ["by HQIC", "Ghosh (2010)"]),
    ],
)
def test_a_selector_is_described_with_its_options(options, said):
    result = caught(mb.select, mb.Model(FORMULA, grouped()), n_lambdas=3, **options)[0]
    for each in (result, caught(result.refit)[0]):
        assert [words for words in said if words not in text(each._record)] == []
        assert "Monte Carlo" not in text(each._record)
        assert ("shrunk" in text(each._record)) == (each is result)


def test_an_average_and_its_selection_are_described(tmp_path):
    average = caught(mb.average, mb.Model("y ~ x1 + x2 + (1 | g)", grouped()))[0]
    average.report(tmp_path / "report.html")
    assert "Johnson and Rossell (2010)" in (tmp_path / "report.html").read_text()
    said = text(caught(average.select, fdr=0.2)[0]._record)
    assert "at a false discovery rate of 0.2, from Bayesian model averaging" in said
