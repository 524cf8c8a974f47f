"""A book with a column of prices, from which a field is to be implied."""

from collections.abc import Callable

import attrs
import numpy as np

from qframe.books.columns import POSITION_ROLES, Columns
from qframe.books.plan import Plan
from qframe.books.spelling import field_named
from qframe.books.values import CellReader
from qframe.core.errors import InputError, suggest
from qframe.registry.names import name_key
from qframe.tables.numbers import Percentage
from qframe.tables.source import Chunk, as_text, filled, objects

# The guess of a row that gives no vol. Any other field that a class needs must have its guess.
_VOL_GUESS = 0.2


@attrs.frozen
class Quoted:
    """The header of the `column` of prices, and the `field` to imply."""

    column: str
    field: str


def _field_named(name: str, columns: Columns) -> str:
    """The numeric field that `name` means as a header would. A qualifier, as `model.`, is kept."""
    if (field := field_named(name, columns.numeric)) is None:
        advice = suggest(name.rpartition(".")[2], columns.numeric)
        raise InputError(f"There is no numeric field {name!r} to imply. {advice}")
    return field


class QuoteReader:
    """Adds the prices, and the guesses that rows leave out, to the plans of a book.

    Attributes:
        field: The field to imply, by its own name.
        output: The roles of the book's columns. A position is only carried, as nothing is valued.
        planned: The same for the planner, which may get a column of guesses after the book's own.
    """

    def __init__(
        self, name: str, headers: list[str], columns: Columns, reader: CellReader, quoted: Quoted
    ) -> None:
        keys = list(map(name_key, headers))
        if name_key(quoted.column) not in keys:
            advice = suggest(quoted.column, headers)
            raise InputError(f"{name}: has no column {quoted.column!r} of prices. {advice}")
        self._place, self._reader = keys.index(name_key(quoted.column)), reader
        self._header = headers[self._place]

        places, carried = dict(columns.places), list(columns.carried)
        if "quantity" in places:
            carried = sorted([*carried, places.pop("quantity")])
        terms = tuple(term for term in columns.terms if term.role not in POSITION_ROLES)
        self.output = attrs.evolve(columns, places=places, carried=carried, terms=terms)
        self.planned = self.output
        self.field = _field_named(quoted.field, columns)
        self._guessed = self.field.rpartition(".")[2] == "vol"
        if self._guessed:
            self.planned = attrs.evolve(self.output, places={"vol": len(headers)} | places)

    def plan(self, chunk: Chunk, plan_trades: Callable[[Chunk], Plan]) -> Plan:
        plan = plan_trades(self._with_guesses(chunk) if self._guessed else chunk)
        cells = chunk.columns[self._place]
        numbers = self._reader.column(cells, time=False)
        prices = numbers.singles()
        for row in [*numbers.errors, *np.flatnonzero(~np.isfinite(prices))]:
            text = as_text(cells[row])
            cause = f"{text!r} is not one finite number." if text else "the cell is empty."
            plan.refuse([row], f"{self._header}: {numbers.errors.get(row, cause)}")
        batches = (batch[plan.not_refused(batch.rows)] for batch in plan.batches)
        plan.batches = [attrs.evolve(b, prices=prices[b.rows]) for b in batches if len(b)]
        return plan

    def _with_guesses(self, chunk: Chunk) -> Chunk:
        columns, place = list(chunk.columns), self.planned.places["vol"]
        if place == len(columns):
            columns.append(np.full(len(chunk.lines), _VOL_GUESS))
        elif not (given := filled(columns[place])).all():
            columns[place] = objects(columns[place].tolist())
            columns[place][~given] = Percentage(_VOL_GUESS)  # No header's unit applies to it.
        return Chunk(columns, chunk.lines, chunk.faults)
