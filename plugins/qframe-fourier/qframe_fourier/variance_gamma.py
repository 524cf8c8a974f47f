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


@attrs.frozen
class _SumOfReturns(Cumulant):
    """The returns of consecutive periods, which are independent and differ in `vol`."""

    parts: tuple[VarianceGammaReturn, ...]

    def __call__(self, s: Complex) -> Complex:
        return np.asarray(sum(part(s) for part in self.parts))

    @property
    def strip(self) -> tuple[float, float]:
        lefts, rights = zip(*(part.strip for part in self.parts), strict=True)
        return max(lefts), min(rights)

    @property
    def drift(self) -> float:
        return 0.0

    @property
    def peaked(self) -> bool:
        with_vol = sum(part.maturity for part in self.parts if part.vol)
        maturity, nu = sum(part.maturity for part in self.parts), self.parts[0].nu
        return with_vol < _ROUGH_SHAPE * nu and maturity < _ROUGH_SHAPE_WITHOUT_VOL * nu


def _largest_variance(vol: qf.Real | qf.Curve) -> qf.Real:
    """The square of a vol, or of a curve's largest forward vol."""
    if not isinstance(vol, qf.Curve):
        return vol**2
    times, variances = np.broadcast_arrays(vol.times, vol.values**2)
    forwards = np.diff(variances * times) / np.diff(times)
    return np.asarray(np.concatenate([variances, forwards], axis=-1).max(axis=-1))


@final
@attrs.frozen(eq=False)
class VarianceGamma(Levy):
    """The log price is a Brownian motion with drift, run on a gamma clock.

    Attributes:
        spot: Today's price.
        vol: The volatility of the Brownian motion. If it is a `Curve`, the motion has the forward
            vol of each period between pillars.
        nu: The variance of the clock, per year. At 0 the model is Black-Scholes.
        theta: The drift of the Brownian motion, which sets the skew.
        rate: The continuous risk-free rate: a number or a `Curve`.
        dividend: The continuous dividend yield, likewise.
    """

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
        return self.nu * (self.theta + _largest_variance(self.vol) / 2)

    def drift(self, years: float) -> float:
        """The martingale correction of the log price."""
        return float(math.log1p(-self._load) / self.nu * years)

    def law_with_forward(self, forward: qf.Real, start: float, end: float) -> qf.Univariate:
        nu, theta, periods = float(self.nu), float(self.theta), self.periods(start, end)
        parts = [
            VarianceGammaReturn(flat.flat_vol, nu, theta, b - a)
            for flat, a, b in periods
            if min(nu, flat.flat_vol + abs(theta)) >= NEGLIGIBLE
        ]
        if not parts:
            return lognormal(forward, qf.integrated_variance(self.vol, start, end))
        check_correction(self, drift := sum(flat.drift(b - a) for flat, a, b in periods))
        log_return = parts[0] if len(parts) == 1 else _SumOfReturns(tuple(parts))
        return Price(log_return, forward * math.exp(drift))

    def exponent(self, s: Complex) -> Complex:
        if self.nu < NEGLIGIBLE:
            return np.asarray(self.flat_vol**2 / 2 * s * (s - 1))
        yearly = VarianceGammaReturn(self.flat_vol, float(self.nu), float(self.theta), 1.0)
        return yearly(s) + s * self.drift(1.0)

    def conditional_normal(self, z: qf.Array, years: float) -> tuple[qf.Array, qf.Array]:
        if self.nu < NEGLIGIBLE:
            variance = np.full(z.shape, self.flat_vol**2 * years)
            return -variance / 2, variance
        clock = qf.Gamma(years / self.nu, self.nu).from_normal(z)
        return self.drift(years) + self.theta * clock, self.flat_vol**2 * clock
