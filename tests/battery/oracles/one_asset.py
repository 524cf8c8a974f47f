"""Black-Scholes and Bachelier in closed form, to 40 digits, and options on options."""

import math

import attrs
import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tests.battery.oracles.quadrature import normal_integral
from tests.battery.oracles.underlying import (
    MP_ROUNDING,
    ROUNDING,
    Truth,
    Underlying,
    black_call,
    mp,
)


def discount(rate, maturity):
    return mp.exp(-mp.mpf(rate) * maturity)


def forward_price(spot, rate, dividend, maturity):
    return spot * discount(dividend, maturity) / discount(rate, maturity)


@attrs.frozen
class Diffused(Underlying):
    """A price that rises with one standard normal draw, its score. `std` is `vol * sqrt(T)`."""

    forward: object
    std: object

    @classmethod
    def at(cls, spot, vol, rate, dividend, maturity):
        return cls(forward_price(spot, rate, dividend, maturity), vol * mp.sqrt(maturity))

    def mean(self):
        return Truth(self.forward)

    def above(self, strike):
        return Truth(mp.ncdf(-self.score(strike)), MP_ROUNDING)

    def expectation(self, f, breaks=()):
        """`E[f(X)]` by quadrature, for an `f` of moderate growth, smooth between `breaks`."""
        scores = [float(self.score(level)) for level in breaks]
        truth = normal_integral(lambda z: f(self.level(z)), scores, self.reach)
        # The price is rounded before `f` sees it, which matters where the law is narrow.
        widths = abs(self.level(0.0)) / (self.level(1.0) - self.level(0.0))
        size = np.abs(f(self.level(np.array([-2.0, 0.0, 2.0])))).max() + abs(float(truth.value))
        return truth + Truth(0, ROUNDING * widths * size)


class Lognormal(Diffused):
    @property
    def reach(self):
        return 12 + 3 * float(self.std)

    def score(self, level):
        return mp.log(level / self.forward) / self.std + self.std / 2 if level > 0 else -mp.inf

    def level(self, score):
        std = float(self.std)
        return float(self.forward) * np.exp(std * score - std * std / 2)

    def call(self, strike):
        z = self.score(strike)
        value = self.forward * mp.ncdf(self.std - z) - strike * mp.ncdf(-z)
        return Truth(value, MP_ROUNDING * float(self.forward + abs(strike)))

    def moment(self, power):
        return Truth(self.forward**power * mp.exp(self.std**2 * power * (power - 1) / 2))

    def mean_log(self):
        return Truth(mp.log(self.forward) - self.std**2 / 2)

    def steps(self, first, width, count=None):
        """The mean number passed of the levels `first + j * width`, for `0 <= j < count`."""
        reached = math.ceil((self.level(8.5 + float(self.std)) - first) / width)
        levels = first + width * np.arange(reached if count is None else min(count, reached))
        std = float(self.std)
        total = ndtr(np.log(float(self.forward) / levels) / std - std / 2).sum()
        return Truth(float(total), ROUNDING * (total + float(self.forward) / width))


class Normal(Diffused):
    reach = 12

    def score(self, level):
        return (level - self.forward) / self.std

    def level(self, score):
        return float(self.forward) + float(self.std) * score

    def call(self, strike):
        z = self.score(strike)
        value = self.std * (mp.npdf(z) - z * mp.ncdf(-z))
        return Truth(value, MP_ROUNDING * float(self.std + abs(self.forward) + abs(strike)))


@attrs.frozen
class OptionValue:
    """The Black-Scholes value, when the price is `asset`, of an option with `life` years left."""

    asset: Lognormal
    is_call: bool
    strike: float
    vol: float
    rate: float
    dividend: float
    life: float

    def __call__(self, price):
        forward = price * math.exp((self.rate - self.dividend) * self.life)
        sign = 1 if self.is_call else -1
        value = black_call(sign * forward, sign * self.strike, self.vol * math.sqrt(self.life))
        return math.exp(-self.rate * self.life) * value

    def prices_worth(self, value):
        """The price at which the option is worth `value`, in a list; or none."""

        def excess(score):
            return float(self(self.asset.level(score))) - value

        if excess(-self.asset.reach) * excess(self.asset.reach) >= 0:
            return []
        return [self.asset.level(brentq(excess, -self.asset.reach, self.asset.reach, xtol=1e-15))]

    def expectation(self, legs):
        breaks = [price for strike in legs.strikes for price in self.prices_worth(strike)]
        # A short life leaves a sharp bend at the strike.
        bend = self.strike * np.exp(self.vol * math.sqrt(self.life) * np.arange(-8, 9, 4))
        truth = self.asset.expectation(lambda price: legs(self(price)), [*breaks, *bend])
        return truth + Truth(0, ROUNDING * self.strike)
