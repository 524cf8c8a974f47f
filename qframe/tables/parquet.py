"""Reads and writes Parquet, through pyarrow."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from qframe.core.errors import InputError
from qframe.core.extras import extra
from qframe.tables.frames import as_column
from qframe.tables.source import CHUNK_ROWS, Chunk, Column, Source, as_text

PARQUET_START = b"PAR1"
# What pandas calls an index that has no name.
_UNNAMED_INDEX = "__index_level_0__"


def _pyarrow(purpose: str) -> ModuleType:
    arrow = extra("pyarrow", "parquet", purpose)
    extra("pyarrow.parquet", "parquet", purpose)
    return arrow


def read_parquet(path: Path, name: str) -> Source:
    arrow = _pyarrow(f"{name}: reading Parquet")

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        try:
            with path.open("rb") as file:
                yield arrow.parquet.ParquetFile(file)
        except (arrow.ArrowException, ValueError) as error:
            raise InputError(f"{name}: cannot be read as Parquet: {error}") from None

    def header(field: Any) -> str:
        if field.name == _UNNAMED_INDEX:
            return "date" if arrow.types.is_temporal(field.type) else "index"
        return str(field.name).strip()

    def column(array: Any) -> Column:
        # NumPy would turn integers with gaps into floats, which rounds a long id.
        whole = arrow.types.is_integer(array.type) and not array.null_count
        if whole or arrow.types.is_floating(array.type):
            return as_column(array.to_numpy(zero_copy_only=False))
        return as_column(array.to_pylist())

    def chunks() -> Iterator[Chunk]:
        done = 0
        with opened() as file:
            for batch in file.iter_batches(CHUNK_ROWS):
                yield Chunk(list(map(column, batch.columns)), done + 1 + np.arange(len(batch)))
                done += len(batch)

    with opened() as file:
        return Source(list(map(header, file.schema_arrow)), chunks)


@contextlib.contextmanager
def parquet_writer(
    path: Path, names: list[str]
) -> Iterator[Callable[[Mapping[str, Column]], None]]:
    """A column has one type, known only from all its cells, so the file is written at the end."""
    arrow = _pyarrow("Writing Parquet")
    parts: dict[str, list[Any]] = {name: [] for name in names}

    def write(columns: Mapping[str, Column]) -> None:
        for name in names:
            parts[name].append(_typed_array(arrow, columns[name]))

    yield write
    table = arrow.table({name: _joined(arrow, parts[name]) for name in names})
    with path.open("wb") as file:
        arrow.parquet.write_table(table, file)


def _typed_array(arrow: ModuleType, column: Column) -> Any:
    """The cells in their common type, or as text if they have none. An empty cell is null."""
    if column.dtype != object:
        return arrow.array(column, from_pandas=True)
    cells = [None if cell == "" else cell for cell in column.tolist()]
    kinds = set(map(type, cells)) - {type(None)}
    if len(kinds) == 1 or kinds <= {int, float}:
        with contextlib.suppress(arrow.ArrowException, OverflowError, UnicodeError):
            return arrow.array(cells)
    return _text_array(arrow, cells)


def _text_array(arrow: ModuleType, cells: list[object]) -> Any:
    texts = [None if c is None else as_text(c).encode(errors="backslashreplace") for c in cells]
    return arrow.array(texts, arrow.string())


def _joined(arrow: ModuleType, parts: list[Any]) -> Any:
    """One column from parts whose types may differ: integers widen to floats, others to text."""
    tables = [arrow.table({"cells": part}) for part in parts or [arrow.nulls(0)]]
    with contextlib.suppress(arrow.ArrowException):
        return arrow.concat_tables(tables, promote_options="permissive")["cells"]
    return arrow.chunked_array([_text_array(arrow, part.to_pylist()) for part in parts])
