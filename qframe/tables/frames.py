"""Reads columns and records that are in memory, pandas and polars frames included."""

import reprlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qframe.core.errors import InputError
from qframe.tables.source import CHUNK_ROWS, Chunk, Column, Source, objects

_PLAIN = {str, float, int, bool, tuple, list, type(None)}
# A frame is in memory already, so its chunks can be larger than a file's.
_FRAME_CHUNK_ROWS = 4 * CHUNK_ROWS


def read_frame(data: object, name: str) -> Source:
    pairs = _pairs(data, name)
    headers, columns = [str(key).strip() for key, _ in pairs], [as_column(v) for _, v in pairs]
    sizes = {h: len(column) for h, column in zip(headers, columns, strict=True) if column.ndim}
    size = max(sizes.values(), default=1)
    if short := [header for header in sizes if sizes[header] != size]:
        raise InputError(
            f"{name}: the column {short[0]} has {sizes[short[0]]} cells, but "
            f"{max(sizes, key=sizes.__getitem__)} has {size}."
        )
    columns = [np.broadcast_to(column, size) for column in columns]

    def chunks() -> Iterator[Chunk]:
        for start in range(0, size, _FRAME_CHUNK_ROWS):
            stop = min(start + _FRAME_CHUNK_ROWS, size)
            yield Chunk([column[start:stop] for column in columns], np.arange(start, stop) + 1)

    return Source(headers, chunks)


def index_column(data: Any) -> Any:
    """The labels of a pandas frame's rows as a Series on them, unless they are 0, 1, 2 and so on.

    One such Series among arrays gives its index to a DataFrame that is made of them. Its levels
    lose their names, which would clash with the columns that they were read into.
    """
    parts = data.values() if isinstance(data, Mapping) else [data]
    index = next((part.index for part in parts if hasattr(part, "reindex")), None)
    if index is None or (index.dtype.kind in "iu" and np.array_equal(index, range(len(index)))):
        return None
    return index.set_names([None] * index.nlevels).to_series()


def _pairs(data: Any, name: str) -> list[tuple[Any, Any]]:
    if hasattr(data, "collect"):  # A lazy polars frame.
        data = data.collect()
    if hasattr(data, "get_columns"):
        return [(series.name, series) for series in data.get_columns()]
    if hasattr(data, "reset_index") and hasattr(data, "columns"):
        index = data.index
        if index.dtype.kind == "M" and not index.name:
            index = index.rename("date")
        levels = [level for level in index.names if level and level not in data.columns]
        return [*((level, index.get_level_values(level)) for level in levels), *data.items()]
    if hasattr(data, "items"):
        series = [(key, column.index) for key, column in data.items() if hasattr(column, "reindex")]
        for key, index in series[1:]:
            if not index.equals(series[0][1]):
                raise InputError(
                    f"{name}: the columns {series[0][0]} and {key} have different indexes, so "
                    "their rows may not match. Pass pandas.DataFrame(columns), which aligns them."
                )
        return list(data.items())
    if isinstance(data, Sequence) and all(isinstance(record, Mapping) for record in data):
        keys = dict.fromkeys(key for record in data for key in record)
        return [(key, [record.get(key) for record in data]) for key in keys]
    raise InputError(
        f"{name}: must be a path, an open file, a frame, a mapping of columns or a list of "
        f"records, got {reprlib.repr(data)}."
    )


def as_column(values: Any) -> Column:
    """Cells as a column. A single value gives an array without axes, to stand for every row."""
    if hasattr(values, "isna") and values.dtype.kind not in "fiu":
        values = values.to_numpy(dtype=object, na_value=None)
    elif getattr(getattr(values, "dtype", None), "time_zone", None):
        values = values.to_list()  # A polars series, whose zone NumPy would drop.
    elif getattr(getattr(values, "type", None), "tz", None):
        values = values.to_pylist()  # Likewise for Arrow.
    elif hasattr(values, "to_numpy") and hasattr(values, "__len__"):
        values = values.to_numpy()
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if isinstance(values, np.ndarray):
        if values.ndim == 1 and values.dtype.kind in "fiu":
            return values
        if values.ndim == 1 and values.dtype.kind == "U":
            return values.astype(object)
        values = _in_python_units(values).tolist()
    if isinstance(values, str) or not isinstance(values, Sequence):
        return as_column([values]).reshape(())
    types = set(map(type, values))
    if types == {float}:
        return np.array(values)
    column = objects(values if types <= _PLAIN else list(map(_plain, values)))
    if not types <= {str, tuple, list}:
        column[(column != column) | np.equal(column, np.array(None))] = ""
    return column


def _in_python_units(values: Column) -> Column:
    """Otherwise `tolist` gives a bare count for a time in months or in nanoseconds."""
    if values.dtype.kind not in "mM":
        return values
    if values.dtype.kind == "m" and (unit := np.datetime_data(values.dtype)[0]) in ("M", "Y"):
        counts = values.astype(f"m8[{unit}]").astype(np.int64).astype(str)
        return np.where(np.isnat(values), "", np.char.add(counts, unit))
    return values.astype(f"{values.dtype.kind}8[s]")


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = _in_python_units(np.asarray(cell))
    if type(cell).__name__ in ("NAType", "NaTType"):
        return None
    return cell.tolist() if hasattr(cell, "tolist") else cell
