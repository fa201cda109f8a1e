"""The names in keep=, test= and prior= expand as a formula's terms do."""

import pytest
from helpers import caught, grouped

import mixbayes as mb
from mixbayes import cli
from mixbayes.inference.methods import read_keep

FORMULA = "y ~ f * x1 * x3 + I(x2 * x3) + (x1 * x3 | g) + (1 | g:f)"
DESIGN = caught(mb.Model, FORMULA, grouped(), dispersion="~ x1 * x3")[0]._spec.design


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("f*x3", ["f", "x3", "f:x3"]),
        ("x3 * f - f:x3", ["f", "x3"]),
        ("f / x1", ["f", "f:x1"]),
        ("(f + x1 + x3)^2", ["f", "x1", "x3", "f:x1", "f:x3", "x1:x3"]),
        ("x1 + I(x2*x3)", ["x1", "I(x2 * x3)"]),
        ("x1*x3 | g", ["x1|g", "x3|g", "x1:x3|g"]),
        ("(1 + x3 * x1 || g)", ["1|g", "x1|g", "x3|g", "x1:x3|g"]),
        ("1 | g/f", ["1|g", "1|g:f"]),
        ("dispersion ~ x3 * x1", ["dispersion~x1", "dispersion~x3", "dispersion~x1:x3"]),
    ],
)
def test_a_product_stands_for_its_terms(text, terms):
    kept = read_keep(DESIGN, text)
    assert kept == read_keep(DESIGN, terms)
    assert len(kept.fixed) + sum(map(len, kept.random)) + len(kept.errors) == 1 + len(terms)


@pytest.mark.parametrize(
    ("text", "name"),
    [("x1*x2", "x2"), ("x1*f|g", "f"), ("1|g/h", "g:h"), ("dispersion~x1*f", "dispersion~f")]
    + [(text, text) for text in ("x1 *", "x1^2", "0", "")],
)
def test_a_part_that_is_no_term_is_named(text, name):
    with pytest.raises(mb.InputError) as error:
        read_keep(DESIGN, text)
    assert f"keep names {name!r}," in str(error.value)


def test_a_prior_and_the_command_line_take_a_product(tmp_path, capsys):
    formula = "y ~ x1 + f * x3 + (1 | g)"
    one, two = (
        caught(mb.average, mb.Model(formula, grouped()), prior=dict.fromkeys(names, 0.9))[0]
        for names in (["f*x3"], ["f", "x3", "f:x3"])
    )
    assert one.fixed_probability.equals(two.fixed_probability)
    grouped().to_csv(tmp_path / "d.csv")
    assert caught(cli.main, ["select", str(tmp_path / "d.csv"), formula, "--keep", "f*x3"])[0] == 0
    assert "f + x3 + f:x3" in capsys.readouterr().out
