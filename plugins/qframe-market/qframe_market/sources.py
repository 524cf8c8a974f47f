"""Where market data comes from, and how its faults are reported."""

import functools
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import qframe as qf

# In a book, such a field's cell names a file beside the book.
Source: TypeAlias = qf.TableLike | qf.Table


def as_source(given: Source) -> Source:
    return Path(given).expanduser() if isinstance(given, str | os.PathLike) else given


def table_of(source: Source) -> qf.Table:
    """Read `source`. A file gives the same object until it changes, so that trades share work."""
    if isinstance(source, qf.Table):
        return source
    if isinstance(source, Path) and source.is_file():
        status = source.stat()
        return _read(source, status.st_ino, status.st_mtime_ns, status.st_size)
    return qf.read_table(source)


@functools.lru_cache(maxsize=8)
def _read(path: Path, *stamp: int) -> qf.Table:
    return qf.read_table(path)


def first_few(items: Sequence[object], most: int = 4) -> str:
    """The first few of `items`, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def warn(notes: Iterable[str]) -> None:
    """Warn at the line that built a model, from its `__attrs_post_init__`."""
    for note in notes:
        warnings.warn(note, qf.QFrameWarning, stacklevel=4)
