"""Dates as people type them."""

import datetime
import re
from collections.abc import Sequence

import pandas as pd

from mixbayes._errors import InputError

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_TIME = re.compile(r"(,? +|[T:])\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|UTC|[-+]\d\d:?\d\d)?$", re.I)
_FIELD = r"(\d+(?!\d)|[a-z]{3,}(?![a-z]))(?:st|nd|rd|th)?"
_FIELDS = re.compile(r"[-/., ]*".join([_FIELD] * 3) + r"\.?", re.ASCII)


def is_date(text: str) -> bool:
    """Tell whether `text` spells a date, with the day and the month in either order."""
    return bool(_date(text, True) or _date(text, False))


def read_dates(
    texts: Sequence[str], day_first: bool | None
) -> tuple[pd.DatetimeIndex, bool | None]:
    """Read dates, and tell whether the day comes before the month, if that is known or shown."""
    try:
        return pd.to_datetime(list(texts), format="ISO8601"), day_first
    except ValueError:
        pass
    if odd := [text for text in texts if not is_date(text)]:
        if re.fullmatch(r"\d{5}(\.\d+)?", odd[0]):
            raise InputError(
                f"{odd[0]} looks like a count of days. Give the date that they count from: "
                'origin = "1899-12-30" for a spreadsheet, or "1970-01-01" for R.'
            )
        raise InputError(
            f"{odd[0]!r} is not a date with a day, a month and a year of four digits. Correct it, "
            'or give a format such as "%d/%m/%y".'
        )
    readings = {first: [_date(text, first) for text in texts] for first in (True, False)}
    if readings[True] == readings[False]:
        return pd.DatetimeIndex(readings[True]), day_first
    # A date that cannot be read in one order shows the other.
    shown = {
        not first: texts[dates.index(None)] for first, dates in readings.items() if None in dates
    }
    if day_first is not None and (not day_first) in shown:
        raise InputError(
            f"{shown[not day_first]!r} has its day and month in another order than the dates that "
            "were fitted."
        )
    if len(shown) == 2:
        raise InputError(
            f"{shown[True]!r} has the day first, but {shown[False]!r} has the month first. Write "
            "all the dates in one way."
        )
    if day_first is None and not shown:
        doubtful = next(text for text, a, b in zip(texts, *readings.values()) if a != b)
        mark = re.findall(r"\d(\D+)", doubtful)[0]
        raise InputError(
            f"{doubtful!r} could have the day or the month first, and no other date shows which. "
            f'Give format = "%d{mark}%m{mark}%Y" or format = "%m{mark}%d{mark}%Y".'
        )
    day_first = next(iter(shown)) if day_first is None else day_first
    return pd.DatetimeIndex(readings[day_first]), day_first


def read_formatted(texts: Sequence[str], format: str) -> pd.DatetimeIndex:
    """Read dates in a `format` of ``strptime``. As in R, it may leave out a time of day."""
    dates = pd.to_datetime(list(texts), format=format, errors="coerce")
    if dates.hasnans:
        days = [_TIME.sub("", text.strip()) for text in texts]
        dates = pd.to_datetime(days, format=format, errors="coerce")
    if dates.hasnans:
        raise InputError(
            f"{texts[int(dates.isna().argmax())]!r} is not a date in the format {format!r}."
        )
    return dates


def _date(text: str, day_first: bool) -> datetime.date | None:
    """Read one date. `day_first` matters only if the month is a number and the year comes last."""
    if not (found := _FIELDS.fullmatch(_TIME.sub("", text.strip()).lower())):
        return None
    day, month, year = found.groups()
    if day.isdigit() and len(day) == 4:
        day, year = year, day
    elif day.isalpha() or (month.isdigit() and not day_first):
        day, month = month, day
    named = (k for k, name in enumerate(_MONTHS, 1) if name.startswith(month))
    try:
        date = datetime.date(int(year), next(named, None) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return date if len(year) == 4 and len(day) <= 2 else None
