"""Black's and Bachelier's formulas, inverted: the deviation that gives an option a time value.

Both take Halley's steps on the logarithm of the time value, which keeps its digits far from the
money. Each returns the deviation `s = vol * sqrt(maturity)`, and the time value's slope in it.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from qframe.core.types import Array
from qframe.distributions.cell_moments import normal_density
from qframe.numerics.roots import find_root

_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))
# Halley's method triples the digits, so after a relative step this short the rest is rounding.
_LAST_STEP = 1e-5
# From the first guesses below, three steps nearly always do. After these, a bracket is kept.
_PLAIN_STEPS = 6
# The first guesses are within this factor of the root.
_GUESS_FACTOR = 8.0


def black_deviation(forward: Array, strike: Array, time_value: Array) -> tuple[Array, Array]:
    """For a log-normal price. `time_value` is between 0 and the lesser of forward and strike.

    As a share of that it is `c = Φ(d₁) - exp(k) Φ(d₁ - s)`, where `k = |log(forward / strike)|` and
    `d₁ = s / 2 - k / s`. The first guess is the lower bound L3 of Choi, Huh and Su, "Tighter
    'uniform bounds for Black-Scholes implied volatility' and the applications to root-finding".
    """
    lesser = np.minimum(forward, strike)
    ratio, share = np.maximum(forward, strike) / lesser, time_value / lesser
    k = np.log(ratio)

    def equation(s: Array) -> tuple[Array, Array]:
        d1 = s / 2 - k / s
        c = ndtr(d1) - ratio * ndtr(d1 - s)
        return _halley(c, share, normal_density(d1), d1 * (d1 - s) / s)

    d1 = ndtri(share * (share + ratio) / (2 * share + (ratio - 1)))
    start = d1 + np.sqrt(d1 * d1 + 2 * k)
    low, high = start / _GUESS_FACTOR, start * _GUESS_FACTOR
    s = find_root(equation, low, high, start, _LAST_STEP * start, _PLAIN_STEPS)
    return s, lesser * normal_density(s / 2 - k / s)


def bachelier_deviation(forward: Array, strike: Array, time_value: Array) -> tuple[Array, Array]:
    """For a normal price. `time_value` is positive.

    It is `s φ(a) - s a Φ(-a)`, where `a = |forward - strike| / s`. The first guess is from its
    tangent at the money, or from `s φ(a) / a²`, which it tends to far from there.
    """
    distance = np.abs(forward - strike)

    def equation(s: Array) -> tuple[Array, Array]:
        a = distance / s
        vega = normal_density(a)
        return _halley(s * vega - distance * ndtr(-a), time_value, vega, a * a / s)

    depth = np.maximum(-2 * np.log(_ROOT_TWO_PI * time_value / distance), 0.0)
    far = distance / np.sqrt(depth - 3 * np.log1p(depth / 3))
    start = np.fmin(_ROOT_TWO_PI * (time_value + distance / 2), far)
    low, high = start / _GUESS_FACTOR, start * _GUESS_FACTOR
    s = find_root(equation, low, high, start, _LAST_STEP * start, _PLAIN_STEPS)
    return s, normal_density(distance / s)


def _halley(value: Array, goal: Array, vega: Array, volga_per_vega: Array) -> tuple[Array, Array]:
    """`f = log(value / goal)`, and `f' - f f'' / 2f'`, with which Newton's step is Halley's."""
    miss, slope = np.log(np.maximum(value, 0.0) / goal), vega / value
    return miss, np.maximum(slope - miss * (volga_per_vega - slope) / 2, slope / 2)
