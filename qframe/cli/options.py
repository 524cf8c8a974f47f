"""Options that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click

from qframe.books.book import Book
from qframe.cli.terminal import results_only
from qframe.registry.registry import Registry

Command = Callable[..., None]

_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def with_registry(command: Command) -> Command:
    """Add the options about plugins. The command gets `registry`."""

    @click.option("--no-plugins", is_flag=True, help="Ignore installed plugins.")
    @click.option("--strict-plugins", is_flag=True, help="Stop if a plugin is broken.")
    @functools.wraps(command)
    def wrapped(no_plugins: bool, strict_plugins: bool, **others: Any) -> None:
        registry = Registry(plugins=False if no_plugins else None, strict=strict_plugins or None)
        with results_only():
            command(registry=registry, **others)

    return wrapped


def with_reading(command: Command) -> Command:
    """Add the options on how to read a book. The command gets `registry` and `open_book`."""

    @with_registry
    @click.option(
        "--date",
        metavar="DATE",
        help='Today, for maturities written as dates. It may have a time: "2027-03-15 13:00".',
    )
    @click.option(
        "--carry",
        multiple=True,
        metavar="COLUMN",
        help="Pass a column to the output even if it looks like a field. Repeatable.",
    )
    @click.option(
        "--decimal",
        type=click.Choice(list(_MARKS)),
        metavar="point|comma",
        help="The decimal mark, where the book leaves 1,234 open.",
    )
    @click.option(
        "--day-first/--month-first",
        default=None,
        help="The order in dates, where the book leaves 03/04/2027 open.",
    )
    @click.option("--encoding", metavar="NAME", help="The code page, if not Unicode or cp1252.")
    @click.option("--sheet", metavar="NAME", help="The sheet to read from a workbook.")
    @functools.wraps(command)
    def wrapped(registry: Registry, decimal: str | None, **others: Any) -> None:
        names = ("date", "carry", "day_first", "encoding", "sheet")
        reading = {name: others.pop(name) for name in names}
        mark = _MARKS.get(decimal or "")
        open_book = functools.partial(Book, registry=registry, decimal=mark, **reading)
        command(registry=registry, open_book=open_book, **others)

    return wrapped


def with_book(command: Command) -> Command:
    """Add the argument BOOK and the options on how to read it. The command gets an open `book`."""

    @with_reading
    @click.argument("book")
    @functools.wraps(command)
    def wrapped(
        book: str, open_book: Callable[[str], Book], registry: Registry, **others: Any
    ) -> None:
        command(book=open_book(book), **others)

    return wrapped
