"""Reads a curve from a table, and refuses a table whose figures would be misread."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs

from qframe.books.values import CellReader
from qframe.core.errors import InputError
from qframe.models.curves import Curve
from qframe.tables.dates import DateReader, tenor
from qframe.tables.numbers import NumberReader
from qframe.tables.opening import open_source
from qframe.tables.source import Source, as_text
from qframe.tables.table import GAPS

# These patterns are matched against a header's words, in lower case and with spaces between them.
_TIME_HEADER = re.compile(
    r"date|tenor|matur|expir|time|term|pillar|year|day|week|month|\b(t|tau|tt[me]|dt[me]|yrs?)\b"
)
_VALUE_HEADER = re.compile(r"rate|yield|zero|vol|sigma|div|value|\b(r|q|iv)\b")
# Headers under which a bare number would be misread, as years or as a fraction.
_OTHER_TIME_UNITS = re.compile(r"day(?! ?count)|week|month|\b(dt[me]|b?d|w|wks?|m|mos?|mths?)\b")
_OTHER_VALUE_UNITS = re.compile(r"%|percent|pct|basis point|(?<![a-z])bps?(?![a-z])")
# Headers of what is no time, and of what is no zero rate, yield or Black vol.
_OTHER_AXES = re.compile(r"strike|moneyness|delta|^k$")
_OTHER_FIGURES = re.compile(
    r"factor|forward|fwd|variance|price|amount|cash|\b(dfs?|zcb|par)\b|^disc(ount)?s?$"
)
_BARE_NUMBER = re.compile(r"\d{1,4}([.,]\d*)?")
# Heuristic: no market's curve starts or ends after these years, but days and strikes do.
_LATEST_START, _LATEST_END = 20, 100
# Heuristic: a first value in this range is a discount factor far more often than a rate.
_FACTOR_LOW, _FACTOR_HIGH = 0.7, 1.1
# Heuristic: a bare rate above this is a percentage far more often than a fraction.
_LARGEST_RATE = 0.3


class Pillar(NamedTuple):
    """A time in years and a value, with the text of each."""

    time: float
    value: float
    time_text: str
    value_text: str


def read_pillar(reader: CellReader, time: object, value: object, *, vector: bool) -> Pillar:
    years, number = reader.years(time, vector=vector), reader.numbers.read(value, vector=vector)
    return Pillar(years, number, as_text(time), as_text(value))


def curve_of(pillars: Sequence[Pillar], *, of_rates: bool, in_years: bool = False) -> Curve:
    """The curve, unless its bare numbers look like other units, strikes or discount factors.

    Args:
        in_years: A header says that bare times are years.
    """
    try:
        curve = Curve([pillar.time for pillar in pillars], [pillar.value for pillar in pillars])
    except InputError as error:
        raise InputError(str(error).removeprefix("Curve: ")) from None
    first, last = pillars[0], pillars[-1]
    for verb, pillar, latest in ("start", first, _LATEST_START), ("end", last, _LATEST_END):
        if pillar.time > latest and _BARE_NUMBER.fullmatch(pillar.time_text):
            raise InputError(
                f"the curve would {verb} at {pillar.time:g} years, so its times look like days or "
                f"strikes. Write tenors, such as {pillar.time:g}D or {pillar.time:g}Y."
            )
    is_bare = _BARE_NUMBER.fullmatch(first.value_text)
    if of_rates and is_bare and _FACTOR_LOW <= first.value <= _FACTOR_HIGH:
        raise InputError(
            f"{first.value_text} looks like a discount factor, but a curve holds zero rates. "
            f"Convert it, or write {100 * first.value:g}% if that is the rate."
        )
    if not in_years and _looks_like_months(pillars):
        raise InputError(
            f"the curve would end at {last.time:g} years, but its times look like months. Write "
            f"tenors, such as {last.time:g}M or {last.time:g}Y."
        )
    for pillar in pillars if of_rates else ():
        if abs(pillar.value) > _LARGEST_RATE and _BARE_NUMBER.fullmatch(
            pillar.value_text.lstrip("-")
        ):
            raise InputError(
                f"{pillar.value_text} would be a rate of {pillar.value:.0%}. Write "
                f"{pillar.value:g}%, or {100 * pillar.value:g}% if that is meant."
            )
    return curve


def _looks_like_months(pillars: Sequence[Pillar]) -> bool:
    """Whether bare times run as 1, 3, 6, 12 do, or from 1 to 12. Years run as 1, 2, 5, 10 do."""
    times = [pillar.time for pillar in pillars]
    if len(times) < 2 or not all(_BARE_NUMBER.fullmatch(pillar.time_text) for pillar in pillars):
        return False
    in_quarters = all(time in (1, 2) or time % 3 == 0 for time in times) and times[-1] >= 6
    return in_quarters or times == list(range(1, 13))


def read_curve_table(path: Path, book: CellReader, *, of_rates: bool) -> Curve:
    """A column of times and one of values, with a header or without."""
    name, source = open_source(path, None, None, allows_repeats=True)
    if (count := len(source.headers)) != 2:
        raise InputError(f"{name}: a curve needs two columns, of times and values, not {count}.")
    reader = attrs.evolve(book, numbers=NumberReader(source), dates=DateReader(source))
    has_header = not source.headers[0][:1].isdigit() and not any(
        cell.lower() in GAPS or _is_figure(cell, reader) for cell in source.headers
    )
    headers = source.headers if has_header else ["", ""]
    with prefixed(f"{name}: "):
        _check_titles(source, reader, has_header=has_header)
    first, second = map(_likeness_to_times, headers)
    order = slice(None, None, -1 if second > first else 1)
    pillars = []
    for place, cells in _rows(name, source, has_header=has_header):
        with prefixed(f"{place}: "):
            time, value = cells[order]
            _check_headers(headers[order], as_text(time), as_text(value))
            pillars.append(read_pillar(reader, time, value, vector=False))
    with prefixed(f"{name}: "):
        if first == second and _looks_swapped(pillars):
            raise InputError(
                "it is unclear which column holds the times. Head that one 'years', or write "
                "tenors, such as 6M."
            )
        in_years = bool(re.search(r"year|\b(yrs?|y)\b", _words(headers[order][0])))
        return curve_of(pillars, of_rates=of_rates, in_years=in_years)


def _rows(name: str, source: Source, *, has_header: bool) -> Iterator[tuple[str, Sequence[object]]]:
    """The cells of each pillar, after its place for a message."""
    if not has_header:
        yield f"{name}, first row", source.headers
    for chunk in source.chunks():
        for row, cells in enumerate(zip(*chunk.columns, strict=True)):
            place = f"{name}, {'line' if source.delimiter else 'row'} {chunk.lines[row]}"
            if row in chunk.faults:
                raise InputError(f"{place}: {chunk.faults[row]}")
            yield place, cells


def _is_figure(text: str, reader: CellReader) -> bool:
    """Whether a cell is a number, a tenor or a date, and so no name."""
    with contextlib.suppress(InputError):
        reader.numbers.read(text)
        return True
    with contextlib.suppress(InputError):
        return tenor(text) is not None or reader.dates.read(text) is not None
    return True  # It is a date, whose day and month are in doubt.


def _check_titles(source: Source, reader: CellReader, *, has_header: bool) -> None:
    """A faulty row can make the pillars at the top of a table pass for its title."""
    for cells in source.titles:
        figures = [_is_figure(cell, reader) for cell in cells]
        # Above a header, a lone figure is a title, such as the curve's date.
        if figures[:2] == [True, True] or (figures[0] and not has_header):
            raise InputError(
                f"the row {', '.join(cells)[:60]!r} would be left out. Give every row a time and "
                "a value, with nothing but a header or a title above them."
            )


def _words(header: str) -> str:
    return re.sub(r"[_\s]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)).lower()


def _likeness_to_times(header: str) -> int:
    """1 for a header of times, -1 for one of values, and 0 for both (`term rate`) or neither."""
    words = _words(header)
    is_value = _VALUE_HEADER.search(words) or _OTHER_FIGURES.search(words)
    return bool(_TIME_HEADER.search(words) or _OTHER_AXES.search(words)) - bool(is_value)


def _looks_swapped(pillars: Sequence[Pillar]) -> bool:
    """Whether the values rise as times do, and end above times that are all below a year."""
    return (
        bool(pillars)
        and all(_BARE_NUMBER.fullmatch(pillar.time_text) for pillar in pillars)
        and all(a.value < b.value for a, b in itertools.pairwise(pillars))
        and pillars[-1].time < min(1, pillars[-1].value)
    )


def _check_headers(headers: list[str], time: str, value: str) -> None:
    of_times, of_values = map(_words, headers)
    if _OTHER_AXES.search(of_times):
        raise InputError(f"a curve runs over times, but the column is {headers[0]!r}.")
    if _OTHER_TIME_UNITS.search(of_times) and _BARE_NUMBER.fullmatch(time):
        raise InputError(
            f"{time} would be read as years, but its column is {headers[0]!r}. Write a tenor, "
            "such as 90D or 3M."
        )
    if _OTHER_VALUE_UNITS.search(of_values) and not _OTHER_VALUE_UNITS.search(value.lower()):
        raise InputError(
            f"{value} would be read as a fraction, but its column is {headers[1]!r}. Put the unit "
            "in each cell, such as 2.5%, or give fractions under another header."
        )
    if _OTHER_FIGURES.search(of_values):
        raise InputError(
            f"a curve holds zero rates, yields or Black vols, but the column is {headers[1]!r}. "
            "Convert it, or rename it."
        )


@contextlib.contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Start the message of an `InputError` with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None
