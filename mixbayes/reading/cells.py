"""Turn rows of text cells into a typed table: find the header, the gaps and the numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, listing
from mixbayes.reading.delimited import Rows

HEAD = 200
"""The number of rows that show how many cells a row usually has."""
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NA", "NaN", "nan", "NULL", ".", "<NA>")
_MISSING_NUMBER = (
    "na", "n.a.", "null", "none", "-", "--", "\u2013", "\u2014", "?", "#div/0!", "#value!", "#num!",
    "#ref!", "#null!", "#name?", "#nv", "n/a", "nan",
)  # fmt: skip
_STORED = re.compile(r"-?\d{17}E[-+]\d{4}")
# East Asian keyboards type digits and signs at full width.
_NARROW = {code + 0xFEE0: code for code in b"0123456789+-.,"}
_BOOLEANS = {"true": True, "false": False}


def _number_pattern(decimal: str) -> str:
    mark, other = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+)"
    return rf"[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))"


_NUMBER = {decimal: re.compile(_number_pattern(decimal), re.ASCII) for decimal in ".,"}


def to_frame(
    rows: Rows, find_header: bool, decimal: str | None, sep: str | None, guesses: list[str]
) -> pd.DataFrame:
    """Build the table. `sep` is None for a spreadsheet; `guesses` collects what was guessed."""
    header, body = locate(rows, find_header, sep, guesses)
    cells = pd.DataFrame([row for _, row in body], [line for line, _ in body], dtype=object)
    blank = pd.Series("", cells.index)
    columns = [Column(cells.get(k, blank)) for k in range(len(header))]
    return assemble(header, columns, decimal, sep, guesses)


def assemble(
    header: list[str],
    found: Sequence["Column | pd.Series"],
    decimal: str | None,
    sep: str | None,
    guesses: list[str],
) -> pd.DataFrame:
    """Name and convert the columns. A Series among them holds numbers that are already read."""
    columns: dict[str, Column | pd.Series] = {}
    for k, (name, column) in enumerate(zip(map(_as_written, header), found)):
        if name in columns:
            raise InputError(f"the header has {name!r} twice. Rename one of those columns.")
        if not name and (column.values if isinstance(column, Column) else column.count()):
            name = f"column{k + 1}"
            guesses.append(f"column {k + 1} has no name and is called {name!r}")
        if name:
            columns[name] = column
    texts = {name: column for name, column in columns.items() if isinstance(column, Column)}
    marks = _decimal_marks(texts, decimal, sep, guesses)
    converted = {name: column.convert(name, marks[name], guesses) for name, column in texts.items()}
    return pd.DataFrame(columns | converted, copy=False)


def note_near_labels(name: str, labels: Iterable[str], guesses: list[str]) -> None:
    """Name the labels of a column that may be one label, typed in several ways."""
    plain = {label: "".join(label.casefold().split()) for label in labels}
    keys = {
        label: unicodedata.normalize("NFKC", key).rstrip(".\u3002") for label, key in plain.items()
    }
    spellings = Counter(keys.values())
    if twins := sorted(label for label, key in keys.items() if spellings[key] > 1):
        how = "case or spaces"
        if len(set(plain.values())) > len(spellings):
            how = "case, spaces, a final period or the width of characters"
        guesses.append(f"{listing(twins)} in {name!r} differ only in {how}, and stay apart")


def stored_cell(value: object) -> str:
    """Write a spreadsheet's number so that no decimal mark or separator can be misread."""
    if isinstance(value, float) and np.isfinite(value):
        digits, _, power = f"{value:.16e}".partition("e")
        return f"{digits.replace('.', '')}E{int(power) - 16:+05}"
    return str(value)


def _as_written(cell: str) -> str:
    """Undo `stored_cell`, for a number that turns out to be a name or a label."""
    return f"{float(cell):.15g}" if _STORED.fullmatch(cell) else cell


def _clean(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    cell = re.sub("[\u00a0\u202f\u2009]", " ", cell.replace("\u200b", "").replace("\u2212", "-"))
    narrow = cell.strip().translate(_NARROW)
    is_numeral = any(pattern.fullmatch(narrow) for pattern in _NUMBER.values())
    return narrow if is_numeral else unicodedata.normalize("NFC", cell.strip())


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(_clean(cell)) for pattern in _NUMBER.values())


def locate(
    rows: Rows, find_header: bool, sep: str | None, guesses: list[str]
) -> tuple[list[str], Rows]:
    """Separate the header and the data from titles above and notes below."""
    rows = [(line, cells) for line, cells in rows if any(map(str.strip, cells))]
    if len(rows) < 2:
        raise InputError("there is no header with rows of data under it.")
    usual = np.median([_filled(cells) for _, cells in rows[:HEAD]])
    start = 0
    if find_header:
        start = next(
            k
            for k, (_, cells) in enumerate(rows)
            if _filled(cells) >= max(min(2, usual), 0.7 * usual)
        )
        if start:
            guesses.append(f"the header is on line {rows[start][0]}, under a title")
    (line, names), body = rows[start], rows[start + 1 :]
    header = [_clean(name) for name in names]
    if (
        find_header
        and sum(map(is_number, header)) > _filled(header) / 2
        and is_number(header[0] or "0")
    ):
        raise InputError(
            f"line {line} should name the columns, but holds numbers. Add a header, or give skip "
            "(the number of lines above it) to use that line as it is."
        )

    n_rows = len(body)
    while usual > 2 and body and _filled(body[-1][1]) == 1 and " " in "".join(body[-1][1]).strip():
        body = body[:-1]
    if len(body) < n_rows:
        guesses.append(f"the last {n_rows - len(body)} line(s) are notes")
    n_rows, body = len(body), [row for row in body if row[1] != names]
    if len(body) < n_rows:
        guesses.append("the header is repeated among the rows, and skipped there")
    if not body:
        raise InputError("there are no rows of data under the header.")
    if (
        all(len(cells) == len(header) + 1 and cells[-1].strip() for _, cells in body[:1])
        and sep != ","
    ):
        header.insert(0, "")  # R's write.table gives its row names no header.
    width = max(k for k, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < width or _filled(cells[len(header) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header has {width}. Correct that "
                "line, or give sep (the separator) or skip (the lines above the header)."
            )
    label = _clean(next(cell for cell in body[-1][1] if cell.strip())).lower().rstrip(":")
    if label in ("total", "totals", "sum", "mean", "average", "grand total"):
        column = [_clean(cell).lower().rstrip(":") for _, cells in body[:-1] for cell in cells]
        if label not in column:
            raise InputError(
                f"line {body[-1][0]} looks like a row of totals ({label!r}). Remove or rename it."
            )
    return header, body


class Column:
    """The distinct cells of a column, and which of them each decimal mark can read."""

    def __init__(self, cells: pd.Series) -> None:
        self._codes, distinct = pd.factorize(cells)
        # An absent cell has the code -1, and so is the empty one at the end.
        absent = [""] if (self._codes < 0).any() else []
        self._lines, self._cells = cells.index, [*map(_clean, distinct.tolist()), *absent]
        self.values = [cell for cell in self._cells if cell not in MISSING]
        self._numbers = [cell for cell in self.values if cell.lower() not in _MISSING_NUMBER]
        self.marks = [mark for mark in ".," if all(map(_NUMBER[mark].fullmatch, self._numbers))]
        self.marks = self.marks if self._numbers or not self.values else []

    def doubtful(self) -> str | None:
        """Return a cell like 1,234 that is a different number under each mark."""
        found = (cell for cell in self._numbers if "." in cell or "," in cell)
        return next(found, None) if len(self.marks) == 2 else None

    def line_of(self, cell: str) -> int:
        """Return the first line that has `cell`."""
        return self._lines[int(np.argmax(self._codes == self._cells.index(cell)))]

    def convert(self, name: str, mark: str | None, guesses: list[str]) -> pd.Series:
        """Return numbers if `mark` reads every cell, else booleans or text."""
        converted: dict[str, object] = {cell: _as_written(cell) for cell in self.values}
        if mark:
            noise = re.compile(r"[ '\u2019" + ("," if mark == "." else ".") + "]")
            plain = {cell: noise.sub("", cell).replace(mark, ".") for cell in self._numbers}
            numbers = {
                cell: int(x) if x.lstrip("+-").isdigit() else float(x) for cell, x in plain.items()
            }
            whole = [x for x in numbers.values() if isinstance(x, int)]
            # Long identifiers, or ones like 7 and 007, must not be merged as numbers.
            padded = any(re.match(r"0\d", cell) for cell in numbers) and len(set(whole)) < len(
                whole
            )
            if not padded and max(map(abs, whole), default=0) < 2**53:
                converted = dict(numbers)
                if gaps := set(self.values) - set(self._numbers):
                    guesses.append(f"{listing(sorted(gaps))} in {name!r} means missing")
        elif all(cell.lower() in _BOOLEANS for cell in self.values):
            converted = {cell: _BOOLEANS[cell.lower()] for cell in self.values}
        else:
            note_near_labels(name, map(_as_written, self.values), guesses)
        distinct = pd.Series([converted.get(cell, np.nan) for cell in self._cells])
        return distinct.iloc[self._codes].reset_index(drop=True)


def _decimal_marks(
    columns: dict[str, Column], decimal: str | None, sep: str | None, guesses: list[str]
) -> dict[str, str | None]:
    """Choose each numeric column's decimal mark: by its own cells, or else by the file's."""
    if decimal:
        return {
            name: decimal if decimal in column.marks else None for name, column in columns.items()
        }
    shown = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    marks: dict[str, str | None] = {}
    for name, column in columns.items():
        marks[name] = column.marks[0] if column.marks else None
        if cell := column.doubtful():
            if len(shown) == 1:
                (marks[name],) = shown
            elif "," in cell or sep == ";" or shown:
                raise InputError(
                    f"{cell!r} (line {column.line_of(cell)}, column {name!r}) could have a decimal "
                    "mark or a separator of thousands. Give decimal, as '.' or ','."
                )
            if str(marks[name]) not in cell:
                guesses.append(f"{cell!r} in {name!r} has a separator of thousands")
    if "," in shown:
        commas = [name for name, column in columns.items() if column.marks == [","]]
        guesses.append("decimal commas" + (f" in {listing(commas)}" if "." in shown else ""))
    return marks
