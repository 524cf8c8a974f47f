"""Continuous barriers by the method of images, and American puts from their boundary's equation."""

import math

import attrs
import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import log_ndtr, ndtr

from tests.battery.oracles.quadrature import integral
from tests.battery.oracles.underlying import Truth, finer_of

# A barrier this many deviations beyond the drift is never touched.
FAR = 12


def barrier(process, legs, maturity, corridor, knock="out", rebate=0.0):
    """`process` is an `on_dates.Gaussian` whose state is a Brownian motion with constant drift."""
    if knock == "in":
        out = barrier(process, attrs.evolve(legs, cash=legs.cash - rebate), maturity, corridor)
        return barrier(process, legs, maturity, (-np.inf, np.inf)) - out

    # The move is measured in deviations at maturity, and time in shares of the maturity.
    _, shift, std = process.move(0, maturity)
    drift, rate = shift / std, process.rate * maturity

    def scores(prices):
        return (process.state(np.array(prices, float)) - process.start) / std

    low, high = scores(corridor)
    if not low < 0 < high:
        return Truth(rebate)
    low, high = max(low, min(drift, 0) - FAR), min(high, max(drift, 0) + FAR)
    count = math.ceil(FAR / (high - low))
    repeats = 2 * (high - low) * np.arange(-count, count + 1)
    images, signs = np.r_[repeats, 2 * low + repeats], np.repeat([1, -1], len(repeats))

    def paid(z):
        exponents = drift * images - (z[:, None] - images - drift) ** 2 / 2
        density = np.exp(exponents) @ signs / math.sqrt(2 * math.pi)
        return legs(process.price(process.start + std * z)) * density

    def touched_by(time):
        a, b = (
            (edge - images - drift * time[:, None]) / time[:, None] ** 0.5 for edge in (low, high)
        )
        a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)  # The lower tail keeps its digits.
        masses = np.exp(drift * images + log_ndtr(b)) - np.exp(drift * images + log_ndtr(a))
        return 1 - masses @ signs

    edges = np.r_[np.linspace(low, high, 25), np.clip(scores(legs.strikes), low, high)]
    size = 1 + abs(float(process.price(process.start)))
    value = integral(paid, edges, floor=size) * math.exp(-rate)
    # By parts, the mean discount factor at the touch needs only the chance of a touch by each time.
    times = np.r_[0, np.geomspace(1e-12, 1, 25)]
    early = integral(lambda time: np.exp(-rate * time) * touched_by(time), times, floor=1.0)
    hit = early * rate + math.exp(-rate) * float(touched_by(np.ones(1))[0])
    return value + hit * rebate + Truth(0, 1e-13 * size)


def _angles(count):
    """A rule for the integral over [0, 1] in `sin²`, which smooths a square root at either end."""
    x, w = legendre.leggauss(count)
    angle = math.pi / 4 * (1 + x)
    return np.sin(angle) ** 2, math.pi / 4 * w * np.sin(2 * angle)


PRICE_RULE = _angles(400)


@attrs.frozen
class AmericanPut:
    """A put of strike 1 under Black-Scholes, with a positive rate and a yield of at least 0.

    Its price is the European's plus the premium of Kim (1990). At the boundary that is the payoff,
    which is solved by fixed-point iteration, as in Andersen, Lake and Offengenden (2016).
    """

    vol: float
    rate: float
    dividend: float
    maturity: float

    def _scores(self, time, ratio):
        std = self.vol * np.sqrt(time)
        d1 = (np.log(ratio) + (self.rate - self.dividend) * time) / std + std / 2
        return d1, d1 - std

    def boundary(self, nodes=24):
        """The price below which it is exercised, as a function of the time left."""
        r, q = self.rate, self.dividend
        top = r / max(r, q)
        # The square of the log of the boundary is a polynomial in the fourth root of the time.
        z = -np.cos(math.pi * np.arange(nodes + 1) / nodes)
        fit = np.linalg.inv(chebyshev.chebvander(z, nodes))[:, 1:]

        def interpolation(left):
            matrix = chebyshev.chebvander(2 * (left / self.maturity) ** 0.25 - 1, nodes) @ fit
            return lambda b: top * np.exp(-np.sqrt(np.abs(matrix @ np.log(b / top) ** 2)))

        left, (shares, weights) = self.maturity * ((1 + z[1:]) / 2) ** 4, _angles(3 * nodes)
        wait, between = np.outer(left, shares), interpolation(np.outer(left, 1 - shares))
        b = top * np.exp(-self.vol * np.sqrt(left) / 2)
        for _ in range(400):
            d1, d2 = self._scores(left, b)
            e1, e2 = self._scores(wait, b[:, None] / between(b))
            cash = np.exp(-r * left) * ndtr(d2) + r * left * (
                np.exp(-r * wait) * ndtr(e2) @ weights
            )
            asset = np.exp(-q * left) * ndtr(d1) + q * left * (
                np.exp(-q * wait) * ndtr(e1) @ weights
            )
            b, before = np.minimum(cash / asset, top), b
            if np.abs(b - before).max() < 1e-10:
                break
        return lambda left: interpolation(np.atleast_1d(left))(b)

    def _value(self, spot, nodes):
        r, q, maturity, boundary = self.rate, self.dividend, self.maturity, self.boundary(nodes)
        if spot <= boundary(maturity)[0]:
            return 1 - spot
        wait = maturity * PRICE_RULE[0]
        d1, d2 = self._scores(maturity, spot)
        e1, e2 = self._scores(wait, spot / boundary(maturity - wait))
        european = math.exp(-r * maturity) * ndtr(-d2) - spot * math.exp(-q * maturity) * ndtr(-d1)
        gains = r * np.exp(-r * wait) * ndtr(-e2) - q * spot * np.exp(-q * wait) * ndtr(-e1)
        return float(european + maturity * gains @ PRICE_RULE[1])

    def value(self, spot, strike):
        coarse, fine = (Truth(self._value(spot / strike, nodes), 1e-10) for nodes in (20, 32))
        return finer_of(coarse, fine) * strike
