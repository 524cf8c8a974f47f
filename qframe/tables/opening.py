"""Tells a table's format from its content, and opens it."""

import contextlib
import itertools
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import attrs

from qframe.core.errors import InputError
from qframe.registry.names import name_key
from qframe.tables.delimited import read_delimited
from qframe.tables.encoding import find_encoding
from qframe.tables.frames import read_frame
from qframe.tables.json_file import STARTS_AS_JSON, read_json
from qframe.tables.parquet import PARQUET_START, read_parquet
from qframe.tables.source import Chunk, Source, TableLike
from qframe.tables.workbook import read_workbook

# The start of a file, from which its format and its encoding are told.
_HEAD_BYTES = 4096


def path_of(given: TableLike) -> Path | None:
    """The file that `given` names, if it names one."""
    return (
        Path(given).expanduser() if isinstance(given, str | os.PathLike) and given != "-" else None
    )


def open_source(
    given: TableLike,
    encoding: str | None,
    sheet: str | None,
    expected: Collection[str] = (),
    *,
    allows_repeats: bool = False,
) -> tuple[str, Source]:
    """The name of a table for messages, and its rows. `expected` name keys help find the header.

    `allows_repeats` is for a table that may have no header, and so may start with `0,0`.
    """
    path = path_of(given)
    if path is None and not isinstance(given, str) and not hasattr(type(given), "read"):
        name, source = "table", read_frame(given, "table")
    else:
        name = "standard input" if given == "-" else str(getattr(given, "name", "table"))
        name = str(path or name)
        with _reading(name), contextlib.ExitStack() as stack:
            if path is not None and path.is_file():
                source = _read_file(path, name, encoding, sheet, expected)
            else:
                stream = stack.enter_context(path.open("rb")) if path else given
                source = _read_stream(stream, name, encoding, sheet, expected)
    if not allows_repeats:
        refuse_repeats(name, source.headers)
    return name, _with_first_chunks_cached(source, name)


def refuse_repeats(name: str, headers: Collection[str]) -> None:
    seen: dict[str, str] = {}
    for header in headers:
        if (key := name_key(header)) in seen:
            raise InputError(
                f"{name}: the header repeats a column, as {seen[key]!r} and {header!r}. "
                "Remove or rename one."
            )
        seen[key] = header


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot be read: {cause}.") from None


def _read_file(
    path: Path, name: str, encoding: str | None, sheet: str | None, expected: Collection[str]
) -> Source:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"PK\x03\x04"):
        return read_workbook(path, name, sheet, expected)
    if head.startswith(PARQUET_START) and b"\0" in head:  # A header too may start so.
        return read_parquet(path, name)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name}: is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV."
        )
    encoding = find_encoding(path, name, head, encoding)
    if path.suffix.lower() == ".json" or STARTS_AS_JSON.match(head.decode(encoding, "replace")):
        return read_json(path.read_text(encoding), name)
    return read_delimited(path, name, encoding, expected)


def _read_stream(
    stream: Any, name: str, encoding: str | None, sheet: str | None, expected: Collection[str]
) -> Source:
    """Read a copy on disk, since a table is gone through more than once."""
    stream = getattr(sys.stdin, "buffer", sys.stdin) if stream == "-" else stream
    copy, text = Path(tempfile.mkdtemp(prefix="qframe-")) / "table", stream.read(0) == ""
    try:
        with copy.open("w", encoding="utf-8", newline="") if text else copy.open("wb") as file:
            shutil.copyfileobj(stream, file)
        source = _read_file(copy, name, None if text else encoding, sheet, expected)
    except BaseException:
        shutil.rmtree(copy.parent)
        raise
    weakref.finalize(source.chunks, shutil.rmtree, copy.parent, ignore_errors=True)
    return source


def _with_first_chunks_cached(source: Source, name: str) -> Source:
    """Keep the first two chunks: a table is scanned several times, and most have no more."""
    paused = [source.chunks()]
    with _reading(name):
        start = list(itertools.islice(paused[0], 2))

    def chunks() -> Iterator[Chunk]:
        yield from start
        if len(start) == 2:
            with _reading(name):
                yield from paused.pop() if paused else itertools.islice(source.chunks(), 2, None)

    return attrs.evolve(source, chunks=chunks)
