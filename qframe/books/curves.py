"""Reads the curves of a book, from cells and from the tables that they name."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np

from qframe.books.values import CellReader, Content, factorise, items_of
from qframe.core.batch import batch_shape
from qframe.core.errors import InputError
from qframe.core.types import Spec
from qframe.models.curves import Curve
from qframe.tables.dates import DateReader
from qframe.tables.hints import Hints, hinting
from qframe.tables.numbers import NumberReader
from qframe.tables.opening import open_source
from qframe.tables.source import Column, Source, as_text

# The time may be a date with a time of day, so the last colon counts. `C:\` starts a path.
_PILLAR = re.compile(r"(?P<time>.*):(?P<value>[^:\\/]*)")
_FILE_NAME = re.compile(r"\.[a-z]{3,7}$", re.IGNORECASE)
# The second column holds the times if only its header looks like this.
_TIME_HEADER = re.compile(r"date|tenor|matur|expir|time|term|pillar|year|day|month|^t$", re.I)
# Headers under which a bare number would be misread, as years or as a fraction.
_OTHER_TIME_UNITS = re.compile(r"day(?!_?count)|week|month", re.IGNORECASE)
_OTHER_VALUE_UNITS = re.compile(r"%|percent|pct|(?<![a-z])bps?(?![a-z])", re.IGNORECASE)
_OTHER_FIGURES = re.compile(r"factor|^df$|^discount$|forward|fwd|variance", re.IGNORECASE)
# Cells whose curves are remembered for one book. Tables are all remembered.
_CACHED_CELLS = 4096


def looks_like_curve(cell: object) -> bool:
    """Whether a cell starts with a pillar, or names a table."""
    text = as_text(cell)
    return bool(re.match(r"[^|:]+: *[-+\d.,]+%? *(\||$)", text) or _FILE_NAME.search(text))


class CurveReader:
    """Reads the curves of one book, each of them once."""

    def __init__(self, reader: CellReader, hints: Hints) -> None:
        self._reader, self._hints = reader, hints
        self._tables: dict[Path, Curve | str] = {}
        self._cell = functools.lru_cache(_CACHED_CELLS)(self._read_cell)

    def column(self, cells: Column, owner: str, name: str, spec: Spec) -> Content:
        """The cells of the field `name`. Any that is not numbers is tried as curves."""
        numbers = self._reader.column(cells, time=False)
        if not numbers.errors:
            return Content(numbers)
        codes, curves = np.zeros(len(cells), np.intp), list[object]([None])
        unread = np.fromiter(numbers.errors, np.intp)
        places, distinct = factorise(cells[unread])
        found, causes = np.zeros(len(distinct), np.intp), {}
        for place, cell in enumerate(distinct):
            try:
                if (given := self._curves_in(cell)) is not None:
                    curves.append(spec.other_form(owner, name, given))
                    found[place] = len(curves) - 1
            except InputError as error:
                causes[place] = str(error).removeprefix(f"{owner}: ")
        codes[unread] = found[places]
        left = codes[unread] == 0
        errors = {
            cell: causes.get(place, numbers.errors[cell])
            for cell, place in zip(unread[left].tolist(), places[left].tolist(), strict=True)
        }
        return Content(attrs.evolve(numbers, errors=errors), codes, curves)

    def _curves_in(self, cell: object) -> Curve | list[Curve | float] | None:
        if not isinstance(cell, Curve):
            return self._cell("|".join(map(as_text, items_of(cell))))
        if batch_shape(cell):
            raise InputError("a cell takes one Curve, not a batch of them.")
        return cell

    def _read_cell(self, text: str) -> Curve | list[Curve | float] | None:
        """A curve; or a curve or a number for each asset; or `None` if it looks like neither."""
        has_pillars = any(_PILLAR.fullmatch(item) for item in re.split("[|;]", text))
        assets = [part.strip() for part in re.split(";" if has_pillars else "[|;]", text)]
        if not (has_pillars or any(map(self._names_a_table, assets))):
            return None
        entries = [self._entry(asset) for asset in assets]
        return entries[0] if len(entries) == 1 and isinstance(entries[0], Curve) else entries

    def _names_a_table(self, text: str) -> bool:
        with contextlib.suppress(InputError):
            return bool(_FILE_NAME.search(text)) or self._reader.path(text).is_file()
        return False

    def _entry(self, text: str) -> Curve | float:
        items = [item.strip() for item in text.split("|")]
        if len(items) == 1 and not _PILLAR.fullmatch(text):
            if self._names_a_table(text):
                return self._table(self._reader.path(text))
            return self._reader.numbers.read(text, vector=True)
        pillars = []
        for number, item in enumerate(items, 1):
            with _prefixed(f"pillar {number}: "):
                if not (parts := _PILLAR.fullmatch(item)):
                    raise InputError(f"{item[:60]!r} is not a time and a value, such as 6M:0.02.")
                pillars.append(_pillar(self._reader, *map(str.strip, parts.groups()), vector=True))
        return _curve(pillars)

    def _table(self, path: Path) -> Curve:
        if path not in self._tables:
            try:
                with hinting(self._hints):
                    self._tables[path] = _read_table(path, self._reader)
            except InputError as error:
                self._tables[path] = str(error)
        if isinstance(curve := self._tables[path], str):
            raise InputError(curve)
        return curve


def _read_table(path: Path, book: CellReader) -> Curve:
    """A column of times and one of values, with a header or without."""
    name, source = open_source(path, None, None)
    if (count := len(source.headers)) != 2:
        raise InputError(f"{name}: a curve needs two columns, of times and values, not {count}.")
    reader = attrs.evolve(book, numbers=NumberReader(source), dates=DateReader(source))
    pillars, has_header = [], not _starts_with_figures(source, reader)
    order = slice(None)
    if has_header and [bool(_TIME_HEADER.search(h)) for h in source.headers] == [False, True]:
        order = slice(None, None, -1)
    if not has_header:
        with _prefixed(f"{name}, first row: "):
            pillars.append(_pillar(reader, *source.headers, vector=False))
    for chunk in source.chunks():
        for row, (time, value) in enumerate(zip(*chunk.columns[order], strict=True)):
            with _prefixed(f"{name}, {'line' if source.delimiter else 'row'} {chunk.lines[row]}: "):
                if row in chunk.faults:
                    raise InputError(chunk.faults[row])
                pillars.append(_pillar(reader, time, value, vector=False))
                if has_header:
                    _check_units(source.headers[order], as_text(time), as_text(value))
    with _prefixed(f"{name}: "):
        return _curve(pillars)


def _starts_with_figures(source: Source, reader: CellReader) -> bool:
    """Whether what was taken for the header is the first pillar."""
    time, value = source.headers
    with contextlib.suppress(InputError):
        reader.numbers.read(value)
        return True
    return time[:1].isdigit()


def _check_units(headers: list[str], time: str, value: str) -> None:
    if _OTHER_TIME_UNITS.search(headers[0]) and re.fullmatch(r"\d{1,4}([.,]\d*)?", time):
        raise InputError(
            f"{time} would be read as years, but its column is {headers[0]!r}. Write a tenor, "
            "such as 90D or 3M."
        )
    if _OTHER_VALUE_UNITS.search(headers[1]) and not _OTHER_VALUE_UNITS.search(value):
        raise InputError(
            f"{value} would be read as a fraction, but its column is {headers[1]!r}. Put the unit "
            "in each cell, such as 2.5%, or give fractions under another header."
        )
    if _OTHER_FIGURES.search(headers[1]):
        raise InputError(
            f"a curve holds zero rates, yields or Black vols, but the column is {headers[1]!r}. "
            "Convert it, or rename it."
        )


def _pillar(
    reader: CellReader, time: object, value: object, *, vector: bool
) -> tuple[float, float]:
    return reader.years(time, vector=vector), reader.numbers.read(value, vector=vector)


def _curve(pillars: list[tuple[float, float]]) -> Curve:
    try:
        return Curve([time for time, _ in pillars], [value for _, value in pillars])
    except InputError as error:
        raise InputError(str(error).removeprefix("Curve: ")) from None


@contextlib.contextmanager
def _prefixed(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None
