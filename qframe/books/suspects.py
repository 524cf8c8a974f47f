"""Warns of figures that are legal, but more likely mean something else."""

import re

import numpy as np

from qframe.books.cells import has_unit
from qframe.books.columns import Columns
from qframe.books.plan import Plan
from qframe.books.slots import Slot
from qframe.books.values import Content
from qframe.books.vocabulary import PERCENT, Unit
from qframe.core.types import Array, Index, Mask
from qframe.registry.names import snake_case
from qframe.tables.source import Column, as_text, filled

# Heuristic: a bare maturity above this is a count of days far more often than one of years.
_LONGEST_MATURITY = 40
# Heuristic: a bare figure in these ranges is more likely a percentage than a fraction. Above them,
# the models warn for themselves.
_PERCENTAGES = {"rate": (0.3, 1), "dividend": (0.3, 1), "vol": (3, 5)}
# Heuristic: under a header in percent, a figure that gives less than this was a fraction already.
_SMALLEST = {"vol": 0.01, "rate": 0.001, "dividend": 0.001}
# The vol of other models may be in units of price.
LOGNORMAL_MODELS = "black_scholes", "black"


def warn_of_suspects(
    read: dict[Slot, Content], cells: dict[str, Column], columns: Columns, rows: Index, plan: Plan
) -> None:
    """`read` holds the cells of `rows`, which have the same classes."""
    lengths = {}
    for slot, content in read.items():
        if (numbers := content.numbers) is None:
            continue
        name, column = slot.column, cells[slot.column]
        lengths[name] = numbers.lengths
        if name == "rate" and not numbers.lengths.all():
            plan.warn(rows[~filled(column[rows])], "rate is empty, so it is taken as 0.")
        if name == "vol" and snake_case(slot.owner.__name__) not in LOGNORMAL_MODELS:
            continue
        if name != "maturity" and name not in _PERCENTAGES:
            continue
        unit = columns.units.get(columns.places[name])
        if not _is_suspect(name, numbers.values, unit).any():
            continue
        values = numbers.singles()
        for index in np.flatnonzero(_is_suspect(name, values, unit)).tolist():
            if _is_bare(column[rows[index]]):
                plan.warn([rows[index]], _note(name, values[index], unit))
    if "correlation" in lengths:
        alone = (lengths["correlation"] == 1) & (np.max(list(lengths.values()), axis=0) == 1)
        plan.warn(rows[alone], "correlation is filled, but the row has one asset.")


def _is_suspect(name: str, values: Array, unit: Unit | None) -> Mask:
    if unit:
        return (values > 0) & (values < _SMALLEST.get(name, 0)) & (unit == PERCENT)
    if name == "maturity":
        return values > _LONGEST_MATURITY
    low, high = _PERCENTAGES[name]
    return (np.abs(values) > low) & (values <= high)


def _is_bare(cell: object) -> bool:
    return not has_unit(cell) and bool(re.fullmatch(r"[-+−]?\d{0,3}([.,]\d*)?", as_text(cell)))


def _note(name: str, value: float, unit: Unit | None) -> str:
    if unit:
        return f"{name} is read as {100 * value:g}%, by the unit in its header."
    if name == "maturity":
        return f"maturity is {value:g} years. For days, write {value:g}D; for years, {value:g}Y."
    return (
        f"{name} is {value:g}, which means {100 * value:g}%. For {value:g}%, write {value / 100:g}."
    )
