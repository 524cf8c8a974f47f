"""What the run of a book tells a person: the table, the rows to look at, and the total."""

import collections
import math

import numpy as np

from qframe.books.book import Book
from qframe.books.results import PricedRows
from qframe.cli.terminal import say, show_table
from qframe.tables.source import as_text

# How many rows and messages a terminal shows. A pipe or a file gets all.
_TABLE_ROWS = 1000
_MESSAGES = 20
_FORMATS = {"price": ".10g", "error": ".1e", "quantity": ",.10g", "value": ",.2f"}


def _figure(cell: object, form: str) -> str:
    if isinstance(cell, tuple):
        return "|".join(_figure(item, ".4g") for item in cell[:4]) + "|…" * (len(cell) > 4)
    return format(cell, form) if isinstance(cell, float) and cell == cell else as_text(cell)


class Summary:
    """Takes the rows as they are priced, and keeps little of them."""

    def __init__(self, book: Book, *, table: bool) -> None:
        self._book, self._table_rows = book, _TABLE_ROWS if table else 0
        self._shown: dict[str, list[object]] = collections.defaultdict(list)
        self._errors: list[str] = []
        self._warnings: list[str] = []
        self._flagged, self._unvalued, self._sums = 0, 0, list[float]()
        self.statuses: collections.Counter[str] = collections.Counter()

    def add(self, priced: PricedRows) -> None:
        columns, book = priced.columns, self._book
        if (room := self._table_rows - self.statuses.total()) > 0:
            for name, column in columns.items():
                self._shown[name] += column[:room].tolist()
        self.statuses.update(columns["status"].tolist())
        flagged = np.flatnonzero(columns["message"] != "")
        self._flagged += len(flagged)
        fine = columns["status"][flagged] == "ok"
        for row in flagged[~fine][: _MESSAGES - len(self._errors)]:
            self._errors.append(f"{book.name}, {columns['message'][row]}")
        for row in flagged[fine][: _MESSAGES - len(self._warnings)]:
            place = book.place(priced.lines[row], columns["id"][row])
            self._warnings.append(f"Warning: {book.name}, {place}: {columns['message'][row]}")
        if "quantity" in book.columns.places:
            missing = np.isnan(columns["value"])
            self._unvalued += int(missing.sum())
            self._sums.append(math.fsum(columns["value"][~missing].tolist()))

    def show(self, figures: list[str], carried: list[str]) -> None:
        if self._shown:
            self._show_table(figures, carried)
        lines = [*self._warnings, *self._errors]
        for line in lines:
            say(line)
        if self._flagged > len(lines):
            say(f"{self._flagged - len(lines):,} more rows have a message in the output.")
        if self.statuses.keys() != {"ok"}:
            counts = ", ".join(f"{count:,} {status}" for status, count in self.statuses.items())
            say(f"Rows: {counts or 'none'}.")
        if self._sums:
            gap = f" (rows left out for lack of a price: {self._unvalued:,})" * bool(self._unvalued)
            say(f"Total value: {math.fsum(self._sums):,.10g}{gap}")

    def _show_table(self, figures: list[str], carried: list[str]) -> None:
        forms = {name: _FORMATS[name] for name in _FORMATS.keys() - carried}
        forms = {name: ".1e" if name.endswith("_error") else ".6g" for name in figures} | forms
        forms["evaluations"] = ".6g"
        texts = {
            name: [_figure(cell, forms[name]) if name in forms else as_text(cell) for cell in cells]
            for name, cells in self._shown.items()
            if name != "message"
        }
        extras = ["quantity"] * ("quantity" in self._book.columns.places)
        optional = ["error_kind", "method", *extras, "evaluations", *carried]
        show_table(texts, figures=forms, optional=optional)
        if (count := self.statuses.total()) > _TABLE_ROWS:
            say(f"The first {_TABLE_ROWS:,} of {count:,} rows. A pipe or --output gets all.")
