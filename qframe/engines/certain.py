"""The induction of one trade whose path is known today: at expiry, or under a vol of 0."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from qframe.core.types import Array
from qframe.engines.dynamics import at_times, spot_of
from qframe.engines.induction import Induction
from qframe.engines.rule import values_of
from qframe.engines.schedule import SAME_DATE, key_shares, on_dates
from qframe.payoffs.evaluation import evaluate

# A time is searched for among this many, and then again between the neighbours of the best.
_TIMES = 1025


def along_the_path(induction: Induction) -> tuple[float, float]:
    """Today's value, and its error.

    Between two dates the holder can only want the instant at which the discounted payoff is
    greatest, and a barrier only acts when it is first touched. Those instants are added as dates.
    """
    maturity, model = float(induction.maturity), induction.model
    spot, touch, exercise = spot_of(model), induction.touch, induction.exercise

    def path(shares: Array) -> tuple[Array, Array]:
        def price(time: Array | float) -> Array:
            return model.transition(0.0, time, spot).from_normal(np.zeros(1))

        times = maturity * shares[:, None]
        prices = (
            np.where(times > 0, at_times(model, price, times), spot) if maturity else spot + times
        )
        return prices[:, 0], at_times(model, model.discount, times)[:, 0]

    def value(more: list[float]) -> float:
        discrete = on_dates(induction, np.array(more))
        assert discrete.rule is not None
        prices, discounts = path(discrete.dates / (maturity or 1.0))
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
