"""Finds the header of a sheet or a text file among its first rows, and cuts rows to fit it."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias, TypeVar

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Index
from qframe.registry.names import name_key
from qframe.tables.source import Chunk, Column, as_text, objects

# The header is looked for in this many rows.
SAMPLE_ROWS = 100
# Cells are cut to this length before they are matched, since one may hold a whole matrix.
_LONGEST_NAME = 200
# Heuristic: a row with this many known names and no figure is a header, not a row of words.
_HEADER_NAMES = 4
Cell = TypeVar("Cell")
Score: TypeAlias = tuple[int, ...]

# Has no letter, starts as a number or a date does, or holds a delimiter that was not split on.
_NO_NAME = re.compile(r"\W*$|[-+−($€£]*[.,]?\d|[^;\t]*[;\t]|[A-Za-z]{3,9}\.? \d+,? \d{4}")
_NO_DATA = re.compile(r"-?$|#|```")


def find_header(rows: Sequence[Sequence[object]], expected: Collection[str]) -> tuple[Score, int]:
    """The index of the row most like a header, after a score by which readings compare.

    A header has the `expected` name keys, is no wider than the rows under it, has the most names,
    and is followed by figures. The score is empty if no cell is filled.
    """
    best: tuple[Score, int] = (), 0
    widest, figures_follow = 0, False
    for index in reversed(range(len(rows))):
        cells = [as_text(cell)[:_LONGEST_NAME] for cell in rows[index]]
        if not (places := [place for place, cell in enumerate(cells) if cell.strip(",;\t ")]):
            continue
        names = [cell for cell in cells if cell and not _NO_NAME.match(cell)]
        known = len(_known_keys(names, expected))
        fits = places[-1] < widest and len(places) > 1
        best = max(best, ((known, fits, len(set(names)), len(places), figures_follow), -index))
        widest, figures_follow = max(widest, len(cells)), len(names) < len(places)
    return best[0], -best[1]


def title_rows(rows: Sequence[Sequence[object]], index: int) -> list[list[str]]:
    """The filled cells of each row above the header at `index`, without `#` comments."""
    above = [cells for row in rows[:index] if (cells := list(filter(None, map(as_text, row))))]
    return [cells for cells in above if not cells[0].startswith("#")]


def labels_above(
    rows: Sequence[Sequence[object]], index: int, expected: Collection[str], name: str
) -> list[str]:
    """The names in the title rows, if those hold figures. Refuses a whole table there."""
    above = title_rows(rows, index)
    for cells, following in itertools.pairwise(above):
        if is_header(cells, expected) and not is_header(following, expected):
            raise two_tables(name, rows[index])
    cells = [cell[:_LONGEST_NAME] for row in above for cell in row]
    if not any(map(_NO_NAME.match, cells)):
        return []
    return [cell.rstrip(":= ") for cell in cells if not _NO_NAME.match(cell)]


def is_header(row: Sequence[object], expected: Collection[str]) -> bool:
    """Whether a row has no figures, and enough `expected` names to head a table of its own."""
    cells = [text[:_LONGEST_NAME] for text in map(as_text, row) if text]
    return (
        not any(map(_NO_NAME.match, cells)) and len(_known_keys(cells, expected)) >= _HEADER_NAMES
    )


def _known_keys(cells: Iterable[str], expected: Collection[str]) -> set[str]:
    return {key for key in map(name_key, cells) if len(key) > 1 and key in expected}


def two_tables(where: str, header: Sequence[object]) -> InputError:
    shown = ", ".join(filter(None, map(as_text, header)))[:100]
    return InputError(
        f"{where}: a second table starts, with the header {shown}. Put all rows under one header, "
        "or each table in a file of its own."
    )


@attrs.frozen
class Layout:
    """The `headers` of the columns that are `kept`, out of the `width` that a row has."""

    headers: list[str]
    kept: list[int]
    width: int

    @classmethod
    def of(cls, header: Sequence[object], below: Sequence[Sequence[object]]) -> "Layout":
        """A column without a name is kept if it is filled and is not beyond the last name.

        A second row of names, as under merged cells, may reach further than the first.
        """
        names = [as_text(cell) for cell in header]
        last = max(place for place, name in enumerate(names) if name)
        second = [as_text(cell)[:_LONGEST_NAME] for cell in below[0]] if below else []
        if len(second) > last + 1 and not any(map(_NO_NAME.match, second)):
            names, last = names + [""] * (len(second) - len(names)), len(second) - 1
        kept = [
            place
            for place in range(last + 1)
            if names[place] or any(place < len(row) and as_text(row[place]) for row in below)
        ]
        return cls([names[place] or f"column_{place + 1}" for place in kept], kept, len(names))

    def flatten(self, rows: Sequence[Sequence[Cell]]) -> list[Cell | str]:
        """The cells of rows of any length, `width + 1` a row. The last holds what overflows."""
        cells: list[Cell | str] = []
        for row in rows:
            cells += row[: self.width]
            cells += [""] * (self.width - len(row))
            cells.append("".join(map(as_text, row[self.width :])) if len(row) > self.width else "")
        return cells

    def chunk(self, cells: Sequence[object], lines: Index) -> Chunk:
        """Lay out the cells of rows of equal length, without blank rows and `#` comments."""
        grid: Column = objects(cells).reshape(len(lines), -1)
        probe = grid[:, self.kept[:2][-1]]
        sparse = np.flatnonzero((probe == "") | (probe == "-"))
        sparse = sparse[((grid[sparse, 1:] == "") | (grid[sparse, 1:] == "-")).all(axis=1)]
        if blank := [row for row in sparse if _NO_DATA.match(as_text(grid[row, 0]))]:
            grid, lines = np.delete(grid, blank, axis=0), np.delete(lines, blank)
        stray = (np.delete(grid, self.kept, axis=1) != "").any(axis=1)
        fault = (
            "the row has a cell outside the header's columns. A cell that holds the delimiter, "
            "such as a number with a comma, must be in quotes."
        )
        faults = dict.fromkeys(np.flatnonzero(stray).tolist(), fault)
        return Chunk([grid[:, place] for place in self.kept], lines, faults)
