"""The cells of a spreadsheet, as a spreadsheet program shows them."""

import io
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.reading.cells import stored_cell
from mixbayes.reading.delimited import Rows

_Range = tuple[int, int, int, int]
"""The start and stop of some rows, and of some columns, counting from 0."""

_AS_STORED: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}


def read_sheet(content: bytes, sheet: str | int | None, skip: int, guesses: list[str]) -> Rows:
    """Return the cells of a sheet as text, with their row numbers."""
    # Neither library reads merged or hidden cells unless it is asked to.
    options = {"formatting_info": True}
    if content.startswith(b"PK"):
        is_xlsx = "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(content)).namelist()
        options = {"read_only": False} if is_xlsx else {}
    book: Any
    with pd.ExcelFile(io.BytesIO(content), engine_kwargs=options) as book:
        name = _choose(book, sheet, guesses)
        cells = pd.read_excel(book, name, **_AS_STORED).to_numpy(object, copy=True)
        merged, hidden = _layout(book, name)
        if book.engine == "openpyxl":
            _check_formulas(content, book.book[name], skip, guesses)
    _fill_merged(cells, [each for each in merged if each[1] > skip], guesses)
    if count := sum(any(cells[k] != "") for k in hidden if skip <= k < len(cells)):
        guesses.append(f"{count} hidden row(s) are read with the others")
    return [(k + 1, list(map(stored_cell, row))) for k, row in enumerate(cells)][skip:]


def _choose(book: Any, sheet: str | int | None, guesses: list[str]) -> str:
    """Name the sheet that was asked for, or else the first visible one with a table."""
    names = book.sheet_names
    if sheet is not None:
        if sheet not in names and sheet not in range(len(names)):
            raise InputError(f"there is no sheet {sheet!r}; there are {listing(names)}.")
        return sheet if isinstance(sheet, str) else names[sheet]
    hidden = [name for name in names if _is_hidden(book, name)]
    shown = [name for name in names if name not in hidden] or names
    wide = (
        name for name in shown if pd.read_excel(book, name, nrows=50, **_AS_STORED).shape[1] > 1
    )
    name = next(wide, None)
    if name is None and hidden:
        raise InputError(
            f"no visible sheet has a table, and {listing(hidden)} is hidden. Give sheet."
        )
    if names[1:]:
        aside = f" (hidden: {listing(hidden)})" if hidden else ""
        guesses.append(f"used the sheet {name or shown[0]!r} of {listing(names)}{aside}")
    return name or shown[0]


def _is_hidden(book: Any, name: str) -> bool:
    if book.engine == "openpyxl":
        return book.book[name].sheet_state != "visible"
    return book.engine == "xlrd" and book.book.sheet_by_name(name).visibility > 0


def _layout(book: Any, name: str) -> tuple[list[_Range], list[int]]:
    """Return a sheet's merged ranges and its hidden rows."""
    if book.engine == "openpyxl":
        sheet = book.book[name]
        ranges = sheet.merged_cells.ranges
        return (
            [(r.min_row - 1, r.max_row, r.min_col - 1, r.max_col) for r in ranges],
            [k - 1 for k, row in sheet.row_dimensions.items() if row.hidden],
        )
    if book.engine == "xlrd":
        sheet = book.book.sheet_by_name(name)
        return sheet.merged_cells, [k for k, row in sheet.rowinfo_map.items() if row.hidden]
    return [], []


def _fill_merged(cells: Array, merged: list[_Range], guesses: list[str]) -> None:
    """Give each row of a merged range its value. Titles and blank rows stay as they are."""
    filled, down, across = cells != "", [], []
    for top, bottom, left, right in sorted(merged):
        if not filled[top : top + 1, left : left + 1].any():
            continue
        beside = np.delete(filled[top:bottom], slice(left, right), axis=1)
        rows = top + np.flatnonzero(beside.any(axis=1))
        cells[rows, left] = cells[top, left]
        if (rows > top).any():
            down.append(top + 1)
        if len(rows) and right - left > 1:
            across.append(top + 1)
    if down:
        guesses.append(f"merged cells give their value to each of their rows (from row {down[0]})")
    if across:
        guesses.append(
            f"cells merged across columns count only in the first of them (from row {across[0]})"
        )


def _check_formulas(content: bytes, values: Any, skip: int, guesses: list[str]) -> None:
    """Name formulas that no spreadsheet program has computed, as when a script wrote them."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
    written = book[values.title]
    written.reset_dimensions()
    formulas = [
        values[cell.coordinate]
        for row in written.iter_rows(min_row=skip + 1)
        for cell in row
        if cell.data_type == "f"
    ]
    cure = "open and save the workbook in a spreadsheet program"
    # A formula whose value is the empty text has the type of text.
    if empty := [c.coordinate for c in formulas if c.value is None and c.data_type == "n"]:
        guesses.append(
            f"the formulas in {listing(empty, 3)} have no stored value, and are read as missing "
            f"(to compute them, {cure})"
        )
    elif formulas and all(cell.value == 0 for cell in formulas):
        guesses.append(
            f"every formula, as in {formulas[0].coordinate!r}, has the stored value 0 (if they "
            f"were never computed, {cure})"
        )
