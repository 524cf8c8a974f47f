"""Where market data comes from, and how its faults are reported."""

import functools
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

import qframe as qf

# In a book, such a field's cell names a file beside the book.
Source: TypeAlias = qf.TableLike | qf.Table
Dates: TypeAlias = NDArray[np.datetime64]
Mask: TypeAlias = NDArray[np.bool_]

# From 2001 to 2065.
_UNIX_TIME = re.compile(r"[12]\d{9}(\d{3}){0,3}")


def as_source(given: Source) -> Source:
    return Path(given).expanduser() if isinstance(given, str | os.PathLike) else given


def table_of(source: Source, expected: tuple[str, ...]) -> qf.Table:
    """Read `source`. A file gives the same object until it changes, so that trades share work."""
    if isinstance(source, qf.Table):
        return source
    if isinstance(source, Path) and source.is_file():
        status = source.stat()
        return _read(source, expected, status.st_ino, status.st_mtime_ns, status.st_size)
    return qf.read_table(source, expected=expected)


@functools.lru_cache(maxsize=8)
def _read(path: Path, expected: tuple[str, ...], *stamp: int) -> qf.Table:
    return qf.read_table(path, expected=expected)


def date_in(text: object) -> np.datetime64 | None:
    """The day that one cell holds, if it surely holds one."""
    try:
        day: np.datetime64 = qf.read_table({"date": [text]}).dates("date")[0]
    except qf.InputError:
        return None
    return None if np.isnat(day) else day


def dates_of(table: qf.Table, header: str) -> Dates:
    """A column of dates, which may also be Unix times, from seconds to nanoseconds."""
    cells = table.text(header)
    if cells and all(map(_UNIX_TIME.fullmatch, cells)):
        return np.array([int(cell[:10]) for cell in cells], "datetime64[s]").astype("datetime64[D]")
    return table.dates(header)


def filled_cells(table: qf.Table) -> Mask:
    """With a row for each of the table's, and a column for each of its columns."""
    cells = [[bool(cell) for cell in table.text(header)] for header in table.columns]
    return np.array(cells, bool).reshape(len(table.columns), len(table)).T


def first_few(items: Sequence[object], most: int = 4) -> str:
    """The first few of `items`, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def warn(notes: Iterable[str]) -> None:
    """Warn at the line that built a model, from its `__attrs_post_init__`."""
    for note in notes:
        warnings.warn(note, qf.QFrameWarning, stacklevel=4)
