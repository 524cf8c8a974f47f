"""The Greeks of barriers, Bermudans and Americans, as derivatives of other oracles' values.

Each function gives a `Truth` for each of `NAMES`. A point is the spot, the vol, the rate, and the
time that has passed.
"""

import functools
import itertools
import math

import numpy as np

from tests.battery.oracles.every_instant import AmericanPut
from tests.battery.oracles.underlying import Truth, mp

# How often each Greek differentiates in each entry of the point.
ORDERS = {
    "delta": (1, 0, 0, 0), "gamma": (2, 0, 0, 0), "vega": (0, 1, 0, 0), "rho": (0, 0, 1, 0),
    "theta": (0, 0, 0, 1), "vanna": (1, 1, 0, 0), "volga": (0, 2, 0, 0), "charm": (1, 0, 0, 1),
}  # fmt: skip
NAMES = tuple(ORDERS)
CENTRAL, ONE_SIDED = (-2, -1, 0, 1, 2), (0, 1, 2, 3, 4, 5)


def single_barrier(point, dividend, maturity, strike, sign, barrier, knock):
    """A call (`sign` 1) or a put (-1), by the method of images (Merton, 1973), in mpmath."""
    side = 1 if point[0] > barrier else -1

    def value(spot, vol, rate, passed):
        years = maturity - passed
        std = vol * mp.sqrt(years)

        def between(start, low, high):
            """The value of the payoff where the last price is between these."""
            low, high = (max(low, strike), high) if sign > 0 else (low, min(high, strike))
            if low >= high:
                return mp.zero
            forward = start * mp.exp((rate - dividend) * years)
            a, b = ((mp.log(mp.mpf(x)) - mp.log(forward)) / std + std / 2 for x in (low, high))
            tail = -1 if a > 0 else 1  # The lower tail keeps its digits.
            asset, cash = (mp.ncdf(tail * (b - x)) - mp.ncdf(tail * (a - x)) for x in (std, 0))
            return tail * sign * mp.exp(-rate * years) * (forward * asset - strike * cash)

        alive = (barrier, mp.inf) if side > 0 else (0, barrier)
        weight = (barrier / spot) ** (2 * (rate - dividend) / vol**2 - 1)
        out = between(spot, *alive) - weight * between(mp.mpf(barrier) ** 2 / spot, *alive)
        return out if knock == "out" else between(spot, 0, mp.inf) - out

    return [Truth(mp.diff(value, point, orders), 1e-25) for orders in ORDERS.values()]


def _weights(offsets, order):
    return math.factorial(order) * np.linalg.inv(np.vander(offsets, increasing=True))[order]


def differenced(value, point, steps, offsets, noise, share, names=NAMES):
    """By finite differences of `value`, which is smooth but for `noise`.

    The error is this `share` of what the two outermost `offsets` add.
    """
    value = functools.cache(value)

    def difference(orders, offsets):
        axes = [zip(offsets, _weights(offsets, n), strict=True) if n else [(0, 1)] for n in orders]
        total = size = 0.0
        for entries in itertools.product(*axes):
            moves, weights = np.transpose(entries)
            if abs(weight := weights.prod()) > 1e-12:
                total += weight * float(value(*(point + moves * steps)))
                size += abs(weight)
        unit = np.prod(np.power(steps, orders))
        return total / unit, noise * size / abs(unit)

    fewer, truths = tuple(sorted(offsets, key=abs)[:-2]), []
    for orders in map(ORDERS.get, names):
        (fine, lost), (coarse, _) = (difference(orders, some) for some in (offsets, fewer))
        truths.append(Truth(fine, share * abs(fine - coarse) + lost))
    return truths


class _Remembered(AmericanPut):
    boundary = functools.lru_cache(64)(AmericanPut.boundary)


def american_put(point, dividend, maturity, strike):
    """The differences go away from the boundary: to more spot, vol and time, and to less rate."""
    spot, vol, rate, _ = point
    if spot < strike * _Remembered(vol, rate, dividend, maturity).boundary(32)(maturity)[0]:
        return [Truth(-1.0 * (name == "delta")) for name in NAMES]

    def value(spot, vol, rate, passed):
        put = _Remembered(vol, rate, dividend, maturity - passed)
        return float(put.value(spot, strike).value)

    steps = 0.01 * np.array([spot * vol * maturity**0.5, vol, -min(rate, vol), -maturity])
    return differenced(value, point, steps, ONE_SIDED, 2e-11 * strike, share=0.2)
