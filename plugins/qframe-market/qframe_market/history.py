"""Spots, volatilities and correlations from a table of daily closes."""

import functools
import re
from collections.abc import Iterator
from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

import qframe as qf
from qframe_market.sources import first_few

Dates: TypeAlias = NDArray[np.datetime64]
Mask: TypeAlias = NDArray[np.bool_]

TRADING_DAYS = 252
_DATE = ("date", "day", "datetime", "timestamp", "time")
# A column without a header, or the row numbers that pandas saves.
_ROW_LABELS = re.compile(r"column_\d+|Unnamed: \d+|index")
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


@functools.lru_cache(maxsize=8)
def _in_order(table: qf.Table) -> tuple[qf.Table, str, Dates]:
    """The rows from the oldest, the header of their dates, and those."""
    header = table.find(*_DATE)
    try:
        table = table.by_date(header := header or table.columns[0])
    except qf.InputError as error:
        if table.find(*_DATE):
            raise
        raise qf.InputError(
            f"{error} A history needs dates, first or in a column 'date'."
        ) from None
    return table, header, table.dates(header)


@functools.lru_cache(maxsize=256)
def _column(table: qf.Table, name: str) -> qf.Array:
    return table.numbers(name)


@functools.lru_cache(maxsize=64)
def statistics(table: qf.Table, assets: tuple[str, ...], window: int) -> Statistics:
    """From the latest `window` returns for which all `assets` closed on both days."""
    table, date_header, dates = _in_order(table)
    assets = assets or tuple(
        name for name in table.columns if name != date_header and not _ROW_LABELS.fullmatch(name)
    )
    if not assets or date_header in map(table.find, assets):
        raise qf.InputError(f"{table.name}: {date_header} holds dates. Name columns of closes.")
    closes = np.column_stack([_column(table, name) for name in assets])
    known, steps = ~np.isnan(closes), np.diff(dates).astype(int)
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
            f"{table.where(first + row)}: {assets[k]} closes at {closes[first + row, k]:g}. "
            "A close must be positive and finite; leave a missing one empty."
        )

    returns = np.log(closes[starts + 1] / closes[starts])
    cov = TRADING_DAYS * np.atleast_2d(np.cov(returns, rowvar=False))
    vol = np.sqrt(np.diag(cov))
    unit = np.where(vol > 0, vol, 1.0)
    correlation = np.clip(cov / np.outer(unit, unit), -1.0, 1.0)
    np.fill_diagonal(correlation, 1.0)
    last = len(closes) - 1 - np.argmax(known[::-1], axis=0)
    notes = [
        *_gaps(assets, dates[first:], known[first:]),
        *_oddities(assets, dates[starts + 1], returns),
    ]
    spot = closes[last, np.arange(len(assets))]
    return Statistics(spot, vol, correlation, tuple(f"{table.name}: {note}" for note in notes))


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
