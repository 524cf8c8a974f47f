"""The value of a field at which a trade is worth its quote.

Calls and puts try the fast routes of `vanilla_vols`. Any other trade gets a `Survey` of its prices,
each root that this shows is solved by secants, and the one nearest the guess is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from qframe.core.batch import Shape, batch_shape, flatten
from qframe.core.errors import InputError
from qframe.core.estimate import ErrorKind, Estimate, gather, shaped
from qframe.core.fields import checked
from qframe.core.types import FINITE, TINY, Array, Index, Mask, Numbers
from qframe.distributions.base import Univariate
from qframe.models.base import Model
from qframe.payoffs.base import trades_differ
from qframe.products.base import Product
from qframe.risk.quotes import Quotes
from qframe.risk.secant import fitting_range, solve
from qframe.risk.stretches import Status, solve_stretches
from qframe.risk.survey import Survey
from qframe.risk.vanilla_vols import EuropeanVols, european_vols
from qframe.solving.request import Request

METHOD = "implied"
# As many trades as keep the formulas' arrays in the processor's cache.
_TRADES_A_PASS = 4096
# An American's vol is sought between these multiples of the European one, with so many prices.
_AMERICAN_BRACKET, _AMERICAN_PRICES = (0.2, 2.0), 12
# A root that misses its tolerance is solved again with so many closer prices.
_TIGHTENING_PRICES = 12
# To meet a tolerance, prices are asked for to this share of it times their slope, so many times.
_PRICE_SHARE, _TIGHTENINGS = 0.25, 3


class Implied(NamedTuple):
    """Implied values, and what there is to say of some trades, by their flat numbers.

    Attributes:
        estimate: It is NaN for a trade that was refused. One that missed `tol` is flagged.
    """

    estimate: Estimate
    refusals: dict[int, str]
    warnings: dict[int, str]


def implied_values(
    product: Product, model: Model, price: Numbers, field: str, request: Request
) -> Implied:
    """Invert one trade or a batch. The request's `tol` applies to the field."""
    prices, trade_shape = (
        checked("implied", "price", price, FINITE),
        batch_shape(product, model, request),
    )
    try:
        shape = np.broadcast_shapes(np.shape(prices), trade_shape)
    except ValueError:
        raise InputError(
            f"implied: price has shape {np.shape(prices)}, but the trades have {trade_shape}."
        ) from None
    if not isinstance(field, str):
        raise InputError(f"implied: field must be a name, such as 'vol', got {field!r}.")
    if not math.prod(shape):
        return Implied(shaped(shape, 0.0, 0.0, "estimate", 0, METHOD), {}, {})
    trade, prices = flatten((product, model), shape), np.broadcast_to(prices, shape).ravel()
    tol = None if request.tol is None else np.broadcast_to(request.tol, shape).ravel()
    inversion = _Inversion(Quotes(trade, prices, field, request.with_tol(None)), tol)
    with np.errstate(all="ignore"):  # Trials go to the ends of the field's range.
        inversion.run()
    return Implied(inversion.estimate(shape), inversion.refusals, inversion.warnings)


class _Inversion:
    """The results so far. A trade whose error is NaN is not solved yet."""

    def __init__(self, quotes: Quotes, tol: Array | None) -> None:
        self.quotes, self.tol, self.count = quotes, tol, len(quotes.prices)
        self.value, self.error, self.slope = np.full((3, self.count), np.nan)
        self.refusals: dict[int, str] = {}
        self.warnings: dict[int, str] = {}

    def run(self) -> None:
        if self.quotes.request.method is None:
            self._try_fast_routes()
        if len(unsolved := np.flatnonzero(np.isnan(self.error))):
            self._search(unsolved)
        if self.tol is not None:
            self._tighten(self.tol)

    def _try_fast_routes(self) -> None:
        for start in range(0, self.count, _TRADES_A_PASS):
            trades = np.arange(start, min(start + _TRADES_A_PASS, self.count))
            if (european := european_vols(self.quotes, trades)) is not None:
                (self._american if european.early else self._european)(european)

    def _european(self, european: EuropeanVols) -> None:
        trades, vol = european.trades, european.vol
        self.value[trades] = vol
        self.error[trades] = european.errors(self.quotes.gaps(trades, vol))

    def _american(self, european: EuropeanVols) -> None:
        trades, vol = european.trades, european.vol
        price_tol = None
        if self.tol is not None:
            price_tol = self._price_tol(trades, self.tol[trades], european.vega)
        low, high = (multiple * vol for multiple in _AMERICAN_BRACKET)
        self._improve(trades, (low, high), vol, european.vega, _AMERICAN_PRICES, price_tol)

    def _price_tol(self, trades: Index, tol: Array, slope: Array) -> Array:
        """How closely to price these trades to meet `tol` in the field; NaN for the others."""
        price_tol = np.full(self.count, np.nan)
        price_tol[trades] = np.fmax(_PRICE_SHARE * tol * np.abs(slope), TINY)
        return price_tol

    def _improve(
        self,
        trades: Index,
        bracket: tuple[Array, Array],
        start: Array,
        slope: Array,
        max_prices: int,
        price_tol: Array | None,
    ) -> Mask:
        """Solve from `start`, and keep the results that beat those so far. Returns which did."""
        roots = solve(self.quotes, trades, bracket, start, slope, max_prices, price_tol)
        error = fitting_range(self.quotes, trades, roots, bracket, price_tol).max(axis=0)
        better: Mask = error < np.fmin(self.error[trades], np.inf)
        kept = trades[better]
        self.value[kept], self.error[kept] = roots.value[better], error[better]
        self.slope[kept] = roots.slope[better]
        return better

    def _tighten(self, tol: Array) -> None:
        trades = np.flatnonzero(np.isfinite(self.slope))
        for attempt in range(_TIGHTENINGS):
            if not len(trades := trades[self.error[trades] > tol[trades]]):
                return
            value, error, slope = self.value[trades], self.error[trades], self.slope[trades]
            price_tol = self._price_tol(trades, tol[trades] * _PRICE_SHARE**attempt, slope)
            reach = error + tol[trades]
            bracket = (
                np.fmax(value - reach, self.quotes.low),
                np.fmin(value + reach, self.quotes.high),
            )
            improved = self._improve(trades, bracket, value, slope, _TIGHTENING_PRICES, price_tol)
            trades = trades[improved]

    def _search(self, trades: Index) -> None:
        quotes = self.quotes
        at_guess = quotes.gaps_of(trades, quotes.price(trades, quotes.guess[trades]))
        survey = Survey(quotes, trades, at_guess, _is_cheap(quotes, trades))
        first, last = survey.stretches()
        owner = survey.trade[first]
        status, value, error, slope = solve_stretches(quotes, survey, first, last)

        # Of each trade's roots the nearest comes first, and a jump, whose value is NaN, last.
        order = np.lexsort((np.abs(value - quotes.guess[owner]), owner))
        nearest = order[np.unique(owner[order], return_index=True)[1]]
        self.value[trades] = np.nan
        for column, figures in ((self.value, value), (self.error, error), (self.slope, slope)):
            column[owner[nearest]] = figures[nearest]

        is_root = status != Status.JUMPS_OVER
        several = np.bincount(owner[is_root], minlength=self.count) > 1
        for k in nearest[several[owner[nearest]] | (status[nearest] != Status.CROSSES)].tolist():
            trade = int(owner[k])
            stretches = slice(*np.searchsorted(owner, [trade, trade + 1]))
            ends = survey.value[first[k]], survey.value[last[k]]
            self._explain(trade, Status(status[k]), value[stretches][is_root[stretches]], *ends)
        for trade in np.setdiff1d(trades, owner).tolist():
            self.refusals[trade] = _out_of_reach(quotes, survey, trade)
        refused = list(self.refusals)
        self.value[refused] = self.error[refused] = np.nan

    def _explain(self, trade: int, status: Status, roots: Array, low: float, high: float) -> None:
        """Refuse or warn, given the status and the ends of the stretch nearest the guess."""
        field, price = self.quotes.field, f"the price {self.quotes.prices[trade]:.10g}"
        if status is Status.JUMPS_OVER:
            self.refusals[trade] = (
                f"no {field} gives {price}: the price jumps over it between {low:.6g} and "
                f"{high:.6g}."
            )
        elif status is Status.UNDETERMINED:
            self.refusals[trade] = (
                f"{price} does not determine {field}: every value tried from {low:.6g} to "
                f"{high:.6g} gives it."
            )
        elif len(roots) > 1:
            self.warnings[trade] = (
                f"several values of {field} give {price}: {', '.join(f'{x:.6g}' for x in roots)}. "
                f"The one nearest the guess, {self.quotes.guess[trade]:.6g}, was taken."
            )
        else:
            self.warnings[trade] = (
                f"any {field} from about {low:.4g} to {high:.4g} gives {price}, within its error. "
                "The one nearest the guess was taken, and the error covers them all."
            )

    def estimate(self, shape: Shape) -> Estimate:
        """A sampled price gives a `confidence` error, and one with no error figure gives none."""
        quotes, numbers = self.quotes, np.arange(self.count)
        converged = np.isfinite(self.error) if self.tol is None else self.error <= self.tol
        kinds: tuple[tuple[ErrorKind, Mask], ...] = (
            ("estimate", ~(quotes.sampled | quotes.unknown)),
            ("confidence", quotes.sampled),
            ("unknown", quotes.unknown),
        )
        parts = []
        for kind, flags in kinds:
            if len(some := numbers[flags]):
                known = kind != "unknown"
                part = shaped(
                    some.shape, self.value[some], self.error[some] if known else None, kind,
                    quotes.evaluations[some], METHOD, converged[some] & (known or self.tol is None),
                )  # fmt: skip
                parts.append((some, part))
        return gather(parts, shape)


def _is_cheap(quotes: Quotes, trades: Index) -> bool:
    """Whether each price is one expectation in one dimension, by the default method."""
    trades = trades if quotes.batched else trades[:1]
    product, model = quotes.trade_at(trades, quotes.guess[trades])
    trades = trades[:1] if trades_differ(product.batch_labels(model)) else trades
    product, model = quotes.trade_at(trades, quotes.guess[trades])
    if quotes.request.method is not None or product.induction(model) is not None:
        return False
    return isinstance(product.expectation(model).law, Univariate)


def _out_of_reach(quotes: Quotes, survey: Survey, trade: int) -> str:
    rows, quote, field = survey.rows_of(trade), quotes.prices[trade], quotes.field
    values, prices = survey.value[rows], survey.gaps.gap[rows] + quote
    lowest, highest = (
        _shown(prices[row], survey.gaps.noise[rows][row])
        for row in (prices.argmin(), prices.argmax())
    )
    return (
        f"no {field} gives the price {quote:.10g}. With {field} from {values[0]:.4g} to "
        f"{values[-1]:.4g}, the prices that can be reached run from {lowest} to {highest}."
    )


def _shown(price: float, error: float) -> str:
    """`price` with about the digits that its error allows, from 3 to 8 of them."""
    digits = np.clip(np.log10(abs(price) / (error + TINY) + 1) + 1, 3, 8)
    return f"{price:.{int(digits)}g}"
