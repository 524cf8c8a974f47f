"""Continuous barriers under Heston with no correlation and no drift.

The log price is then `W(c) - c / 2`, on a clock `c`, the integrated variance, that is independent
of `W`. A barrier's value is that under Black-Scholes, averaged over the clock (Lipton, 2001).
Values are not discounted.
"""

import math
from itertools import pairwise

import attrs
import numpy as np

from tests.battery.oracles.underlying import Legs, Truth, finer_of


def _above(legs, level):
    """`legs` where the price is above `level`, and nothing below."""
    calls = [*legs.calls, *legs.puts]
    slope = sum(q for q, k in calls if k <= level) - sum(q for q, _ in legs.puts)
    jumps = [(q, k) for q, k in legs.digitals if k > level]
    return Legs(
        calls=[(slope, level), *((q, k) for q, k in calls if k > level)],
        digitals=[(float(legs(np.nextafter(level, np.inf))), level), *jumps],
    )


def _one_barrier(law, legs, level):
    """By reflection: the European cut off at the barrier, less its image."""

    def cut_off(start):
        moved = attrs.evolve(law, forward=start)
        above = _above(legs, level).value(moved)
        return above if level < law.forward else legs.value(moved) - above

    return cut_off(law.forward) - cut_off(level**2 / law.forward) * (law.forward / level)


def _two_barriers(law, legs, corridor, terms):
    """By a sine series. Each wave decays as the clock's Laplace transform."""
    low, high = np.log(np.array(corridor) / law.forward)
    waves = math.pi * np.arange(1, terms + 1) / (high - low)
    cuts = np.clip(np.log(np.array(legs.strikes) / law.forward), low, high)
    total = 0.0
    for left, right in pairwise(np.unique([low, high, *cuts])):
        prices = law.forward * np.exp(left + (right - left) * np.array([1, 2]) / 3)
        paid = legs(prices) + 0 * prices
        slope = (paid[1] - paid[0]) / (prices[1] - prices[0])
        for size, power in (paid[0] - slope * prices[0], -0.5), (slope * law.forward, 0.5):
            ends = (np.exp(power * x + 1j * waves * (x - low)) for x in (right, left))
            total += size * (np.subtract(*ends) / (power + 1j * waves)).imag
    decay = law.characteristic(waves - 0.5j).real
    return Truth(2 / (high - low) * float(total * decay @ np.sin(-waves * low)), 1e-10)


def knock_out(law, legs, corridor, rebate=0.0):
    """`law` is a `jumps_and_heston.Heston` whose forward is the spot."""
    legs = attrs.evolve(legs, cash=legs.cash - rebate)
    if np.isfinite(corridor).all():
        return finer_of(*(_two_barriers(law, legs, corridor, n) for n in (2**14, 2**15))) + rebate
    return _one_barrier(law, legs, next(filter(math.isfinite, corridor))) + rebate
