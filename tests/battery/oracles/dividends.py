"""Options on a stock with one or two cash dividends, by nested Gauss rules over Black's formula."""

import math

import numpy as np
from scipy.special import ndtr

from tests.battery.oracles.underlying import Truth

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
REACH = 9.0


def black(kind, spot, strike, vol, rate, dividend, years):
    """A call, a put or a digital put. The spot may be 0."""
    forward, std = spot * math.exp((rate - dividend) * years), vol * math.sqrt(years)
    low = np.log(np.maximum(forward, 1e-300) / strike) / std - std / 2
    put = strike * ndtr(-low) - forward * ndtr(-low - std)
    value = {"Put": put, "Call": put + forward - strike, "DigitalPut": ndtr(-low)}[kind]
    return math.exp(-rate * years) * value


def _mean(function, spots, cuts, vol, rate, dividend, years, panels):
    """The discounted mean of `function` after `years`, with the rule cut at the prices `cuts`."""
    if not years:
        return function(spots)
    std = vol * math.sqrt(years)
    medians = np.maximum(spots, 1e-300)[:, None] * math.exp((rate - dividend) * years - std**2 / 2)
    scores = np.clip(np.log(np.array(cuts) / medians) / std, -REACH, REACH + std)
    even = np.linspace(-REACH, REACH + std, panels) + 0 * medians
    edges = np.sort(np.hstack([even, scores]), axis=1)
    half = np.diff(edges)[..., None] / 2
    z = edges[:, :-1, None] + half * (1 + NODES)
    values = function((medians[..., None] * np.exp(std * z)).ravel()).reshape(z.shape)
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return math.exp(-rate * years) * (half * WEIGHTS * density * values).sum(axis=(1, 2))


def _value(kind, spot, strike, market, maturity, dividends, early, panels):
    def before_drop(k):
        """The value as a function of the price on the date of dividend `k`, and its kinks."""
        time, amount = dividends[k]
        later = before_drop(k + 1) if k + 1 < len(dividends) else None

        def held(x):
            left = np.maximum(x - amount, 0)
            if later is None:
                return black(kind, left, strike, *market, maturity - time)
            return _mean(later[0], left, later[1], *market, dividends[k + 1][0] - time, panels)

        kinks = [amount, *(amount * (1 + 2.0 ** np.arange(-9, 1)))]
        if not early:
            return held, kinks
        low, high = np.array([strike]), np.array([1e4 * strike])
        for _ in range(50):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if middle - strike > held(middle) else (middle, high)
        return lambda x: np.maximum(held(x), x - strike), [*kinks, high[0]]

    function, kinks = before_drop(0)
    return _mean(function, np.array([spot]), kinks, *market, dividends[0][0], panels)[0]


def with_dividends(kind, spot, strike, market, maturity, dividends, early=False):
    """`market` is the vol, the rate and the yield, and `dividends` are pairs of time and amount.

    With `early`, a call may be exercised just before each dividend.
    """
    terms = kind, spot, strike, market, maturity, dividends, early
    coarse, fine = _value(*terms, 50), _value(*terms, 75)
    return Truth(float(fine), 2 * abs(fine - coarse) + 1e-12 * (spot + strike))
