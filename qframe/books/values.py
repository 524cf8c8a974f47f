"""Turns cells into the values of fields."""

import collections
import contextlib
import datetime as dt
import enum
import functools
import itertools
import json
import os
import reprlib
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import Any, Literal

import attrs
import numpy as np

from qframe.books.schema import alternatives, item_type
from qframe.core.annotations import is_array_type, read_annotation
from qframe.core.errors import InputError, suggest
from qframe.core.types import Array, Index
from qframe.registry.names import name_key
from qframe.tables.dates import LONGEST_DATE, DateReader, tenor
from qframe.tables.moments import DAYS_A_YEAR, Moment
from qframe.tables.numbers import NumberReader, Percentage
from qframe.tables.source import Column, Frame, UnsavedFormula, as_text, filled

# A larger time is a date, or a count of something other than years.
_MAX_YEARS = 1000
# Cells of times that are remembered for one book: a date for each day of over twenty years.
_CACHED_TIMES = 2**13
# The time of a date before the valuation date, where a reader allows one.
PAST = -np.inf
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "0"), False
)


def factorise(column: Column) -> tuple[Index, list[object]]:
    """A code for each cell, and the distinct cells that the codes index."""
    cells = (
        column if column.dtype == object else np.where(filled(column), column.astype(object), "")
    ).tolist()
    try:
        return _numbered(cells)
    except TypeError:  # A list cannot be a key.
        return _numbered(list(map(as_text, cells)))


def _numbered(cells: Sequence[object]) -> tuple[Index, list[object]]:
    """A cell that has not been met gets the next code, so one pass does it."""
    codes = collections.defaultdict[object, int](itertools.count().__next__)
    return np.fromiter(map(codes.__getitem__, cells), np.intp, len(cells)), list(codes)


def _by_cell(codes: Index, messages: dict[int, str]) -> dict[int, str]:
    """Messages about distinct cells, for each cell that has one of their codes."""
    cells = np.flatnonzero(np.isin(codes, list(messages))) if messages else codes[:0]
    return dict(zip(cells.tolist(), map(messages.__getitem__, codes[cells].tolist()), strict=True))


def items_of(cell: object) -> list[object]:
    """The entries of a cell, with those of a matrix by rows. An empty cell has none."""
    if isinstance(cell, tuple | list):
        return [entry for item in cell for entry in items_of(item) or [item]]
    if not isinstance(cell, str):
        return [cell]
    if cell.startswith("["):  # As pandas writes a list.
        with contextlib.suppress(ValueError, RecursionError):
            return items_of(json.loads(cell, parse_constant=str))
    return [item.strip() for item in cell.split("|")] if cell.strip() else []


@attrs.frozen(eq=False)
class NumericColumn:
    """The numbers of a column, concatenated. Cell `i` has `lengths[i]` of them, from `starts[i]`.

    Attributes:
        errors: Why a cell could not be read, by its index.
        notes: A warning about a cell that was read, likewise.
    """

    values: Array
    lengths: Index
    starts: Index
    errors: dict[int, str]
    notes: dict[int, str] = attrs.field(factory=dict, kw_only=True)

    def block(self, cells: Index) -> Array:
        """Cells of one length, as rows."""
        return self.values[self.starts[cells, None] + np.arange(self.lengths[cells[0]])]

    def cell(self, index: int) -> Array:
        return self.values[self.starts[index] : self.starts[index] + self.lengths[index]]

    def singles(self) -> Array:
        """The number in each cell that holds one, and NaN for the others."""
        numbers, single = np.full(len(self.lengths), np.nan), self.lengths == 1
        numbers[single] = self.values[self.starts[single]]
        return numbers


@attrs.frozen(eq=False)
class Content:
    """A column as it was read. Cell `i` holds `numbers`, or else `objects[codes[i]]`."""

    numbers: NumericColumn | None
    codes: Index | None = None
    objects: Sequence[object] = ()

    @property
    def kinds(self) -> list[Index]:
        """Codes in which cells must agree to be in one batch."""
        lengths = None if self.numbers is None else self.numbers.lengths
        return [codes for codes in (lengths, self.codes) if codes is not None]


@attrs.frozen(eq=False)
class CellReader:
    """Reads the cells of one book.

    Attributes:
        today: The moment from which dates are counted.
        folder: What paths are relative to.
        files: The paths read so far.
        allows_past: A date before `today` is read as `PAST`, and is no error.
    """

    numbers: NumberReader = attrs.field(factory=NumberReader)
    dates: DateReader = attrs.field(factory=DateReader)
    today: Moment | None = None
    folder: Path = Path()
    files: set[Path | int] = attrs.field(factory=set)
    allows_past: bool = False

    def column(self, cells: Column, *, time: bool) -> NumericColumn:
        mask, lengths, errors = filled(cells), np.zeros(len(cells), np.intp), {}
        some = cells if mask.all() else cells[mask]
        try:
            values, lengths[mask] = self._plain(some)
            if np.isnan(values).any() or (time and (values >= _MAX_YEARS).any()):
                raise ValueError
        except (ValueError, OverflowError):
            codes, distinct = factorise(cells)
            read: list[list[float]] = [[] for _ in distinct]
            refused, noted = {}, {}
            for code, cell in enumerate(distinct):
                try:
                    if not time:
                        read[code] = self._floats(cell, time=False)
                        continue
                    read[code], note = self._cached_times(cell)
                    if note:
                        noted[code] = note
                except InputError as error:
                    refused[code] = str(error)
            errors, notes = _by_cell(codes, refused), _by_cell(codes, noted)
            sizes = np.array(list(map(len, read)), np.intp)
            values = np.fromiter(itertools.chain.from_iterable(read), float)
            starts = np.cumsum(sizes) - sizes
            return NumericColumn(values, sizes[codes], starts[codes], errors, notes=notes)
        return NumericColumn(values, lengths, np.cumsum(lengths) - lengths, errors)

    def _plain(self, column: Column) -> tuple[Array, Index | int]:
        """The fast path: values and lengths in bulk. `ValueError` if any cell needs parsing."""
        if column.dtype != object or not len(column):
            return column.astype(float), 1
        cells, lengths = column.tolist(), np.ones(1, np.intp)
        try:
            text = "|".join(cells)
        except TypeError:
            if set(map(type, cells)) <= {tuple, list}:
                lengths = np.fromiter(map(len, cells), np.intp, len(cells))
                cells = list(itertools.chain.from_iterable(cells))
            if not set(map(type, cells)) <= {float, int, np.float64, Percentage}:
                raise ValueError from None
            return np.fromiter(cells, float, len(cells)), lengths
        if vector := text.count("|") >= len(cells):
            lengths = 1 + np.fromiter(map(str.count, cells, itertools.repeat("|")), np.intp)
        mark = self.numbers.plain_mark(vector=vector)
        if mark != self.numbers.plain_mark(vector=False) or not mark or "_" in text:
            raise ValueError
        if mark == ",":
            text = text.replace(".", "?").replace(",", ".")
        items = text.split("|") if vector or mark == "," else cells
        return np.fromiter(map(float, items), float, len(items)), lengths

    def _floats(self, cell: object, *, time: bool) -> list[float]:
        items = items_of(cell)
        read = self.years if time else self.numbers.read
        return [read(item, vector=len(items) > 1) for item in items]

    @functools.cached_property
    def _cached_times(self) -> Callable[[object], tuple[list[float], str]]:
        """Expiries recur in every batch and chunk. Long cells are not kept, for their memory."""
        cached = functools.lru_cache(_CACHED_TIMES)(self._times)
        return lambda cell: (cached if _is_short_text(cell) else self._times)(cell)

    def _times(self, cell: object) -> tuple[list[float], str]:
        """The years in a cell, and a warning if a time of day in it is not read."""
        years = self._floats(cell, time=True)
        if (today := self.today) is None:
            return years, ""
        moments = filter(None, map(self.dates.moment, items_of(cell)))
        return years, next(filter(None, (moment.unread_clock(today) for moment in moments)), "")

    def years(self, item: object, *, vector: bool) -> float:
        """A time, from a number, a tenor or a date."""
        if isinstance(item, dt.timedelta):
            return item / dt.timedelta(DAYS_A_YEAR)
        if isinstance(item, str) and (years := tenor(item)) is not None:
            return years
        if (date := self.dates.moment(item)) is not None:
            if self.today is None:
                raise InputError(
                    f"{reprlib.repr(as_text(item))} is a date. Say which day is today with --date "
                    "(date= in Python)."
                )
            if (years := date.years_from(self.today)) < 0:
                if self.allows_past:
                    return PAST
                raise InputError(f"{date} is before the valuation date, {self.today}.")
            return years
        forms = "A time is in years, or is a tenor such as 3M, or a date such as 2027-04-03."
        try:
            years = self.numbers.read(item, vector=vector)
        except InputError as error:
            raise InputError(f"{error} {forms}") from None
        if years >= _MAX_YEARS:
            raise InputError(f"{reprlib.repr(as_text(item))} is too many years. {forms}")
        return years

    def value(
        self, hint: object, cell: object, *, time: bool = False, vector: bool = False
    ) -> object:
        """A filled cell, as a field with the annotation `hint` takes it.

        Args:
            time: Its numbers are years, which may be written as tenors or dates.
            vector: It is one of several entries of a cell.
        """
        if isinstance(cell, UnsavedFormula):
            raise InputError(cell.CAUSE)
        bare, spec, _ = read_annotation(hint)
        value = self._bare_value(bare, cell, time or bool(spec and spec.time), vector)
        # A class checks the range of its fields, but not of what stands in a tuple or a union.
        if spec and not np.all(
            np.clip(numbers := np.asarray(value), spec.low, spec.high) == numbers
        ):
            raise InputError(f"{as_text(cell)[:60]!r} must be {spec.wanted}.")
        return value

    def _bare_value(self, bare: Any, cell: object, time: bool, vector: bool) -> object:
        text = as_text(cell)
        origin, options = typing.get_origin(bare), typing.get_args(bare)
        if origin in (typing.Union, UnionType):
            # A table's text is always a path beside the book, never the `str` that it also allows.
            takes_table = Frame in alternatives(bare)
            return self.path(text) if takes_table else self._first_fit(options, cell, time, vector)
        if item_type(bare) is not None:
            return self._sequence(bare, cell, time)
        if is_array_type(bare):
            return np.array(self._floats(cell, time=time))
        if bare in (float, int):
            number = (self.years if time else self.numbers.read)(cell, vector=vector)
            if bare is int and not number.is_integer():
                raise InputError(f"{text!r} is not a whole number.")
            return bare(number)
        if origin is Literal:
            return _choice(text, {str(option): option for option in options})
        if isinstance(bare, enum.EnumMeta):
            return _choice(text, dict(bare.__members__))
        if bare is bool:
            return _choice(text, _TRUTHS)
        if (origin or bare) in (Path, os.PathLike):
            return self.path(text)
        if bare is dt.date:
            if (date := self.dates.read(cell)) is None:
                raise InputError(f"{text!r} is not a date, such as 2027-04-03.")
            return date
        if bare is str:
            return text
        if bare in (Any, None):
            return self._first_fit([float, tuple[float, ...], str], cell, time, vector)
        raise InputError(f"a cell cannot give a {getattr(bare, '__name__', bare)}.")

    def _sequence(self, hint: object, cell: object, time: bool) -> Sequence[object]:
        items, arguments = items_of(cell), typing.get_args(hint)
        # A tuple such as `tuple[str, float]` has a type for each place.
        if len(set(arguments)) > 1 and ... not in arguments:
            if len(items) != len(arguments):
                raise InputError(f"it takes {len(arguments)} values, got {len(items)}.")
            hints = list(arguments)
        else:
            hints = [item_type(hint)] * len(items)
        values = [
            self.value(item_hint, item, time=time, vector=len(items) > 1)
            for item_hint, item in zip(hints, items, strict=True)
        ]
        return values if list in (hint, typing.get_origin(hint)) else tuple(values)

    def _first_fit(self, hints: Sequence[object], cell: object, time: bool, vector: bool) -> object:
        # Any cell is a `str`, so that comes last.
        *first, last = sorted(hints, key=lambda hint: str in alternatives(hint))
        for hint in first:
            with contextlib.suppress(InputError):
                return self.value(hint, cell, time=time, vector=vector)
        return self.value(last, cell, time=time, vector=vector)

    def path(self, text: str) -> Path:
        """The file that a cell names, which must exist."""
        with contextlib.suppress(OSError, ValueError, RuntimeError):
            for spelling in (text, text.replace("\\", "/")):
                if (path := (self.folder / Path(spelling).expanduser()).resolve()).exists():
                    self.files.add(path)
                    return path
        raise InputError(f"there is no file {text[:200]!r} in {self.folder.resolve()}.")


def _is_short_text(cell: object) -> bool:
    return type(cell) is str and "|" not in cell and len(cell) <= LONGEST_DATE


def _choice(text: str, options: Mapping[str, object]) -> object:
    for name, option in options.items():
        if name_key(name) == name_key(text):
            return option
    raise InputError(f"{text[:60]!r} is not known. {suggest(text.lower(), options)}")
