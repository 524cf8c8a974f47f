"""The variance gamma model of Madan, Carr and Chang."""

import math
from typing import final

import attrs
import numpy as np

import qframe as qf
from qframe_fourier.cumulant import FAR, Complex, Cumulant
from qframe_fourier.laws import Price
from qframe_fourier.model import NEGLIGIBLE, Levy, check_correction, lognormal, refusal
from qframe_fourier.special import log1p_shortfall

# At 0 the density has a term in `|y|**(2 a - 1)`, where `a = maturity / nu` is the clock's shape.
# Heuristic: below this shape it is rough. Without vol the law ends at 0, which is harder to fit.
_ROUGH_SHAPE, _ROUGH_SHAPE_WITHOUT_VOL = 3, 30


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
    def strip(self) -> tuple[float, float]:
        # The law is the difference of two gamma laws, with these scales.
        half, product = self.theta * self.nu / 2, self.vol**2 * self.nu / 2
        larger = math.sqrt(half**2 + product) + abs(half)
        near, far = (1 / max(scale, 1 / FAR) for scale in (larger, product / larger))
        return (-far, near) if half > 0 else (-near, far)

    @property
    def drift(self) -> float:
        return 0.0

    @property
    def peaked(self) -> bool:
        return self.maturity < (_ROUGH_SHAPE if self.vol else _ROUGH_SHAPE_WITHOUT_VOL) * self.nu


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

    vol: qf.NonNegative = attrs.field(converter=qf.array_like)
    nu: qf.NonNegative = attrs.field(converter=qf.array_like)
    theta: qf.Real = attrs.field(converter=qf.array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        try:
            load = np.max(self._load, initial=0.0)
        except ValueError:
            raise refusal(self, "vol, nu and theta have shapes that do not broadcast.") from None
        if load >= 1:
            raise refusal(
                self,
                f"nu * (theta + vol**2 / 2) must be below 1, got {load:.12g}. Otherwise the price "
                "has no mean, and no drift makes it a martingale. Lower nu, theta or vol.",
            )

    @property
    def _load(self) -> qf.Real:
        """`E[exp(theta G + vol W(G))]` is `(1 - load)**(-years / nu)`."""
        return self.nu * (self.theta + self.vol**2 / 2)

    def _drift(self, years: float) -> float:
        return float(math.log1p(-self._load) / self.nu * years)

    def law_with_forward(self, forward: qf.Real, years: float) -> qf.Univariate:
        vol, nu, theta = float(self.vol), float(self.nu), float(self.theta)
        if min(nu, vol + abs(theta)) < NEGLIGIBLE:
            return lognormal(forward, vol**2 * years)
        check_correction(self, drift := self._drift(years))
        log_return = VarianceGammaReturn(vol, nu, theta, years)
        return Price(log_return, forward * math.exp(drift))

    def exponent(self, s: Complex) -> Complex:
        if self.nu < NEGLIGIBLE:
            return np.asarray(self.vol**2 / 2 * s * (s - 1))
        yearly = VarianceGammaReturn(float(self.vol), float(self.nu), float(self.theta), 1.0)
        return yearly(s) + s * self._drift(1.0)

    def conditional_normal(self, z: qf.Array, years: float) -> tuple[qf.Array, qf.Array]:
        if self.nu < NEGLIGIBLE:
            variance = np.full(z.shape, self.vol**2 * years)
            return -variance / 2, variance
        clock = qf.Gamma(years / self.nu, self.nu).from_normal(z)
        return self._drift(years) + self.theta * clock, self.vol**2 * clock
