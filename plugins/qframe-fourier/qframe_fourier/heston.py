"""Heston's model of stochastic variance."""

import functools
import math
from typing import final

import attrs
import numpy as np
from numpy.polynomial.polynomial import polyval

import qframe as qf
from qframe_fourier._cumulant import FAR, Complex, Cumulant
from qframe_fourier._laws import Price
from qframe_fourier._model import OneAsset, lognormal
from qframe_fourier._special import log1p_shortfall

_EXP_SERIES = [(-1) ** n / math.factorial(n + 2) for n in range(14)]


@np.errstate(all="ignore")
def _exp_shortfall(w: Complex) -> tuple[Complex, Complex]:
    """`(1 - exp(-w)) / w`, and 1 less that, both without cancellation."""
    ratio = (1 - np.exp(-w)) / w
    short = 1 - ratio
    if (small := np.abs(w) < 0.5).any():
        short[small] = w[small] * polyval(w[small], _EXP_SERIES)
        ratio[small] = 1 - short[small]
    return ratio, short


@attrs.frozen
class HestonReturn(Cumulant):
    """The log of price over forward, less `shift`."""

    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    maturity: float

    @functools.cached_property
    def variance(self) -> float:
        """The mean of the integrated variance."""
        ratio, short = _exp_shortfall(np.array([self.kappa * self.maturity]))
        return float(self.v0 * ratio[0] + self.theta * short[0]) * self.maturity

    @property
    def _edge(self) -> float:
        """Where the support ends if the correlation is perfect."""
        return -self.rho * (self.v0 + self.kappa * self.theta * self.maturity) / self.vol_of_vol

    @property
    def peaked(self) -> bool:
        return abs(self.rho) > 0.99 and self._edge**2 < 100 * self.variance

    @property
    def shift(self) -> float:
        """Mass that piles up at the edge is resolved only if distances are taken from there."""
        return self._edge if self.peaked else 0.0

    @property
    def slope(self) -> float:
        return self._edge - self.shift

    def _riccati(self, s: Complex) -> tuple[Complex, Complex]:
        """`beta = kappa - rho sigma s`, and `beta**2 - sigma**2 s (s - 1) - kappa**2`."""
        sigma, rho = self.vol_of_vol, self.rho
        excess = sigma * s * (sigma - 2 * self.kappa * rho - sigma * (1 - rho) * (1 + rho) * s)
        return self.kappa - rho * sigma * s, excess

    def __call__(self, s: Complex) -> Complex:
        # With D the root of the discriminant, r = (beta - D) / sigma**2, E = (1 - exp(-D T)) / D
        # and x = sigma**2 r E / 2:
        #   K = kappa theta r (T - E log(1 + x) / x) + v0 s (s - 1) E / (2 (1 + x)).
        kappa, sigma2, years = self.kappa, self.vol_of_vol**2, self.maturity
        beta, excess = self._riccati(s)
        root, q = np.sqrt(kappa**2 + excess), s * (s - 1)
        plus, minus = beta + root, beta - root
        r = np.where(np.abs(plus) > np.abs(minus), q / plus, minus / sigma2)
        ratio, short = _exp_shortfall(root * years)
        x = r * ratio * (sigma2 * years / 2)
        log_ratio, log_short = log1p_shortfall(x)
        pull = kappa * self.theta * years
        if not self.peaked:
            start = self.v0 * years / 2 * q * ratio / (1 + x)
            return np.asarray(pull * r * (short + ratio * log_short) + start)
        # The same, with the part that is linear in s taken out by hand.
        level = np.where(excess == 0, 0.0, -excess / (kappa + root) / sigma2)
        rest = pull * ratio * log_ratio + self.v0 * np.exp(-root * years) / (1 + x)
        return np.asarray((pull + self.v0) * level - r * rest)

    def moment(self, power: float) -> float:
        return -self.shift if power == 1 else super().moment(power)

    def _explodes(self, s: qf.Array) -> qf.Array:
        """The time at which the moment of order `s`, outside [0, 1], becomes infinite."""
        beta, excess = self._riccati(s)
        square = self.kappa**2 + excess
        root = np.sqrt(np.abs(square)) + 1e-150
        ratio = 2 * root * (root - beta) / (self.vol_of_vol**2 * s * (s - 1))
        real = np.where(beta < 0, np.log1p(ratio), np.inf)
        return np.asarray(np.where(square < 0, 2 * np.arctan2(root, -beta), real) / root)

    @functools.cached_property
    def ends(self) -> tuple[float, float]:
        # Searches both sides at once, in the logarithm of the distance from [0, 1].
        base, sign = np.array([0.0, 1.0]), np.array([-1.0, 1.0])
        safe, step = np.full(2, -40.0), math.log(FAR) + 40
        with np.errstate(all="ignore"):
            for _ in range(7):
                step /= 128
                tried = safe + step * np.arange(1, 128)[:, None]
                finite = self._explodes(base + sign * np.exp(tried)) > self.maturity
                safe = safe + step * finite.sum(axis=0)
        left, right = base + sign * np.exp(safe)
        return float(left), float(right)


@final
@attrs.frozen(eq=False)
class Heston(OneAsset):
    """The variance follows `dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW`.

    Vega is the change per 1.00 added to both `sqrt(v0)` and `sqrt(theta)`, so that it is that of
    Black-Scholes where the variance is constant. The Feller condition is not needed.

    Attributes:
        spot: Today's price.
        v0: Today's variance: 0.04 for a volatility of 20%.
        kappa: The speed of mean reversion, per year.
        theta: The long-run variance.
        vol_of_vol: The volatility of the variance.
        rho: The correlation of the price with its variance.
        rate: The continuous risk-free rate.
        dividend: The continuous dividend yield.
    """

    v0: qf.NonNegative
    kappa: qf.NonNegative
    theta: qf.NonNegative
    vol_of_vol: qf.NonNegative
    rho: qf.Real

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if len(bad := np.extract(np.abs(self.rho) > 1, self.rho)):
            raise self._invalid(f"rho must be between -1 and 1, got {bad[0]:.12g}.")

    def _around(self, forward: qf.Real, years: float) -> qf.Univariate:
        move = HestonReturn(self.v0, self.kappa, self.theta, self.vol_of_vol, self.rho, years)
        if self.vol_of_vol < 1e-100 or not move.variance:
            return lognormal(forward, move.variance)
        return Price(move, forward * math.exp(move.shift))

    def parameter(self, name: str) -> qf.Real | None:
        return np.sqrt(self.v0) if name == "vol" else super().parameter(name)

    def with_parameter(self, name: str, value: qf.Real) -> qf.Model:
        if name != "vol":
            return super().with_parameter(name, value)
        long_run = np.sqrt(self.theta) + (value - np.sqrt(self.v0))
        if np.any(np.minimum(value, long_run) < 0):
            raise self._invalid(f"a vol of {value} would make sqrt(v0) or sqrt(theta) negative.")
        return attrs.evolve(self, v0=value**2, theta=long_run**2)
