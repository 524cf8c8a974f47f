"""The columns of cash dividends, which a row is never priced without."""

import re

import attrs
import numpy as np

from qframe.books.cells import has_unit, mapped, only_figures
from qframe.books.plan import Plan
from qframe.books.values import PAST, NumericColumn
from qframe.books.vocabulary import MONEY
from qframe.tables.source import Column, as_text, filled

TIMES, AMOUNTS = COLUMNS = "dividend_times", "dividend_amounts"


def in_cash(amounts: NumericColumn, cells: Column) -> NumericColumn:
    """Give an error to each cell with a percentage: `2%` would be 0.02 in cash."""
    errors = {
        cell: f"{text[:60]!r} is not cash. Give the amount per share, or put a yield in dividend."
        for cell in np.flatnonzero(filled(cells)).tolist()
        if "‰" in (text := as_text(cells[cell])) or has_unit(cells[cell])
    }
    return attrs.evolve(amounts, errors=amounts.errors | errors)


def refuse_money(yields: Column, plan: Plan) -> None:
    """`$0.85` in the column `dividend` would be a yield of 85%."""
    if only_figures(yields):
        return
    money = re.compile(rf"({MONEY}) ?[\d.,| ]+|[\d.,| ]+({MONEY})", re.IGNORECASE)
    is_money = mapped(yields, lambda cell: bool(money.match(as_text(cell))))
    for row in np.flatnonzero(is_money).tolist():
        if not re.search(r"\.[a-z]{3}", text := as_text(yields[row])):  # The path of a curve.
            advice = f"Put cash dividends in {AMOUNTS}, and their dates in {TIMES}."
            plan.refuse([row], f"dividend is a yield, but {text[:60]!r} is money. {advice}")


def without_past(
    times: NumericColumn, amounts: NumericColumn | None
) -> tuple[NumericColumn, NumericColumn | None]:
    """Drop each dividend that is dated before the valuation date, with its amount.

    A row with a past date and not as many amounts as times gets an error in `times`.
    """
    if not (times.values == PAST).any():
        return times, amounts
    counts = np.zeros_like(times.lengths) if amounts is None else amounts.lengths
    paired = counts == times.lengths
    errors = {
        cell: f"it has {times.lengths[cell]} values but {AMOUNTS} has {counts[cell]}."
        for cell in np.flatnonzero(~paired).tolist()
    }
    # For each dividend of the paired cells: its cell, and its place in that.
    sizes = np.where(paired, counts, 0)
    cells = np.repeat(np.arange(len(sizes)), sizes)
    places = np.arange(len(cells)) - (np.cumsum(sizes) - sizes)[cells]
    ahead = times.values[times.starts[cells] + places] != PAST
    cells, places = cells[ahead], places[ahead]
    lengths = np.bincount(cells, minlength=len(sizes))

    def kept(column: NumericColumn) -> NumericColumn:
        values = column.values[column.starts[cells] + places]
        return NumericColumn(values, lengths, np.cumsum(lengths) - lengths, column.errors)

    return attrs.evolve(kept(times), errors=errors | times.errors), amounts and kept(amounts)
