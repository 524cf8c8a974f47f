"""`qframe implied`."""

from collections.abc import Callable
from pathlib import Path

import click

from qframe.books.book import Book
from qframe.books.pricer import Job
from qframe.books.quoted import Quoted
from qframe.cli.options import with_reading
from qframe.cli.running import run_book, with_running
from qframe.registry.registry import Registry


@click.command()
@with_reading
@click.argument("book")
@click.option("--price", required=True, metavar="COLUMN", help="The column that holds the prices.")
@click.option("--field", default="vol", metavar="FIELD", help="What to imply. The default is vol.")
@click.option("--tol", type=float, help="The field's tolerance, for rows without their own.")
@click.option("--seed", type=int, help="For sampling methods. The default is 0.")
@with_running
def implied(
    book: str,
    open_book: Callable[..., Book],
    registry: Registry,
    price: str,
    field: str,
    tol: float | None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    output: Path | None,
) -> None:
    """Find the vol, or another field, at which each trade of BOOK is worth its price.

    BOOK is as for `qframe price`, with a column of prices for one unit:

    \b
      id,payoff,strike,maturity,spot,rate,mid
      a,call,100,6M,100,0.03,6.37

    The field's own column holds the guess, and a vol may be left out. The result is the column
    implied_FIELD. A price that no value gives fails its own row alone. The outputs and the exit
    status are those of `qframe price`.
    """
    opened = open_book(book, quoted=Quoted(price, field))
    assert opened.quoted  # It has the field's own name, where the user gave an alias.
    run_book(opened, Job(tol, seed, implied=opened.quoted.field), workers, scheduler, output)
