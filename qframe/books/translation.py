"""Rewrites a chunk of a desk's book as the cells of fields, in qframe's own names and units."""

import re
from functools import partial

import numpy as np

from qframe.books import dividends
from qframe.books.cells import as_objects, mapped, says_nothing, with_units, word_of
from qframe.books.columns import Columns, SharedSchedule
from qframe.books.desk_headers import Term
from qframe.books.plan import Plan
from qframe.books.position import read_position
from qframe.books.schedules import read_schedule
from qframe.books.terms import read_terms
from qframe.books.units import Spots, in_unit
from qframe.books.values import CellReader
from qframe.books.vocabulary import MONITORING, UNREAD, UNREAD_CELLS
from qframe.tables.source import Chunk, Column, filled

# The product that takes each of these terms as a field. Other rows may hold anything there.
_PRODUCT_OF = dict.fromkeys(("observations", "rebate", "touched"), "barrier")
_PRODUCT_OF["exercises"] = "bermudan"


def translate(chunk: Chunk, columns: Columns, reader: CellReader, plan: Plan) -> dict[str, Column]:
    """The cells of each field. Rows whose terms cannot be read are refused in `plan`."""

    def cells_at(place: int) -> Column:
        return in_unit(chunk.columns[place], columns.units.get(place), reader)

    read_position(chunk, columns, reader, plan)
    cells = {field: cells_at(place) for field, place in columns.places.items()}
    blank = np.full(len(chunk.lines), np.nan)
    cells.setdefault("product", blank)
    for field, words in columns.words.items():
        cells[field] = _reworded(cells[field], words)
    if "dividend" in cells:
        dividends.refuse_money(chunk.columns[columns.places["dividend"]], plan)
    for term in columns.stating("rate", "dividend"):
        cells[term.role] = _merged(cells[term.role], cells_at(term.place), term, reader, plan)
    for term in columns.stating(*UNREAD):
        stated = ~mapped(chunk.columns[term.place], says_nothing).astype(bool)
        if pattern := UNREAD_CELLS.get(term.role):
            stated &= mapped(chunk.columns[term.place], partial(_matches, pattern)).astype(bool)
        plan.warn(np.flatnonzero(stated), f"{term.header} is not read. {UNREAD[term.role][1]}")
    for term in columns.stating("rf"):
        plan.refuse(
            np.flatnonzero(filled(chunk.columns[term.place])),
            f"{term.header} may be the risk-free rate or the foreign rate. Rename it rate or "
            "foreign rate.",
        )
    in_percent = {field for field, place in columns.places.items() if place in columns.units}
    spots = Spots(cells, in_percent, reader, plan)
    for field in columns.numeric & cells.keys():
        if field.endswith(("strike", "barrier")):
            cells[field] = spots.resolve(cells[field], field, in_percent=field in in_percent)
    terms = {t: in_unit(chunk.columns[t.place], t.unit, reader) for t in columns.terms}
    read_terms(cells, terms, spots, reader, plan)
    for term in columns.stating(*_PRODUCT_OF):
        _add_field(term, terms[term], cells, reader, plan)
    if "fixings" in cells:
        times = cells.get("maturity", blank)
        cells["fixings"] = read_schedule(
            cells["fixings"], "fixings", "", times, reader, plan, lenient=True
        )
    for field, schedule in columns.schedules.items():
        cells[field] = _shared_schedule(field, schedule, cells, reader, plan)
    if cells["product"] is blank:
        del cells["product"]
    return cells


def _reworded(column: Column, words: dict[str, object]) -> Column:
    return mapped(column, lambda cell: words.get(word_of(cell), cell))


def _merged(own: Column, other: Column, term: Term, reader: CellReader, plan: Plan) -> Column:
    """A book of equities and currencies has a yield in some rows, and a foreign rate in others."""
    first, second = (reader.column(column, time=False).singles() for column in (own, other))
    taken = filled(other) & (~filled(own) | (first == 0))
    unused = filled(other) & ~taken & (second != 0) & ~np.isclose(first, second, 1e-12, 0)
    plan.warn(np.flatnonzero(unused), f"{term.header} is not read, since {term.role} is filled.")
    return np.where(taken, as_objects(other), as_objects(own))


def _add_field(
    term: Term, column: Column, cells: dict[str, Column], reader: CellReader, plan: Plan
) -> None:
    """Give a term's cells to its field, in the rows whose product has that field."""
    field, blank = term.role, np.full(len(column), "", object)
    taken = mapped(cells["product"], word_of) == _PRODUCT_OF[field]
    if not taken.any():
        return
    # No rebate and `touched: no` are the defaults, but a time of 0 is today.
    is_empty = says_nothing if field in ("rebate", "touched") else lambda cell: not word_of(cell)
    taken &= ~mapped(column, is_empty).astype(bool)
    column = np.where(taken, as_objects(column), blank)
    if field == "rebate":
        in_percent = taken & (with_units(column) | bool(term.unit))
        plan.refuse(np.flatnonzero(in_percent), f"{term.header} is cash, and not a percentage.")
    elif field != "touched":
        column = read_schedule(column, field, term.key, cells.get("maturity", blank), reader, plan)
    # Listed times come before a frequency, or a word such as `continuous`.
    before = cells.get(field, blank)
    listed = term.key.endswith(("dates", "times", field))
    cells[field] = np.where(filled(column) & (listed | ~filled(before)), column, before)


def _shared_schedule(
    field: str, schedule: SharedSchedule, cells: dict[str, Column], reader: CellReader, plan: Plan
) -> Column:
    """A built-in product's rows are read as in any book. A plugin's times may be a frequency."""
    column = as_objects(cells[field])
    maturities = cells.get("maturity", np.full(len(column), "", object))
    built_in = mapped(cells["product"], word_of) == _PRODUCT_OF[field]
    of_barriers = mapped(column, lambda cell: word_of(cell) in MONITORING).astype(bool)
    for rows, lenient in (built_in, False), (~built_in & ~of_barriers & schedule.holds_times, True):
        taken = np.where(rows, column, "")
        times = read_schedule(taken, field, schedule.key, maturities, reader, plan, lenient=lenient)
        column = np.where(rows, times, column)
    return column


def _matches(pattern: str, cell: object) -> bool:
    return re.search(pattern, word_of(cell)) is not None
