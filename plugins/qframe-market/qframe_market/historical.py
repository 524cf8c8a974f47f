"""Black-Scholes, with its parameters taken from a price history."""

from collections.abc import Iterable
from typing import final

import attrs
import numpy as np

import qframe as qf
from qframe_market.history import Statistics, statistics
from qframe_market.sources import Source, as_source, table_of, warn
from qframe_market.vocabulary import HISTORY_HEADER


def _window(given: int | np.integer) -> int:
    if not isinstance(given, int | np.integer) or given < 2:
        raise qf.InputError(f"Historical: window must be a whole number, 2 or more, got {given!r}.")
    return int(given)


def _names(given: str | Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


@final
@attrs.frozen(eq=False)
class Historical(qf.Model):
    """Log-normal prices from the last closes, with the sample covariance of daily log returns.

    A year has 252 returns, or 365 where the assets trade seven days a week.
    Nothing is filled in. A return that touches a gap is left out for all assets, and reported by a
    `QFrameWarning` and in `notes`. `parameter` gives the `spot`, `vol` and `correlation` found.

    Attributes:
        history: Daily closes, long or wide, or a vendor's bars: a file, a frame, or anything
            else that `qframe.read_table` takes or returns.
        assets: Column names or tickers, in the order of a product's weights. By default all.
        window: How many of the latest returns to use.
        rate: The continuous risk-free rate: a number or a `Curve`. There are no dividends.
    """

    batched = True
    history: Source = attrs.field(converter=as_source)
    assets: tuple[str, ...] = attrs.field(default=(), converter=_names)
    window: int = attrs.field(default=252, converter=_window)
    rate: qf.Rate = attrs.field(default=0.0, converter=qf.curve_like)
    _statistics: Statistics = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        estimated = statistics(table_of(self.history, HISTORY_HEADER), self.assets, self.window)
        object.__setattr__(self, "_statistics", estimated)
        warn(estimated.notes)

    @property
    def _model(self) -> qf.BlackScholes:
        estimated = self._statistics
        if len(estimated.spot) == 1:
            return qf.BlackScholes(estimated.spot[0], estimated.vol[0], self.rate)
        return qf.BlackScholes(
            estimated.spot, estimated.vol, self.rate, correlation=estimated.correlation
        )

    def law(self, maturity: qf.Real) -> qf.Distribution:
        return self._model.law(maturity)

    def discount(self, maturity: qf.Real) -> qf.Real:
        return np.exp(-qf.integrated_rate(self.rate, 0.0, maturity))

    def path(self, times: qf.Array) -> qf.Multivariate:
        return self._model.path(times)

    def transition(self, start: qf.Real, end: qf.Real, price: qf.Array) -> qf.Univariate:
        return self._model.transition(start, end, price)

    @property
    def increments(self) -> qf.Increments | None:
        return self._model.increments

    def aged(self, years: qf.Real) -> qf.Model:
        return self._model.aged(years)

    def parameter(self, name: str) -> qf.Real | None:
        return self._model.parameter(name)

    def with_parameter(self, name: str, value: qf.Real) -> qf.Model:
        return self._model.with_parameter(name, value)

    def notes(self) -> list[str]:
        return list(self._statistics.notes)
