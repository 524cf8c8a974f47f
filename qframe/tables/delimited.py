"""Reads CSV and TSV, a block of lines at a time."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from qframe.core.errors import InputError
from qframe.tables.header import SAMPLE_ROWS, Layout, find_header, labels_above, title_rows
from qframe.tables.source import MAX_CELL, Chunk, Source, too_long

# How much text makes one chunk, and how much is searched for the header.
BLOCK_CHARACTERS = 2**22
_SAMPLE_CHARACTERS = 2**18
_DELIMITERS = ",;\t"


def read_delimited(path: Path, name: str, encoding: str, expected: Collection[str]) -> Source:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL + 1))
    with path.open(encoding=encoding) as file:
        sample = _lines(file, name, _SAMPLE_CHARACTERS)[:SAMPLE_ROWS]
    hint = re.match(r'"?sep=(.)', sample[0], re.IGNORECASE) if sample else None
    readings = []
    for delimiter in hint[1] if hint else _DELIMITERS:
        reader = csv.reader(sample, delimiter=delimiter, skipinitialspace=True)
        records = [(row, reader.line_num) for row in reader]
        readings.append((*find_header([row for row, _ in records], expected), delimiter, records))
    score, index, delimiter, records = max(readings, key=lambda reading: reading[0])
    if not score:
        raise InputError(f"{name}: is empty.")
    header, skipped = records[index]
    layout = Layout.of(header, [row for row, _ in records[index + 1 :]])

    def chunks() -> Iterator[Chunk]:
        with path.open(encoding=encoding) as file:
            done = sum(1 for _ in itertools.islice(file, skipped))
            while (text := _block(file, name, BLOCK_CHARACTERS)) is not None:
                chunk, count = _chunk(text, file, name, done, delimiter, layout)
                yield chunk
                done += count

    rows = [row for row, _ in records]
    outside = labels_above(rows, index, expected, name)
    return Source(layout.headers, chunks, delimiter, outside, title_rows(rows, index))


def _block(file: TextIO, name: str, size: int) -> str | None:
    """The whole lines in about `size` characters, less the last one's end; `None` after all."""
    if not (text := file.read(size) + file.readline(MAX_CELL + 1)):
        return None
    text = text.rstrip("\x1a").removesuffix("\n")  # Old Windows programs end a file with Ctrl-Z.
    if len(text) - text.rfind("\n") - 1 > MAX_CELL:
        raise too_long(name)
    return text


def _lines(file: TextIO, name: str, size: int) -> list[str]:
    return [] if (text := _block(file, name, size)) is None else text.split("\n")


def _plain_cells(text: str, delimiter: str, width: int) -> list[str] | None:
    """The cells row by row, if none is quoted and each line has `width` of them."""
    if '"' in text:
        return None
    # Each line's end becomes a cell, so one split gives the cells and shows where the lines end.
    marked = text.replace("\n", f"{delimiter}\n{delimiter}")
    cells, breaks = marked.split(delimiter), (len(marked) - len(text)) // 2
    ends = slice(width, None, width + 1)
    if len(cells) != breaks * (width + 1) + width or cells[ends] != ["\n"] * breaks:
        return None
    del cells[ends]
    padded = not text.isascii() or any(s in text for s in " \t".replace(delimiter, ""))
    return list(map(str.strip, cells)) if padded else cells


def _chunk(
    text: str, file: TextIO, name: str, done: int, delimiter: str, layout: Layout
) -> tuple[Chunk, int]:
    """The rows that start in `text`, and how many lines they take."""
    if cells := _plain_cells(text, delimiter, layout.width):
        count = len(cells) // layout.width
        return layout.chunk(cells, done + 1 + np.arange(count)), count
    lines = text.split("\n")
    rows, starts = _records(lines, file, name, done, delimiter)
    cells = list(map(str.strip, layout.flatten(rows)))
    return layout.chunk(cells, done + 1 + np.array(starts)), len(lines)


def _records(
    lines: list[str], file: TextIO, name: str, done: int, delimiter: str
) -> tuple[list[list[str]], list[int]]:
    """Parse quoted cells. If the last record goes on in `file`, `lines` grows by its rest."""

    def feed() -> Iterator[str]:
        yield from (f"{line}\n" for line in lines)
        while more := _lines(file, name, 0):
            lines.extend(more)
            yield f"{more[0]}\n"
        raise csv.Error

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
    rows, starts = [], []
    try:
        while (start := reader.line_num) < len(lines):
            rows.append(next(reader))
            starts.append(start)
            if reader.line_num > start + 1:  # A stray quote would swallow rows in silence.
                spanned = lines[start : reader.line_num]
                list(csv.reader(spanned, reader.dialect, strict=True))
    except csv.Error as error:
        where = f"{name}, line {done + start + 1}"
        if "limit" in str(error):
            raise too_long(where) from None
        raise InputError(f"{where}: a quote is opened and not closed.") from None
    return rows, starts
