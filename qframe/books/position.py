"""The signed size and the currency of each row."""

import re

import numpy as np

from qframe.books import vocabulary
from qframe.books.cells import alike, mapped, says_nothing, word_of
from qframe.books.columns import Columns
from qframe.books.desk_headers import Term
from qframe.books.plan import Plan
from qframe.books.values import CellReader
from qframe.core.errors import InputError
from qframe.core.types import Array
from qframe.tables.source import Chunk, Column, as_text

_MULTIPLE = re.compile(rf"(\(?.*\d) ?({'|'.join(vocabulary.MULTIPLES)})(\)?)", re.IGNORECASE)
_MINUSES = "-", "−", "–"
_NO_MULTIPLIER = np.ones(1)


def read_position(chunk: Chunk, columns: Columns, reader: CellReader, plan: Plan) -> None:
    """Set `plan.quantity` to sign × contracts × multiplier, and `plan.currencies`."""

    def numbers(term: Term) -> Array:
        return _numbers(chunk.columns[term.place], term.header, reader, plan)

    if not columns.valued:
        return
    count, lots = len(chunk.lines), columns.stating("lots")
    multiplier = _multiplier({t.header: numbers(t) for t in columns.stating("multiplier")}, plan)
    quantity = np.full(count, np.nan)
    if "quantity" in columns.places:
        quantity = _numbers(chunk.columns[columns.places["quantity"]], "quantity", reader, plan)
    for term in lots:
        # Beside a number of lots, a quantity may count the units in them.
        contracts = numbers(term)
        in_units = np.isclose(np.abs(quantity), np.abs(contracts) * multiplier)
        quantity = np.where(in_units, quantity / multiplier, quantity)
        if multiplier is not _NO_MULTIPLIER:
            apart = np.abs(np.abs(quantity) - np.abs(contracts)) > 1e-9 * np.abs(contracts)
            cause = "is neither the quantity nor the quantity over the multiplier."
            plan.refuse(np.flatnonzero(apart), f"{term.header} {cause} Carry one of them.")
        quantity = np.where(np.isnan(quantity), contracts, quantity)
    missing = np.flatnonzero(np.isnan(quantity))
    quantity[empty := missing[plan.not_refused(missing)]] = 1
    if lots or "quantity" in columns.places:
        plan.warn(empty, "quantity is empty, so it is taken as 1.")
    if sides := columns.stating("side"):
        quantity = _signed(quantity, sides, chunk, plan)
    plan.quantity = quantity * multiplier
    plan.currencies = _currencies(chunk, columns)


def _numbers(cells: Column, name: str, reader: CellReader, plan: Plan) -> Array:
    """One finite number a cell, such as `1k`; NaN for an empty cell or a refused one."""

    def expanded(cell: object) -> object:
        if not (match := _MULTIPLE.fullmatch(as_text(cell))):
            return cell
        try:
            return reader.numbers.read(match[1] + match[3]) * vocabulary.MULTIPLES[match[2].lower()]
        except InputError:
            return match[1]  # It gives its error again below.

    if (numbers := reader.column(cells, time=False)).errors:
        numbers = reader.column(mapped(cells, expanded), time=False)
    values = numbers.singles()
    for row in [*numbers.errors, *np.flatnonzero((numbers.lengths > 1) | np.isinf(values))]:
        cause = numbers.errors.get(row, f"{as_text(cells[row])!r} is not one finite number.")
        plan.refuse([row], f"{name}: {cause}")
        values[row] = np.nan
    return values


def _multiplier(columns: dict[str, Array], plan: Plan) -> Array:
    """Several columns must agree, but for those that hold 1."""
    multiplier = _NO_MULTIPLIER
    for header, values in columns.items():
        plan.refuse(np.flatnonzero(values <= 0), f"{header} must be positive.")
        given = (values > 0) & (values != 1)
        differ = np.flatnonzero(given & (multiplier != 1) & (multiplier != values))
        plan.refuse(differ, f"{' and '.join(columns)} differ. Carry the one that does not count.")
        multiplier = np.where(given, values, multiplier)
    if columns:
        empty = np.flatnonzero(np.isnan(list(columns.values())).all(axis=0))
        note = f"{next(iter(columns))} is empty, so it is taken as 1."
        plan.warn(empty[plan.not_refused(empty)], note)
    return multiplier


def _signed(quantity: Array, terms: list[Term], chunk: Chunk, plan: Plan) -> Array:
    """A sale is negative, whether or not its quantity already is."""
    signed = quantity.copy()
    for rows, cells in alike(*(chunk.columns[term.place] for term in terms)):
        stated = {
            term.header: "-1" if is_minus else cell
            for term, cell in zip(terms, cells, strict=True)
            if (is_minus := term.key == vocabulary.SIGNS and cell in _MINUSES) or word_of(cell)
        }
        sides = {header: vocabulary.SIDES.get(word_of(cell)) for header, cell in stated.items()}
        shown = " and ".join(f"{header} is {as_text(c)[:60]!r}" for header, c in stated.items())
        if not sides:
            note = f"{terms[0].header} is empty, so the trade is taken as bought."
            plan.warn(rows[quantity[rows] > 0], note)
        elif None in sides.values():
            advice = "Write buy or sell, or keep the column unread with --carry (carry= in Python)."
            plan.refuse(rows, f"{shown}, which does not say bought or sold. {advice}")
        elif len(set(sides.values())) > 1:
            plan.refuse(rows, f"{shown}, which disagree.")
        elif "sell" in sides.values():
            signed[rows] = -np.abs(quantity[rows])
        else:
            plan.refuse(rows[quantity[rows] < 0], f"{shown}, but the quantity is negative.")
    return signed


def _currencies(chunk: Chunk, columns: Columns) -> Column | None:
    order = vocabulary.TERMS["currency"].sure.split()
    terms = sorted(columns.stating("currency"), key=lambda term: order.index(term.key))
    currencies = None
    for term in terms + columns.stating("pair"):
        codes = mapped(chunk.columns[term.place], _currency)
        currencies = codes if currencies is None else np.where(currencies == "", codes, currencies)
    return currencies


def _currency(cell: object) -> str:
    """The code of a currency, or that of the second in a pair such as `EUR/USD`."""
    text = "" if says_nothing(cell) else as_text(cell)
    pair = re.fullmatch(r"[A-Z]{3}\W?([A-Z]{3})", text.upper())
    return pair[1] if pair else vocabulary.CURRENCIES.get(text, text.upper())
