"""Curves by interpolation of their integrals, and the recursions of `on_dates` on curves."""

import math
from collections.abc import Callable
from itertools import pairwise

import attrs
import numpy as np

from tests.battery.oracles.on_dates import Gaussian, Levy


@attrs.frozen
class Term:
    """Zero rates, or with a `power` of 2 Black vols."""

    times: list
    values: list
    power: int = 1

    @property
    def code(self):
        return f"qf.Curve({self.times}, {self.values})"

    def total(self, time):
        """`r(t) t`, or `vol(t)**2 t`."""
        levels = np.power(self.values, self.power)
        if time > self.times[-1]:
            return float(levels[-1] * time)
        return float(np.interp(time, [0, *self.times], [0, *(levels * self.times)]))

    def between(self, start, end):
        return self.total(end) - self.total(start)

    def forward(self, start, end):
        """The flat rate, or vol, that does the same between two times."""
        return (self.between(start, end) / (end - start)) ** (1 / self.power)


def periods(start, end, *terms):
    """The parts of a stretch of time in which no forward changes."""
    inside = {time for term in terms for time in term.times if start < time < end}
    return list(pairwise([start, *sorted(inside), end]))


def covariance(first, second, maturity):
    """Of two log prices whose moves have a correlation of 1."""
    parts = periods(0, maturity, first, second)
    return sum(first.forward(a, b) * second.forward(a, b) * (b - a) for a, b in parts)


@attrs.frozen
class _GaussianOnCurves(Gaussian):
    """`rate` is a `Term`."""

    def back(self, pieces, after, start, end, level):
        flat = Gaussian(self.start, self.move, self.rate.forward(start, end))
        return flat.back(pieces, after, start, end, level)


def black_scholes(spot, vol, rate, dividend):
    def move(s, t):
        variance = vol.between(s, t)
        return 1, rate.between(s, t) - dividend.between(s, t) - variance / 2, math.sqrt(variance)

    def state(price):
        return np.log(np.maximum(price, 1e-300))

    return _GaussianOnCurves(math.log(spot), move, rate, np.exp, state)


@attrs.frozen
class LevyOnCurves:
    """In each period the log price moves as the `on_dates.Levy` that `with_vol(vol)` gives."""

    with_vol: Callable
    vol: Term
    rate: Term
    dividend: Term

    def _over(self, start, end):
        """The process that does the same between two times."""
        parts = [
            (self.with_vol(self.vol.forward(a, b)), (b - a) / (end - start))
            for a, b in periods(start, end, self.vol)
        ]
        return Levy(
            parts[0][0].start,
            lambda s: sum(share * flat.exponent(s) for flat, share in parts),
            self.rate.forward(start, end),
            self.dividend.forward(start, end),
            parts[0][0].terms,
        )

    def __getattr__(self, name):
        return getattr(self.with_vol(self.vol.values[0]), name)

    def span(self, time, maturity, level):
        return self._over(0, maturity).span(time, maturity, level)

    def back(self, pieces, after, start, end, level):
        return self._over(start, end).back(pieces, after, start, end, level)
