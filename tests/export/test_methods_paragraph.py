"""The Methods paragraph names the criterion that was used."""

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
