"""What the commands show. rich is imported only when there is something for it to draw."""

import contextlib
import io
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TextIO

import click

from qframe.tables.writers import printable

_COLOURS = {"ok": "green", "not_converged": "yellow", "invalid": "red", "failed": "red"}


def say(message: str) -> None:
    """Print a line on standard error, with any control code in it as text."""
    print(printable(message), file=sys.stderr)


@contextlib.contextmanager
def results_only() -> Iterator[None]:
    """Send what a plugin prints to standard error, or it would land among the rows of a pipe."""
    click.get_current_context().meta[__name__] = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        yield


def stdout() -> TextIO:
    """Standard output, as it was before `results_only`."""
    streams: Mapping[str, TextIO] = click.get_current_context().meta
    return streams.get(__name__, sys.stdout)


def pipe() -> TextIO:
    """Standard output, for a file's worth of UTF-8."""
    if isinstance(stream := stdout(), io.TextIOWrapper):
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    return stream


def show_table(
    columns: Mapping[str, Sequence[str]],
    *,
    figures: Collection[str] = (),
    optional: Sequence[str] = (),
) -> None:
    """Draw a table in which no cell is cut short. What is still too wide goes on below.

    Args:
        figures: The columns to align on the right.
        optional: The columns to leave out, last first, while the table is too wide.
    """
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(file=stdout(), highlight=False)
    texts = {
        name: [" ".join(printable(cell).split()) for cell in (name, *cells)]
        for name, cells in columns.items()
    }
    widths = {name: max(map(cell_len, cells)) + 2 for name, cells in texts.items()}
    spare, hidden = list(optional), list[str]()
    while spare and sum(widths.values()) - 2 > console.width:
        hidden.insert(0, spare.pop())
        del widths[hidden[0]]
    for place, names in enumerate(_side_by_side(widths, console.width)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for name in names:
            table.add_column(Text(texts[name][0]), justify="right" if name in figures else "left")
        for row in zip(*(texts[name][1:] for name in names), strict=True):
            styles = (
                _COLOURS.get(c, "") * (n == "status") for n, c in zip(names, row, strict=True)
            )
            table.add_row(*map(Text, row, styles))
        console.width = max(console.width, sum(map(widths.__getitem__, names)))
        if place:
            console.line()
        console.print(table)
    if hidden:
        say(f"No room for: {', '.join(hidden)}. A pipe or --output gets every column.")


def _side_by_side(widths: Mapping[str, int], room: int) -> list[list[str]]:
    """Runs of columns that fit in `room`. Each starts with the first, which names the rows."""
    first, *others = widths
    runs = [[first]]
    for name in others:
        if len(runs[-1]) > 1 and sum(widths[column] for column in (*runs[-1], name)) - 2 > room:
            runs.append([first])
        runs[-1].append(name)
    return runs


@contextlib.contextmanager
def progress(count: Callable[[], int]) -> Iterator[Callable[[int], None]]:
    """Yield a function that moves a bar towards `count()` rows, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress as bars
    from rich.console import Console

    parts = bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    console = Console(stderr=True)
    with bars.Progress(
        "Working", *parts, console=console, transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=None)
        bar.update(task, total=count())
        yield lambda rows: bar.advance(task, rows)


@contextlib.contextmanager
def fraction_bar() -> Iterator[Callable[[float], None]]:
    """Yield a function that moves a bar to the fraction that is done."""
    with progress(lambda: 100) as advance:
        shown = 0

        def move(fraction: float) -> None:
            nonlocal shown
            advance(int(100 * fraction) - shown)
            shown = int(100 * fraction)

        yield move
