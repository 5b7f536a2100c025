"""Dates in text, rewritten as ISO 8601 (2024-01-31), which sorts and compares in the order of time."""

import re
from collections.abc import Collection
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
CENTURY_PIVOT = 40  # the year 39 is 2039, and 40 is 1940

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: at for at, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, len(name))
}
_TIME = r"(?P<time>,?[ T]\d{1,2}:\d\d.{0,20})?"
_NUMBERED = re.compile(rf"(\d{{1,4}})(?P<mark>[-/]|\. ?)(\d\d?)(?P=mark)(\d{{1,4}})\.?{_TIME}", re.A)
_PART = r"(\d{1,4}|[A-Za-z]{3,9})(?:st|nd|rd|th)?[-/., ]*"
_WORDED = re.compile(
    rf"(?:[A-Za-z]{{3,9}}, )?{_PART}(?<!\d(?=\d)){_PART}(?<!\d(?=\d))(\d{{1,4}}){_TIME}", re.A
)
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:$|[ T])", re.A)


def iso_date(text: str, order: str) -> str | None:
    """The date, followed by any time of day as it was written. None if it is no date in this order.

    A year of four digits in front, or the name of a month, overrules `order`.
    """
    if found := _NUMBERED.fullmatch(text):
        parts = [found[1], found[3], found[4]]
        if "." in found["mark"] and sum(map(len, parts)) < 6:
            return None  # a version or a section, such as 1.2.10
    elif found := _WORDED.fullmatch(text):
        parts = [found[1], found[2], found[3]]
        months = [at for at in (0, 1) if parts[at].lower() in _MONTH_NUMBERS]
        if len(months) != 1 or not parts[1 - months[0]].isdigit():
            return None
        parts[months[0]] = str(_MONTH_NUMBERS[parts[months[0]].lower()])
        order = "mdy" if months == [0] else order if order == "ymd" and len(parts[2]) < 4 else "dmy"
    else:
        return None
    named = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    if len(named["y"]) not in (2, 4):
        return None
    year = int(named["y"])
    if len(named["y"]) == 2:
        year += 2000 if year < CENTURY_PIVOT else 1900
    try:
        day = date(year, int(named["m"]), int(named["d"]))
    except ValueError:
        return None
    return day.isoformat() + (found["time"] or "").lstrip(",") if 1800 <= year < 2200 else None


def may_be_date(text: str) -> bool:
    """Whether it is a date in some order of day, month and year."""
    return len(text) < 60 and any(iso_date(text, order) for order in ORDERS)


def are_iso_dates(values: Collection[str]) -> bool:
    """Whether there are values, and all of them start with a date such as 2024-01-31."""
    return bool(values) and all(_ISO.match(value) and iso_date(value[:10], "ymd") for value in values)


def date_numbers(days: NDArray[np.datetime64]) -> Floats:
    """2024-01-31 as 20240131, and NaT as NaN. Round numbers on this scale fall between months or years."""
    calendar = pd.DatetimeIndex(days.astype("datetime64[s]"))
    return np.asarray(calendar.year * 10_000 + calendar.month * 100 + calendar.day, dtype=np.float64)


def first_date_above(number: float) -> str:
    """The earliest date whose number is larger than this one, which need not be a date's."""
    days = np.datetime64(f"{int(number) // 10_000}-01-01") + np.arange(367)
    return str(days[date_numbers(days) > number][0])
