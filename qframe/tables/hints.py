"""Passes a book's reading options on to the files that it names, such as a price history."""

import contextlib
import datetime as dt
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple


class Hints(NamedTuple):
    """Fallbacks for a file whose own content does not tell how to read it.

    `date` is the book's valuation date.
    """

    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    date: dt.date | None = None


NO_HINTS = Hints()
HINTS = ContextVar("hints", default=NO_HINTS)


@contextlib.contextmanager
def hinting(hints: Hints) -> Iterator[None]:
    token = HINTS.set(hints)
    try:
        yield
    finally:
        HINTS.reset(token)
