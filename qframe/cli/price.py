"""`qframe price`."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

import click

from qframe.books.book import Book
from qframe.books.pricer import Job
from qframe.books.results import PricedRows, carried_names, result_names
from qframe.books.running import Run
from qframe.cli.options import with_book
from qframe.cli.summary import Summary
from qframe.cli.terminal import pipe, progress, say, stdout
from qframe.tables.output import Output
from qframe.tables.writers import csv_writer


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
@click.option("--workers", type=click.IntRange(1, 1024), metavar="N", help="Use N processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at this address.")
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Write to a .csv, .json, .xlsx or .parquet file.",
)
def price(
    book: Book,
    tol: float | None,
    seed: int | None,
    greeks: bool,
    sensitivity: tuple[str, ...],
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
    if workers and scheduler:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    job = Job(tol, seed, greeks, tuple(dict.fromkeys(sensitivity)))
    carried = carried_names(book, job)
    _list_carried(book, carried)
    names = [*result_names(book, job), *carried]
    file = Output(output, book.files) if output and str(output) != "-" else None
    summary = Summary(book, table=not output and stdout().isatty())

    def deliver(priced: PricedRows) -> None:
        if write:
            write(priced.columns)
        summary.add(priced)

    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(_stopping_like_ctrl_c())
            write = stack.enter_context(file.writer(names)) if file else None
            executor, width = stack.enter_context(_executor(workers, scheduler))
            advance = stack.enter_context(progress(book.count))
            run = Run(book, job, deliver, advance, executor, width)
            if not file and (output or not stdout().isatty()):
                write = csv_writer(pipe(), names)
            run()
    except BrokenPipeError:
        raise
    except BaseException:
        if count := summary.statuses.total():
            summary.show(job.risks, list(carried))
            kept = f" They are in {file.partial}." if file and file.partial else ""
            say(f"These results are partial: {count:,} rows were done.{kept}")
        raise
    summary.show(job.risks, list(carried))
    if summary.statuses.keys() - {"ok"}:
        sys.exit(1)


def _list_carried(book: Book, carried: dict[str, int]) -> None:
    headers = {name: book.source.headers[place] for name, place in carried.items()}
    if shown := [
        header if header == name else f"{header} (as {name})" for name, header in headers.items()
    ]:
        say(f"Carried to the output, and not used in pricing: {', '.join(shown)}.")


def _executor(
    workers: int | None, scheduler: str | None
) -> contextlib.AbstractContextManager[tuple[Executor | None, int]]:
    if not scheduler and (workers or 1) == 1:
        return contextlib.nullcontext((None, 1))
    from qframe.books.executors import cluster, local_processes

    return cluster(scheduler) if scheduler else local_processes(workers or 1)


@contextlib.contextmanager
def _stopping_like_ctrl_c() -> Iterator[None]:
    """A run that a job queue or `kill` ends keeps its rows too."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, usual)
        yield
