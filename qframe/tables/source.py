"""What every format is read into, and the limits on what is read."""

import datetime as dt
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from qframe.core.errors import InputError
from qframe.core.types import Array, Index, Mask

# Limits that keep a damaged or hostile file from taking all memory: the characters of a cell, the
# levels of JSON, and the bytes of an unzipped workbook.
MAX_CELL = 2**25
MAX_NESTING = 32
MAX_UNPACKED = 2**30
# Enough rows to spread the cost of each NumPy call, and few enough to stream in little memory.
CHUNK_ROWS = 2**15
# Day 0 of a spreadsheet's dates, unless a workbook counts from 1904.
SERIAL_ORIGIN = dt.datetime(1899, 12, 30)

# An array of numbers, where NaN is an empty cell, or of objects, where "" is.
Column: TypeAlias = NDArray[Any]
# A column as it is handed to a user. Text, and a vector in a cell, are objects.
Objects: TypeAlias = NDArray[np.object_]
ResultColumn: TypeAlias = Array | NDArray[np.int64] | Objects


class UnsavedFormula(str):
    """The text of a workbook's formula, in place of a result that was never calculated."""

    CAUSE = "The formula has no saved result. Recalculate it in a spreadsheet, and save the file."


class OpenFile(Protocol):
    """A file that is open for reading, as text or as bytes."""

    def read(self, size: int, /) -> str | bytes: ...


class Frame(Protocol):
    """A pandas or polars frame. Neither package need be installed."""

    @property
    def columns(self) -> Iterable[object]: ...

    def head(self) -> object: ...


TableLike: TypeAlias = (
    str
    | os.PathLike[str]
    | OpenFile
    | Frame
    | Mapping[str, object]
    | Sequence[Mapping[str, object]]
)
"""A path, an open file, a frame, a mapping of columns or a list of rows."""


@attrs.frozen(eq=False)
class Chunk:
    """Consecutive rows, by column.

    Attributes:
        lines: Where each row stands in its file, from 1.
        faults: Why a row cannot be trusted, by its index in the chunk.
    """

    columns: list[Column]
    lines: Index
    faults: dict[int, str] = attrs.field(factory=dict)


@attrs.frozen(eq=False)
class Source:
    """A table that can be read through any number of times.

    Attributes:
        delimiter: That of a text file; empty for a format whose numbers have a type.
        outside: Labels that stand with a value outside the table, in a title row or a JSON key.
        titles: The filled cells of each row above the header.
        serial_origin: Day 0 of dates that are written as bare numbers.
    """

    headers: list[str]
    chunks: Callable[[], Iterator[Chunk]]
    delimiter: str = ""
    outside: Sequence[str] = ()
    titles: Sequence[Sequence[str]] = ()
    serial_origin: dt.datetime = attrs.field(default=SERIAL_ORIGIN, kw_only=True)


def objects(cells: Sequence[object]) -> Column:
    return np.fromiter(cells, object, len(cells))


def filled(column: Column) -> Mask:
    return np.asarray(column != "" if column.dtype == object else column == column)


def as_text(cell: object) -> str:
    """A cell as a spreadsheet shows it."""
    if isinstance(cell, float):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    if isinstance(cell, tuple | list):
        return "|".join(map(as_text, cell))
    return str(cell).strip()


def too_long(where: str) -> InputError:
    return InputError(f"{where}: a cell or a line is over the limit of {MAX_CELL:,} characters.")
