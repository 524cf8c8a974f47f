"""Merton and variance gamma as mixtures of log-normals; Heston by Lewis's (2001) integral."""

import math

import attrs
import numpy as np
from scipy.special import gammaln

from tests.battery.oracles.quadrature import integral
from tests.battery.oracles.underlying import ROUNDING, MixedLognormal, Truth, Underlying


@attrs.frozen
class Forward:
    forward: float
    maturity: float

    def mean(self):
        return Truth(self.forward, ROUNDING * self.forward)


@attrs.frozen
class Merton(Forward, MixedLognormal):
    vol: float
    intensity: float
    jump_mean: float
    jump_vol: float

    @property
    def std(self):
        jumps = self.intensity * (self.jump_mean**2 + self.jump_vol**2)
        return math.sqrt((self.vol**2 + jumps) * self.maturity)

    def exponent(self, u):
        """`log E[exp(i u X)]` for a year's log return `X`, without its drift."""
        jump = np.exp(1j * u * self.jump_mean - (self.jump_vol * u) ** 2 / 2)
        return self.intensity * (jump - 1) - (self.vol * u) ** 2 / 2

    def average(self, formula, strike):
        expected, growth = self.intensity * self.maturity, self.jump_mean + self.jump_vol**2 / 2
        jumps = np.arange(int(3 * expected) + 60)
        weights = np.cumprod(np.r_[math.exp(-expected), expected / jumps[1:]])
        forwards = self.forward * np.exp(jumps * growth - expected * math.expm1(growth))
        stds = np.sqrt(self.vol**2 * self.maturity + jumps * self.jump_vol**2)
        value = float(weights @ formula(forwards, strike, stds))
        return Truth(value, ROUNDING * (value * (2 + expected) + 1 / stds[0]))


@attrs.frozen
class VarianceGamma(Forward, MixedLognormal):
    vol: float
    nu: float
    theta: float

    @property
    def std(self):
        return math.sqrt((self.vol**2 + self.nu * self.theta**2) * self.maturity)

    def exponent(self, u):
        """`log E[exp(i u X)]` for a year's log return `X`, without its drift."""
        return -np.log(1 - self.nu * (1j * u * self.theta - (self.vol * u) ** 2 / 2)) / self.nu

    def average(self, formula, strike):
        """Over the log of the gamma clock. The value at a clock of 0 is taken out, for its pole."""
        shape, growth = self.maturity / self.nu, self.theta + self.vol**2 / 2
        start = self.forward * math.exp(shape * math.log1p(-self.nu * growth))
        at_rest = float(formula(start, strike, 1e-100))

        def integrand(t):
            clock = self.nu * np.exp(t)
            value = formula(start * np.exp(growth * clock), strike, self.vol * np.sqrt(clock))
            return (value - at_rest) * np.exp(shape * t - np.exp(t) - gammaln(shape))

        top = math.log(2 * shape + 120)
        edges = np.r_[np.linspace(-80, -4, 39), np.linspace(-4, top, 60)]
        change = integral(integrand, edges, aim=1e-13)
        rounding = ROUNDING * (1 + abs(gammaln(shape))) * abs(change.value)
        return change + Truth(at_rest, rounding + ROUNDING * (at_rest + 1 / self.std))


@attrs.frozen
class Heston(Forward, Underlying):
    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float

    @property
    def std(self):
        memory = -math.expm1(-self.kappa * self.maturity) / self.kappa
        return math.sqrt(self.theta * self.maturity + (self.v0 - self.theta) * memory)

    def characteristic(self, u):
        """Of `log(S / forward)`, in the form of Albrecher et al., "The little Heston trap"."""
        square = self.vol_of_vol**2
        b = self.kappa - 1j * self.rho * self.vol_of_vol * u
        d = np.sqrt(b * b + square * (u * u + 1j * u))
        g, decay = (b - d) / (b + d), np.exp(-d * self.maturity)
        level = (b - d) * self.maturity - 2 * np.log((1 - g * decay) / (1 - g))
        spot = (b - d) * (1 - decay) / (1 - g * decay)
        return np.exp((self.kappa * self.theta * level + self.v0 * spot) / square)

    def _inverted(self, strike, denominator):
        moneyness, top = math.log(self.forward / strike), 1 / self.std
        while abs(self.characteristic(top - 0.5j)) > 1e-17:
            top *= 1.5

        def integrand(u):
            return (
                np.exp(1j * u * moneyness) * self.characteristic(u - 0.5j) / denominator(u)
            ).real

        panels = int(top * (abs(moneyness) + self.std) / 4) + 2
        edges = np.r_[np.linspace(0, top, panels), np.geomspace(0.1, top, 30)]
        # The exponent is a difference of terms that are divided by the square of `vol_of_vol`.
        rounding = ROUNDING * (1 + self.kappa * (self.theta + self.v0) / self.vol_of_vol**2)
        return (integral(integrand, edges, aim=1e-13) + Truth(0, 3 * rounding)) * (1 / math.pi)

    def call(self, strike):
        capped = self._inverted(strike, lambda u: u * u + 0.25)
        return self.mean() - capped * math.sqrt(self.forward * strike)

    def above(self, strike):
        return self._inverted(strike, lambda u: 0.5 + 1j * u) * math.sqrt(self.forward / strike)
