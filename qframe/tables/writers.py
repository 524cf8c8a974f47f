"""Writes columns as CSV, JSON, a workbook or Parquet, some rows at a time."""

import contextlib
import functools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO, TypeAlias

import numpy as np

from qframe.core.errors import InputError
from qframe.core.extras import extra
from qframe.tables.parquet import parquet_writer
from qframe.tables.source import Column, as_text

Write: TypeAlias = Callable[[Mapping[str, Column]], None]

_SHEET_ROWS = 2**20  # Excel's limit.
_CELL_CHARACTERS = 32_767  # Likewise, in UTF-16, where a character may count twice.
_CELL_DIGITS = 15  # Excel rounds a whole number that has more.
_LONG_CELLS = "long cells"
_QUOTED = ',";\n\r'
_FORMULA_START = re.compile(r"\0[=+\-@\t\r]")
_FIGURES = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?%?(\|[-+]?[\d.,]+(e[-+]?\d+)?%?)*", re.IGNORECASE)
_CONTROL = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class UnfitCellsError(InputError):
    """The file was written, but some cells are not in their places."""


def printable(text: str) -> str:
    """`text` with its control codes spelt out, as in `\\x1b`."""
    return _CONTROL.sub(lambda code: ascii(code[0])[1:-1], text)


def _cells(column: Column, gap: Any) -> list[Any]:
    if column.dtype.kind == "f" and (missing := np.isnan(column)).any():
        column = np.where(missing, gap, column.astype(object))
    return list(column.tolist())


def _csv_cell(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    if _FORMULA_START.match(f"\0{text}") and not _FIGURES.fullmatch(text):
        text = f"'{text}"
    return '"{}"'.format(text.replace('"', '""')) if any(c in text for c in _QUOTED) else text


def _csv_cells(column: Column) -> list[str]:
    if column.dtype != object:
        return list(map(str, _cells(column, "")))
    cells: list[Any] = column.tolist()
    try:
        joined = "\0".join(["", *cells])
    except TypeError:
        joined = "\0".join(["", *(cells := list(map(as_text, cells)))])
    if any(c in joined for c in _QUOTED) or _FORMULA_START.search(joined):
        return list(map(functools.cache(_csv_cell), cells))
    return cells


def csv_writer(file: TextIO, names: list[str]) -> Write:
    """Few columns need quotes, so joining them takes half the time of `csv.writer`."""
    file.write(",".join(map(_csv_cell, names)) + "\n")

    def write(columns: Mapping[str, Column]) -> None:
        rows = zip(*(_csv_cells(columns[name]) for name in names), strict=True)
        file.write("\n".join([*map(",".join, rows), ""]))
        file.flush()

    return write


def _text_file(path: Path) -> TextIO:
    return path.open("w", encoding="utf-8", errors="backslashreplace", newline="")


@contextlib.contextmanager
def _csv(path: Path, names: list[str]) -> Iterator[Write]:
    with _text_file(path) as file:
        yield csv_writer(file, names)


def _json_cell(cell: object) -> object:
    if isinstance(cell, tuple | list):
        return list(map(_json_cell, cell))
    if isinstance(cell, float) and not math.isfinite(cell):
        return as_text(cell) or None
    return None if cell == "" else cell


@contextlib.contextmanager
def _json(path: Path, names: list[str]) -> Iterator[Write]:
    encode, separator = json.JSONEncoder(ensure_ascii=False, default=as_text).encode, "\n"

    def write(columns: Mapping[str, Column]) -> None:
        nonlocal separator
        for row in zip(*(map(_json_cell, columns[name].tolist()) for name in names), strict=True):
            file.write(separator + encode(dict(zip(names, row, strict=True))))
            separator = ",\n"

    with _text_file(path) as file:
        file.write("[")
        yield write
        file.write("\n]\n")


@contextlib.contextmanager
def _workbook(path: Path, names: list[str]) -> Iterator[Write]:
    openpyxl = extra("openpyxl", "excel", "Writing a workbook")
    book, count = openpyxl.Workbook(write_only=True), 0
    sheet: Any = None
    overflow: Any = None
    long_cells = 0

    def text_cell(text: str) -> object:
        typed = openpyxl.cell.WriteOnlyCell(sheet, text)
        typed.data_type = "s"  # Never a formula.
        return typed

    def cell(value: object) -> object:
        nonlocal overflow, long_cells
        if value is None or _fits_a_number_cell(value):
            return value
        if not (text := printable(as_text(value))):
            return None
        if len(text.encode("utf-16-le")) // 2 > _CELL_CHARACTERS:
            overflow, step = overflow or book.create_sheet(_LONG_CELLS), _CELL_CHARACTERS // 2
            overflow.append([text_cell(text[at : at + step]) for at in range(0, len(text), step)])
            long_cells += 1
            text = f"See row {long_cells} of the sheet {_LONG_CELLS!r}."
        return text_cell(text)

    def add_sheet() -> None:
        nonlocal sheet
        number = count // (_SHEET_ROWS - 1)
        sheet = book.create_sheet(f"results {number + 1}" if number else "results", number)
        sheet.freeze_panes = "A2"
        sheet.append(list(map(cell, names)))

    def write(columns: Mapping[str, Column]) -> None:
        nonlocal count
        for row in zip(*(_cells(columns[name], None) for name in names), strict=True):
            if count and not count % (_SHEET_ROWS - 1):
                add_sheet()
            sheet.append(list(map(cell, row)))
            count += 1

    add_sheet()
    try:
        yield write
    finally:
        book.save(path)
    if long_cells:
        raise UnfitCellsError(
            f"a workbook's cell holds at most {_CELL_CHARACTERS:,} characters, and {long_cells:,} "
            "of these have more. Write .csv, .json or .parquet, or use the workbook that has them "
            f"in pieces, on the sheet {_LONG_CELLS!r}."
        )


def _fits_a_number_cell(value: object) -> bool:
    if isinstance(value, int):
        return bool(abs(value) < 10**_CELL_DIGITS)
    return isinstance(value, float) and math.isfinite(value)


_FORMATS = {".csv": _csv, ".json": _json, ".xlsx": _workbook, ".parquet": parquet_writer}
TABLE_SUFFIXES = tuple(_FORMATS)


def file_writer(
    path: Path, names: list[str], suffix: str
) -> contextlib.AbstractContextManager[Write]:
    """A writer to `path`, in the format of files that end in `suffix`."""
    if suffix.lower() not in _FORMATS:
        raise InputError(f"The output's name must end in {', '.join(_FORMATS)}, got {suffix!r}.")
    return _FORMATS[suffix.lower()](path, names)
