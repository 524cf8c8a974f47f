"""Quoted trades, each as an equation in one unknown field: its price less its quote."""

import contextlib
from typing import NamedTuple

import numpy as np

from qframe.core.annotations import field_specs
from qframe.core.batch import take
from qframe.core.errors import InputError, QFrameError
from qframe.core.estimate import Estimate, gather
from qframe.core.types import EPS, FINITE, Array, Floats, Index, Spec
from qframe.models.base import Model
from qframe.products.base import Product
from qframe.risk.parameters import Parameter, Trade, find_parameter
from qframe.solving.request import Request
from qframe.solving.solve import price_trades


class Gaps(NamedTuple):
    """Prices less their quotes, and the errors in that. Both are NaN where there is no price."""

    gap: Array
    noise: Array

    @property
    def sign(self) -> Array:
        """The sign of the gap where it is beyond doubt, and 0 where the price fits the quote."""
        return np.asarray(np.sign(self.gap) * (np.abs(self.gap) > self.noise))


class Quotes:
    """A flat batch of trades with their quotes. Methods take the numbers of some of the trades.

    Every price is asked for with the same seed, so a sampled one uses common random numbers.

    Attributes:
        guess: The value that the field had in each trade.
        low: With `high`, the field's annotated range.
        evaluations: Of each trade's payoff, so far.
        sampled: Whether a price of the trade was sampled.
        unknown: Whether a price of the trade had no error figure.
        batched: Whether the trades' classes can state their problems all at once.
    """

    def __init__(self, trade: Trade, prices: Array, field: str, request: Request) -> None:
        self.trade, self.prices, self.field, self.request = trade, prices, field, request
        product, model = trade
        parameter, spec = self._parameter(trade), _spec_of(product, model, field)
        self.guess = np.broadcast_to(_one_number(parameter, field), prices.shape)
        is_correlation = parameter.rank == 2 and field.endswith("correlation")
        self.low, self.high = (-1.0, 1.0) if is_correlation else (spec.low, spec.high)
        self.batched = product.batched and model.batched and product.payoff.batched
        self.evaluations = np.zeros(len(prices), np.intp)
        self.sampled, self.unknown = np.zeros((2, len(prices)), bool)

    def _parameter(self, trade: Trade) -> Parameter:
        return find_parameter("implied", *trade, self.field)

    def trade_at(self, trades: Index, values: Floats) -> Trade:
        """These trades, with `values` in the field."""
        if len(trades) == 1:
            some, values = take(self.trade, trades[0]), float(np.ravel(values)[0])
        else:
            some = take(self.trade, trades)
        parameter = self._parameter(some)
        if parameter.rank:
            entries = _free_entries(parameter)
            spread = np.reshape(values, np.shape(values) + (1,) * parameter.rank)
            values = np.where(entries, spread, parameter.value)
        return parameter.trade_with(values)

    def price(self, trades: Index, values: Array, tol: Array | None = None) -> Estimate:
        """The prices at `values`. A trade that cannot be priced raises its error.

        Args:
            tol: In price, with an entry for every trade of the batch; `None` for the default.
        """
        if len(trades) > 1 and not self.batched:
            each = [(k, self.price(trades[[k]], values[[k]], tol)) for k in range(len(trades))]
            return gather(each, trades.shape)
        request = self.request
        if tol is not None:
            request = request.with_tol(tol[trades] if len(trades) > 1 else float(tol[trades[0]]))
        estimate = price_trades(*self.trade_at(trades, values), request)
        np.add.at(self.evaluations, trades, estimate.evaluations)
        self.sampled[trades] |= estimate.error_kind == "confidence"
        self.unknown[trades] |= estimate.error_kind == "unknown"
        return estimate

    def gaps_of(self, trades: Index, estimate: Estimate) -> Gaps:
        quotes = self.prices[trades]
        error = 0.0 if estimate.error is None else np.fmax(estimate.error, 0.0)
        return Gaps(estimate.value - quotes, error + EPS * np.abs(quotes))

    def gaps(self, trades: Index, values: Array, tol: Array | None = None) -> Gaps:
        """The gaps at trial `values`. A batch is halved to find those that a trade refuses."""
        if len(trades) == 1 or (len(trades) and self.batched):
            # A plugin's own checks may raise Python's errors.
            with contextlib.suppress(QFrameError, ValueError, ArithmeticError):
                return self.gaps_of(trades, self.price(trades, values, tol))
        if len(trades) <= 1:
            return Gaps(np.full(len(trades), np.nan), np.full(len(trades), np.nan))
        halves = np.array_split(np.arange(len(trades)), 2)
        return Gaps(*np.hstack([self.gaps(trades[half], values[half], tol) for half in halves]))


def _free_entries(parameter: Parameter) -> Array:
    """The entries of a vector, or those off a matrix's diagonal, as ones."""
    size = np.shape(parameter.value)[-1]
    return (
        1 - np.eye(size) if parameter.rank == 2 and size > 1 else np.ones((size,) * parameter.rank)
    )


def _one_number(parameter: Parameter, field: str) -> Floats:
    """The field's value. A vector or a correlation counts as one number if its entries agree."""
    if not parameter.rank:
        return parameter.value
    entries = np.asarray(parameter.value)[..., _free_entries(parameter) > 0]
    if not entries.shape[-1] or np.any(entries != entries[..., :1]):
        raise InputError(
            f"implied: one price gives one number, but {field} holds several. "
            "Give all its entries one value, to imply the value that they share."
        )
    return entries[..., 0]


def _spec_of(product: Product, model: Model, field: str) -> Spec:
    """The field's annotation. Where a part of a payoff has it, the search finds the limits."""
    owner, _, name = field.rpartition(".")
    owners = {"model": model, "product": product, "payoff": product.payoff}
    specs = (
        field_specs(type(item)).get(name) for key, item in owners.items() if owner in ("", key)
    )
    spec = next(filter(None, specs), FINITE)
    if spec.integer:
        raise InputError(f"implied: {field} is a whole number, which a price cannot imply.")
    return spec
