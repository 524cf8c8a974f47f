"""Tables as columns, and how their figures are shown to a reader."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np

from qframe.tables.source import ResultColumn

Columns: TypeAlias = dict[str, ResultColumn]

_FORMATS = {
    "value": ".12g",
    "mean": ".8g",
    "point": ".8g",
    "fitted_order": ".2f",
    "coverage": ".0%",
}


def from_rows(rows: Iterable[Mapping[str, object]]) -> Columns:
    """Columns of text or of numbers. A figure that is `None` becomes NaN, as in a priced book."""
    listed, columns = list(rows), {}
    for name in listed[0]:
        cells = [math.nan if row[name] is None else row[name] for row in listed]
        columns[name] = np.array(cells, object if isinstance(cells[0], str) else None)
    return columns


def by_method(table: Columns) -> Iterator[tuple[str, Columns]]:
    """Each method's rows, in the order of the table."""
    for label in dict.fromkeys(table["method"]):
        yield label, {name: column[table["method"] == label] for name, column in table.items()}


def thinned(table: Columns, rows: int) -> Columns:
    """At most `rows` evenly spaced rows, with the first and the last."""
    count = len(next(iter(table.values())))
    kept = np.unique(np.linspace(0, count - 1, rows).round().astype(int))
    return {name: column[kept] for name, column in table.items()}


def as_texts(table: Columns) -> dict[str, list[str]]:
    """The cells, rounded for reading."""
    return {name: [_text(name, cell) for cell in table[name].tolist()] for name in table}


def figure_names(table: Columns) -> list[str]:
    """The columns that hold no words, and so are aligned on the right."""
    return [
        name
        for name, column in table.items()
        if column.dtype != object or all(cell[:1] in "+-0123456789" for cell in column)
    ]


def _text(name: str, cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if math.isnan(cell):
        return "-"
    return format(cell, _FORMATS.get(name, ".0f" if 100 <= abs(cell) < 1e9 else ".3g"))
