"""Finds the quotes in a chain: calls and puts side by side, or one contract a row."""

import functools
import re

import attrs
import numpy as np
from numpy.typing import NDArray

import qframe as qf
from qframe_market import vocabulary as words
from qframe_market.chain import Quotes
from qframe_market.contracts import Contract, contract_of
from qframe_market.sources import Dates, date_in, dates_of, filled_cells
from qframe_market.vocabulary import UNNAMED, header_for, headers_for, key

_SIGNS = dict.fromkeys(words.CALL, 1.0) | dict.fromkeys(words.PUT, -1.0)
# A date inside a title, such as `Date: March 12, 2027 at 4:15 PM EDT`.
_DATE_IN_TEXT = re.compile(
    r"\b(\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}|[a-z]{3,9}\.? \d\d?,? \d{4}"
    r"|\d\d?[- ][a-z]{3,9}[- ,]+\d{4})(?!\d)",
    re.I,
)
# A root is shared by this many rows, on average. Otherwise its column names contracts.
_ROWS_A_ROOT = 3


@attrs.frozen(eq=False)
class Listing:
    """What a chain says. `quotes.row` points into `table`, and into the arrays of one entry a row.

    Attributes:
        days: To each row's expiry, if a column gives them.
        expiries: Each row's expiry, if the chain gives those instead.
        roots: Each row's contract root, or an empty text.
        quoted_on: The date in the titles.
    """

    table: qf.Table
    quotes: Quotes
    days: qf.Array | None
    expiries: Dates | None
    roots: NDArray[np.str_]
    quoted_on: np.datetime64 | None


@functools.lru_cache(maxsize=16)
def read_listing(given: qf.Table) -> Listing:
    """An empty bid is 0; an empty ask is no quote."""
    table, headings = _body(given)
    sides = _side_by_side(table)
    if not len(table):
        raise qf.InputError(f"{table.name}: has no quotes.")
    contracts = _contracts(table)
    if header := _header(table, words.STRIKE):
        strikes = table.numbers(header)
    else:
        strikes = np.array([c.strike for c in contracts]) if contracts else table.numbers("strike")
    _check(table, "strike", strikes)

    rows = np.arange(len(table))
    if sides:
        calls, puts = sides if len(headers_for(table, words.BID)) < 2 else _ordered(table, strikes)
        bid, ask = (
            np.r_[_prices(table, calls[k], f"call {name}"), _prices(table, puts[k], f"put {name}")]
            for k, name in enumerate(("bid", "ask"))
        )
        rows, signs = np.tile(rows, 2), np.repeat([1.0, -1.0], len(table))
    else:
        bid, ask = (_prices(table, headers_for(table, w)[0], w[0]) for w in (words.BID, words.ASK))
        signs = _signs(table, contracts)
    quotes = Quotes(rows, signs, strikes[rows], np.nan_to_num(bid), ask)

    days, expiries = None, None
    if header := _header(table, words.DAYS):
        _check(table, "days", days := table.numbers(header))
    else:
        expiries = _expiries(table, contracts, headings)
    quoted, roots = quotes[quotes.ask + quotes.bid > 0], _roots(table, contracts)
    return Listing(table, quoted, days, expiries, roots, _title_date(table, of_expiry=False))


def _body(table: qf.Table) -> tuple[qf.Table, Dates]:
    """The rows of quotes, and for each the date in the last heading above it, or NaT.

    A row with a single cell is a heading or a footer. The header may come again.
    """
    filled = filled_cells(table)
    cells = np.array([table.text(h) for h in table.columns], object).reshape(filled.T.shape).T
    keep, headings = filled.sum(axis=1) > 1, np.full(len(table), "NaT", "datetime64[D]")
    for row in np.flatnonzero(filled.sum(axis=1) == 1):
        if match := _DATE_IN_TEXT.search(cells[row, filled[row]][0]):
            headings[row:] = date_in(match[0])
    if len(table) and any(key(cell) in words.TOTAL for cell in cells[-1]):
        keep[-1] = False
    if bid := header_for(table, words.BID):
        keep &= np.array([key(cell) != key(bid) for cell in table.text(bid)], bool)
    return table.take(keep), headings[keep]


def _header(table: qf.Table, names: tuple[str, ...]) -> str | None:
    """Also finds a name that stands in the row above, beside `Calls` and `Puts`."""
    if header := header_for(table, names):
        return header
    above = [key(cell) for row in table.titles[-1:] for cell in row if key(cell) not in _SIGNS]
    unnamed = [header for header in table.columns if UNNAMED.fullmatch(header)]
    pairs = zip(above, unnamed, strict=True) if len(above) == len(unnamed) else ()
    return next((header for name, header in pairs if name in names), None)


def _side_by_side(table: qf.Table) -> list[list[str]]:
    """The bid's and the ask's header for each side; none if a row has one contract."""

    def named(sides: tuple[str, ...], prices: tuple[str, ...]) -> str | None:
        return header_for(table, tuple(n for p in prices for s in sides for n in (s + p, p + s)))

    labelled = {
        f"{sides[0]}_{prices[0]}": named(sides, prices)
        for sides in (words.CALL, words.PUT)
        for prices in (words.BID, words.ASK)
    }
    bids, asks = headers_for(table, words.BID), headers_for(table, words.ASK)
    if len(found := [header for header in labelled.values() if header]) == len(labelled):
        return [found[:2], found[2:]]
    if len(bids) == len(asks) and len(bids) in (1, 2):
        return [list(pair) for pair in zip(bids, asks, strict=True)] if len(bids) == 2 else []
    missing = next(name for name, header in labelled.items() if not header)
    raise qf.InputError(
        f"{table.name}: has no column {missing!r}. A chain needs call_bid, call_ask, put_bid and "
        "put_ask, or a bid and an ask on each side of the strike, or one of each for a contract a "
        f"row. Its columns are {', '.join(table.columns)[:300]}."
    )


def _ordered(table: qf.Table, strikes: qf.Array) -> list[list[str]]:
    """Of two sides with the same headers, the calls and then the puts.

    By put-call parity, a call less a put falls as the strike rises, whatever the titles say.
    """
    sides = _side_by_side(table)
    gap = table.numbers(sides[0][1]) - table.numbers(sides[1][1])
    both = ~np.isnan(gap)
    trend = np.sign(np.diff(gap[both]) * np.diff(strikes[both])).sum()
    if not trend:
        raise qf.InputError(
            f"{table.name}: too few strikes have both asks to tell the calls from the puts. Head "
            "the columns call_bid, call_ask, put_bid and put_ask."
        )
    return sides if trend < 0 else sides[::-1]


def _check(table: qf.Table, name: str, values: qf.Array, *, gaps: bool = False) -> None:
    good = np.isfinite(values) & (values > 0 if name == "strike" else values >= 0)
    for row in np.flatnonzero(~(good | np.isnan(values) & gaps)).tolist():
        wanted = "finite and " + ("positive" if name == "strike" else "not negative")
        got = "nothing" if np.isnan(values[row]) else f"{values[row]:g}"
        raise qf.InputError(f"{table.where(row)}: {name} must be {wanted}, got {got}.")


def _prices(table: qf.Table, header: str, name: str) -> qf.Array:
    _check(table, name, prices := table.numbers(header), gaps=True)
    return prices


def _contracts(table: qf.Table) -> list[Contract]:
    """Each row's contract, from the columns that hold symbols, whatever their headers; or none."""
    columns = [cells for cells in map(table.text, table.columns) if any(map(contract_of, cells))]
    contracts = []
    for row, symbols in enumerate(zip(*columns, strict=True)):
        found = list(filter(None, map(contract_of, symbols)))
        if not found:
            raise qf.InputError(
                f"{table.where(row)}: {symbols[0]!r} is no contract symbol, such as "
                "XYZ270319C03800000, though the other rows have one."
            )
        if len({contract._replace(sign=0) for contract in found}) > 1:
            raise qf.InputError(
                f"{table.where(row)}: {' and '.join(symbols)} differ in root, expiry or strike. "
                "Give each a row of its own."
            )
        contracts.append(found[0])
    return contracts


def _signs(table: qf.Table, contracts: list[Contract]) -> qf.Array:
    if contracts:
        return np.array([contract.sign for contract in contracts])
    for header in filter(None, (header_for(table, (name,)) for name in words.SIDE)):
        cells = table.text(header)
        signs = np.array([_SIGNS.get(key(cell), 0.0) for cell in cells])
        if signs.any():
            for row in np.flatnonzero(signs == 0).tolist():
                raise qf.InputError(
                    f"{table.where(row)}: {header} must be call or put, got {cells[row]!r}."
                )
            return signs
    raise qf.InputError(
        f"{table.name}: does not say which rows are calls and which are puts. Add a column 'type', "
        "or one of contract symbols."
    )


def _expiries(table: qf.Table, contracts: list[Contract], headings: Dates) -> Dates | None:
    """From a column, the symbols, the headings or a title, in that order."""
    if np.isnat(headings).all() and (title := _title_date(table, of_expiry=True)) is not None:
        headings = np.full(len(table), title)
    elif np.isnat(headings[0]) and not np.isnat(headings).all() and table.titles:
        # The first heading stands above the header.
        match = _DATE_IN_TEXT.search(" ".join(table.titles[-1]))
        headings = np.where(
            np.isnat(headings), np.datetime64(match and date_in(match[0])), headings
        )
    expiries = None if np.isnat(headings).all() else headings
    if contracts:
        expiries = qf.read_table({"symbol": [c.expiry for c in contracts]}).dates("symbol")
    if header := _header(table, words.EXPIRY):
        try:
            stated = dates_of(table, header)
            expiries = stated if expiries is None else np.where(np.isnat(stated), expiries, stated)
        except qf.InputError as error:
            # Nasdaq writes `Mar 19` in the column, and the year in a heading.
            if expiries is None:
                raise qf.InputError(f"{error} For a count of days, head it 'days'.") from None
    for row in np.flatnonzero(np.isnat(expiries)).tolist() if expiries is not None else ():
        raise qf.InputError(f"{table.where(row)}: has no expiry, though other rows have one.")
    return expiries


def _roots(table: qf.Table, contracts: list[Contract]) -> NDArray[np.str_]:
    if contracts:
        return np.array([contract.root for contract in contracts])
    for header in filter(None, (header_for(table, (name,)) for name in words.ROOT)):
        cells = [cell.upper() for cell in table.text(header)]
        is_name = all(re.search("[A-Z]", cell) for cell in cells)
        if is_name and _ROWS_A_ROOT * len(set(cells)) <= len(cells):
            return np.array(cells)
    return np.full(len(table), "")


def _title_date(table: qf.Table, *, of_expiry: bool) -> np.datetime64 | None:
    """The one date that the titles give for the expiry, or else for the quotes."""
    dates = set()
    for title in map(", ".join, table.titles):
        start = 0
        for match in _DATE_IN_TEXT.finditer(title):
            label, start = title[start : match.start()], match.end()
            if bool(re.search(r"\bexp|matur|calls for|puts for", label, re.I)) == of_expiry:
                dates.add(date_in(match[0]))
    return dates.pop() if len(dates) == 1 else None
