"""Dates and tenors as people write them."""

import datetime as dt
import functools
import re

from qframe.core.errors import InputError
from qframe.tables.hints import HINTS
from qframe.tables.source import Source, as_text

DAYS_A_YEAR = 365
# Two-digit years from this one on are in the 1900s, as in POSIX's strptime.
_CENTURY_PIVOT = 69

_CLOCK = re.compile(r",?[T ]\s*\d{1,2}:\d\d[\d:.]*\s*([AP]M)?\s*(Z|UTC|[-+]\d\d:?\d*)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d\d?)\2(\d\d?)")
_YEAR_LAST = re.compile(r"(?<![\d./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d./-])")
_DAY, _MONTH = r"(?P<day>\d\d?)(st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})"
_NAMED = [
    re.compile(rf"{_DAY}\W*{_MONTH}\W*(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{_MONTH}\W*{_DAY}\W+(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"(?P<year>\d{{4}})\W*{_MONTH}\W*{_DAY}"),
]
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
# A spreadsheet's count of days, from 1954 to 2119.
_SERIAL, _SERIAL_ORIGIN = re.compile(r"[2-7]\d{4}"), dt.date(1899, 12, 30)
# Milliseconds since 1970, as pandas writes a date in JSON, from 1973 to 2096.
_EPOCH = re.compile(r"[1-3]?\d{9}000")
# 20270403, after a program took it for a number.
_FORMATTED = re.compile(r"\d{8}[.,]0|\d\d([.,\s])\d{3}\1\d{3}")

_TERM = re.compile(
    r"(\d+(?:[.,]\d\d?|\.\d{4,})?) ?(d(?:ay)?|w(?:eek|k)?|m(?:onth|o)?|y(?:ear|r)?)s? ?"
)
_UNITS = {"d": (1, DAYS_A_YEAR), "w": (7, DAYS_A_YEAR), "m": (1, 12), "y": (1, 1)}


def tenor(text: str) -> float | None:
    """The years in `3M`, `90D`, `2W` or `1Y6M`, or `None` if `text` is no tenor."""
    text = text.strip().lower()
    if not text or len(text) > 40 or _TERM.sub("", text):
        return None
    terms = [(float(n.replace(",", ".")), *_UNITS[unit[0]]) for n, unit in _TERM.findall(text)]
    return sum(count * times / per_year for count, times, per_year in terms)


class DateReader:
    """Reads the dates of one table. Where `03/04/2027` could be either, the rest of it decides."""

    def __init__(self, source: Source | None = None, day_first: bool | None = None) -> None:
        self._source, self._day_first = source, day_first

    def read(self, cell: object) -> dt.date | None:
        """The date in `cell`, without its time of day, or `None` if it does not look like one."""
        if isinstance(cell, dt.date):
            return dt.date(cell.year, cell.month, cell.day)
        text = _WEEKDAY.sub("", _CLOCK.sub("", as_text(cell)[:60])).lower().lstrip("'")
        if _FORMATTED.fullmatch(text):
            text = re.sub(r"[.,]0$|\D", "", text)
        if _SERIAL.fullmatch(text):
            return _SERIAL_ORIGIN + dt.timedelta(int(text))
        if _EPOCH.fullmatch(text):
            return dt.date(1970, 1, 1) + dt.timedelta(milliseconds=int(text))
        if not (parts := self._parts(text)):
            return None
        year, month, day = parts
        century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_PIVOT else 1900
        try:
            return dt.date(century + int(year), month, day)
        except ValueError as error:
            raise InputError(f"{as_text(cell)!r} is not a date: {error}.") from None

    def _parts(self, text: str) -> tuple[str, int, int] | None:
        if (match := _YEAR_FIRST.fullmatch(text)) and (match[2] or len(text) == 8):
            return match[1], int(match[3]), int(match[4])
        if match := _YEAR_LAST.fullmatch(text):
            first, second = int(match[1]), int(match[3])
            if self._starts_with_day(text, first, second):
                return match[4], second, first
            return match[4], first, second
        for match in filter(None, (pattern.fullmatch(text) for pattern in _NAMED)):
            for number, month in enumerate(_MONTHS, 1):
                if month.startswith(match["month"]):
                    return match["year"], number, int(match["day"])
        return None

    def _starts_with_day(self, text: str, first: int, second: int) -> bool:
        if self._day_first is not None:
            return self._day_first
        if first == second or max(first, second) > 12:
            return first > 12
        if len(self._orders) == 1:
            return True in self._orders
        if (hint := HINTS.get().day_first) is not None:
            return hint
        if "." in text and not self._orders:  # No country writes month.day.year.
            return True
        raise InputError(
            f"{text!r} may start with the day or with the month, and the other dates do not tell. "
            "Write it as year-month-day, or settle it with --day-first or --month-first "
            "(day_first= in Python)."
        )

    @functools.cached_property
    def _orders(self) -> set[bool]:
        """For each date of the table that can be read one way only, whether its day is first."""
        orders = set()
        for chunk in self._source.chunks() if self._source else ():
            for column in chunk.columns:
                texts = {cell for cell in column.tolist() if isinstance(cell, str)}
                for first, _, second, _ in _YEAR_LAST.findall("\n".join(texts)):
                    low, high = sorted((int(first), int(second)))
                    if 0 < low <= 12 < high <= 31:
                        orders.add(int(first) == high)
        return orders
