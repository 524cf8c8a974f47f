"""Heston's model of stochastic variance."""

import functools
import math
from typing import final

import attrs
import numpy as np
from numpy.typing import NDArray

import qframe as qf
from qframe_fourier.cumulant import FAR, Complex, Cumulant
from qframe_fourier.laws import Price
from qframe_fourier.model import NEGLIGIBLE, OneAsset, lognormal, refusal
from qframe_fourier.special import Number, exp_shortfall, log1p_shortfall

# Heuristic: mass piles up at the edge of the support if the correlation is beyond this, and the
# edge is within this many deviations of the mean.
_NEAR_PERFECT_CORRELATION = 0.99
_EDGE_IN_DEVIATIONS = 10
# The ends of the strip are searched for from exp(-40) beyond [0, 1]. Each round cuts the range of
# the logarithm into 128, and seven rounds take it to 1e-13.
_LEAST_LOG_DISTANCE = -40.0
_SECTIONS, _ROUNDS = 128, 7
# Keeps the explosion time finite where the discriminant is 0.
_LEAST_ROOT = 1e-150
# The least scale of the variance's gamma law, as a share of its mean.
_LEAST_SCALE = 1e-6
# A forward rate is read over this share of the time from today.
_INSTANT = 1e-6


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
        ratio, short = exp_shortfall(np.array([self.kappa * self.maturity]))
        return float(self.v0 * ratio[0] + self.theta * short[0]) * self.maturity

    @property
    def _edge(self) -> float:
        """Where the support ends if the correlation is perfect."""
        return -self.rho * (self.v0 + self.kappa * self.theta * self.maturity) / self.vol_of_vol

    @property
    def peaked(self) -> bool:
        near_perfect = abs(self.rho) > _NEAR_PERFECT_CORRELATION
        return near_perfect and self._edge**2 < _EDGE_IN_DEVIATIONS**2 * self.variance

    @property
    def shift(self) -> float:
        """Mass that piles up at the edge is resolved only if distances are taken from there."""
        return self._edge if self.peaked else 0.0

    @property
    def drift(self) -> float:
        return self._edge - self.shift

    def _riccati(self, s: NDArray[Number]) -> tuple[NDArray[Number], NDArray[Number]]:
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
        # (beta + D) (beta - D) = sigma**2 s (s - 1), so use the factor that does not cancel.
        r = np.where(np.abs(plus) > np.abs(minus), q / plus, minus / sigma2)
        ratio, short = exp_shortfall(root * years)
        x = np.asarray(r * ratio * (sigma2 * years / 2), complex)
        log_ratio, log_short = log1p_shortfall(x)
        reversion = kappa * self.theta * years
        if not self.peaked:
            start = self.v0 * years / 2 * q * ratio / (1 + x)
            return np.asarray(reversion * r * (short + ratio * log_short) + start)
        # The same, with the part that is linear in s taken out by hand.
        level = np.where(excess == 0, 0.0, -excess / (kappa + root) / sigma2)
        rest = reversion * ratio * log_ratio + self.v0 * np.exp(-root * years) / (1 + x)
        return np.asarray((reversion + self.v0) * level - r * rest)

    def log_moment(self, power: float) -> float:
        return -self.shift if power == 1 else super().log_moment(power)

    def _explosion_time(self, s: qf.Array) -> qf.Array:
        """The time at which the moment of order `s`, outside [0, 1], becomes infinite.

        See Andersen and Piterbarg (2007), "Moment explosions in stochastic volatility models".
        """
        beta, excess = self._riccati(s)
        discriminant = self.kappa**2 + excess
        root = np.sqrt(np.abs(discriminant)) + _LEAST_ROOT
        ratio = 2 * root * (root - beta) / (self.vol_of_vol**2 * s * (s - 1))
        real = np.where(beta < 0, np.log1p(ratio), np.inf)
        return np.asarray(np.where(discriminant < 0, 2 * np.arctan2(root, -beta), real) / root)

    @functools.cached_property
    def strip(self) -> tuple[float, float]:
        """The orders of the moments that explode at `maturity`.

        Further from [0, 1] they explode sooner, but may never do so near it, which would defeat
        interpolation. So this is a plain search in sections, on both sides at once.
        """
        base, sign = np.array([0.0, 1.0]), np.array([-1.0, 1.0])
        safe, step = np.full(2, _LEAST_LOG_DISTANCE), math.log(FAR) - _LEAST_LOG_DISTANCE
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                step /= _SECTIONS
                tried = safe + step * np.arange(1, _SECTIONS)[:, None]
                finite = self._explosion_time(base + sign * np.exp(tried)) > self.maturity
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
        rate: The continuous risk-free rate: a number or a `Curve`.
        dividend: The continuous dividend yield, likewise.
    """

    v0: qf.NonNegative = attrs.field(converter=qf.array_like)
    kappa: qf.NonNegative = attrs.field(converter=qf.array_like)
    theta: qf.NonNegative = attrs.field(converter=qf.array_like)
    vol_of_vol: qf.NonNegative = attrs.field(converter=qf.array_like)
    rho: qf.Real = attrs.field(converter=qf.array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if len(bad := np.extract(np.abs(self.rho) > 1, self.rho)):
            raise refusal(self, f"rho must be between -1 and 1, got {bad[0]:.12g}.")

    def law_with_forward(self, forward: qf.Real, start: float, end: float) -> qf.Univariate:
        years = end - start
        v0, kappa, theta = float(self.v0), float(self.kappa), float(self.theta)
        log_return = HestonReturn(v0, kappa, theta, float(self.vol_of_vol), float(self.rho), years)
        if self.vol_of_vol < NEGLIGIBLE or not log_return.variance:
            return lognormal(forward, log_return.variance)
        return Price(log_return, forward * math.exp(log_return.shift))

    @property
    def second_factor(self) -> qf.Factor:
        return _Variance(self)

    def parameter(self, name: str) -> qf.Real | None:
        return np.sqrt(self.v0) if name == "vol" else super().parameter(name)

    def with_parameter(self, name: str, value: qf.Real) -> qf.Model:
        if name != "vol":
            return super().with_parameter(name, value)
        long_run = np.sqrt(self.theta) + (value - np.sqrt(self.v0))
        if np.any(np.minimum(value, long_run) < 0):
            raise refusal(self, f"a vol of {value} would make sqrt(v0) or sqrt(theta) negative.")
        return attrs.evolve(self, v0=value**2, theta=long_run**2)


@attrs.frozen
class _Variance(qf.Factor):
    """The variance of `model`, for early exercise and barriers."""

    model: Heston

    @property
    def today(self) -> float:
        return float(self.model.v0)

    def law(self, time: float) -> qf.Univariate:
        """The gamma law with the variance's own mean and variance (Cox, Ingersoll and Ross)."""
        model = self.model
        # `span` is (1 - exp(-kappa t)) / kappa.
        span = time * float(exp_shortfall(np.array([model.kappa * time]))[0][0])
        left, gained = model.v0 * math.exp(-model.kappa * time), model.theta * model.kappa * span
        mean = left + gained
        variance = model.vol_of_vol**2 * span * (left + gained / 2)
        if model.vol_of_vol < NEGLIGIBLE and (model.v0 == model.theta or not model.kappa):
            return qf.Normal(model.v0, 0.0)
        # Any other certain variance is given a trace of spread, since a gamma law needs one.
        scale = max(variance / mean, _LEAST_SCALE * mean) if mean else 0.0
        return qf.Gamma(mean / scale, scale) if scale else qf.Normal(0.0, 0.0)

    def coefficients(self, time: float, price: qf.Array, factor: qf.Array) -> qf.Coefficients:
        model, vol = self.model, np.sqrt(factor)
        start, end = time, time * (1 + _INSTANT)
        earned, paid = (qf.integrated_rate(x, start, end) for x in (model.rate, model.dividend))
        return qf.Coefficients(
            drift=(earned - paid) / (end - start),
            vol=vol,
            factor_drift=model.kappa * (model.theta - factor),
            factor_vol=model.vol_of_vol * vol,
            correlation=model.rho,
        )
