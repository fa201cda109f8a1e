"""Cut a delimited text file into cells, whatever its encoding and separator."""

import csv
import io
import re
from collections import Counter

from mixbayes._errors import InputError
from mixbayes.reading.encodings import decode

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""

# The comma comes after the others because it also occurs inside numbers.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def read_text(
    content: bytes, sep: str | None, encoding: str | None, skip: int, guesses: list[str]
) -> tuple[str, str]:
    """Return the text with its first `skip` lines left blank, and the separator."""
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
        raise InputError(f"sep must be one character; got {sep!r}.")
    text = decode(content, encoding, guesses).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} has a NUL character. Remove it, unless this is not a text file but of a "
            "format that cannot be read."
        )
    # What a terminal or a chat window adds to text that is copied from it: colours and fences.
    if "\x1b" in text or "`" in text:
        text = re.sub(r"\x1b\[[0-9;]*m|(?m:^```\w*(?=\r?$))", "", text)
    text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    text = "".join(text.split("\n", skip)[skip:])
    if hint := re.match(r'"?sep=(.)"?(?=\n)', text):
        sep, text = sep or hint[1], text[hint.end() :]
    if sep is None:
        sep = _guess_separator(
            [f"{line}\n" for line in text.split("\n", 200)[:200] if line.strip()]
        )
        if sep not in ",\t":
            guesses.append(f"cells are separated by {_SEPARATORS[sep]}")
    return "\n" * skip + text, sep


def split_cells(text: str, sep: str) -> Rows:
    """Cut a text into rows of cells."""
    return _split(io.StringIO(text).readlines(), sep, strict=True)


def _split(lines: list[str], sep: str, strict: bool) -> Rows:
    if sep == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # Spaces after a closing quote are padding, not a fault.
    padding = re.compile(rf'(?<=[^\s"{re.escape(sep)}]") +(?={re.escape(sep)}|$)')
    cleaned = (padding.sub("", line) if '" ' in line and sep != " " else line for line in lines)
    reader = csv.reader(cleaned, delimiter=sep, skipinitialspace=True, strict=strict)
    rows: Rows = []
    try:
        rows.extend((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(f"the quotes from line {line} on do not match ({error}).") from error
    return rows


def _guess_separator(lines: list[str]) -> str:
    """Choose the separator that gives most lines, the header among them, one number of cells."""

    def agreement(sep: str) -> float:
        widths = Counter(len(cells) for _, cells in _split(lines, sep, strict=False))
        width, count = max(widths.items(), key=lambda pair: pair[1], default=(0, 0))
        return count / widths.total() if width > 1 else 0.0

    shares = {sep: agreement(sep) for sep in _SEPARATORS}
    good = [sep for sep, share in shares.items() if share >= max(0.5, max(shares.values()) - 0.2)]
    return good[0] if good else max(",;\t|", key=shares.__getitem__)
