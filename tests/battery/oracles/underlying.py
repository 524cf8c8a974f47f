"""True values with their errors, and piecewise affine payoffs as portfolios of options.

Nothing in this folder imports qframe.
"""

import attrs
import mpmath
import numpy as np
from scipy.special import ndtr

mp = mpmath.mp.clone()
mp.dps = 40
# Allowances for rounding, relative to the size of the terms: in `mp`, and in a sum of floats.
MP_ROUNDING = 1e-35
ROUNDING = 2e-15


@attrs.frozen
class Truth:
    """A true value, as a float or in `mp`, and how far the oracle itself may be out."""

    value: object
    error: float = 0.0

    def __add__(self, other):
        other = other if isinstance(other, Truth) else Truth(other)
        return Truth(mp.mpf(self.value) + other.value, self.error + other.error)

    def __mul__(self, factor):
        return Truth(mp.mpf(self.value) * factor, self.error * abs(float(factor)))

    def __sub__(self, other):
        return self + other * -1


def finer_of(coarse, fine):
    """The finer of two approximations, with their difference added to its error."""
    return Truth(fine.value, fine.error + abs(float(fine.value - coarse.value)))


class Underlying:
    """A variable `X`. Each of `mean()`, `call(strike)` and `above(strike)` gives a `Truth`.

    They are `E[X]`, `E[max(X - strike, 0)]` and `P(X > strike)`.
    """

    def put(self, strike):
        return self.call(strike) - self.mean() + strike


@attrs.frozen
class Legs:
    """Cash, and lists of `(quantity, strike)`. A digital pays 1 above its strike."""

    cash: float = 0.0
    calls: list = ()
    puts: list = ()
    digitals: list = ()

    def value(self, underlying):
        total = Truth(self.cash)
        for held, option in (
            (self.calls, underlying.call),
            (self.puts, underlying.put),
            (self.digitals, underlying.above),
        ):
            for quantity, strike in held:
                total += option(strike) * quantity
        return total

    def __call__(self, x):
        return (
            self.cash
            + sum(quantity * np.maximum(x - strike, 0) for quantity, strike in self.calls)
            + sum(quantity * np.maximum(strike - x, 0) for quantity, strike in self.puts)
            + sum(quantity * (x > strike) for quantity, strike in self.digitals)
        )

    @property
    def strikes(self):
        return [strike for _, strike in (*self.calls, *self.puts, *self.digitals)]


def _black_score(forward, strike, std):
    """Black's `d2`. It is infinite where `forward` and `strike` differ in sign."""
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.log(np.divide(forward, strike)) / std - std / 2
    sure = np.copysign(np.inf, np.subtract(forward, strike))
    return np.where(np.multiply(forward, strike) > 0, np.copysign(1, forward) * score, sure)


def black_above(forward, strike, std):
    """`P(forward * L > strike)` for a log-normal `L` of mean 1. Both may have either sign."""
    return ndtr(_black_score(forward, strike, std))


def black_call(forward, strike, std):
    """`E[max(forward * L - strike, 0)]`, likewise."""
    score = _black_score(forward, strike, std)
    return forward * ndtr(score + np.sign(forward) * std) - strike * ndtr(score)


class MixedLognormal(Underlying):
    """A variable that is a shifted log-normal given something else.

    `average(formula, strike)` is the mean over that of `formula(forward, strike, std)`.
    """

    def call(self, strike):
        return self.average(black_call, strike) + Truth(0, ROUNDING * abs(strike))

    def above(self, strike):
        return self.average(black_above, strike)
