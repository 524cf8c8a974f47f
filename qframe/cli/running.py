"""Runs a job on a book, for `qframe price` and `qframe implied`: the workers and the outputs."""

import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Collection, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import click

from qframe.books.book import Book
from qframe.books.pricer import Job
from qframe.books.results import PricedRows, carried_names, output_names
from qframe.books.running import Run
from qframe.cli.options import Command
from qframe.cli.summary import Summary
from qframe.cli.terminal import pipe, progress, say, stdout
from qframe.core.errors import QFrameError
from qframe.registry.names import name_key
from qframe.tables.output import Output
from qframe.tables.writers import csv_writer


def with_running(command: Command) -> Command:
    """Add the options that `run_book` takes."""

    @click.option("--workers", type=click.IntRange(1, 1024), metavar="N", help="Use N processes.")
    @click.option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at this address.")
    @click.option(
        "--output",
        "-o",
        type=click.Path(path_type=Path, readable=False),
        metavar="FILE",
        help="Write to a .csv, .json, .xlsx or .parquet file.",
    )
    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        if arguments["workers"] and arguments["scheduler"]:
            raise click.UsageError("Give --workers or --scheduler, not both.")
        command(**arguments)

    return wrapped


def run_book(
    book: Book, job: Job, workers: int | None, scheduler: str | None, output: Path | None
) -> None:
    """Write or show the results, and exit with the status 1 if some rows are not ok."""
    carried, names = carried_names(book, job), output_names(book, job)
    _list_unread(book, carried)
    figures = [job.figure, *job.risks]
    file = Output(output, book.files) if output and str(output) != "-" else None
    summary = Summary(book, table=not output and stdout().isatty())

    def deliver(priced: PricedRows) -> None:
        if write:
            write(priced.columns)
        summary.add(priced)

    finished = False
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
            finished = True
            if file and output and output.is_file():
                _refuse_to_replace_with_failures(output, summary.statuses)
    except BrokenPipeError:
        raise
    except BaseException:
        if count := summary.statuses.total():
            summary.show(figures, list(carried))
            kept = f" They are in {file.partial}." if file and file.partial else ""
            if kept or not finished:
                say(f"These results are partial: {count:,} rows were done.{kept}")
        raise
    summary.show(figures, list(carried))
    if summary.statuses.keys() - {"ok"}:
        sys.exit(1)


def _refuse_to_replace_with_failures(output: Path, statuses: Collection[str]) -> None:
    """A worker or a plugin that fails every row must not cost the user an earlier result."""
    if "failed" in statuses and set(statuses) <= {"failed", "invalid"} and output.stat().st_size:
        raise QFrameError(f"No row could be priced, so the earlier {output} is left as it was.")


def _list_unread(book: Book, carried: dict[str, int]) -> None:
    read = book.columns.read_places
    headers = {name: book.source.headers[at] for name, at in carried.items() if at not in read}
    prices = book.quoted and name_key(book.quoted.column)
    if shown := [
        header if header == name else f"{header} (as {name})"
        for name, header in headers.items()
        if name_key(header) != prices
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
