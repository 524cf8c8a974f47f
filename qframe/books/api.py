"""The entry function for books."""

import datetime as dt
from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Literal, final, overload

import attrs
import numpy as np
from numpy.typing import NDArray

from qframe.books.book import Book
from qframe.books.pricer import Job
from qframe.books.results import PricedRows, output_names
from qframe.books.running import Run
from qframe.core.types import Array
from qframe.registry.registry import Registry
from qframe.tables.frames import index_column
from qframe.tables.source import Objects, ResultColumn, TableLike


@final
class PricedBook(dict[str, ResultColumn]):
    """A dict of columns, which tells a type checker what the standard ones hold."""

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, name: Literal["price", "error", "quantity", "value"], /) -> Array: ...
        @overload
        def __getitem__(self, name: Literal["evaluations"], /) -> NDArray[np.int64]: ...
        @overload
        def __getitem__(
            self, name: Literal["error_kind", "method", "status", "message"], /
        ) -> Objects: ...
        @overload
        def __getitem__(self, name: str, /) -> ResultColumn: ...
        def __getitem__(self, name: str, /) -> ResultColumn: ...


def price_book(
    book: TableLike,
    *,
    tol: float | None = None,
    seed: int | None = None,
    greeks: bool = False,
    sensitivities: Sequence[str] = (),
    second_order: bool = False,
    greek_errors: bool = False,
    date: dt.date | str | None = None,
    carry: Collection[str] = (),
    executor: Executor | None = None,
    registry: Registry | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> PricedBook:
    """Price each row of a book. A bad row raises nothing: look at its `status` and `message`.

    Args:
        book: Anything that `read_table` takes. So are the last four arguments.
        tol: The absolute tolerance of rows that have none of their own.
        seed: Likewise, for sampling methods.
        greeks: Add the columns `delta`, `gamma`, `vega`, `theta` and `rho`.
        sensitivities: Fields to differentiate in, such as `strike` for a column `d_strike`.
        second_order: Add the Greeks, and also `vanna`, `volga` and `charm`.
        greek_errors: Add the error of each Greek and sensitivity, such as `delta_error`.
        date: The day, perhaps with a time, from which dates are counted, by Actual/365.
        carry: Columns to pass to the output, even if they look like fields.
        executor: Prices the rows, instead of this thread.
        registry: Where names are looked up; `Registry.default()` by default.

    Returns:
        Columns in the book's order, which a DataFrame's constructor takes: `id`, `price`, `error`,
        `error_kind`, `method`, `evaluations`, `status` and `message`; `quantity` and `value` if
        the book has positions; what else was asked for; and the columns that are no fields.
        A missing figure is NaN. A Greek of several assets is a tuple. A pandas frame with an
        index of its own also gets the Series `index`, which gives it to `DataFrame(results)`.

    Raises:
        InputError: The book or an argument cannot be read.
    """
    fields = [sensitivities] if isinstance(sensitivities, str) else sensitivities
    job = Job(
        tol,
        seed,
        bool(greeks),
        tuple(dict.fromkeys(fields)),
        bool(second_order),
        bool(greek_errors),
    )
    opened = Book(
        book, registry=registry, date=date, carry=carry, decimal=decimal, day_first=day_first,
        encoding=encoding, sheet=sheet,
    )  # fmt: skip
    job = attrs.evolve(job, sensitivities=opened.fields_named(job.sensitivities))
    parts: list[PricedRows] = []
    Run(opened, job, parts.append, executor=executor)()
    columns = {
        name: np.concatenate([part.columns[name] for part in parts] or [np.empty(0)])
        for name in output_names(opened, job)
    }
    for name in job.risks:
        columns[name][columns[name] == ""] = np.nan
        if tuple not in map(type, columns[name]):
            columns[name] = columns[name].astype(float)
    if (index := index_column(book)) is not None:
        name = "index"
        while name in columns:
            name = f"book_{name}"
        columns[name] = index
    return PricedBook(columns)
