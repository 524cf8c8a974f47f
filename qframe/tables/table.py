"""The public reader."""

import collections
import datetime as dt
from collections.abc import Callable, Collection, Sequence
from typing import Literal, TypeVar, final

import attrs
import numpy as np
from numpy.typing import NDArray

from qframe.core.errors import InputError, suggest
from qframe.core.types import Array
from qframe.registry.names import name_key
from qframe.tables.dates import DateReader
from qframe.tables.hints import HINTS
from qframe.tables.numbers import NumberReader
from qframe.tables.opening import open_source, refuse_repeats
from qframe.tables.source import Chunk, Source, TableLike, as_text, objects

T = TypeVar("T")

GAPS = frozenset(("", "-", "--", "–", "—", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "none"))


@final
class Table:
    """The cells of a table, as `read_table` returns them.

    A method takes one or more names for a column, and uses the first that the table has. Letter
    case, spaces, hyphens and underscores do not count: `call_bid` finds `Call Bid`. A missing
    column or an unreadable cell raises `InputError`, which names the file, the line and the value.

    Attributes:
        name: The file's name, for messages.
        columns: The headers, as they are written.
        titles: The filled cells of each row above the header, as text.
    """

    def __init__(self, name: str, source: Source, numbers: NumberReader, dates: DateReader) -> None:
        self.name, self.columns = name, tuple(source.headers)
        self.titles = tuple(map(tuple, source.titles))
        self._numbers, self._dates = numbers, dates
        self._delimiter = source.delimiter
        self._unit = "line" if source.delimiter else "row"
        chunks = list(source.chunks())
        for chunk in chunks:
            for row, fault in chunk.faults.items():
                raise InputError(f"{name}, {self._unit} {chunk.lines[row]}: {fault}")
        self._lines = np.concatenate([np.empty(0, int), *(chunk.lines for chunk in chunks)])
        self._cells = {
            header: np.concatenate([objects([]), *(chunk.columns[place] for chunk in chunks)])
            for place, header in enumerate(self.columns)
        }

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self)} rows of {', '.join(self.columns)}>"

    @property
    def valuation_date(self) -> dt.date | None:
        """That of the book whose row is being built, for a model that counts days to a date."""
        day = HINTS.get().date
        return day and dt.date(day.year, day.month, day.day)

    def find(self, *names: str) -> str | None:
        """The header of the column, or `None` if the table has none of these names."""
        headers = {name_key(header): header for header in self.columns}
        return next((headers[key] for key in map(name_key, names) if key in headers), None)

    def where(self, row: int) -> str:
        """The place of a row, counted from 0, for a message: `chain.csv, line 14`."""
        return f"{self.name}, {self._unit} {self._lines[row]}"

    def text(self, *names: str) -> list[str]:
        """A column as text. An empty cell gives `""`."""
        return list(map(as_text, self._cells[self._header(names)]))

    def numbers(self, *names: str) -> Array:
        """A column as floats. A gap, which is an empty cell or a mark such as `#N/A`, gives NaN."""
        return np.array(self._read(names, self._numbers.read), float)

    def dates(self, *names: str) -> NDArray[np.datetime64]:
        """A column as `datetime64[D]`, without times of day. A gap gives NaT."""

        def date(cell: object) -> dt.date:
            if (day := self._dates.read(cell)) is None:
                raise InputError(f"{as_text(cell)[:60]!r} is not a date, such as 2027-04-03.")
            return day

        return np.array(self._read(names, date), "datetime64[D]")

    def take(self, rows: Sequence[int | np.integer] | NDArray[np.integer | np.bool_]) -> "Table":
        """The rows at these indices, or under this mask. They keep their places for `where`."""
        chosen = np.asarray(rows)
        chosen = chosen if chosen.size else chosen.astype(int)
        chunk = Chunk([cells[chosen] for cells in self._cells.values()], self._lines[chosen])
        source = Source(
            list(self.columns), lambda: iter([chunk]), self._delimiter, titles=self.titles
        )
        return Table(self.name, source, self._numbers, self._dates)

    def by_date(self, *names: str) -> "Table":
        """The rows from oldest to newest, as a history needs. Each must have a date of its own."""
        dates = self.dates(*names)
        for row in np.flatnonzero(np.isnat(dates)).tolist():
            raise InputError(f"{self.where(row)}: {self._header(names)} is empty.")
        order = np.argsort(dates, kind="stable")
        for row in order[1:][dates[order][1:] == dates[order][:-1]].tolist():
            raise InputError(f"{self.where(row)}: the date {dates[row]} is repeated.")
        return self.take(order)

    def _header(self, names: tuple[str, ...]) -> str:
        if (header := self.find(*names)) is None:
            wanted, advice = (
                " or ".join(map(repr, names)),
                suggest("".join(names[:1]), self.columns),
            )
            raise InputError(f"{self.name}: has no column {wanted}. {advice}")
        return header

    def _read(self, names: tuple[str, ...], read: Callable[[object], T]) -> list[T | None]:
        header, values = self._header(names), []
        for row, cell in enumerate(self._cells[header]):
            try:
                values.append(None if as_text(cell).lower() in GAPS else read(cell))
            except InputError as error:
                raise InputError(f"{self.where(row)}: {header}: {error}") from None
        return values


def read_table(
    source: TableLike,
    *,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    expected: Collection[str] = (),
) -> Table:
    """Read a table, such as a price history or an option chain, the way books are read.

    The format, the encoding, the delimiter and the header row are found from the content. Title
    rows, empty rows and empty columns are left out.

    ```text
    history = qf.read_table("closes.csv").by_date("date")   # oldest row first
    closes = history.numbers("AAPL")                        # NaN in the gaps
    bids = qf.read_table("chain.xlsx").numbers("call_bid", "bid_call")
    ```

    Args:
        source: The path of a CSV, TSV, JSON, `.xlsx` or Parquet file; `"-"` for standard input; an
            open file; a pandas or polars frame; a mapping of columns; or a list of records.
        decimal: The decimal mark. Needed only if no number in the table settles `1,234`.
        day_first: The order in dates. Needed only if no date in the table settles `03/04/2027`.
        encoding: The code page of a file that is not Unicode; by default Windows-1252.
        sheet: The sheet of a workbook; by default the first that holds a table.
        expected: Names that tell the header from other rows of words. If it repeats one of them,
            as calls and puts side by side repeat `Bid`, all repeats are numbered: `Bid`, `Bid.1`.

    Raises:
        InputError: The table cannot be read, or its header repeats a name that it may not.
    """
    keys = set(map(name_key, [expected] if isinstance(expected, str) else expected))
    name, rows = open_source(source, encoding, sheet, keys, allows_repeats=True)
    counts = collections.Counter(map(name_key, rows.headers))
    if any(counts[key] > 1 for key in keys):
        rows = attrs.evolve(rows, headers=_numbered(rows.headers))
    refuse_repeats(name, rows.headers)
    return Table(name, rows, NumberReader(rows, decimal), DateReader(rows, day_first))


def _numbered(headers: Sequence[str]) -> list[str]:
    """Each repeat with its count, as pandas writes it."""
    keys = list(map(name_key, headers))
    earlier = (keys[:place].count(key) for place, key in enumerate(keys))
    return [f"{header}.{n}" if n else header for header, n in zip(headers, earlier, strict=True)]
