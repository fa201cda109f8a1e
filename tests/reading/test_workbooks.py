import zipfile

import openpyxl
import pytest
from helpers import caught

import mixbayes as mb


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def read(book, edit=(b"", b""), **options):
        book.save(tmp_path / "first.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "first.xlsx") as old,
            zipfile.ZipFile(tmp_path / "data.xlsx", "w") as new,
        ):
            for name in old.namelist():
                new.writestr(
                    name,
                    old.read(name)
                    .replace(b"<v></v>", b"<v />")
                    .replace(b"<v/>", b"<v />")
                    .replace(*edit),
                )
        table, messages = caught(mb.read_table, tmp_path / "data.xlsx", **options)
        return table.astype(object).fillna("gap").to_dict("list"), messages

    return read


def test_merged_cells_fill_their_rows_but_not_titles_or_gaps(read):
    book = workbook(
        ["Trial 7"], [], ["g", "t", "y"], ["a", 1, 2], [None, 2, 3], [], [None, 3, 4], ["b", 9]
    )
    for cells in ("A1:C2", "A4:A6", "B8:C8", "E20:F30"):
        book.active.merge_cells(cells)
    table, messages = read(book)
    assert table == {"g": ["a", "a", "gap", "b"], "t": [1, 2, 3, 9], "y": [2, 3, 4, "gap"]}
    assert "each of their rows (from row 4)" in messages
    assert "first of them (from row 8)" in messages


@pytest.mark.parametrize(
    ("stored", "value", "guess"),
    [
        (b'"><f>B2*2</f><v />', "gap", "formulas in 'B3' have no stored value"),
        (b'"><f>B2*2</f><v>0</v>', 0, "never computed"),
        (b'"><f>B2*2</f><v>4</v>', 4, ""),
        (b'" t="str"><f>B2*2</f><v />', "gap", ""),
    ],
)
def test_formulas_give_their_stored_values(read, stored, value, guess):
    book = workbook(["g", "y"], ["a", 2], ["b", "=B2*2"])
    table, messages = read(book, (b'"><f>B2*2</f><v />', stored))
    assert table["y"] == [2, value]
    assert guess in messages if guess else not messages


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_on_request(read, state):
    book = workbook(["old", "x"], [1, 2])
    book.active, book.worksheets[0].sheet_state = book.create_sheet("visits"), state
    with pytest.raises(mb.InputError, match="'Sheet' is hidden"):
        read(book)
    for row in (["g", "y"], ["a", 1], ["b", 2]):
        book.active.append(row)
    book.active.row_dimensions[3].hidden = True
    table, messages = read(book)
    assert table == {"g": ["a", "b"], "y": [1, 2]}
    assert "(hidden: 'Sheet'); 1 hidden row(s)" in messages
    assert read(book, sheet=0) == read(book, sheet="Sheet") == ({"old": [1], "x": [2]}, "")
