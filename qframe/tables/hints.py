"""Lets the flags given for a book settle what the files that it names leave open."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple


class Hints(NamedTuple):
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None


NO_HINTS = Hints()
HINTS = ContextVar("hints", default=NO_HINTS)


@contextlib.contextmanager
def hinting(hints: Hints) -> Iterator[None]:
    token = HINTS.set(hints)
    try:
        yield
    finally:
        HINTS.reset(token)
