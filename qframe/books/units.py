"""Units that a header states, and levels that are given as a share of the spot."""

import contextlib
import functools
import re

import numpy as np

from qframe.books.cells import as_objects, has_unit, mapped, only_figures, with_units, word_of
from qframe.books.plan import Plan
from qframe.books.values import CellReader, items_of
from qframe.books.vocabulary import AT_THE_MONEY, Unit
from qframe.core.errors import InputError
from qframe.core.types import Array, Index, Mask
from qframe.tables.source import Column, as_text, filled

# Heuristic: a spot and a percentage that are both below this are rates, as 0.03 and 3.5% are.
_LARGEST_RATE = 0.25
# Weights that were rounded leave the assets' starting levels this far apart, or this far from 1.
_ROUNDING = 0.01
_END_OF_PILLAR = re.compile(r"(?<=\d)\s*(?=[|;]|$)")


def in_unit(column: Column, unit: Unit | None, reader: CellReader) -> Column:
    """With each bare number converted from `unit`. A cell with a unit of its own is left."""
    if unit is None:
        return column
    if only_figures(column):
        numbers = reader.column(column, time=False)
        if not numbers.errors and (numbers.lengths <= 1).all():
            return numbers.singles() / unit.divisor

    def convert(cell: object) -> object:
        if not unit.of_time and isinstance(cell, str) and ":" in cell:
            return _END_OF_PILLAR.sub(unit.name, cell)
        items = items_of(cell)
        for index, item in enumerate(items):
            with contextlib.suppress(InputError):  # A tenor, a date or a path; or a fault.
                if not has_unit(item):
                    items[index] = reader.numbers.read(item, vector=len(items) > 1) / unit.divisor
        return tuple(items) if len(items) > 1 else items[0] if items else ""

    return mapped(column, convert)


class Spots:
    """The level of each row's underlying, against which strikes and barriers are read.

    Args:
        in_percent: The fields whose header states percent or basis points.
    """

    def __init__(
        self, cells: dict[str, Column], in_percent: set[str], reader: CellReader, plan: Plan
    ) -> None:
        self._cells, self._in_percent, self._reader, self._plan = cells, in_percent, reader, plan

    @functools.cached_property
    def _column(self) -> Column:
        """The spot, or the forward of a row that is priced on it."""
        cells = self._cells
        if "forward" not in cells or "spot" not in cells:
            return cells.get("spot", cells.get("forward", np.full(len(cells["product"]), np.nan)))
        on_forward = ~filled(cells["spot"])
        if "model" in cells:
            on_forward |= mapped(cells["model"], word_of) == "black"
        return np.where(on_forward, as_objects(cells["forward"]), as_objects(cells["spot"]))

    @functools.cached_property
    def levels(self) -> Array:
        """NaN where a row has no one level."""
        numbers = self._reader.column(self._column, time=False)
        levels = numbers.singles()
        none = np.full(len(levels), np.nan)
        weights = self._reader.column(self._cells.get("weights", none), time=False)
        for row in np.flatnonzero((numbers.lengths > 1) | (weights.lengths > 0)).tolist():
            spots, shares = numbers.cell(row), weights.cell(row) if weights.lengths[row] else [1]
            product = word_of(self._cells["product"][row])
            if product in ("basket", "bestof", "worstof") and len(spots):
                matched = len({len(spots), len(shares)} - {1}) <= 1
                levels[row] = _start(spots * shares, product) if matched else np.nan
        return levels

    def resolve(self, column: Column, name: str, *, in_percent: bool) -> Column:
        """With `ATM` and percentages turned into prices, unless the underlying is itself a rate."""
        if not in_percent and only_figures(column):
            return column
        at_the_money = np.zeros(len(column), bool)
        if column.dtype == object:
            at_the_money = mapped(column, lambda cell: word_of(cell) in AT_THE_MONEY).astype(bool)
        rows = np.flatnonzero(filled(column) if in_percent else with_units(column) | at_the_money)
        if not len(rows):
            return column
        shares = self._reader.column(column[rows], time=False).singles()
        shares[at_the_money[rows]] = 1
        relative = ~np.isnan(shares) & (at_the_money[rows] | ~self._are_rates(rows, shares))
        rows, shares = rows[relative], shares[relative]
        levels, resolved = self.levels[rows], as_objects(column)
        for row in rows[np.isnan(levels)].tolist():
            self._plan.refuse(
                [row],
                f"{name}: {as_text(column[row])!r} is relative to the spot, but "
                f"{as_text(self._column[row])[:60]!r} is no one spot. Mend the spot, or write "
                f"{name} as a price.",
            )
        for row, share in zip(rows[low := shares < _LARGEST_RATE / 10], shares[low], strict=True):
            self._plan.warn([row] * bool(share), f"{name} is read as {share:.4%} of the spot.")
        resolved[rows] = np.nan_to_num(shares * levels)
        return resolved

    def _are_rates(self, rows: Index, shares: Array) -> Mask:
        spots = self._reader.column(self._column[rows], time=False)
        sizes = np.abs(spots.singles())
        for index in np.flatnonzero(spots.lengths > 1).tolist():
            sizes[index] = np.abs(spots.cell(index)).max()
        stated = with_units(self._column[rows]) | bool(self._in_percent & {"spot", "forward"})
        return stated | (np.maximum(sizes, np.abs(shares)) < _LARGEST_RATE)


def _start(levels: Array, product: str) -> float:
    """Where a product of several assets starts. Weights that scale it to 1 give exactly that."""
    if product != "basket" and np.ptp(levels) > _ROUNDING * np.abs(levels).max():
        return np.nan
    start = float(levels.sum() if product == "basket" else levels.mean())
    return 1 if abs(start - 1) < _ROUNDING else start if start > 0 else np.nan
