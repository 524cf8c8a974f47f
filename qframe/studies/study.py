"""The result of every study."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, final

import attrs

from qframe.core.errors import InputError
from qframe.core.estimate import ScalarEstimate
from qframe.studies import drawing, page
from qframe.studies.columns import Columns, as_texts, figure_names
from qframe.tables.output import Output
from qframe.tables.writers import TABLE_SUFFIXES, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".svg", ".pdf")
PAGE = ".html"


def suffix_of(path: Path, allowed: tuple[str, ...]) -> str:
    if path.suffix.lower() not in allowed:
        raise InputError(f"{path}: the name must end in one of {', '.join(allowed)}.")
    return path.suffix.lower()


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Study:
    """A table and its plot. Printing it shows the summary and the notes.

    Attributes:
        title: Shown as plain text, whatever it holds.
        table: Every measurement, as columns that a DataFrame's constructor takes. A figure that
            does not apply is NaN.
        summary: The few rows to read first, in the same form.
        reference: What the errors are measured against; `None` in the study of a grid.
        notes: What a reader must know before trusting the figures.
    """

    title: str
    table: Columns
    summary: Columns
    reference: ScalarEstimate | None
    notes: tuple[str, ...]
    _draw: Callable[["Figure", "Study"], None]

    def figure(self) -> "Figure":
        """The plot, as a new matplotlib figure. It needs the `plot` extra."""
        figure = drawing.new_figure(self.title)
        self._draw(figure, self)
        return figure

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the table, the plot or a page, as the name's ending says.

        Tables are .csv, .json, .xlsx or .parquet; plots .png, .svg or .pdf; a page is .html.
        The page is self-contained. Without matplotlib it lacks the plot, and a warning says so.
        """
        path = Path(path)
        suffix = suffix_of(path, (*TABLE_SUFFIXES, *PICTURES, PAGE))
        if suffix in TABLE_SUFFIXES:
            with Output(path, ()).writer(list(self.table)) as write:
                write(self.table)
        elif suffix in PICTURES:
            page.write(path, drawing.rendered(self.figure(), suffix))
        else:
            png = drawing.rendered(self.figure(), ".png") if drawing.available() else None
            parts = [page.table(self.summary), *map(page.paragraph, self.notes)]
            parts += [page.picture(png, self.title), page.collapsed_table(self.table)]
            page.write(path, page.document(self.title, parts))
        return path

    def __repr__(self) -> str:
        right, columns = figure_names(self.summary), []
        for name, cells in as_texts(self.summary).items():
            align, width = str.rjust if name in right else str.ljust, max(map(len, [name, *cells]))
            columns.append([align(cell, width) for cell in (name, *cells)])
        rows = ("  ".join(row).rstrip() for row in zip(*columns, strict=True))
        return "\n".join(map(printable, [self.title, *rows, *self.notes]))
