"""Tables as CSV files that a spreadsheet cannot take for formulas."""

import csv
import os

import pandas as pd

from mixbayes.export.writing import write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def as_text(label: object) -> str:
    """Put an apostrophe before a label that a spreadsheet would run."""
    text = str(label)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) or text[:1].isspace() else text


def as_csv(table: pd.DataFrame) -> str:
    """Write a table with labelled rows. A note goes beside the gaps it explains."""
    written = table.rename(index=as_text)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        written[name] = written[name].map(as_text)
    if "note" in table.attrs:
        written["note"] = [table.attrs["note"] if gap else "" for gap in table["p_value"].isna()]
    return written.to_csv(quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write that to a file."""
    text = as_csv(table)
    write_atomically(path, lambda file: file.write(text.encode()))
