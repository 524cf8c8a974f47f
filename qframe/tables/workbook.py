"""Reads a sheet of an `.xlsx` workbook."""

import contextlib
import itertools
import warnings
import zipfile
from collections.abc import Collection, Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qframe.core.errors import InputError, QFrameError, QFrameWarning, suggest
from qframe.core.extras import extra
from qframe.registry.names import name_key
from qframe.tables.header import SAMPLE_ROWS, Layout, find_header, labels_above, title_rows
from qframe.tables.source import CHUNK_ROWS, MAX_CELL, MAX_UNPACKED, Chunk, Source, too_long

# A very wide sheet gets fewer rows a chunk, so that its memory stays bounded.
_CHUNK_CELLS = 2**20


def read_workbook(path: Path, name: str, sheet: str | None, expected: Collection[str]) -> Source:
    with _opened(path, name) as book:
        titles = [worksheet.title for worksheet in book.worksheets]
        chosen = [
            worksheet.title for worksheet in book.worksheets if worksheet.sheet_state == "visible"
        ]
    if sheet is not None:
        chosen = [title for title in titles if name_key(title) == name_key(sheet)]
        if not chosen:
            raise InputError(f"{name}: has no sheet {sheet!r}. {suggest(sheet, titles)}")
    readings = []
    for title in chosen:
        with contextlib.closing(_rows(path, name, title)) as rows:
            sample = list(itertools.islice(rows, SAMPLE_ROWS))
        score, index = find_header(sample, expected)
        if score:
            readings.append((score[:2], title, index, sample))
    if not readings:
        raise InputError(f"{name}: is empty.")
    best, title, index, sample = max(readings, key=lambda reading: reading[0])
    if others := [other for score, other, *_ in readings if other != title and score[1] >= best[1]]:
        warnings.warn(
            f"{name}: only the sheet {title!r} was read, not {', '.join(map(repr, others))}. "
            "Choose with --sheet (sheet= in Python).",
            QFrameWarning,
            stacklevel=2,
        )
    layout = Layout.of(sample[index], sample[index + 1 :])

    def chunks() -> Iterator[Chunk]:
        done = index + 1
        with contextlib.closing(_rows(path, name, title)) as rows:
            rest = itertools.islice(rows, done, None)
            chunk_rows = min(CHUNK_ROWS, _CHUNK_CELLS // layout.width)
            while block := list(itertools.islice(rest, chunk_rows)):
                yield layout.chunk(layout.flatten(block), done + 1 + np.arange(len(block)))
                done += len(block)

    outside = labels_above(sample, index, expected, name)
    return Source(layout.headers, chunks, outside=outside, titles=title_rows(sample, index))


@contextlib.contextmanager
def _opened(path: Path, name: str, *, results: bool = False) -> Iterator[Any]:
    openpyxl = extra("openpyxl", "excel", f"{name}: reading a workbook")
    try:
        with path.open("rb") as file:
            unpacked = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
            if unpacked > MAX_UNPACKED:
                raise InputError(
                    f"{name}: unpacks to {unpacked:,} bytes, over the limit of {MAX_UNPACKED:,}. "
                    "Save the sheet as CSV."
                )
            yield openpyxl.load_workbook(file, read_only=True, data_only=results)
    except QFrameError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(
            f"{name}: is damaged, or is no .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _sheet_rows(
    path: Path, name: str, title: str, *, results: bool
) -> Generator[tuple[Any, ...], None, None]:
    with _opened(path, name, results=results) as book:
        book[title].reset_dimensions()  # Some programs write a wrong size.
        yield from book[title].iter_rows()


def _rows(path: Path, name: str, title: str) -> Generator[list[Any], None, None]:
    """The rows, with each formula's saved result. A formula without one must not read as empty."""
    results = enumerate(_sheet_rows(path, name, title, results=True))
    for number, cells in enumerate(_sheet_rows(path, name, title, results=False)):
        row = [cell.value for cell in cells]
        if formulas := [place for place, cell in enumerate(cells) if cell.data_type == "f"]:
            saved = next(saved_row for its_number, saved_row in results if its_number == number)
            for place in formulas:
                if saved[place].value is not None or saved[place].data_type != "n":
                    row[place] = saved[place].value
        if any(isinstance(cell, str) and len(cell) > MAX_CELL for cell in row):
            raise too_long(f"{name}, row {number + 1}")
        yield ["" if c is None else c.strip() if isinstance(c, str) else c for c in row]
