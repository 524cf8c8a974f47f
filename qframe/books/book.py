"""An open book."""

import datetime as dt
from collections.abc import Collection
from pathlib import Path

import numpy as np

from qframe.books.columns import find_columns, usual_keys
from qframe.books.plan import Plan
from qframe.books.planner import Planner
from qframe.books.quoted import Quoted, QuoteReader
from qframe.books.recipe import Trade
from qframe.books.spelling import field_named
from qframe.books.values import CellReader
from qframe.core.errors import InputError, suggest
from qframe.registry.names import name_key
from qframe.registry.registry import Registry
from qframe.tables.dates import DateReader
from qframe.tables.header import is_header, two_tables
from qframe.tables.hints import Hints, hinting
from qframe.tables.moments import Moment
from qframe.tables.numbers import NumberReader
from qframe.tables.opening import open_source, path_of
from qframe.tables.source import Chunk, Column, TableLike, UnsavedFormula, as_text


class Book:
    """A book whose header has been checked. The arguments are those of `price_book`.

    Args:
        quoted: Makes it a book of prices, from which a field is to be implied.

    Attributes:
        files: The book's own path or descriptor, and the files that planned rows refer to.
    """

    def __init__(
        self,
        source: TableLike,
        *,
        registry: Registry | None = None,
        date: dt.date | str | None = None,
        carry: Collection[str] = (),
        decimal: str | None = None,
        day_first: bool | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        quoted: Quoted | None = None,
    ) -> None:
        today = None if date is None else _valuation_date(date, day_first)
        registry, path = registry or Registry.default(), path_of(source)
        self.name, self.source = open_source(source, encoding, sheet, usual_keys())
        self.hints, self.quoted = (
            Hints(decimal, day_first, encoding, today.day if today else None),
            quoted,
        )
        carry = [carry] if isinstance(carry, str) else carry
        if quoted and name_key(quoted.column) in map(name_key, self.source.headers):
            carry = [*carry, quoted.column]
        self.columns = find_columns(self.name, self.source, registry, carry)
        self.files: set[Path | int] = {path or 0} if path or isinstance(source, str) else set()
        folder = path.parent if path and path.is_file() else Path()
        numbers, dates = NumberReader(self.source, decimal), DateReader(self.source, day_first)
        reader = CellReader(numbers, dates, today, folder, self.files)
        planned, self._quotes = self.columns, None
        if quoted:
            self._quotes = QuoteReader(self.name, self.source.headers, planned, reader, quoted)
            planned, self.columns = self._quotes.planned, self._quotes.output
            self.quoted = Quoted(quoted.column, self._quotes.field)
        self._planner = Planner(planned, reader, registry, self.hints)

    def plan(self, chunk: Chunk) -> Plan:
        """Stops at a header with other columns, since the rows under it would be misread."""
        plan_trades = self._planner.plan
        plan = self._quotes.plan(chunk, plan_trades) if self._quotes else plan_trades(chunk)
        keys, expected = list(map(name_key, self.source.headers)), usual_keys()
        for row in sorted(plan.refused):
            cells = [as_text(column[row]) for column in chunk.columns]
            moved = (cell and name_key(cell) != key for cell, key in zip(cells, keys, strict=True))
            if is_header(cells, expected) and any(moved):
                raise two_tables(f"{self.name}, {self.place(chunk.lines[row], '')}", cells)
            if UnsavedFormula.CAUSE not in plan.refused[row]:
                for header, column in zip(self.source.headers, chunk.columns, strict=True):
                    if isinstance(column[row], UnsavedFormula):
                        plan.refused[row] += f" {header}: {UnsavedFormula.CAUSE}"
        return plan

    def fields_named(self, names: Collection[str]) -> tuple[str, ...]:
        """Each of `names` as its field is called, once. One that means no field is kept."""
        return tuple(dict.fromkeys(field_named(name, self.columns.known) or name for name in names))

    def count(self) -> int:
        """The number of rows. It reads the whole book."""
        return sum(len(chunk.lines) for chunk in self.source.chunks())

    def place(self, line: int, its_id: object) -> str:
        """`line 14 (id fx-7)`."""
        shown = as_text(its_id)[:60] if "id" in self.columns.places else ""
        return f"{'line' if self.source.delimiter else 'row'} {line}{shown and f' (id {shown})'}"

    def trade(self, wanted: str) -> Trade:
        """The row with this id. Without that column, ids count the rows from 1."""
        matches, others, before = [], list[str](), 0
        for chunk in self.source.chunks():
            ids = list(map(as_text, self.ids(chunk, before).tolist()))
            matches += [(chunk, row) for row, its_id in enumerate(ids) if its_id == wanted]
            others, before = others or ids[:50], before + len(ids)
        if len(matches) != 1:
            advice = "" if matches else f" {suggest(wanted, others)}"
            raise InputError(
                f"{self.name}: has {len(matches)} rows with the id {wanted!r}.{advice}"
            )
        chunk, row = matches[0]
        faults = {0: chunk.faults[row]} if row in chunk.faults else {}
        one = Chunk([column[[row]] for column in chunk.columns], chunk.lines[[row]], faults)
        try:
            if (plan := self.plan(one)).refused:
                raise InputError(plan.refused[0])
            with hinting(self.hints):
                trade: Trade = plan.batches[0].recipe.squeezed().build()
        except ValueError as error:
            raise InputError(f"{self.name}, {self.place(one.lines[0], wanted)}: {error}") from None
        return trade

    def ids(self, chunk: Chunk, before: int) -> Column:
        """The ids of a chunk that has `before` rows above it."""
        place = self.columns.places.get("id")
        return before + 1 + np.arange(len(chunk.lines)) if place is None else chunk.columns[place]


def _valuation_date(date: dt.date | str, day_first: bool | None) -> Moment:
    try:
        if (day := DateReader(day_first=day_first).moment(date)) is None:
            raise InputError(f"{date!r} is not a date, such as 2027-04-03.")
    except InputError as error:
        raise InputError(f"date: {error}") from None
    return day
