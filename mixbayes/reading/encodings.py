"""Turn bytes into text, when the encoding is given, marked or has to be guessed."""

import codecs
import re

from mixbayes._errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Each encoding's name, and the two-byte codes of its punctuation and everyday characters. Korean
# comes before Chinese, whose range covers it.
_EAST_ASIAN = {
    "cp932": ("Japanese Shift-JIS", [(0x8140, 0x8396), (0x889F, 0x9872)]),
    "cp949": ("Korean", [(0xA1A1, 0xA3FE), (0xB0A1, 0xC8FE)]),
    "gb18030": ("Chinese GBK", [(0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9)]),
    "big5": ("Chinese Big5", [(0xA140, 0xC67E)]),
    "euc_jp": ("Japanese EUC", [(0xA1A1, 0xA5F6), (0xB0A1, 0xCFD3)]),
}


def decode(content: bytes, encoding: str | None, guesses: list[str]) -> str:
    """Return the text of a file."""
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    encoding, start = encoding or next(marked, None), content[:400]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        guesses.append("the encoding is UTF-16")
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    if encoding:
        raise InputError(f"line {line} is not {encoding}. Correct it, or give another encoding.")
    refuse_east_asian(content)
    text = content.decode("utf-8", "replace")
    if 2 * text.count("\ufffd") <= len(re.findall(r"[^\x00-\x7f]", text)):
        raise InputError(
            f"it looks like UTF-8, but line {line} has a byte that is not. Correct that line, or "
            "give the encoding."
        )
    return as_western(content, guesses)


def as_western(content: bytes, guesses: list[str]) -> str:
    """Read text that is not UTF-8 as Windows-1252, and say so."""
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError("the text is not UTF-8 or Windows-1252. Give its encoding.") from None
    if example := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text):
        guesses.append(
            f"it is not UTF-8, so Windows-1252 is assumed (if {example[0]!r} is wrong, give "
            "encoding)"
        )
    return text


def refuse_east_asian(content: bytes) -> None:
    """Name the likely encodings of East Asian text. They overlap too much to pick one silently."""
    lines = [line for line in dict.fromkeys(content.splitlines()) if not line.isascii()]
    sample, readings = b"\n".join(lines[:500]), []
    for name, (title, common) in _EAST_ASIAN.items():
        try:
            text = sample.decode(name)
        except UnicodeDecodeError:
            continue
        # Western text has single accents inside its words, and signs before letters, as in °C.
        words = re.findall(r"[^\x00-\x7f]{2,}|(?<![A-Za-z])[^\x00-\x7f](?![A-Za-z])", text)
        pairs = [letter.encode(name) for word in set(words) for letter in word]
        if sum(len(pair) == 2 and (pair[1] > 0x7F or pair[0] < 0x9A) for pair in set(pairs)) < 2:
            continue
        codes = [int.from_bytes(letter.encode(name)) for letter in set(text) if letter > "\x7f"]
        share = sum(low <= code <= high for code in codes for low, high in common) / len(codes)
        if share >= 0.7:
            readings.append((share, f"{name!r} ({title}, which gives {words[0][:12]!r})"))
    if readings:
        readings.sort(key=lambda reading: -reading[0])
        likely = ", or else ".join(reading for _, reading in readings[:3])
        raise InputError(f"the text is not UTF-8. Give its encoding, which is likely {likely}.")
