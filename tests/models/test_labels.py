"""One label typed two ways, and tables of every kind."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same, caught
from hypothesis import given, settings
from hypothesis import strategies as st

import mixbayes as mb
from mixbayes.models.labels import factorize, locate, match

FORMULA = "y ~ x1 + factor(h) + (1 | g)"
START = pd.Timestamp("2020-01-01")
PAD = "{:03}".format
SPELLINGS = {
    "numbers": [int, str, float, lambda k: str(float(k)), np.int8],
    "padded": [int, PAD],
    "dates": [
        lambda k: START + pd.Timedelta(days=k),
        lambda k: str(START + pd.Timedelta(days=k)),
        lambda k: START.date() + datetime.timedelta(k),
        lambda k: str(START.date() + datetime.timedelta(k)),
    ],
}


def respelt(data, ways):
    def spell(labels):
        return pd.Series([ways[row % len(ways)](k) for row, k in enumerate(labels)], dtype=object)

    return data.assign(g=spell(data.g), h=data.h if ways[-1] is PAD else spell(data.h))


@pytest.mark.parametrize("kind", SPELLINGS)
def test_one_label_typed_two_ways_is_one(data, kind):
    ways = SPELLINGS[kind]
    clean, result = (mb.fit(mb.Model(FORMULA, d)) for d in (data, respelt(data, ways)))
    np.testing.assert_allclose(result.predict(), clean.predict())
    np.testing.assert_allclose(result.fixed, clean.fixed)
    for way in ways:
        np.testing.assert_allclose(result.predict(respelt(data, [way])), clean.predict())


def test_labels_that_only_look_alike_stay_apart():
    texts = ["7", "07", "1.1", "1.10", "True", "TRUE", "2020-01-01", "2020-01-01 00:00"]
    assert len(factorize(pd.Series(texts, dtype=object))[1]) == len(texts)
    assert list(factorize(pd.Series([7, "7", "07", 8, None, "a"]))[0]) == [1, 1, 0, 2, -1, 3]
    assert list(match(["007", "1.10", 2**53 + 1], ["7", "1.1", str(2**53)])) == [-1, -1, -1]
    assert list(match([7], ["07", "007"])) == [-1]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.sampled_from([0, 1, 2, 3, None])] * 3), min_size=1), st.randoms())
def test_nested_groups_are_found_as_by_a_search(rows, random):
    known = random.sample([(a, b, c) for a in range(3) for b in range(4) for c in range(3)], 20)
    labels = [pd.Series(part, dtype=float) for part in zip(*rows)]
    found = locate(labels, pd.MultiIndex.from_tuples([(str(a), b, c) for a, b, c in known]))
    assert list(found) == [known.index(row) if row in known else -1 for row in rows]


@pytest.mark.parametrize(
    "convert",
    [
        pa.table,
        lambda d: pa.table(d.set_axis(d.index * 3 % 7)),
        lambda d: pa.concat_tables([pa.table(d[:9]), pa.table(d[9:])]),
        lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
        lambda d: pl.from_pandas(d.astype(dict.fromkeys("fh", "string"))).cast(
            {name: pl.Enum(d[name].cat.categories.astype(str).tolist()) for name in "fh"}
        ),
    ],
)
def test_categoricals_keep_their_levels(data, convert):
    data = data[["y", "x1", "g"]].assign(
        f=pd.Categorical(data.f.mask(data.index == 2), list("czba")), h=pd.Categorical(data.h)
    )
    expected, result = (mb.fit(mb.Model("y ~ . + (1 | g)", d)) for d in (data, convert(data)))
    pd.testing.assert_series_equal(result.fixed, expected.fixed)
    np.testing.assert_allclose(result.predict(convert(data)), expected.predict(data))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.from_pandas(d).with_columns(tags=pl.concat_list("x1", "x2"), s=pl.struct("f")),
        lambda d: pl.from_pandas(d).lazy().with_columns(broken=pl.col("f").cast(pl.Int64)),
        lambda d: pa.table(d).append_column("tags", pa.array([[1] * k for k in d.h])),
        lambda d: d.to_dict("list") | {"title": "Trial 7", "matrix": np.eye(3)},
        lambda d: pd.concat([d, d[["x3"]]], axis=1).assign(tags=[[]] * len(d)),
    ],
)
def test_unused_columns_are_not_read(data, convert):
    expected, result = (mb.fit(mb.Model(FORMULA, d)) for d in (data, convert(data)))
    assert_same(result, expected)
    np.testing.assert_allclose(result.predict(convert(data)), expected.predict())


@pytest.mark.parametrize("right", ["tags", "(1 | tags)", "log(tags)", "factor(tags)"])
def test_a_column_of_lists_is_refused(data, right):
    for table in (
        data.assign(tags=[[1, 2]] * len(data)),
        pl.from_pandas(data).with_columns(tags=[1, 2]),
    ):
        with pytest.raises(mb.InputError, match="lists"):
            mb.Model(f"y ~ {right}", table)


def test_long_identifiers_with_a_gap_stay_apart(data):
    ids = pl.Series([None, *(2**60 + g for g in data.g[1:])])
    assert mb.Model(FORMULA, pl.from_pandas(data).with_columns(g=ids)).n_groups == {"g": 40}


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, dict])
@pytest.mark.parametrize("formula", ["y ~ x1 + I(x2^2) + (1 | g)", "y ~ . - x2 + (1 | g)"])
def test_a_name_in_another_letter_case_is_found(data, convert, formula):
    data = data[["y", "x1", "x2", "g", "w"]]
    capitals = convert(data.rename(columns=str.upper))
    model, messages = caught(mb.Model, formula, capitals, weights="w")
    assert "'Y' for 'y'" in messages
    result, expected = mb.fit(model), mb.fit(mb.Model(formula, data, weights="w"))
    np.testing.assert_allclose(result.fixed, expected.fixed)
    predicted, messages = caught(expected.predict, capitals)
    np.testing.assert_allclose(predicted, expected.predict())
    assert "'X1' for 'x1'" in messages


def test_letter_case_is_not_guessed_where_it_may_matter(data):
    for formula, table in {
        "y ~ dose": data.assign(Dose=data.x1, DOSE=data.x2),
        "y ~ x1 + X1": data,
    }.items():
        with pytest.raises(mb.InputError, match="no column"):
            mb.Model(formula, table)
