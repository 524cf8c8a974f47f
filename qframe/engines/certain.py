"""The induction of one trade whose path is known today, or nearly: at expiry, or at a tiny vol."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from qframe.core.dates import SAME_DATE
from qframe.core.types import Array, Floats
from qframe.engines.drops import drops_on
from qframe.engines.dynamics import at_times, law_at, normal_moments, spot_of, without_rounding
from qframe.engines.induction import Induction
from qframe.engines.rule import values_of
from qframe.engines.schedule import key_shares, on_dates
from qframe.models.base import Model
from qframe.payoffs.evaluation import evaluate

# A time is searched for among this many, and then again between the neighbours of the best.
_TIMES = 1025
# A path is nearly certain if by maturity it drifts by this many deviations.
_DEVIATIONS_OF_DRIFT = 100.0
# It is then moved up and down by these numbers of deviations. The weight of each bounds the chance
# of straying beyond the one before, which is exp(-z² / 2).
_MOVES = np.array([1.0, 2.0, 4.0, 8.0])
_WEIGHTS = np.exp(-(np.append(0.0, _MOVES[:-1]) ** 2) / 2)


def is_nearly_certain(induction: Induction) -> Array:
    """Whether a trade is an American whose drift dwarfs its vol.

    Its best time of exercise is then so sharp that prices on ever more dates converge erratically.
    """
    model, increments = induction.model, induction.model.increments
    if induction.rule or induction.touch or increments is None or not increments.normal:
        return np.array(False)
    times = np.outer([0.0, 1.0], induction.maturity)
    means, deviations = normal_moments(model, spot_of(model), times)
    return np.asarray(np.abs(means[1] - means[0]) > _DEVIATIONS_OF_DRIFT * deviations[1])


def near_the_path(induction: Induction) -> tuple[float, float]:
    """The value along the median path of a trade that `is_nearly_certain`, and its error.

    Noise about the path adds nothing on average where the value is linear in the price. So the
    error is a weighted sum of second differences, which also show a jump or a kink near the path.
    """
    model, spot = induction.model, spot_of(induction.model)
    assert model.increments is not None
    deviation = normal_moments(model, spot, np.full((1, 1), induction.maturity))[1].item()
    value, error = along_the_path(induction)
    for move, weight in zip(_MOVES * deviation, _WEIGHTS, strict=True):
        starts = [spot * np.exp(x) if model.increments.log else spot + x for x in (-move, move)]
        below, above = (along_the_path(induction, start)[0] for start in starts)
        # Moves that are even in the logarithm are uneven in the price, which may hide convexity.
        uneven = abs(above - below) * move * model.increments.log
        error += weight * (abs(above - 2 * value + below) + uneven)
    return value, error


def along_the_path(induction: Induction, start: Array | None = None) -> tuple[float, float]:
    """Today's value, and its error, on the path from the price `start`: by default the spot.

    Between two dates the holder can only want the instant at which the discounted payoff is
    greatest, and a barrier only acts when it is first touched. Those instants are added as dates.
    """
    maturity, model = float(induction.maturity), induction.model
    touch, exercise, on_keys = induction.touch, induction.exercise, on_dates(induction)
    assert on_keys.rule is not None
    spot = spot_of(model, on_keys.rule.breaks(0)) if start is None else start

    def path(shares: Array) -> tuple[Array, Array]:
        """The prices, before any dividend that is due at the same time, and the discounts."""
        times = maturity * shares[:, None]
        return _prices(model, spot, times)[:, 0], at_times(model, model.discount, times)[:, 0]

    def value(more: list[float]) -> float:
        discrete = on_dates(induction, np.array(more))
        assert discrete.rule is not None
        prices, discounts = path(discrete.dates / (maturity or 1.0))
        for date, amount in drops_on(model, discrete.dates[:, None]).items():
            prices[date] = max(prices[date] - amount[0], 0.0)
        today = np.zeros((induction.regimes, 1))
        for date in reversed(range(len(prices))):
            price, later = prices[date, None], today / discounts[date]
            if price != spot:
                price = without_rounding(price, discrete.rule.breaks(date))
            today = discounts[date] * values_of(discrete.rule, date, price, later)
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


def _prices(model: Model, spot: Array, times: Array) -> Array:
    """The price at a column of times."""
    between, cash = model.without_cash_dividends(), model.cash_dividends

    @np.errstate(divide="ignore")
    def grown(start: float, price: Array, ends: Array) -> Array:
        def at(end: Floats) -> Array:
            if between.second_factor is not None:  # It has no transition, and no cash dividends.
                return law_at(between, end).from_normal(np.zeros(1))
            return between.transition(start, end, price).from_normal(np.zeros(1))

        if not (later := ends > start).any():
            return price + 0 * ends
        moved = without_rounding(at_times(model, at, np.maximum(ends, start)), [price])
        return np.where(later, moved, price)

    prices = grown(0.0, spot, times)
    if cash is None:
        return prices
    last_time, last_price = 0.0, spot
    for k, time in enumerate(cash.times.tolist()):
        before = grown(last_time, last_price, np.array([[time]]))[0]
        last_time, last_price = time, np.maximum(before - cash.amounts[k], 0.0)
        prices = np.where(cash.due(0.0, times)[..., k], grown(time, last_price, times), prices)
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
