"""Sorts a chain's quotes by their days to expiry, and keeps apart what must not be pooled."""

import functools

import attrs
import numpy as np

import qframe as qf
from qframe_market import vocabulary as words
from qframe_market.chain import Quotes
from qframe_market.chain_layouts import Listing, read_listing
from qframe_market.sources import Mask, dates_of, first_few
from qframe_market.vocabulary import header_for

# A call less a put falls by the discount factor for each unit of strike. A fall outside this range
# shows that prices and strikes are in different units.
_LEAST_FALL, _GREATEST_FALL = 0.1, 3.0
_PAIRS_TO_JUDGE = 5


@attrs.frozen(eq=False)
class Chain:
    """Each expiry's quotes by its days, or why they cannot be used.

    A chain that names no expiry has its quotes under `None`.
    """

    name: str
    expiries: dict[float | None, Quotes | str]
    notes: tuple[str, ...]


@functools.lru_cache(maxsize=16)
def read_chain(
    table: qf.Table, root: str, date: np.datetime64 | None, valuation_date: np.datetime64 | None
) -> Chain:
    """The quotes of one `root` on one `date`, if those are given."""
    listing, notes = read_listing(table), []
    rows, quoted_on = _of_one_date(listing, date)
    if root:
        if not (listing.roots == root.upper()).any():
            known = first_few(sorted(set(listing.roots.tolist()) - {""}), 20) or "none"
            raise qf.InputError(f"{table.name}: has no contract root {root!r}. It names {known}.")
        rows = rows & (listing.roots == root.upper())

    days = listing.days
    if listing.expiries is not None:
        # A book counts its maturities from its own date, so the expiries must be counted alike.
        if (today := quoted_on if valuation_date is None else valuation_date) is None:
            raise qf.InputError(
                f"{table.name}: gives the dates of its expiries, but not the day on which it was "
                "quoted. Give that as chain_date, or as the book's --date."
            )
        if quoted_on is not None and quoted_on != today:
            notes.append(f"was quoted on {quoted_on}, but is used as it stands on {today}.")
        days = (listing.expiries - today).astype(float)
        rows = rows & (days >= 0)
        if not rows.any():
            raise qf.InputError(f"{table.name}: all its expiries are before {today}.")
    groups: dict[float | None, Mask] = {None: rows}
    if days is None:
        notes.append("names no expiry, so its quotes are taken to expire with the trade.")
    else:
        groups = {float(each): rows & (days == each) for each in np.unique(days[rows])}

    expiries: dict[float | None, Quotes | str] = {}
    for each, its_rows in groups.items():
        label = table.name if each is None else f"{table.name}, {each:g} days"
        try:
            quotes, note = _of_one_root(listing, listing.quotes[its_rows[listing.quotes.row]])
            expiries[each] = _paired(listing.table, quotes)
            notes += [note if each is None else f"at {each:g} days, {note}"] * bool(note)
        except qf.InputError as error:
            expiries[each] = f"{label}: {error}"
    return Chain(table.name, expiries, tuple(f"{table.name}: {note}" for note in notes))


def _of_one_date(listing: Listing, date: np.datetime64 | None) -> tuple[Mask, np.datetime64 | None]:
    """The rows that were quoted on `date`, or on the chain's only one; and that date."""
    table = listing.table
    header, rows = header_for(table, words.QUOTE_DATE), np.ones(len(table), bool)
    if not header or (listing.days is not None and date is None):
        return rows, listing.quoted_on if date is None else date
    dates = dates_of(table, header)
    known = np.unique(dates[~np.isnat(dates)])
    if date is None and len(known) <= 1:
        return rows, known[0] if len(known) else listing.quoted_on
    if date is None or not (dates == date).any():
        raise qf.InputError(
            f"{table.name}: {header} holds quotes of {first_few(known.tolist())}. Choose one of "
            "these days with chain_date. If they are expiries, head the column 'expiry'."
        )
    return dates == date, date


def _of_one_root(listing: Listing, quotes: Quotes) -> tuple[Quotes, str]:
    """Those of the root with the most quotes, and a note if there are others.

    Roots such as SPX and SPXW settle at different times, and an adjusted one such as XYZ1 delivers
    something else. Roots that do not start alike are different underlyings.
    """
    roots = listing.roots[quotes.row]
    names, counts = np.unique(roots, return_counts=True)
    if len(names) < 2:
        return quotes, ""
    if (counts == counts.max()).sum() > 1 or not np.char.startswith(names, names[0]).all():
        raise qf.InputError(
            f"the roots {first_few(names.tolist(), 20)} share this expiry, and must not be pooled. "
            "Choose one with chain_root."
        )
    best = names[counts.argmax()]
    return quotes[roots == best], (
        f"the root {best} has the most quotes and is used, without "
        f"{first_few(names[names != best].tolist())}. Choose with chain_root."
    )


def _paired(table: qf.Table, quotes: Quotes) -> Quotes:
    """With one `row` for the call and the put of a strike. Refuses two prices for a contract."""
    order = np.lexsort((quotes.strike, quotes.sign))
    first, second = quotes[order[:-1]], quotes[order[1:]]
    same = (first.strike == second.strike) & (first.sign == second.sign)
    for k in np.flatnonzero(same & ((first.bid != second.bid) | (first.ask != second.ask))):
        lines = [
            table.where(each.row[k]).removeprefix(f"{table.name}, ") for each in (first, second)
        ]
        raise qf.InputError(
            f"{first[np.array([k])]} has two different quotes, in {' and '.join(lines)}. If they "
            "are of different expiries, roots or days, add a column 'expiry', 'root' or "
            "'quote_date'; otherwise remove one."
        )
    if len(np.unique(quotes.row)) == len(quotes):
        quotes = quotes[np.delete(order, np.flatnonzero(same))]
        quotes = attrs.evolve(quotes, row=np.unique(quotes.strike, return_inverse=True)[1])
    _check_units(quotes[quotes.bid > 0])
    return quotes


def _check_units(quotes: Quotes) -> None:
    calls, puts = quotes[quotes.sign > 0], quotes[quotes.sign < 0]
    strikes, at_call, at_put = np.intersect1d(calls.strike, puts.strike, return_indices=True)
    if len(strikes) < _PAIRS_TO_JUDGE:
        return
    gap = ((calls.bid + calls.ask)[at_call] - (puts.bid + puts.ask)[at_put]) / 2
    half = len(strikes) // 2
    fall = np.median((gap[:-half] - gap[half:]) / (strikes[half:] - strikes[:-half]))
    if not _LEAST_FALL < fall < _GREATEST_FALL:
        raise qf.InputError(
            f"a call less a put falls by {fall:.3g} for each unit of strike, where parity wants "
            "about 1. Put prices and strikes in one unit, and check which side has the calls."
        )
