"""Greeks as central differences of any oracle's price, by Richardson extrapolation."""

import functools
import itertools
import math
from collections import Counter

from tests.battery.oracles.underlying import Truth, finer_of, mp

# Steps, as shares of the move over which the price bends: for an oracle in `mp`, and in floats.
MP_STEP, FLOAT_STEP = 1e-6, 0.02
# The offsets and the weights of the central difference of each order.
STENCILS = {1: ((-1, -0.5), (1, 0.5)), 2: ((-1, 1), (0, -2), (1, 1))}


class Differences:
    """The derivatives of `value(**moves)`, which gives a `Truth` after some inputs have moved.

    Args:
        scales: For each input, the move over which the price bends.
        step: The shortest step, as a share of that.
    """

    def __init__(self, value, scales, step):
        self.value, number = functools.cache(value), mp.mpf if step == MP_STEP else float
        # Powers of 2, so that moved inputs are seldom rounded.
        self.steps = {k: number(2.0 ** round(math.log2(step * x))) for k, x in scales.items()}

    def __call__(self, *inputs):
        """The derivative in each of `inputs` in turn."""
        fine, middle, coarse = (self._central(Counter(inputs), k) for k in (1, 2, 4))
        fine, coarse = _extrapolated(fine, middle, 4), _extrapolated(middle, coarse, 4)
        return finer_of(fine, _extrapolated(fine, coarse, 16))

    def _central(self, orders, multiple):
        steps, total = {name: multiple * self.steps[name] for name in orders}, Truth(0)
        for terms in itertools.product(*(STENCILS[order] for order in orders.values())):
            moves = {name: k * steps[name] for name, (k, _) in zip(orders, terms, strict=True) if k}
            total += self.value(**moves) * math.prod(weight for _, weight in terms)
        return total * (1 / math.prod(steps[name] ** order for name, order in orders.items()))


def _extrapolated(fine, coarse, ratio):
    return (fine * ratio - coarse) * (mp.mpf(1) / (ratio - 1))
