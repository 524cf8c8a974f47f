"""What the run of a book tells a person: the table, the rows to look at, and the total."""

import collections

import numpy as np

from qframe.books.book import Book
from qframe.books.results import PricedRows
from qframe.books.totals import Totals
from qframe.books.vocabulary import TERMS
from qframe.cli.terminal import say, show_table
from qframe.registry.names import name_key
from qframe.tables.source import as_text

# How many rows and messages a terminal shows. A pipe or a file gets all.
_TABLE_ROWS = 1000
_MESSAGES = 20
_FORMATS = {"price": ".10g", "error": ".1e", "quantity": ",.10g", "value": ",.2f"}


def _figure(cell: object, form: str) -> str:
    if isinstance(cell, tuple):
        return "|".join(_figure(item, ".4g") for item in cell[:4]) + "|…" * (len(cell) > 4)
    return format(cell, form) if isinstance(cell, float) and cell == cell else as_text(cell)


def _readings(book: Book) -> list[str]:
    """How each header is understood, unless it is a field's own name."""
    columns, headers = book.columns, book.source.headers
    meanings = {place: field for field, place in columns.places.items()}
    for term in columns.terms:
        if term.place in columns.read_places and term.header not in columns.known:
            meanings[term.place] = TERMS[term.role].meaning if term.role in TERMS else term.role
    units = columns.units | {term.place: term.unit for term in columns.terms if term.unit}
    return [
        f"{headers[place]} as {meaning}" + (f" in {units[place].name}" if place in units else "")
        for place, meaning in sorted(meanings.items())
        if name_key(headers[place]) != name_key(meaning)
    ]


class Summary:
    """Says how the headers are read, then takes the rows as they come and keeps little of them."""

    def __init__(self, book: Book, *, table: bool) -> None:
        self._book, self._table_rows = book, _TABLE_ROWS if table else 0
        self._shown: dict[str, list[object]] = collections.defaultdict(list)
        self._errors: list[str] = []
        self._warnings: list[str] = []
        self._flagged, self._totals = 0, Totals()
        self.statuses: collections.Counter[str] = collections.Counter()
        if readings := _readings(book):
            say(f"Read: {'; '.join(readings)}.")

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
        if book.columns.valued:
            self._totals.add(priced)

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
        for line in self._totals.lines():
            say(line)

    def _show_table(self, figures: list[str], carried: list[str]) -> None:
        forms = {name: _FORMATS[name] for name in _FORMATS.keys() - carried}
        forms = {name: ".1e" if name.endswith("_error") else ".6g" for name in figures} | forms
        forms["evaluations"] = ".6g"
        texts = {
            name: [_figure(cell, forms[name]) if name in forms else as_text(cell) for cell in cells]
            for name, cells in self._shown.items()
            if name != "message"
        }
        extras = ["quantity"] * self._book.columns.valued
        optional = ["error_kind", "method", *extras, "evaluations", *carried]
        show_table(texts, figures=forms, optional=optional)
        if (count := self.statuses.total()) > _TABLE_ROWS:
            say(f"The first {_TABLE_ROWS:,} of {count:,} rows. A pipe or --output gets all.")
