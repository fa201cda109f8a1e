"""Cut a delimited text file into cells, whatever its encoding and separator."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter

from mixbayes._errors import InputError

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The comma comes after the others because it also occurs inside numbers.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def read_cells(
    content: bytes, sep: str | None, encoding: str | None, skip: int, guesses: list[str]
) -> tuple[Rows, str]:
    """Return the rows after the first `skip` lines, and the separator."""
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
        raise InputError(f"sep must be one character; got {sep!r}.")
    content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    text = _decode(content, encoding, guesses).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("this is not a text file, nor of a format that can be read.")
    lines = ["\n"] * skip + io.StringIO(text, newline=None).readlines()[skip:]
    if hint := re.fullmatch(r'"?sep=(.)"?\n', "".join(lines[skip : skip + 1])):
        sep, lines[skip] = sep or hint[1], "\n"
    if sep is None:
        sep = _guess_separator([line for line in lines[: skip + 200] if line.strip()])
        if sep not in ",\t":
            guesses.append(f"cells are separated by {_SEPARATORS[sep]}")
    return _split(lines, sep, strict=True), sep


def _decode(content: bytes, encoding: str | None, guesses: list[str]) -> str:
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    encoding = encoding or next(marked, None)
    start = content[:400]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        guesses.append("the encoding is UTF-16")
    for name in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(name)
        except LookupError:
            raise InputError(f"there is no encoding {name!r}.") from None
        except UnicodeDecodeError as error:
            if name == "utf-8" and not content.decode(name, "ignore").isascii():
                line = content.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"it looks like UTF-8, but line {line} has a byte that is not. Correct that "
                    "line, or give the encoding."
                ) from None
            continue
        if name == "cp1252" and not encoding:
            example = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
            guesses.append(
                "it is not UTF-8, so Windows-1252 is assumed "
                f"(if {example!r} is wrong, give encoding)"
            )
        return text
    raise InputError(f"the text is not {encoding or 'UTF-8 or Windows-1252'}. Give its encoding.")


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
