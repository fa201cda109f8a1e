"""The quick reader of plain files must agree with the careful one, or decline."""

import csv
import random

import numpy as np
import pandas as pd
import pytest

import mixbayes as mb
from mixbayes.reading import cells, formats, plain
from mixbayes.reading.delimited import split_cells

KINDS = [
    ["1", "-2", "30", "+4", "0"],
    ["1.5", "-0.25", "1e-3", "2.", ".5", "0.30000000000000004", "7", "1.7976931348623157E-300"],
    ["1.234", "12.345", "7"],
    ["drug", "placebo", "Drug", "Zürich", "none", "drug."],
    ['"a b"', '"c,d"', '"e"', '""'],
    ["TRUE", "False"],
    ["2021-03-01", "12/01/2021"],
]
ODD = [
    *cells.MISSING, *cells._MISSING_NUMBER, "NAN", "-nan", "+NaN", "Nan", "inf", "-Inf",
    "1e999", "007", "07", "-07", "00.5", " 07", '"07"', '"1"', '"NA"', " NA", "NA ", " ", " 1",
    "1\v", "1e", "1e+", "1e 5", "1d5", "1_000", "0x1F", "1 000", "1'000", "- 1", "+", "1.2.3", "-0",
    '"1,234"', '"1,5"', "1.234.567", "1,2", "1\t2", "\uff11", "\u22121", "1\u00a0", "\u200b",
    str(2**53), str(2**53 - 1), str(-(2**63)), str(2**64 - 1), "9" * 30, "12345678901234567E-0016",
    '"', 'a"b', '"a"b', '"a" ', ' "a"', '"a""b"', '"a\nb"', "\n", "\\", "Total", "mean:", "a note",
    "c0", "c1", "tRUE", "#", "\x0c", "\x1a", "\x85", "1 ", "+infinity",
]  # fmt: skip


def random_text(draw, sep):
    kinds = draw.choices(KINDS, k=draw.randint(2, 4))
    rows = [[f"c{k}" for k in range(len(kinds))]]
    rows += [[draw.choice(kind) for kind in kinds] for _ in range(draw.randint(1, 8))]
    for _ in range(draw.choice([0, 1, 1, 2, 3])):
        draw.choice(rows)[draw.randrange(len(kinds))] = draw.choice(ODD)
    if draw.random() < 0.3:
        blank = [""] * (len(kinds) - 1)
        extra = draw.choice([rows[0], ["", *blank], ["a note", *blank], ["NA", *blank], []])
        rows.insert(draw.randint(0, len(rows)), extra)
    return "\n".join(map(sep.join, rows)) + draw.choice(["", "\n", "\n", "\n\n"])


def agrees(seed):
    """Compare the readers on one random text, and tell whether the quick one took it."""
    draw = random.Random(seed)
    sep, find_header, decimal = (
        draw.choice(",\t"),
        draw.random() < 0.8,
        draw.choice([None, None, "."]),
    )
    text = random_text(draw, sep)

    def outcome(read):
        try:
            return read(guesses := []), guesses
        except mb.InputError as error:
            return "refused", str(error)

    quick, said = outcome(lambda found: plain.read_plain(text, sep, find_header, decimal, found))
    if quick is None:
        assert not said, text
        return False
    careful, expected = outcome(
        lambda found: cells.to_frame(split_cells(text, sep), find_header, decimal, sep, found)
    )
    assert said == expected, text
    if not isinstance(careful, str):
        pd.testing.assert_frame_equal(
            quick, careful, check_exact=True, obj=repr(text).replace("{", "")
        )
    return True


def test_both_readers_give_the_same_table_and_guesses(monkeypatch):
    # A short head lets small files have rows between the first ones and the last.
    for module in (cells, plain):
        monkeypatch.setattr(module, "HEAD", 2)
    assert 100 < sum(map(agrees, range(300))) < 250


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": "\t"},
        {"quoting": csv.QUOTE_NONNUMERIC},
        {"lineterminator": "\r\n", "na_rep": "NA"},
    ],
)
def test_what_programs_write_is_read_quickly_and_exactly(tmp_path, monkeypatch, options):
    draw = np.random.default_rng(0)
    x = draw.normal(size=2000) * 10.0 ** draw.integers(-300, 10, 2000)
    table = pd.DataFrame({"x": x, "g": np.arange(2000), "arm": draw.choice(["a", "b, c"], 2000)})
    table = table.assign(gappy=table.x.where(x > 0), flag=x > 0, site=table.arm.where(x < 0))
    table.to_csv(tmp_path / "data.csv", index=False, **options)
    monkeypatch.delattr(formats, "to_frame")
    pd.testing.assert_frame_equal(mb.read_table(tmp_path / "data.csv"), table, check_exact=True)
