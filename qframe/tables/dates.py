"""Dates and tenors as people write them."""

import datetime as dt
import functools
import re

from qframe.core.errors import InputError
from qframe.tables.hints import HINTS
from qframe.tables.moments import CLOCK, DAYS_A_YEAR, Moment
from qframe.tables.source import SERIAL_ORIGIN, Source, as_text

# Two-digit years from this one on are in the 1900s, as in POSIX's strptime.
_CENTURY_PIVOT = 69
# A date is cut to this length, which holds the longest with a weekday, a time and a zone.
LONGEST_DATE = 100
# Texts whose dates are remembered for one table.
_CACHED_DATES = 4096
_SECONDS_A_DAY = 86_400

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
# A spreadsheet's count of days, from 1954 to 2119. Its fraction is the time of day.
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")
# Milliseconds since 1970, as pandas writes a date in JSON, from 1973 to 2096.
_EPOCH = re.compile(r"[1-3]?\d{9}000")
# 20270403, after a program took it for a number.
_FORMATTED = re.compile(r"\d{8}[.,]0|\d\d([.,\s])\d{3}\1\d{3}")

_TERM = re.compile(
    r"(\d+(?:[.,]\d\d?|\.\d{4,})?) ?"
    r"(min(?:ute)?|h(?:our|r)?|d(?:ay)?|w(?:eek|k)?|m(?:onth|o)?|y(?:ear|r)?)s? ?"
)
# In `4h30m`, the `m` is no month.
_MINUTES_AFTER_HOURS = re.compile(r"(\d ?h[a-z]* ?[\d.,]+ ?)m\b")
_UNITS = {
    "min": (1, 60 * 24 * DAYS_A_YEAR),
    "h": (1, 24 * DAYS_A_YEAR),
    "d": (1, DAYS_A_YEAR),
    "w": (7, DAYS_A_YEAR),
    "m": (1, 12),
    "y": (1, 1),
}


def tenor(text: str) -> float | None:
    """The years in `3M`, `90D`, `2W`, `1Y6M`, `4H` or `30min`, or `None` if `text` is no tenor."""
    text = text.strip().lower()
    if not text or len(text) > 40 or _TERM.sub("", text):
        return None
    terms = [
        (float(count.replace(",", ".")), *_UNITS["min" if unit.startswith("min") else unit[0]])
        for count, unit in _TERM.findall(_MINUTES_AFTER_HOURS.sub(r"\1min", text))
    ]
    return sum(count * times / per_year for count, times, per_year in terms)


class DateReader:
    """Reads the dates of one table. Where `03/04/2027` could be either, the rest of it decides."""

    def __init__(self, source: Source | None = None, day_first: bool | None = None) -> None:
        self._source, self._day_first = source, day_first
        self._serial_origin = source.serial_origin if source else SERIAL_ORIGIN
        self._in_text = functools.lru_cache(_CACHED_DATES)(self._parse)

    def read(self, cell: object) -> dt.date | None:
        """The date in `cell`, without its time of day, or `None` if it does not look like one."""
        if isinstance(cell, dt.date):
            return dt.date(cell.year, cell.month, cell.day)
        moment = self._in_text(CLOCK.sub("", as_text(cell)[:LONGEST_DATE]))
        return moment.day if moment else None

    def moment(self, cell: object) -> Moment | None:
        """The date in `cell` with its time of day and zone, if it has them."""
        if isinstance(cell, dt.date):
            return Moment.of(cell)
        return self._in_text(as_text(cell)[:LONGEST_DATE])

    def _parse(self, written: str) -> Moment | None:
        clock = CLOCK.search(written)
        text = _WEEKDAY.sub("", written[: clock.start()] if clock else written).lower().lstrip("'")
        if (when := self._date_or_timestamp(text.rstrip())) is None:
            return None
        moment = Moment.of(when)
        return Moment.written(moment.day, clock) if clock else moment

    def _date_or_timestamp(self, written: str) -> dt.date | None:
        text = re.sub(r"[.,]0$|\D", "", written) if _FORMATTED.fullmatch(written) else written
        if _SERIAL.fullmatch(text):
            seconds = round(float(text.replace(",", ".")) * _SECONDS_A_DAY)
            return self._serial_origin + dt.timedelta(seconds=seconds)
        if _EPOCH.fullmatch(text):
            return dt.datetime(1970, 1, 1) + dt.timedelta(milliseconds=int(text))
        if not (parts := self._parts(text)):
            return None
        year, month, day = parts
        century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_PIVOT else 1900
        try:
            return dt.date(century + int(year), month, day)
        except ValueError as error:
            raise InputError(f"{written!r} is not a date: {error}.") from None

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
