"""Read a table from a file, as people really save them."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from mixbayes._errors import DataWarning, InputError, check_choice, check_count, issue, listing
from mixbayes.reading.archives import SIGNATURES, unpack
from mixbayes.reading.cells import note_near_labels, to_frame
from mixbayes.reading.delimited import read_text, split_cells
from mixbayes.reading.encodings import as_western, refuse_east_asian
from mixbayes.reading.plain import read_plain
from mixbayes.reading.workbooks import read_sheet

_SUFFIXES = {
    ".xlsx": "excel", ".xlsm": "excel", ".xls": "excel", ".parquet": "parquet", ".pq": "parquet",
    ".dta": "stata", ".sav": "spss", ".zsav": "spss", ".sas7bdat": "sas", ".xpt": "xport",
}  # fmt: skip
_SIGNATURES = {
    b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel", b"PAR1": "parquet",
    b"<stata_dta>": "stata",
    b"$FL2": "spss", b"$FL3": "spss", b"HEADER RECORD*": "xport",
}  # fmt: skip
_OPTIONS = {
    "text": ("sep", "decimal", "encoding", "skip"),
    "excel": ("decimal", "sheet", "skip"),
    "parquet": (),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file.

    Whatever had to be guessed is reported in one `DataWarning`. Where a file can be read in two
    ways that give different numbers, the error names the argument that settles it.

    Parameters
    ----------
    path : path
        A local file. It may be compressed by gzip, bzip2 or xz, or be the only file in a ZIP
        archive. All but text files need the ``files`` extra.
    sep : str, optional
        For a text file, the character between cells; ``" "`` means any run of white space.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text. By default the cells show which it is.
    encoding : str, optional
        For a text, Stata, SPSS or SAS file, such as ``"utf-8"``, ``"cp1250"`` or ``"gbk"``. By
        default, text that is not Unicode is read as Windows-1252, unless it looks East Asian.
    sheet : str or int, optional
        For an Excel file, the sheet's name, or its position from 0. The default is the first
        visible sheet that holds a table.
    skip : int, optional
        For a text or Excel file, the number of lines above the header. By default the header is
        found below any titles.

    Returns
    -------
    pandas.DataFrame
        Missing cells are NaN. A column whose codes all have labels is a categorical of those
        labels. Identifiers that would merge as numbers, like 7 and 007, stay text.

    Raises
    ------
    InputError
        If the file cannot be read, or only by a guess that could change its numbers.

    Examples
    --------
    >>> import mixbayes as mb
    >>> mb.datasets.load("epilepsy").to_csv("seizures.csv.gz", index=False)
    >>> mb.read_table("seizures.csv.gz").iloc[:2, :4]
       y      trt  base  age
    0  5  placebo    11   31
    1  3  placebo    11   31
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(path).__name__}.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if skip is not None:
        check_count("skip", skip, 0)
    file, guesses = Path(path).expanduser(), list[str]()
    given = {"sep": sep, "decimal": decimal, "encoding": encoding, "sheet": sheet, "skip": skip}
    frame = _read(file, file.name, given, guesses)
    if guesses:
        issue([DataWarning(f"Reading {file.name!r}: {'; '.join(guesses)}.")])
    return frame


def _read(
    file: Path, name: str, given: dict[str, Any], guesses: list[str], is_inner: bool = False
) -> pd.DataFrame:
    """Read a file of any kind, which messages call `name`."""
    try:
        with file.open("rb") as stream:
            start = stream.read(16)
            known = (kind for magic, kind in _SIGNATURES.items() if start.startswith(magic))
            kind = next(known, _SUFFIXES.get(file.suffix.lower(), "text"))
            # Many programs export plain text under a spreadsheet's name.
            kind = "text" if kind == "excel" and not start.startswith(tuple(_SIGNATURES)) else kind
            is_needed = kind in ("text", "excel") or start.startswith(SIGNATURES)
            content = start + stream.read() if is_needed else b""
    except OSError as error:
        raise InputError(f"Cannot read {str(file)!r}: {error.strerror}.") from error
    with _explained(name, "an archive"):
        packed = unpack(content, file.name)
    if packed:
        if is_inner:
            raise InputError(f"{name}: it is an archive within an archive. Unpack it first.")
        # The readers of statistical formats need a file.
        with tempfile.TemporaryDirectory() as folder:
            inner = Path(folder, "table" + Path(packed[0]).suffix)
            inner.write_bytes(packed[1])
            return _read(inner, name, given, guesses, is_inner=True)

    takes = _OPTIONS.get(kind, ("encoding",))
    if unused := [key for key, value in given.items() if value is not None and key not in takes]:
        raise InputError(f"{listing(unused)} does not apply to {name!r}, which is read as {kind}.")
    decimal, skip = given["decimal"], given["skip"]
    with _explained(name, kind):
        if kind == "text":
            text, sep = read_text(content, given["sep"], given["encoding"], skip or 0, guesses)
            frame = read_plain(text, sep, skip is None, decimal, guesses)
            if frame is None:
                frame = to_frame(split_cells(text, sep), skip is None, decimal, sep, guesses)
        elif kind == "excel":
            rows = read_sheet(content, given["sheet"], skip or 0, guesses)
            frame = to_frame(rows, skip is None, decimal, None, guesses)
        else:
            frame = _read_typed(file, kind, given["encoding"], guesses)
            for column, cells in frame.items():
                if pd.api.types.infer_dtype(cells.dropna()) in ("string", "categorical"):
                    note_near_labels(str(column), map(str, cells.dropna().unique()), guesses)
    return frame


@contextmanager
def _explained(name: str, kind: str) -> Iterator[None]:
    """Turn any failure into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except ImportError as error:
        raise InputError(
            f"Reading {name!r} needs a package that is not installed ({error}). Install "
            "mixbayes with its 'files' extra."
        ) from error
    except Exception as error:  # Each format's library has exceptions of its own.
        raise InputError(f"{name!r} cannot be read as {kind}; is it damaged? ({error})") from error


def _read_typed(file: Path, kind: str, encoding: str | None, guesses: list[str]) -> pd.DataFrame:
    """Read a format that stores its own types."""
    if kind == "parquet":
        frame = pd.read_parquet(file)
        return frame.reset_index(drop=frame.index.names == [None])
    import pyreadstat

    readers: dict[str, Any] = {
        "stata": pyreadstat.read_dta,
        "spss": pyreadstat.read_sav,
        "sas": pyreadstat.read_sas7bdat,
        "xport": pyreadstat.read_xport,
    }
    try:
        frame, meta = readers[kind](str(file), encoding=encoding)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if encoding:
            raise InputError(
                f"it cannot be read with the encoding {encoding!r} ({error})."
            ) from error
        # Latin-1 keeps every byte, so it shows what the file holds.
        frame, meta = readers[kind](str(file), encoding="latin1")
        labels = (name for each in meta.variable_value_labels.values() for name in each.values())
        cells = (
            cell for name in frame.select_dtypes(exclude="number") for cell in frame[name].unique()
        )
        texts = (
            text for text in (*frame, *cells, *labels, *meta.column_labels) if isinstance(text, str)
        )
        content = "\n".join(texts).encode("latin1")
        refuse_east_asian(content)
        as_western(content, guesses)
        frame, meta = readers[kind](str(file), encoding="cp1252")
    for name in frame:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            # These formats have no missing text: they store it as empty.
            frame[name] = frame[name].mask(frame[name] == "")
    for name, meanings in meta.variable_value_labels.items():
        codes = sorted(frame[name].dropna().unique())
        names = [meanings.get(code) for code in codes]
        if None not in names and len(set(names)) == len(names):
            frame[name] = pd.Categorical(frame[name].map(meanings), names)
            guesses.append(f"{name!r} has labelled values and is a factor")
        elif used := [f"{code} = {meaning}" for code, meaning in zip(codes, names) if meaning]:
            guesses.append(f"{name!r} keeps its codes, though some have labels ({listing(used)})")
    return frame
