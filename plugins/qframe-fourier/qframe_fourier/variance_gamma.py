"""The variance gamma model of Madan, Carr and Chang."""

import math
from typing import final

import attrs
import numpy as np

import qframe as qf
from qframe_fourier._cumulant import FAR, Complex, Cumulant
from qframe_fourier._laws import Price
from qframe_fourier._model import Levy, lognormal
from qframe_fourier._special import log1p_shortfall


@attrs.frozen
class VarianceGammaReturn(Cumulant):
    """`theta G + vol W(G)`, with `G` the gamma clock at `maturity`."""

    vol: float
    nu: float
    theta: float
    maturity: float

    def __call__(self, s: Complex) -> Complex:
        exponent = s * (self.theta + self.vol**2 / 2 * s)
        return self.maturity * exponent * log1p_shortfall(-self.nu * exponent)[0]

    @property
    def ends(self) -> tuple[float, float]:
        # The law is the difference of two gamma laws, with these scales.
        half, product = self.theta * self.nu / 2, self.vol**2 * self.nu / 2
        larger = math.sqrt(half**2 + product) + abs(half)
        near, far = (1 / max(scale, 1 / FAR) for scale in (larger, product / larger))
        return (-far, near) if half > 0 else (-near, far)

    @property
    def slope(self) -> float:
        return 0.0

    @property
    def peaked(self) -> bool:
        return self.maturity < (3 if self.vol else 30) * self.nu


@final
@attrs.frozen(eq=False)
class VarianceGamma(Levy):
    """The log price is a Brownian motion with drift, run on a gamma clock.

    Attributes:
        spot: Today's price.
        vol: The volatility of the Brownian motion.
        nu: The variance of the clock, per year. At 0 the model is Black-Scholes.
        theta: The drift of the Brownian motion, which sets the skew.
        rate: The continuous risk-free rate.
        dividend: The continuous dividend yield.
    """

    vol: qf.NonNegative
    nu: qf.NonNegative
    theta: qf.Real

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        try:
            load = np.max(self._load, initial=0.0)
        except ValueError:
            raise self._invalid("vol, nu and theta have shapes that do not broadcast.") from None
        if load >= 1:
            raise self._invalid(
                f"nu * (theta + vol**2 / 2) must be below 1, got {load:.12g}. Otherwise the price "
                "has no mean, and no drift makes it a martingale. Lower nu, theta or vol."
            )

    @property
    def _load(self) -> qf.Real:
        return self.nu * (self.theta + self.vol**2 / 2)

    def _drift(self, years: float) -> float:
        return float(math.log1p(-self._load) / self.nu * years)

    def _around(self, forward: qf.Real, years: float) -> qf.Univariate:
        if min(self.nu, self.vol + abs(self.theta)) < 1e-100:
            return lognormal(forward, self.vol**2 * years)
        if abs(drift := self._drift(years)) > 300:
            raise self._invalid(f"the martingale correction, {drift:.4g}, is too large for floats.")
        move = VarianceGammaReturn(self.vol, self.nu, self.theta, years)
        return Price(move, forward * math.exp(drift))

    def _given(self, z: qf.Array, years: float) -> tuple[qf.Array, qf.Array]:
        if self.nu < 1e-100:
            variance = np.full(z.shape, self.vol**2 * years)
            return -variance / 2, variance
        clock = qf.Gamma(years / self.nu, self.nu).from_normal(z)
        return self._drift(years) + self.theta * clock, self.vol**2 * clock
