"""Arithmetic averages under a model whose log returns are independent, by convolution."""

import math

import attrs
import numpy as np
from scipy import fft, ndimage

from tests.battery.oracles.underlying import ROUNDING, Truth, Underlying

# The grid spans log returns either way: this much for one large jump, plus this many deviations.
JUMP_REACH, DEVIATIONS = 5.0, 7.0
# Its sizes, which are tried until three in a row agree within `AIM` times the payoff's size.
SIZES = [2**power for power in range(12, 18)]
AIM = 1e-8
# An allowance for the ends, relative to the payoff's size.
TRUNCATION = 1e-10


@attrs.frozen
class LevyAverage(Underlying):
    """The average of `past` prices and those at `times`, which are positive and rise.

    `exponent(u)` is `log E[exp(i u X)]` for a year's log return `X`, with any drift.

    With `R` the returns between fixings, the sum to come is `spot R1 (1 + R2 (1 + ...))`, as in
    Carverhill and Clewlow (1990). A payoff is carried inward, as a function of the logarithm of
    each bracket in turn, and the mean over each return is a product of Fourier transforms.
    """

    spot: float
    carry: float
    exponent: object
    times: list
    past: list

    @property
    def count(self):
        return len(self.times) + len(self.past)

    def mean(self):
        total = self.spot * np.exp(self.carry * np.array(self.times)).sum() + sum(self.past)
        return Truth(float(total), ROUNDING * total) * (1 / self.count)

    def put(self, strike):
        return self._below(strike, _put) * max(strike - sum(self.past) / self.count, 0)

    def call(self, strike):
        return self.put(strike) + self.mean() - strike

    def above(self, strike):
        return Truth(1) - self._below(strike, _digital_put)

    def _below(self, strike, payoff):
        """The mean of `payoff`, which pays while the average is below `strike`."""
        to_come = (strike * self.count - sum(self.past)) / self.spot
        if to_come <= 0:
            return Truth(0)
        values = []
        for size in SIZES:
            values.append(self._on_grid(payoff, math.log(to_come), size))
            if len(values) >= 3 and np.ptp(values[-3:]) <= AIM:
                return Truth(values[-1], np.ptp(values[-3:]) + TRUNCATION)
        # Where the density has a pole the values scatter, and three understate their range.
        return Truth(values[-1], 2 * np.ptp(values[-3:]))

    def _on_grid(self, payoff, log_strike, size):
        variance = -2 * self.exponent(1e-3).real / 1e-3**2 * self.times[-1]
        reach = JUMP_REACH + DEVIATIONS * math.sqrt(variance)
        low, high = min(log_strike - 1, -reach), reach + math.log(len(self.times))
        step = (high - low) / size
        offsets = np.arange(size) - round((log_strike - low) / step)  # The strike is at a node.
        logs, values = log_strike + step * offsets, payoff(offsets, step)
        u = 2 * np.pi * fft.rfftfreq(2 * size, step)
        exponent = self.exponent(u) + 1j * u * (self.carry - self.exponent(-1j).real)
        gaps = np.diff(np.r_[0, self.times])
        for k, gap in enumerate(gaps, 1):
            # Mirrored, the values are periodic with no jump.
            transform = fft.rfft(np.r_[values, values[::-1]]) * np.exp(gap * exponent)
            means = fft.irfft(transform)[:size]
            brackets = np.logaddexp(0, logs) if k < len(gaps) else np.zeros(1)
            values = ndimage.map_coordinates(means, [(brackets - logs[0]) / step], mode="nearest")
        return float(values[0])


def _put(offsets, step):
    """A put of strike 1, with Euler and Maclaurin's correction for its kink."""
    return -np.expm1(step * np.minimum(offsets, 0)) + step / 12 * (offsets == 0)


def _digital_put(offsets, step):
    """Likewise, for a jump."""
    return (1 - np.sign(offsets)) / 2 - offsets * (np.abs(offsets) == 1) / 24
