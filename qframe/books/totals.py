"""The totals of a book's positions, by currency."""

import collections
import math
from collections.abc import Iterator

import numpy as np

from qframe.books.cells import alike
from qframe.books.results import PricedRows
from qframe.core.types import Array
from qframe.tables.source import Column


class Totals:
    """Sums the values, and each Greek times its quantity. Currencies are never added together."""

    def __init__(self) -> None:
        self._sums: dict[tuple[str | None, str], list[float]] = collections.defaultdict(list)
        self._left_out: collections.Counter[tuple[str | None, str]] = collections.Counter()

    def add(self, priced: PricedRows) -> None:
        columns, currencies = priced.columns, priced.currencies
        greeks = [name for name in priced.risks if not name.endswith("_error")]
        figures = {"value": columns["value"]}
        figures |= {name: columns["quantity"] * _scalars(columns[name]) for name in greeks}
        parts = alike(np.zeros(len(priced.lines)) if currencies is None else currencies)
        for rows, (currency,) in parts:
            for name, figure in figures.items():
                key = None if currencies is None else str(currency), name
                missing = np.isnan(figure[rows])
                self._sums[key].append(math.fsum(figure[rows][~missing].tolist()))
                self._left_out[key] += int(missing.sum())

    def lines(self) -> Iterator[str]:
        for (currency, name), sums in self._sums.items():
            where = "" if currency is None else f" in {currency or 'no stated currency'}"
            lacking = "a price" if name == "value" else "a single figure"
            count = self._left_out[currency, name]
            gap = f" (rows left out for lack of {lacking}: {count:,})" * bool(count)
            yield f"Total {name}{where}: {math.fsum(sums):,.10g}{gap}"


def _scalars(greeks: Column) -> Array:
    """NaN for a Greek that is empty, or has a value for each of several assets."""
    return np.array([cell if isinstance(cell, float) else np.nan for cell in greeks.tolist()])
