"""A term gives R's columns, on the training rows and on any one of them as new data."""

import json
import math
import operator
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, caught, shared
from hypothesis import given, settings
from hypothesis import strategies as st

import mixbayes as mb
from mixbayes.inference.methods import read_keep
from mixbayes.models import validation
from mixbayes.models.formula.expression import Expression

IN_R = Path(__file__).parent / "in_r"
DATA = pd.read_csv(IN_R / "data.csv")
TERMS = (IN_R / "terms.txt").read_text().splitlines()
MATRICES = dict(zip(TERMS, map(json.loads, (IN_R / "columns.jsonl").read_text().splitlines())))


def build(right, data=DATA):
    return mb.Model(f"y ~ {right}", data)._spec


def recode(spec, data):
    return spec.recipe.effects(spec.design.fixed.terms, data).matrix


def values(source, data=DATA):
    return Expression(source).evaluate(data, {}).to_numpy(float, na_value=np.nan)


@pytest.mark.parametrize("right", TERMS)
def test_columns_are_rs(right, monkeypatch):
    monkeypatch.setattr(validation, "drop_redundant", lambda effects, *_: effects)
    spec, in_r = build(right), MATRICES[right]
    expected = np.transpose(in_r["columns"])
    assert list(spec.design.index) == in_r["rows"]
    np.testing.assert_allclose(spec.design.fixed.matrix, expected, atol=1e-8)
    for k in (1, -2):
        np.testing.assert_allclose(
            recode(spec, DATA.loc[[in_r["rows"][k]]])[0], expected[k], atol=1e-8
        )
    for ours, theirs in zip(spec.design.fixed.names, in_r["names"]):
        if ours.startswith(("cut(", "interaction(")) and "[T." in ours:
            assert theirs.endswith(ours.rpartition("[T.")[2][:-1])
    assert all(Expression(source).is_plain() for source in spec.recipe.variables)


def test_the_reference_terms():
    data = shared("terms")
    for term, columns in json.loads((SHARED / "reference/expressions.json").read_text()).items():
        found = build(term, data).design.fixed.matrix[:, 1:]
        np.testing.assert_allclose(found, np.transpose(columns), atol=1e-6, err_msg=term)


# An independent evaluator, of one row at a time: R's binding powers, and None for a missing value.
def spreading(function):
    return lambda *args: None if None in args else float(function(*args))


def settled_by(decisive):
    def function(a, b):
        if any(v is not None and bool(v) == decisive for v in (a, b)):
            return float(decisive)
        return None if None in (a, b) else float(not decisive)

    return function


COMPARE = {"<": operator.lt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}
INFIX = {
    "|": (1, settled_by(True)),
    "&": (2, settled_by(False)),
    **{sign: (4, spreading(function)) for sign, function in COMPARE.items()},
    "+": (5, spreading(operator.add)),
    "-": (5, spreading(operator.sub)),
    "*": (6, spreading(operator.mul)),
}
BY_CONSTANT = {
    "/ 4": (6, spreading(lambda a: a / 4)),
    "%% 3": (7, spreading(lambda a: a - 3 * math.floor(a / 3))),
    "%/% 2": (7, spreading(lambda a: math.floor(a / 2))),
    "%in% 0:2": (7, spreading(lambda a: a in (0, 1, 2))),
    "^ 2": (10, spreading(lambda a: a * a)),
}
PREFIX = {"!": (3, spreading(operator.not_)), "-": (9, spreading(operator.neg))}
CALLS = {
    "abs": (1, spreading(abs)),
    "floor": (1, spreading(math.floor)),
    "is.na": (1, lambda a: float(a is None)),
    "pmax": (2, spreading(max)),
    "xor": (2, spreading(lambda a, b: bool(a) != bool(b))),
    "ifelse": (3, lambda test, yes, no: None if test is None else yes if test else no),
}
SMALL = pd.DataFrame(
    {
        "u": [-2, -0.5, 0, 1, 3, np.nan, 2, np.nan],
        "n": np.array([3, 0, 1, 2, 0, 1, -1, 0], np.int8),
        "p": [True, False, False, True, True, False, True, False],
        "q": pd.array([True, None, False, False, None, True, True, None]),
    }
)


def combine(template, power, function, *operands):
    """Return text, its binding power and its values. An operand comes with the power it needs."""
    texts = [text if own >= least else f"({text})" for (text, own, _), least in operands]
    return template.format(*texts), power, list(map(function, *(part[2] for part, _ in operands)))


@st.composite
def extended(draw, parts):
    table = draw(st.sampled_from([INFIX, INFIX, BY_CONSTANT, PREFIX, CALLS]))
    sign = draw(st.sampled_from(list(table)))
    power, function = table[sign]
    if table is CALLS:
        arguments = [(draw(parts), 0) for _ in range(power)]
        return combine(f"{sign}({', '.join(['{}'] * power)})", 11, function, *arguments)
    first = (draw(parts), power + (sign in (*COMPARE, "^ 2")))
    if table is INFIX:
        return combine(f"{{}} {sign} {{}}", power, function, first, (draw(parts), power + 1))
    return combine(f"{sign}{{}}" if table is PREFIX else f"{{}} {sign}", power, function, first)


LEAVES = [(name, 11, [None if pd.isna(v) else float(v) for v in SMALL[name]]) for name in SMALL]
LEAVES += [
    (text, 11, [v] * len(SMALL)) for text, v in [("2", 2), ("0.5", 0.5), ("TRUE", 1), ("NA", None)]
]
EXPRESSIONS = st.recursive(st.sampled_from(LEAVES), extended, max_leaves=12)


@settings(max_examples=400, deadline=None, derandomize=True)
@given(EXPRESSIONS)
def test_generated_expressions_match_an_independent_evaluator(expression):
    text, _, expected = expression
    np.testing.assert_allclose(values(f"0 * n + ({text})", SMALL), np.array(expected, float))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("I(x**2 % 3 // 0.5)", lambda d: d.x**2 % 3 // 0.5),
        ("I(~flag & (x > 0) | (a == True))", lambda d: ~d.flag & (d.x > 0) | (d.a == 1)),
        ("I(not flag or x > 0 and a)", lambda d: ~d.flag | (d.x > 0) & (d.a == 1)),
        ("I(x if flag else 1_000)", lambda d: d.x.where(d.flag, 1000)),
        ("np.where(x > 0, np.log(x), 0)", lambda d: np.log(d.x.where(d.x > 0, 1))),
        ("np.round(x * np.e, 3 - 2)", lambda d: np.round(d.x * np.e, 1)),
        ("w.clip(None, upper=6)", lambda d: d.w.clip(None, 6)),
        ("I((x > 0).astype(int))", lambda d: d.x > 0),
        ("f.map({'p': 1, 'q': 2, 'r': 5})", lambda d: d.f.map({"p": 1, "q": 2, "r": 5})),
        ("f.isin(c('p'))", lambda d: d.f == "p"),
        ("I((f + h).str[1:] == 'p')", lambda d: d.h == "p"),
        ("I(poly(x, 2, True)[:, 1])", lambda d: d.x**2),
        ("I(poly(x, 2, True) @ [1, 2])", lambda d: d.x + 2 * d.x**2),
        ("I(x - x.groupby(g).transform('max'))", lambda d: d.x - d.x.groupby(d.g).transform("max")),
        ("between(t, 2, 4)", lambda d: d.t.between(2, 4)),
        ("coalesce(gap, x)", lambda d: d.gap.fillna(d.x)),
        ("dplyr::if_else(flag, x, 0)", lambda d: d.x * d.flag),
    ],
)
def test_spellings_from_python_and_dplyr(source, expected):
    np.testing.assert_allclose(values(source), expected(DATA))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("scale(w, centre = 5)", "no argument 'centre'. It takes: x, center, scale"),
        ("scale(w, 5, 2, 1)", "wrong number of arguments"),
        ("scale(w, center = x)", "center must be one number"),
        ("sqrt(w, 2)", "wrong number of arguments"),
        ("np.log(w, x)", "wrong number of arguments"),
        ("log(w, base = 2, base = 3)", "given twice"),
        ("poly(w, 2, raw = 'no')", "raw must be TRUE or FALSE"),
        ("poly(w, 2.5)", "whole number"),
        ("ns(w, df = 5, knots = 4)", "not df"),
        ("bs(w, knots = 40)", "must lie between"),
        ("cut(w, 3, labels = c('a', 'b'))", "each of the 3 intervals"),
        ("cut(t, c(1, 1, 6))", "distinct"),
        ("factor(f, c('p', 'q'))", "levels does not list 'r'"),
        ("relevel(f, 'z')", "'z' is not one of"),
        ("ave(x, g, FUN = mode)", "FUN must be one of"),
        ("I(f == c('p', 'q'))", "use %in%"),
        ("I(1 < t < 4)", "do not chain"),
        ("I(flag && a)", "write &"),
        ("I(t = 1)", "no argument 't'"),
        ("I(f > 1)", "must be numeric"),
        ("I(f * 10^9)", "must be numeric"),
        ("I(factor(t) + 1)", "not a number"),
        ("as.numeric(f)", r"as.numeric\(factor"),
        ("max(t - 3, 0)", "one value for each row"),
        ("I(x * 9^9^9)", "infinite"),
        ("I(x * sum(1:1e9))", "within 10,000 values"),
        ("grepl('(a+)+$', f)", "pattern may use only"),
        ("data$x", "without its table"),
        ("x + t > 3", "condition inside I"),
        ("(1 | poly(x, 2))", "one column"),
        ("(" * 5000 + "x" + ")" * 5000, "nested more than 100"),
        ("I(" + "-" * 5000 + "x)", "nested more than 100"),
        ("I(x" + ".abs()" * 5000 + ")", "nested more than 100"),
        ("x + " * 60_000 + "x", "more than 60,000"),
        ("x" * 2_000_000, "longer than the limit"),
        (".^4" + ":x" * 5000, "steps to expand"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_not_understood_is_refused(term, message):
    with pytest.raises(mb.InputError, match=message):
        build(term)


def test_long_and_deep_formulas_within_the_limits():
    np.testing.assert_allclose(values(f"I({' + '.join(['x'] * 2000)})"), 2000 * DATA.x)
    nested = "".join(f"ifelse(t == {k}, {k * k}, " for k in range(60)) + "0" + ")" * 60
    np.testing.assert_allclose(values(nested), DATA.t**2)


WORDS = (
    "x w t f g flag gap y . 0 1 2 9 1e308 .5 'p' `x` TRUE NA T pi é np.pi "
    "+ - * / : ^ ** | || & ! ~ , = == < %in% %% % // @ $ ' \" ` \\ # if else not "
    "( ( ( ) ) ) [ ] { } I( c( log( poly( cut( factor( ns( offset( rr( mean( cbind("
)


@settings(max_examples=250, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=14).map(" ".join) | st.text(max_size=20))
def test_any_text_gives_a_model_or_an_input_error(right):
    for text in (f"y ~ {right}", f"y ~ I({right})", f"y ~ (1 + {right} | g)", right):
        try:
            design = mb.Model(text, DATA)._spec.design
        except mb.InputError:
            continue
        assert np.isfinite(design.fixed.matrix).all()


@pytest.mark.parametrize(
    "term",
    [
        "I(x > 0)", "I(!(x > 0))", "I(x %in% c(0.18, 0.33))", "ifelse(x > 0, 'a', 'b')",
        "pmax(x, 0)", "nchar(paste0(f, t^2))",
        "cut(x, 3)", "poly(x, 2)", "ns(x, 2)", "bs(x, 4)", "rank(x)", "findInterval(x, 0)",
        "np.where(x > 0, 1, 0)", "I((x > 0).astype(int))", "x.between(0, 1)", "np.digitize(x, [0])",
        "f", "I(f == 'p')", "I(f != 'p')", "I(f %in% 'p')", "paste(f, a)", "interaction(f, a)",
        "dummy(f, 'q')", "as.numeric(factor(f))", "ave(w, f)", "f.isin(['p'])",
        "flag", "I(!flag)", "I(~flag)", "np.where(flag, 'a', 'b')",
    ],
)  # fmt: skip
def test_a_missing_cell_predicts_as_missing(term):
    result = mb.fit(mb.Model(f"y ~ {term}", DATA))
    gappy = DATA.assign(**{name: DATA[name].mask(DATA.index == 0) for name in ("x", "f", "flag")})
    np.testing.assert_allclose(result.predict(gappy), result.predict().mask(DATA.index == 0))
    assert result.predict(gappy[:1]).isna().all()
    assert result.predict(DATA[:1].assign(x=None, f=None, flag=None)).isna().all()


def test_statistics_are_those_of_the_rows_used():
    spec, messages = caught(build, "I(x - mean(x)) + gap + log(w - 2)")
    used = DATA[DATA.gap.notna() & (DATA.w > 2)]
    np.testing.assert_allclose(spec.design.fixed.matrix[:, 1], used.x - used.x.mean())
    assert f"(gap: 5, log(w - 2): {(DATA.w < 2).sum()})" in messages


def test_a_group_mean_is_remembered_and_a_new_group_has_its_own():
    spec, new = build("0 + ave(x, g)"), pd.DataFrame({"g": ["1", "9", "9"], "x": [7.0, 1.0, 2.0]})
    np.testing.assert_allclose(recode(spec, new)[:, 0], [DATA.x[DATA.g == 1].mean(), 1.5, 1.5])


def test_a_group_made_by_a_function_means_the_same_on_new_data():
    result = mb.fit(mb.Model("w ~ 1 + (1 | cut(w, 4))", DATA))
    np.testing.assert_allclose(result.predict(DATA[:3]), result.predict()[:3])


def test_what_a_name_stood_for_is_remembered():
    as_column = build("ifelse(flag, T, 0)", DATA.assign(T=DATA.w))
    with pytest.raises(mb.InputError, match="no column 'T'"):
        recode(as_column, DATA)
    as_constant = build("I(x * pi)")
    np.testing.assert_allclose(recode(as_constant, DATA.assign(pi=0))[:, 1], np.pi * DATA.x)


def test_the_order_of_a_categorical_is_remembered():
    spec = build(
        "I(f > 'p') + as.numeric(f)", DATA.assign(f=pd.Categorical(DATA.f, list("rpq"), True))
    )
    np.testing.assert_allclose(
        recode(spec, pd.DataFrame({"f": list("pqr")})), [[1, 0, 2], [1, 1, 3], [1, 0, 1]]
    )


@pytest.mark.parametrize("term", ["c(0, diff(x))", "x.diff()", "x.cumsum()"])
def test_a_term_that_reads_other_rows_refuses_new_data(term):
    spec = build(term)
    assert np.isfinite(spec.design.fixed.matrix).all()
    with pytest.raises(mb.InputError, match="depends on all the rows"):
        recode(spec, DATA)


def test_a_condition_is_written_back_with_its_own_columns():
    spec = build("x * flag + offset(flag)")
    written = spec.recipe.write(spec.design, read_keep(spec.design, ["x:flag"]))
    rebuilt = mb.Model(written, DATA)._spec.design
    np.testing.assert_allclose(rebuilt.fixed.matrix[:, 1:], (DATA.x * DATA.flag).to_frame())
    np.testing.assert_allclose(rebuilt.offset, DATA.flag)


def test_a_result_saved_by_the_first_release_predicts_as_it_did(tmp_path):
    """Its terms meant something else then, and its splines had another basis."""
    released, new = IN_R.parent / "released", DATA.assign(w=2 * DATA.w - 5, x=DATA.x + 1)
    expected = json.loads((released / "terms.json").read_text())["predictions"]
    mb.load(released / "terms.mixbayes").save(tmp_path / "again")
    for path in (released / "terms.mixbayes", tmp_path / "again"):
        np.testing.assert_allclose(mb.load(path).predict(new.assign(T=new["yield"])), expected)


@pytest.mark.parametrize(
    "right",
    [
        "cut(x, c(-Inf, 0, Inf)) + ns(w, 2) + poly(x, t, degree = 2) + scale(cbind(gap, y^2))",
        "ave(x, g, a) + rank(w) + I(x / max(x) + t[1]) + I(ordered(f) > 'p') + C(f, sum)",
        "as.numeric(as.Date(day) - min(as.Date(day))) + factor(a, labels = 1:2) + (1 | cut(w, 5))",
    ],
)
def test_what_was_learnt_is_saved_and_needs_no_trust(right, tmp_path):
    result = mb.fit(mb.Model(f"y ~ {right}", DATA))
    result.save(tmp_path / "result")
    rows = result.predict().index[3:6]
    np.testing.assert_allclose(
        mb.load(tmp_path / "result").predict(DATA.loc[rows]), result.predict()[rows]
    )


@pytest.mark.parametrize(
    "source",
    ["x.abs()", "np.arctan(x)", "I((x).real)", "I(x * np.e)", "log(x[0])", "np.log(x, out=x)",
     "mean(c(np.save('a', x)))", "poly(x, 2)[, x.size()]", "C(f, np.load)", "I((log)(x))",
     "np.log(x, x, dtype=float)", "np.maximum(x, 0, x, dtype=float)", "np.log(x, where=x > 0)",
     "np.exp(x.abs(), dtype=float)"],
)  # fmt: skip
def test_whatever_reaches_python_needs_trust(source):
    assert not Expression(source).is_plain()


def test_a_column_too_large_to_sum_is_refused(data):
    with pytest.raises(mb.InputError, match="too large to add up"):
        mb.Model("y ~ I(x1 - 1e308) + (1 | g)", data)
