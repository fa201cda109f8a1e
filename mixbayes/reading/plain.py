"""Read a plain CSV file quickly, to the same table and guesses as `cells.to_frame` gives.

pandas parses the columns of ordinary numbers, and all else is left to the code of `cells`. Wherever
a rule of that code could tell the difference, the file is declined.
"""

import csv
import io
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.reading.cells import HEAD, MISSING, Column, assemble, is_number, locate
from mixbayes.reading.delimited import split_cells

_NEWLINE, _QUOTE, _ZERO = b'\n"0'
# From 3.1 on, pandas reads every float exactly without being asked.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _IS_OLD else {}


def read_plain(
    text: str, sep: str, find_header: bool, decimal: str | None, guesses: list[str]
) -> pd.DataFrame | None:
    """Return the table, or None if the text is not plain."""
    if sep not in ",\t" or decimal == ",":
        return None
    if text.endswith("\n\n") or not text.endswith("\n"):
        text = text.rstrip("\n") + "\n"
    content = text.encode()
    if (ends := _cell_ends(content, ord(sep))) is None:
        return None
    table = pd.read_csv(
        io.BytesIO(content),
        sep=sep,
        header=0,
        names=range(ends.shape[1]),
        dtype=dict.fromkeys(_unusual_columns(content, ends, sep), object),
        na_values=MISSING,
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **_EXACT,
    )
    has_number = np.zeros(len(table), bool)
    columns: list[Column | pd.Series] = []
    for _, cells in table.items():
        if cells.dtype.kind in "iuf":
            # Long identifiers stay text. Among gaps, pandas takes the integer -2**63 for another.
            sizes = np.abs(cells.to_numpy(float))
            may_hide = np.isnan(sizes).any() and not (sizes > np.floor(sizes)).any()
            if (sizes >= 2**53).any() or (may_hide and str(2**63) in text):
                return None
            has_number |= ~np.isnan(sizes)
            columns.append(cells)
            continue
        if pd.api.types.infer_dtype(cells) != "string":
            return None
        column = Column(cells)
        # Only these make one column's decimal mark depend on another's.
        if column.marks == [","] or column.doubtful():
            return None
        columns.append(column)

    # `locate` judges by the first rows and the last. Between them it skips only blank rows and
    # repeated headers, and those have no number unless the header has.
    looked_at = np.append(True, ~has_number)
    looked_at[:HEAD] = looked_at[-1] = True
    starts = np.append(0, ends[:, -1] + 1)
    lines = (content[starts[k] : starts[k + 1]] for k in np.flatnonzero(looked_at))
    rows, found = split_cells(b"".join(lines).decode(), sep), list[str]()
    try:
        header, body = locate(rows, find_header, sep, found)
    except InputError:
        return None
    if body != rows[1:] or any(map(is_number, header)):
        return None
    return assemble(header, columns, decimal, sep, guesses)


def _cell_ends(content: bytes, sep: int) -> Array | None:
    """Return where each cell ends, if every line has as many and quotes only wrap whole cells."""
    codes = np.frombuffer(content, np.uint8)
    is_end = codes == _NEWLINE
    n_lines = np.count_nonzero(is_end)
    is_end |= codes == sep
    ends: Array = np.flatnonzero(is_end)
    if _QUOTE in content:
        quotes = np.flatnonzero(codes == _QUOTE)
        if len(quotes) % 2 or not is_end[np.append(quotes[::2] - 1, quotes[1::2] + 1)].all():
            return None
        ends = ends[~np.logical_xor.accumulate(codes == _QUOTE)[ends]]
    if n_lines < 2 or len(ends) < 2 * n_lines or len(ends) % n_lines:
        return None
    ends = ends.reshape(n_lines, -1)
    longest = np.diff(ends[:, -1], prepend=0).max()
    is_plain = (codes[ends[:, -1]] == _NEWLINE).all() and longest < csv.field_size_limit()
    return ends if is_plain else None


def _unusual_columns(content: bytes, ends: Array, sep: str) -> list[int]:
    """List the columns that pandas must not convert, as it might 007, TRUE or a padded cell."""
    codes = np.frombuffer(content, np.uint8)
    before = ends.ravel()[ends.shape[1] - 1 : -1].reshape(-1, ends.shape[1])
    first, second = (codes[k:].take(before, mode="clip") for k in (1, 2))
    padded = (first == _ZERO) & (second >= _ZERO) & (second <= _ZERO + 9)
    # With a word in it, a column stays text by itself.
    usual, words = set(f"0123456789+-.Nn#\n{sep}".encode()), set(b"abcdeghjklmopqrsuvwxyz")
    seen = (bytes(np.flatnonzero(np.bincount(column)).tolist()) for column in first.T)
    return [
        k
        for k, starts in enumerate(seen)
        if words.isdisjoint(starts.lower()) and (padded[:, k].any() or not usual.issuperset(starts))
    ]
