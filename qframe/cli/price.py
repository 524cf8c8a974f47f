"""`qframe price`."""

from pathlib import Path

import click

from qframe.books.book import Book
from qframe.books.pricer import Job
from qframe.cli.options import with_book
from qframe.cli.running import run_book, with_running


@click.command()
@with_book
@click.option("--tol", type=float, help="The absolute tolerance, for rows without their own.")
@click.option("--seed", type=int, help="For sampling methods. The default is 0.")
@click.option("--greeks", is_flag=True, help="Add delta, gamma, vega, theta and rho.")
@click.option(
    "--sensitivity",
    multiple=True,
    metavar="FIELD",
    help="Add the derivative in a field, as the column d_FIELD. Repeatable.",
)
@click.option("--second-order", is_flag=True, help="Add the Greeks, with vanna, volga and charm.")
@click.option("--greek-errors", is_flag=True, help="Add each Greek's error, as in delta_error.")
@with_running
def price(
    book: Book,
    tol: float | None,
    seed: int | None,
    greeks: bool,
    sensitivity: tuple[str, ...],
    second_order: bool,
    greek_errors: bool,
    workers: int | None,
    scheduler: str | None,
    output: Path | None,
) -> None:
    """Price each trade of BOOK: a CSV, TSV, JSON, .xlsx or Parquet file, or - for standard input.

    A book has a trade a row. Its columns name the classes, and fill their fields:

    \b
      id,product,payoff,strike,maturity,spot,vol,rate
      a,european,call,100,6M,100,20%,0.03

    `qframe plugins --fields` lists them all. Results show as a table on a terminal, and as CSV in a
    pipe. The exit status is 0 if all rows are ok, 1 if some are not, and 2 if the book cannot be
    read.
    """
    job = Job(tol, seed, greeks, book.fields_named(sensitivity), second_order, greek_errors)
    run_book(book, job, workers, scheduler, output)
