"""Finds each asset's closes in a history: wide, long, or as bars under one or more header rows."""

import functools
import re
from pathlib import PurePath
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

import qframe as qf
from qframe_market import vocabulary as words
from qframe_market.sources import Dates, date_in, dates_of, filled_cells, first_few
from qframe_market.vocabulary import JOINED, TWO_LEVELS, UNNAMED, header_for, headers_for, key

# Heuristic: four columns are one asset's bars if the second and the third enclose the others, are
# mostly within this factor of each other, and the last is on each side of the first this often.
_WIDEST_BAR, _SHARE_EACH_WAY = 1.2, 0.2
_FIELDS = (*words.CLOSE, *words.ADJUSTED_CLOSE, *words.BAR)


class Series(NamedTuple):
    """Where one asset is: its rows, and the headers of its close and of its adjusted close."""

    table: qf.Table
    close: str
    adjusted: str


@attrs.frozen(eq=False)
class History:
    """`closes` has a row for each date, from the oldest, and a column for each asset.

    They are the adjusted ones, where there are any. `rows` holds their places in each series.
    """

    assets: tuple[str, ...]
    series: list[Series]
    dates: Dates
    closes: qf.Array
    rows: NDArray[np.intp]

    def where(self, date: int, asset: int) -> str:
        return self.series[asset].table.where(self.rows[date, asset])

    def spots(self) -> qf.Array:
        """The last closes as they traded, since that is what a strike is set against."""
        spots = np.empty(len(self.assets))
        for k, (table, close, _) in enumerate(self.series):
            last = int(np.flatnonzero(~np.isnan(self.closes[:, k]))[-1])
            spots[k] = _numbers(table, close)[self.rows[last, k]]
            if not 0 < spots[k] < np.inf:
                raise qf.InputError(
                    f"{self.where(last, k)}: {close} gives the spot, so it must be a positive "
                    "number. Fill it in, or remove the row."
                )
        return spots


def read_history(table: qf.Table, assets: tuple[str, ...]) -> History:
    """The closes of `assets`, or of all that the table has, on every date of any of them."""
    body, date, known = _layout(table)
    if assets:
        series = [_series(body, known, name) for name in assets]
    else:
        _refuse_unnamed_bars(body, known)
        assets, series = tuple(known), list(known.values())
    if not assets or date in map(body.find, assets):
        raise qf.InputError(f"{table.name}: {date} holds dates. Name columns of closes.")
    own_dates = [_dates(each.table, date) for each in series]
    dates = np.unique(np.concatenate(own_dates))
    closes = np.full((len(dates), len(assets)), np.nan)
    rows = np.zeros(closes.shape, np.intp)
    for k, (each, its_dates) in enumerate(zip(series, own_dates, strict=True)):
        places = np.searchsorted(dates, its_dates)
        closes[places, k] = _numbers(each.table, each.adjusted)
        rows[places, k] = np.arange(len(places))
    return History(assets, series, dates, closes, rows)


@functools.lru_cache(maxsize=256)
def _numbers(table: qf.Table, header: str) -> qf.Array:
    return table.numbers(header)


@functools.lru_cache(maxsize=256)
def _dates(table: qf.Table, header: str) -> Dates:
    try:
        dates = dates_of(table, header)
    except qf.InputError as error:
        if key(header) in words.DATE:
            raise
        raise qf.InputError(
            f"{error} A history needs dates, first or in a column 'date'."
        ) from None
    for row in np.flatnonzero(np.isnat(dates)).tolist():
        raise qf.InputError(f"{table.where(row)}: {header} is empty.")
    order = np.argsort(dates, kind="stable")
    for row in order[1:][np.diff(dates[order]).astype(int) == 0].tolist():
        raise qf.InputError(
            f"{table.where(row)}: the date {dates[row]} is repeated. A history has one close a day "
            "for each asset. If these are several assets, name them in a column 'ticker'."
        )
    return dates


def _series(table: qf.Table, known: dict[str, Series], name: str) -> Series:
    """That of an asset, or else of a column. A single series also goes by its file's name."""
    if found := [asset for asset in known if asset == name] or [
        asset for asset in known if asset.casefold() == name.casefold()
    ]:
        series = known[found[0]]
        return series._replace(close=series.adjusted) if found[0] == series.adjusted else series
    if header := table.find(name):
        return Series(table, header, header)
    if all(asset == series.adjusted for asset, series in known.items()):
        if len(known) != 1 or key(only := next(iter(known))) not in _FIELDS:
            table.numbers(name)  # Raises, with the nearest header.
        elif re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", PurePath(table.name).stem, re.I):
            return known[only]
        raise qf.InputError(
            f"{table.name}: holds one asset, and does not say that it is {name!r}. "
            "Leave assets empty."
        )
    raise qf.InputError(f"{table.name}: has no asset {name!r}. It has {first_few([*known], 20)}.")


@functools.lru_cache(maxsize=8)
def _layout(table: qf.Table) -> tuple[qf.Table, str, dict[str, Series]]:
    """The rows that hold data, the header of their dates, and each asset's series by its name."""
    if not table.columns:
        raise qf.InputError(f"{table.name}: is empty.")
    date = header_for(table, words.DATE) or table.columns[0]
    body, tickers = _body(table, date)
    others = headers_for(body, (key(date),))[1:] if key(date) in words.DATE else []
    if any(body.text(other) != body.text(date) for other in others):
        raise qf.InputError(
            f"{table.name}: has several columns of dates, which differ. Put all assets on one."
        )
    if by_ticker := _under_tickers(body, tickers):
        return body, date, by_ticker
    names = [h for h in body.columns if h not in (date, *others) and not UNNAMED.fullmatch(h)]
    adjusted = header_for(body, words.ADJUSTED_CLOSE)
    close = header_for(body, words.CLOSE) or adjusted
    ticker = _ticker_column(body)
    if ticker and not close and len(rest := [h for h in names if h != ticker]) == 1:
        close = rest[0]
    if close and len(headers_for(body, (key(close),))) > 1:
        raise qf.InputError(
            f"{table.name}: has several columns {close!r}, and no row of tickers that tells them "
            "apart. Head each with its asset's name."
        )
    if close and ticker:
        spellings = dict[str, str]()
        cells = np.array([spellings.setdefault(c.casefold(), c) for c in body.text(ticker)], str)
        for row in np.flatnonzero(cells == "").tolist():
            raise qf.InputError(f"{body.where(row)}: {ticker} is empty.")
        parts = {name: body.take(cells == name) for name in dict.fromkeys(cells.tolist())}
        return body, date, {name: Series(t, close, adjusted or close) for name, t in parts.items()}
    if close and (
        sum(key(h) in _FIELDS for h in names) > 1
        or (key(close) == "close" and not any(_holds_numbers(body, h) for h in names if h != close))
    ):
        return body, date, {adjusted or close: Series(body, close, adjusted or close)}
    return body, date, {name: Series(body, name, name) for name in names}


def _body(table: qf.Table, date: str) -> tuple[qf.Table, dict[str, str]]:
    """Without further header rows and a footer; and each column's ticker, if a row gives those."""
    filled, labels, tickers = filled_cells(table), table.text(date), dict[str, str]()
    keep = np.ones(len(table), bool)
    for row, label in enumerate(labels[:2]):
        if key(label) in words.DATE and (row == 1 or filled[row].sum() == 1):
            keep[row] = False
        elif row == 0 and key(label) in ("", *words.TICKER, *words.DATE):
            cells = {h: table.text(h)[0] for h in table.columns if h != date}
            if key(label) or all(re.search(r"[^\W\d]", cell) for cell in cells.values()):
                keep[row], tickers = False, cells
    if len(table) and date_in(labels[-1]) is None:
        is_remark = filled[-1].sum() == 1 and " " in labels[-1]
        keep[-1] &= not (is_remark or key(labels[-1]) in words.TOTAL)
    return table.take(keep), tickers


def _under_tickers(table: qf.Table, tickers: dict[str, str]) -> dict[str, Series]:
    """The series of a header that has a row of fields and a row of tickers, in either order."""
    columns: dict[str, dict[str, str]] = {}
    field, joined = "", _joined_headers(table)
    for header in table.columns:
        levels = match.groups() if (match := TWO_LEVELS.fullmatch(header)) else joined.get(header)
        # A merged cell leaves the rest of its columns without a name.
        field = field if UNNAMED.fullmatch(header) else header
        first, second = levels or (field, tickers.get(header, ""))
        for name, ticker in (first, second), (second, first):
            if ticker and key(name) in (*words.CLOSE, *words.ADJUSTED_CLOSE):
                columns.setdefault(re.sub(r"\.\d$", "", ticker), {})[key(name)] = header
                break
    closes, adjusted = (headers_for(table, w) for w in (words.CLOSE, words.ADJUSTED_CLOSE))
    if not columns and table.titles and (closes or adjusted):
        above = [cell for cell in table.titles[-1] if key(cell) not in words.TICKER]
        names, closes = list(dict.fromkeys(above)), closes or adjusted
        labelled = len(above) < len(table.titles[-1]) or len(above) > 1
        adjusted = adjusted or closes
        # Only tickers in blocks, or in turns, come in the order of their closes.
        if labelled and len(names) == len(closes) == len(adjusted):
            return {n: Series(table, c, a) for n, c, a in zip(names, closes, adjusted, strict=True)}

    def first_of(fields: dict[str, str], names: tuple[str, ...]) -> str:
        return next(fields[name] for name in names if name in fields)

    orders = (*words.CLOSE, *words.ADJUSTED_CLOSE), (*words.ADJUSTED_CLOSE, *words.CLOSE)
    return {
        ticker: Series(table, *(first_of(fields, order) for order in orders))
        for ticker, fields in columns.items()
    }


def _joined_headers(table: qf.Table) -> dict[str, tuple[str, ...]]:
    """The two parts of each header such as `XYZ.Close`, if the table is made of such bars."""
    matches = {h: JOINED.fullmatch(h) for h in table.columns}
    parts = {h: tuple(filter(None, match.groups())) for h, match in matches.items() if match}
    has_bars = any(key(part) in words.BAR for pair in parts.values() for part in pair)
    return parts if has_bars and not header_for(table, words.CLOSE) else {}


def _ticker_column(table: qf.Table) -> str | None:
    """The column that names each row's asset. In a wide table, `stock` or `CODE` holds prices."""
    header = header_for(table, words.TICKER)
    if header and key(header) not in ("ticker", "symbol") and not header_for(table, words.CLOSE):
        return None if _holds_numbers(table, header) else header
    return header


def _holds_numbers(table: qf.Table, header: str) -> bool:
    try:
        return not np.isnan(_numbers(table, header)).all()
    except qf.InputError:
        return False


def _refuse_unnamed_bars(table: qf.Table, known: dict[str, Series]) -> None:
    """Bars under a header in another language, or under none, must not pass for several assets."""
    headers = [series.close for series in known.values() if series.table is table][:4]
    if len(headers) < 4 or not len(table):
        return
    a, b, c, d = (_numbers(table, header) for header in headers)
    for first, high, low, last in (a, b, c, d), (a, c, d, b):
        enclosed = not np.any((np.fmax(first, last) > high) | (np.fmin(first, last) < low))
        each_way = min(np.mean(last > first), np.mean(last < first)) > _SHARE_EACH_WAY
        if enclosed and each_way and np.mean(high < _WIDEST_BAR * low) > 0.5:
            raise qf.InputError(
                f"{table.name}: {', '.join(headers)} look like one asset's open, high, low and "
                "close. Head its closes 'close', or name the columns to use in assets."
            )
