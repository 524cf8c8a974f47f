"""The induction of one trade whose path is known today: at expiry, or under a vol of 0."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from qframe.core.types import Array, Floats
from qframe.engines.drops import drops_on
from qframe.engines.dynamics import at_times, spot_of
from qframe.engines.induction import Induction
from qframe.engines.rule import values_of
from qframe.engines.schedule import SAME_DATE, key_shares, on_dates
from qframe.models.base import Model
from qframe.payoffs.evaluation import evaluate

# A time is searched for among this many, and then again between the neighbours of the best.
_TIMES = 1025


def along_the_path(induction: Induction) -> tuple[float, float]:
    """Today's value, and its error.

    Between two dates the holder can only want the instant at which the discounted payoff is
    greatest, and a barrier only acts when it is first touched. Those instants are added as dates.
    """
    maturity, model = float(induction.maturity), induction.model
    touch, exercise = induction.touch, induction.exercise

    def path(shares: Array) -> tuple[Array, Array]:
        """The prices, before any dividend that is due at the same time, and the discounts."""
        times = maturity * shares[:, None]
        return _prices(model, times)[:, 0], at_times(model, model.discount, times)[:, 0]

    def value(more: list[float]) -> float:
        discrete = on_dates(induction, np.array(more))
        assert discrete.rule is not None
        prices, discounts = path(discrete.dates / (maturity or 1.0))
        for date, amount in drops_on(model, discrete.dates[:, None]).items():
            prices[date] = max(prices[date] - amount[0], 0.0)
        today = np.zeros((induction.regimes, 1))
        for date in reversed(range(len(prices))):
            later = today / discounts[date]
            today = discounts[date] * values_of(discrete.rule, date, prices[date, None], later)
        return float(today[0, 0])

    def touched(shares: Array) -> Array:
        assert touch is not None
        prices = path(shares)[0]
        return np.asarray((prices <= touch.lower) | (prices >= touch.upper), float)

    def gain(shares: Array) -> Array:
        assert exercise is not None
        prices, discounts = path(shares)
        return np.asarray(discounts * evaluate(exercise, prices))

    def instants(precision: float) -> list[float]:
        keys, found = key_shares(induction).tolist(), []
        if touch is not None and maturity:
            hits = (_earliest_best(touched, *span, precision) for span in pairwise(keys))
            found = [hit for hit in hits if touched(np.array([hit]))[0]][:1]
        if exercise is not None and maturity:
            ends = sorted(keys + found)
            found += [_earliest_best(gain, *span, precision) for span in pairwise(ends)]
        return found

    fine, coarse = (value(instants(precision)) for precision in (4 * SAME_DATE, 64 * SAME_DATE))
    return fine, 2 * abs(fine - coarse) + 1e-14 * abs(fine)


def _prices(model: Model, times: Array) -> Array:
    """The price at a column of times."""
    between, cash = model.without_cash_dividends(), model.cash_dividends

    @np.errstate(divide="ignore")
    def grown(start: float, price: Array, ends: Array) -> Array:
        def at(end: Floats) -> Array:
            return between.transition(start, end, price).from_normal(np.zeros(1))

        later = ends > start
        return (
            np.where(later, at_times(model, at, np.maximum(ends, start)), price)
            if later.any()
            else price + 0 * ends
        )

    start, price = 0.0, spot_of(model)
    prices = grown(start, price, times)
    for k, time in enumerate([] if cash is None else cash.times.tolist()):
        assert cash is not None
        price = np.maximum(grown(start, price, np.array([[time]]))[0] - cash.amounts[k], 0.0)
        prices = np.where(cash.due(0.0, times)[..., k], grown(start := time, price, times), prices)
    return prices


def _earliest_best(
    function: Callable[[Array], Array], low: float, high: float, precision: float
) -> float:
    """The first time at which `function` is greatest, on a grid of the spacing `precision`."""
    while True:
        stride = max(np.ceil((high - low) / precision / _TIMES), 1) * precision
        times = np.append(np.arange(low, high, stride), high)
        best = int(np.argmax(function(times)))
        if stride == precision:
            return float(times[best])
        low, high = times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)]
