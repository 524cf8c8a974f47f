"""The output of one chunk, as it fills up."""

from collections.abc import Sequence

import attrs
import numpy as np

from qframe.books.book import Book
from qframe.books.plan import Plan
from qframe.books.pricer import Job, Results
from qframe.core.types import Index
from qframe.registry.names import name_key
from qframe.tables.numbers import without_formats
from qframe.tables.source import Chunk, Column

_POSITION = "quantity", "value"


def output_names(book: Book, job: Job) -> list[str]:
    """The results, and then the carried columns in the book's order.

    A position that no column `quantity` gives comes last, so that a program which counts columns
    finds the others where they are for a book that is only priced.
    """
    figures = _figures(book, job)
    last = _POSITION if book.columns.valued and "quantity" not in book.columns.places else ()
    return [*(name for name in figures if name not in last), *carried_names(book, job), *last]


def _figures(book: Book, job: Job) -> list[str]:
    names = ["id", *job.blank(0)]
    if book.columns.valued:
        after = names.index("message") + 1
        names[after:after] = _POSITION
    return names


def carried_names(book: Book, job: Job) -> dict[str, int]:
    """The place of each carried column by its name in the output, which is no result's."""
    results = set(map(name_key, _figures(book, job)))
    taken, names = results | set(map(name_key, book.source.headers)), {}
    for place in book.columns.carried:
        name = book.source.headers[place]
        if name_key(name) in results:
            while name_key(name) in taken:
                name = f"book_{name}"
        names[name] = place
    return names


@attrs.frozen(eq=False)
class PricedRows:
    """Finished rows in the book's order: the output's columns, and each row's line in the book.

    Attributes:
        risks: The names of the columns that are Greeks and sensitivities, or their errors.
    """

    columns: Results
    lines: Index
    currencies: Column | None = None
    risks: Sequence[str] = ()


class ChunkResults:
    """Collects the results of a chunk's batches, which come in any order."""

    def __init__(self, book: Book, job: Job, chunk: Chunk, plan: Plan, before: int) -> None:
        self._book, self._lines, self._notes = book, chunk.lines, plan.notes
        self._names = output_names(book, job)
        carried = {name: chunk.columns[at] for name, at in carried_names(book, job).items()}
        carried["id"] = book.ids(chunk, before)
        if not book.source.delimiter:
            carried = {name: without_formats(column) for name, column in carried.items()}
        self._columns = job.blank(len(chunk.lines)) | carried
        self._quantity, self._currencies = plan.quantity, plan.currencies
        self._risks = job.risks
        self._done = np.zeros(len(chunk.lines), bool)
        rows = np.fromiter(plan.refused, np.intp)
        self._columns["status"][rows] = "invalid"
        self._columns["message"][rows] = list(plan.refused.values())
        self._done[rows] = True

    @property
    def complete(self) -> bool:
        return bool(self._done.all())

    def fill(self, rows: Index, results: Results) -> None:
        for name, column in results.items():
            self._columns[name][rows] = column
        self._done[rows] = True

    def priced(self) -> PricedRows:
        """The rows that are done. It is called once."""
        columns, messages = self._columns, self._columns["message"]
        for row, notes in self._notes.items():
            messages[row] = " ".join([messages[row], *notes]).strip()
        for row in np.flatnonzero((columns["status"] != "ok") & self._done).tolist():
            messages[row] = (
                f"{self._book.place(self._lines[row], columns['id'][row])}: {messages[row]}"
            )
        if self._quantity is not None:
            columns |= {
                "quantity": self._quantity,
                "value": self._quantity * columns["price"] + 0.0,
            }
        done = slice(None) if self.complete else self._done
        currencies = None if self._currencies is None else self._currencies[done]
        output = {name: columns[name][done] for name in self._names}
        return PricedRows(output, self._lines[done], currencies, self._risks)
