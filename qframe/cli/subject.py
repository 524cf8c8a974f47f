"""What a study is about: a trade of a book, or a payoff and a law."""

import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import click

from qframe.books.book import Book
from qframe.cli.named import from_text
from qframe.cli.options import Command, with_reading
from qframe.registry.registry import Registry


class Subject(NamedTuple):
    """The first two arguments of a study, and the files that its output must spare."""

    pair: tuple[Any, Any]
    title: str
    inputs: Collection[Path | int] = ()


def with_subject(command: Command) -> Command:
    """Take BOOK and ID, or --payoff and --law. The command gets `subject` and `registry`."""

    @with_reading
    @click.argument("book", required=False)
    @click.argument("its_id", metavar="[ID]", required=False)
    @click.option("--payoff", metavar="'NAME FIELD=VALUE ...'", help="A payoff, instead of BOOK.")
    @click.option("--law", metavar="'NAME FIELD=VALUE ...'", help="Its law, as for `qframe grid`.")
    @click.option("--reference", type=float, help="The true value. By default it is computed.")
    @functools.wraps(command)
    def wrapped(
        registry: Registry,
        open_book: Callable[[Any], Book],
        book: str | None,
        its_id: str | None,
        payoff: str,
        law: str,
        **others: Any,
    ) -> None:
        given = [each is not None for each in (book, its_id, payoff, law)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise click.UsageError("Give BOOK and the ID of a trade in it, or --payoff and --law.")
        if its_id is None:
            pair = from_text(registry, "payoff", payoff), from_text(registry, "distribution", law)
            subject = Subject(pair, f"{payoff} under {law}")
        else:
            source = open_book(book)
            subject = Subject(source.trade(its_id)[:2], f"trade {its_id}", source.files)
        command(subject=subject, registry=registry, **others)

    return wrapped
