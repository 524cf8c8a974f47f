"""Reads a sheet of an `.xlsx` workbook."""

import contextlib
import datetime as dt
import functools
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qframe.core.errors import InputError, QFrameError, QFrameWarning, suggest
from qframe.core.extras import extra
from qframe.registry.names import name_key
from qframe.tables.header import SAMPLE_ROWS, Layout, find_header, labels_above, title_rows
from qframe.tables.numbers import Percentage
from qframe.tables.source import (
    CHUNK_ROWS,
    MAX_CELL,
    MAX_UNPACKED,
    Chunk,
    Source,
    UnsavedFormula,
    too_long,
)
from qframe.tables.workbook_parts import (
    Area,
    awaits_calculation,
    merged_areas,
    unmerged,
    with_labels_from_above,
)

# A very wide sheet gets fewer rows a chunk, so that its memory stays bounded.
_CHUNK_CELLS = 2**20
# The 0 that a writer stores for a formula, as openpyxl gives it under each format of a cell.
_ZEROS = (0, dt.time(), dt.timedelta())
# The parts of a number format that are shown as they stand, or only take up room (ECMA-376, 18.8).
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')


def read_workbook(path: Path, name: str, sheet: str | None, expected: Collection[str]) -> Source:
    with _opened(path, name) as book, zipfile.ZipFile(path) as archive:
        origin, uncalculated = book.epoch, awaits_calculation(archive)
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
        with contextlib.closing(_rows(path, name, title, uncalculated)) as rows:
            sample = list(itertools.islice(rows, SAMPLE_ROWS))
        with _reporting_damage(name), zipfile.ZipFile(path) as archive:
            areas = merged_areas(archive, title)
        score, index = find_header(labelled := with_labels_from_above(sample, areas), expected)
        if score:
            sample[index] = labelled[index]
            readings.append((score[:2], title, index, sample, areas))
    if not readings:
        raise InputError(f"{name}: is empty.")
    best, title, index, sample, areas = max(readings, key=lambda reading: reading[0])
    if others := [other for score, other, *_ in readings if other != title and score[1] >= best[1]]:
        warnings.warn(
            f"{name}: only the sheet {title!r} was read, not {', '.join(map(repr, others))}. "
            "Choose with --sheet (sheet= in Python).",
            QFrameWarning,
            stacklevel=2,
        )
    for cell in sample[index]:
        if isinstance(cell, UnsavedFormula):
            raise InputError(f"{name}: the header holds {cell[:60]!r}. {cell.CAUSE}")
    layout = Layout.of(sample[index], sample[index + 1 :])
    named = [place for place, cell in enumerate(sample[index]) if cell != ""]

    @functools.cache
    def warn_once() -> None:
        warnings.warn(
            f"{name}: asks to be calculated when it opens, so the saved results of its formulas "
            "may be out of date. They are read as they are. To be sure, save it in a spreadsheet.",
            QFrameWarning,
            stacklevel=2,
        )

    def chunks() -> Iterator[Chunk]:
        done = index + 1
        with contextlib.closing(_rows(path, name, title, uncalculated, warn_once)) as rows:
            rest: Iterator[list[Any]] = itertools.islice(rows, done, None)
            rest = unmerged(rest, done, areas, named) if areas else rest
            chunk_rows = min(CHUNK_ROWS, _CHUNK_CELLS // layout.width)
            while block := list(itertools.islice(rest, chunk_rows)):
                yield layout.chunk(layout.flatten(block), done + 1 + np.arange(len(block)))
                done += len(block)

    outside = labels_above(sample, index, expected, name)
    return Source(
        layout.headers,
        chunks,
        outside=outside,
        titles=title_rows(sample, index),
        serial_origin=origin,
    )


@contextlib.contextmanager
def _opened(path: Path, name: str, *, results: bool = False) -> Iterator[Any]:
    openpyxl = extra("openpyxl", "excel", f"{name}: reading a workbook")
    with _reporting_damage(name), path.open("rb") as file:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
        if unpacked > MAX_UNPACKED:
            raise InputError(
                f"{name}: unpacks to {unpacked:,} bytes, over the limit of {MAX_UNPACKED:,}. "
                "Save the sheet as CSV."
            )
        yield openpyxl.load_workbook(file, read_only=True, data_only=results)


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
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


def _rows(
    path: Path,
    name: str,
    title: str,
    uncalculated: bool,
    on_doubt: Callable[[], None] = lambda: None,
) -> Generator[list[Any], None, None]:
    """The rows, with each formula's saved result. A formula without one must not read as empty.

    `on_doubt` is called for each result that is taken from an `uncalculated` workbook.
    """
    results = enumerate(_sheet_rows(path, name, title, results=True))
    arrays: list[tuple[Area, str]] = []
    for number, cells in enumerate(_sheet_rows(path, name, title, results=False)):
        row = list(map(_value, cells))
        formulas = {place: row[place] for place, cell in enumerate(cells) if cell.data_type == "f"}
        if formulas or arrays:
            # An array formula stands in its first cell only, but gives all those of its area.
            with _reporting_damage(name):
                arrays += [
                    (Area.named(formula.ref), getattr(formula, "text", "=TABLE()"))
                    for formula in formulas.values()
                    if not isinstance(formula, str)
                ]
            for area, text in arrays:
                formulas |= dict.fromkeys(range(area.left, area.right + 1), text)
            arrays = [array for array in arrays if array[0].bottom > number]
            saved = next(saved_row for its_number, saved_row in results if its_number == number)
            row += [""] * (max(formulas) + 1 - len(row))
            for place, text in formulas.items():
                result = _result(saved[place], uncalculated) if place < len(saved) else None
                row[place] = UnsavedFormula(text) if result is None else result
                if uncalculated and result is not None:
                    on_doubt()
        if any(isinstance(cell, str) and len(cell) > MAX_CELL for cell in row):
            raise too_long(f"{name}, row {number + 1}")
        yield row


def _result(cell: Any, uncalculated: bool) -> Any:
    """A formula's saved result, or `None`. Writers that cannot calculate store 0 or nothing."""
    if cell.value is None:
        return None if uncalculated or cell.data_type == "n" else ""
    return None if uncalculated and cell.value in _ZEROS else _value(cell)


def _value(cell: Any) -> Any:
    if (value := cell.value) is None:
        return ""
    if isinstance(value, str):
        return value.strip()
    try:
        in_percent = type(value) in (int, float) and _is_in_percent(cell.number_format)
        return Percentage(value) if in_percent else value
    except (IndexError, OverflowError):  # The file lacks the cell's style, or no float holds it.
        return value


@functools.lru_cache
def _is_in_percent(number_format: str | None) -> bool:
    return "%" in _LITERALS.sub("", number_format or "")
