"""Spots, volatilities and correlations from a table of daily closes."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

import qframe as qf
from qframe_market.history_layouts import read_history
from qframe_market.sources import Dates, Mask, first_few

# The trading days of a year, by those of a week. Fewer than five count as five.
_DAYS_A_YEAR = {5: 252, 6: 313, 7: 365}
# The trading week is judged on the window, but on this many rows at least.
_CALENDAR_ROWS = 30
# Between these shares of its dates, a day of the weekend is neither a trading day nor a rare one.
_RARELY, _USUALLY = 0.2, 0.8
# Markets have closed for a week; a longer step means that rows are missing.
_LONGEST_STEP = 7
# A long weekend. If most steps are longer, the closes are not daily.
_LONGEST_USUAL_STEP = 4
# A little short of a two-for-one split.
_SUSPECT_RETURN = np.log(1.8)


@attrs.frozen(eq=False)
class Statistics:
    """What a history gives, with an entry for each asset, and what was wrong with it."""

    spot: qf.Array
    vol: qf.Array
    correlation: qf.Array
    notes: tuple[str, ...]


@functools.lru_cache(maxsize=64)
def statistics(table: qf.Table, assets: tuple[str, ...], window: int) -> Statistics:
    """From the latest `window` returns for which all `assets` closed on both days."""
    history = read_history(table, assets)
    assets, traded = history.assets, ~np.isnan(history.closes)
    rows, days_a_year, calendar_notes = _calendar(assets, history.dates, traded, window)
    dates, closes = history.dates[rows], history.closes[rows]
    known, steps = traded[rows], np.diff(dates).astype(int)
    if len(steps) and np.median(steps[-window:]) > _LONGEST_USUAL_STEP:
        raise qf.InputError(
            f"{table.name}: rows are {np.median(steps[-window:]):g} days apart, but a history must "
            "hold daily closes."
        )
    usable = known[1:] & known[:-1] & (steps <= _LONGEST_STEP)[:, None]
    starts = np.flatnonzero(usable.all(axis=1))[-window:]
    if len(starts) < window:
        raise _too_short(table.name, assets, usable, window)
    first = int(starts[0])
    for row, k in np.argwhere((closes[first:] <= 0) | np.isinf(closes[first:])).tolist():
        raise qf.InputError(
            f"{history.where(np.flatnonzero(rows)[first + row], k)}: {assets[k]} closes at "
            f"{closes[first + row, k]:g}. A close must be positive and finite; leave a missing "
            "one empty."
        )

    returns = np.log(closes[starts + 1] / closes[starts])
    cov = days_a_year * np.atleast_2d(np.cov(returns, rowvar=False))
    vol = np.sqrt(np.diag(cov))
    unit = np.where(vol > 0, vol, 1.0)
    correlation = np.clip(cov / np.outer(unit, unit), -1.0, 1.0)
    np.fill_diagonal(correlation, 1.0)
    notes = [
        *calendar_notes,
        *_gaps(assets, dates[first:], known[first:]),
        *_oddities(assets, dates[starts + 1], returns),
    ]
    named = tuple(f"{table.name}: {note}" for note in notes)
    return Statistics(history.spots(), vol, correlation, named)


def _calendar(
    assets: tuple[str, ...], dates: Dates, traded: Mask, window: int
) -> tuple[Mask, int, list[str]]:
    """The rows to use, the trading days of a year, and notes.

    A day of the weekend on which only some of the assets trade is passed over, so that all returns
    span the same time.
    """
    rows, notes = np.ones(len(dates), bool), list[str]()
    if not len(dates):
        return rows, _DAYS_A_YEAR[5], notes
    start, week = dates[-max(window + 1, _CALENDAR_ROWS) :][0], 0
    for day in "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun":
        on_day = np.is_busday(dates, weekmask=day)
        weeks = max(int(np.busday_count(start, dates[-1] + 1, weekmask=day)), 1)
        shares = traded[on_day & (dates >= start)].sum(axis=0) / weeks
        week += bool(shares.min() > 0.5)
        if day not in ("Sat", "Sun"):
            continue
        if shares.min() <= _RARELY and shares.max() > 0.5:
            rows &= ~on_day
            resting = first_few(np.array(assets)[shares <= _RARELY].tolist())
            notes = [f"weekends are passed over for all assets, since {resting} has no close then."]
        elif _RARELY < shares.min() < _USUALLY:
            notes = [
                "only some weekends have closes, so the trading days of a year are in doubt. They "
                "follow the most usual week. Use a window in which the calendar does not change."
            ]
    return rows, _DAYS_A_YEAR[max(week, 5)], notes


def _too_short(name: str, assets: tuple[str, ...], usable: Mask, window: int) -> qf.InputError:
    counts, together = usable.sum(axis=0), int(usable.all(axis=1).sum())
    short = [f"{assets[k]} has {counts[k]}" for k in np.argsort(counts) if counts[k] < window]
    if not short:
        gapped = [asset for asset, count in zip(assets, counts, strict=True) if count < len(usable)]
        short = [f"the gaps of {first_few(gapped, 20)} leave {together} in common"]
    advice = f"Use a window of at most {together}, or other assets." if together > 1 else ""
    problem = f"window asks for {window} daily returns, but {first_few(short, 20)}"
    return qf.InputError(f"{name}: {problem}. {advice}".strip())


def _gaps(assets: tuple[str, ...], dates: Dates, known: Mask) -> Iterator[str]:
    gaps = [
        f"{asset} on {first_few(dates[~seen], 3)}"
        for asset, seen in zip(assets, known.T, strict=True)
        if not seen.all()
    ]
    if gaps:
        yield f"no close for {'; '.join(gaps)}. Returns that touch a gap are left out."
    if len(holes := np.flatnonzero(np.diff(dates).astype(int) > _LONGEST_STEP)):
        spans = [f"{dates[row]} and {dates[row + 1]}" for row in holes]
        yield f"no rows between {first_few(spans)}. Returns across a gap are left out."
    for asset, seen in zip(assets, known.T, strict=True):
        if not seen[-1]:
            yield f"the spot of {asset} is its close of {dates[seen][-1]}, not of {dates[-1]}."


def _oddities(assets: tuple[str, ...], dates: Dates, returns: qf.Array) -> Iterator[str]:
    jumps = [
        f"{assets[k]} moves {np.expm1(returns[row, k]):+.0%} on {dates[row]}"
        for row, k in np.argwhere(np.abs(returns) > _SUSPECT_RETURN)
    ]
    if jumps:
        yield f"{first_few(jumps)}. That is used as it stands: check for a split or a typing error."
    if still := [
        asset for asset, its_returns in zip(assets, returns.T, strict=True) if not its_returns.any()
    ]:
        yield f"the close of {first_few(still)} never moves in the window, so the volatility is 0."
    if len(returns) <= len(assets):
        yield f"{len(returns)} returns are too few to tell {len(assets)} assets apart."
