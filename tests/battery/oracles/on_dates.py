"""Bermudans and barriers on dates, by two recursions that take the value back a date at a time.

Both work in a state `x`, such as the log of the price. The value on a date is a list of pieces
`(low, high, function)`, each of which is smooth. `level` is 0 for a coarse run, 1 for a fine one.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import attrs
import numpy as np
from scipy import fft, optimize, signal

from tests.battery.oracles.underlying import Truth, finer_of

# Rounding in a recursion, as a share of the price and of the value.
ROUNDING = 1e-12


@attrs.frozen
class Gaussian:
    """A state that moves to a normal law of mean `kept * x + shift`. Steps are Gauss quadratures.

    Attributes:
        move: Gives `kept`, `shift` and the deviation, from the start and the end of a step.
        price: The price in a state. `state` is its inverse.
    """

    start: float
    move: Callable
    rate: float
    price: Callable = np.positive
    state: Callable = np.positive
    noise = 0.0

    def span(self, time, maturity, level):
        kept, shift, std = self.move(0, time)
        reach = (7.5 + level + (std if self.price is not np.positive else 0)) * std
        return kept * self.start + shift - reach, kept * self.start + shift + reach

    def back(self, pieces, after, start, end, level):
        """The value at `start` of `pieces` at `end`. The next step ends at `after`."""
        kept, shift, std = self.move(start, end)
        width = 2.5 * min(std, self.move(end, after)[2] if after > end else std)
        x, w = np.polynomial.legendre.leggauss(9 + 2 * level)
        nodes, masses = [], []
        for low, high, function in pieces:
            edges = np.linspace(low, high, math.ceil((high - low) / width) + 1)
            half = np.diff(edges)[:, None] / 2
            nodes.append((edges[:-1, None] + half * (1 + x)).ravel())
            masses.append((half * w).ravel() * function(nodes[-1]))
        nodes = np.concatenate(nodes)
        masses = np.concatenate(masses) * math.exp(-self.rate * (end - start))
        masses /= std * math.sqrt(2 * math.pi)

        def going_on(x):
            scores = np.subtract.outer(kept * x + shift, nodes) / std
            return np.exp(-np.minimum(scores * scores / 2, 300)) @ masses

        return going_on

    def sampled(self, going_on, low, high):
        x = np.linspace(low, high, 400)
        return x, going_on(x)


def black_scholes(spot, vol, rate, dividend=0.0, shift=0.0):
    """The price plus `shift` is log-normal."""
    drift = rate - dividend - vol**2 / 2
    return Gaussian(
        math.log(spot + shift),
        lambda s, t: (1, drift * (t - s), vol * math.sqrt(t - s)),
        rate,
        lambda x: np.exp(x) - shift,
        lambda price: np.log(np.maximum(price + shift, 1e-300)),
    )


def bachelier(spot, vol, rate, dividend=0.0):
    def move(s, t):
        growth = math.exp((rate - dividend) * t) - math.exp((rate - dividend) * s)
        return 1, spot * growth, vol * math.sqrt(t - s)

    return Gaussian(spot, move, rate)


def ornstein_uhlenbeck(spot, level, speed, vol, rate):
    def move(s, t):
        kept = math.exp(-speed * (t - s))
        return kept, level * (1 - kept), vol * math.sqrt((1 - kept**2) / (2 * speed))

    return Gaussian(spot, move, rate)


@attrs.frozen(eq=False)
class _Cosines:
    """The real part of the sum of `terms[k] * exp(i * k * π * (x - low) / (high - low))`."""

    terms: np.ndarray
    low: float
    high: float

    def angle(self, x):
        return math.pi * (x - self.low) / (self.high - self.low)

    def __call__(self, x):
        waves = np.exp(1j * np.multiply.outer(self.angle(x), np.arange(len(self.terms))))
        return (waves @ self.terms).real

    def coefficients(self, low, high):
        """Those of the cosine series of this function, cut off outside `low` and `high`."""
        count, first, last = len(self.terms), self.angle(low), self.angle(high)
        n = np.arange(1 - count, 2 * count - 1)
        integrals = (last - first) * np.sinc(n * (last - first) / (2 * math.pi))
        integrals = integrals * np.exp(0.5j * n * (first + last))
        sums = signal.fftconvolve(integrals, self.terms[::-1], "valid").real
        return (sums[count - 1 :] + sums[count - 1 :: -1]) / math.pi


@attrs.frozen
class Levy:
    """A log price with independent moves, by cosine series (Fang and Oosterlee, 2009).

    Payoffs must be piecewise affine, and not negative if they may be exercised.

    Attributes:
        exponent: `log E[exp(s X)]` for a year's move without its drift. It is NaN where infinite.
    """

    start: float
    exponent: Callable
    rate: float
    dividend: float
    terms: int
    price = np.exp
    noise = 1e-4  # The ripple of a series is below this share of its largest value.

    def state(self, price):
        return np.log(np.maximum(price, 1e-300))

    def cumulant(self, s):
        return self.exponent(s) + s * (self.rate - self.dividend - self.exponent(1.0))

    def span(self, time, maturity, level):
        """From Chernoff's bound, on the probability below and on the price's mean above."""
        s, digits = np.geomspace(0.05, 300, 200), 19 + 3 * level
        with np.errstate(all="ignore"):
            down, up = ((maturity * self.cumulant(z) + digits) / s for z in (-s, 1 + s))
        return self.start - np.nanmin(down), self.start + np.nanmin(up)

    def back(self, pieces, after, start, end, level):
        low, high = pieces[0][0], pieces[-1][1]
        u = np.arange(self.terms << level) * math.pi / (high - low)
        total = 0.0
        for left, right, function in pieces:
            if isinstance(function, _Cosines):
                total += function.coefficients(left, right)
                continue
            # The piece is `cash + slope * exp(x)`.
            x = left + (right - left) * np.array([1, 2]) / 3
            paid = function(x)
            slope = (paid[1] - paid[0]) / (math.exp(x[1]) - math.exp(x[0]))
            cash = paid[0] - slope * math.exp(x[0])
            for sign, edge in ((-1, left), (1, right)):
                wave = np.exp(1j * u * (edge - low))
                primitive = slope * math.exp(edge) * (wave / (1 + 1j * u)).real
                primitive += cash * (edge - low) * np.sinc(u * (edge - low) / math.pi)
                total += sign * 2 / (high - low) * primitive
        terms = total * np.exp((end - start) * (self.cumulant(1j * u) - self.rate))
        terms[0] /= 2
        return _Cosines(terms, low, high)

    def sampled(self, going_on, low, high):
        count = len(going_on.terms)
        values = fft.ifft(going_on.terms, 2 * count, norm="forward").real
        return np.linspace(low, high, count + 1), values[: count + 1]


def merton(spot, vol, intensity, mean, jump_vol, rate, dividend=0.0):
    def exponent(s):
        return (vol * s) ** 2 / 2 + intensity * (np.exp(mean * s + (jump_vol * s) ** 2 / 2) - 1)

    return Levy(math.log(spot), exponent, rate, dividend, 2**11)


def variance_gamma(spot, vol, nu, theta, rate, dividend=0.0):
    """The series converges slowly where a step is much shorter than `nu`."""

    def exponent(s):
        return -np.log(1 - nu * (theta * s + (vol * s) ** 2 / 2)) / nu

    return Levy(math.log(spot), exponent, rate, dividend, 2**13)


def _boundaries(process, paid, going_on, kinks, low, high):
    """Where exercise starts or stops to pay. A gain that is only noise does not count."""

    def gain(x):
        return paid(x) - going_on(x)

    x, later = process.sampled(going_on, low, high)
    beside = np.add.outer([k for k in kinks if low < k < high], [-1e-11, 1e-11]).ravel()
    x, gains = np.r_[x, beside], np.r_[paid(x) - later, gain(beside)]
    x, gains = np.sort(x), gains[np.argsort(x)]
    # Far out of the money, the sign is that of the noise in going on.
    counts = (paid(x) != 0) | (np.abs(gains) > process.noise * np.abs(later).max())
    counts |= np.isin(x, beside)
    # A bracket spans any stretch of indifference, as between two legs that are far apart.
    counts &= np.abs(gains) > 1e-10
    x, gains = x[counts], gains[counts]
    flips = np.flatnonzero(gains[:-1] * gains[1:] < 0)
    brackets = [(x[k], x[k + 1]) for k in flips]
    return [optimize.brentq(gain, a, b, xtol=1e-9) for a, b in brackets if gain(a) * gain(b) < 0]


def _value(process, payoff, maturity, exercises, observations, corridor, rebate, level):
    def paid(x):
        return payoff(process.price(x)) + 0.0 * x

    def knocked(x):
        return rebate + 0.0 * x

    times = sorted({0.0, maturity, *exercises, *observations})
    kinks, (lower, upper) = (process.state(np.array(k, float)) for k in (payoff.strikes, corridor))
    going_on, after = paid, maturity

    def chosen(time, low, high):
        x = low + (high - low) * np.array([0.5, 0.001, 0.999])
        if time in observations and not lower < x[0] < upper:
            return knocked
        # The largest gain or loss decides, since a small one may be noise.
        gains = paid(x) - going_on(x) if time in exercises else [0]
        return paid if max(gains, key=abs) > 0 else going_on

    for start, end in reversed(list(pairwise(times))):
        low, high = process.span(end, maturity, level)
        cuts = [*kinks] if end == maturity or end in exercises else []
        if end in observations:
            cuts += [lower, upper]
        if end in exercises and end < maturity:
            cuts += _boundaries(process, paid, going_on, kinks, low, high)
        edges = np.unique(np.clip([low, high, *cuts], low, high))
        pieces = [(a, b, chosen(end, a, b)) for a, b in pairwise(edges)]
        going_on, after = process.back(pieces, after, start, end, level), end
    return float(chosen(0.0, process.start, process.start)(np.array(process.start)))


def _truth(process, *contract):
    coarse, fine = (Truth(_value(process, *contract, level)) for level in (0, 1))
    size = abs(fine.value) + abs(float(process.price(process.start)))
    return finer_of(coarse, fine) + Truth(0, ROUNDING * size)


def bermudan(process, payoff, exercises):
    """`payoff` is a function of the price with a list of `strikes`, as `Legs` is."""
    return _truth(process, payoff, exercises[-1], list(exercises), (), (-np.inf, np.inf), 0.0)


def barrier(process, legs, maturity, observations, corridor, knock="out", rebate=0.0):
    """A knock-in is the European, less a knock-out that pays the payoff less the rebate."""
    if knock == "out":
        return _truth(process, legs, maturity, (), list(observations), corridor, rebate)
    less_rebate = attrs.evolve(legs, cash=legs.cash - rebate)
    out = barrier(process, less_rebate, maturity, observations, corridor)
    return bermudan(process, legs, [maturity]) - out
