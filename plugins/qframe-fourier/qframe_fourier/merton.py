"""Merton's jump diffusion. Given the number of jumps it is log-normal, so it needs no inversion."""

import functools
import math
from typing import final

import attrs
import numpy as np
from scipy.special import logsumexp, ndtr

import qframe as qf
from qframe_fourier.cumulant import EPS, FAR, LOG_HUGE, Complex, Cumulant, LogDensity
from qframe_fourier.laws import Price
from qframe_fourier.model import Levy, check_correction, lognormal, refusal

_MAX_JUMPS = 1e5
# Caps the logarithm of a jump's moment. Far fewer jumps than that implies are refused anyway.
_MAX_LOG_MOMENT = 50
# The Poisson sum runs this many deviations each way, and further up for the sake of small means.
_POISSON_DEVIATIONS, _EXTRA_JUMPS = 40, 200
# Heuristic: the density is smooth if no term is narrower than the first, and the terms are under
# 16 deviations of the diffusion apart, or 8 of a jump.
_LEAST_VARIANCE = 1e-24
_GAP_IN_DIFFUSIONS, _GAP_IN_JUMP_VOLS = 16, 8
# Terms are summed about this many at a time. Those this far below the largest, in logarithm, add
# nothing, and are raised to it because `exp` is slow where it underflows.
_BLOCK = 2**16
_LOG_NEGLIGIBLE = -50
# A diffusion this many times narrower than a jump gets panels of its own, at these deviations.
_NARROW_DIFFUSION = 4
_PEAK_EDGES = np.array([-12.0, -7, -3, 3, 7, 12])
# The terms left out for floats' sake may hold this share of the mean.
_MAX_LOST_MEAN = 1e-16


@attrs.frozen
class MertonReturn(Cumulant):
    """`vol W` plus the log jumps, at `maturity`. If `jumped`, given that there is a jump."""

    vol: float
    jump_intensity: float
    jump_mean: float
    jump_vol: float
    maturity: float
    jumped: bool = False

    def __call__(self, s: Complex) -> Complex:
        u = s.real  # With a closed form for the density, no other argument is asked for.
        expected = self.jump_intensity * self.maturity
        one_jump = u * (self.jump_mean + self.jump_vol**2 / 2 * u)
        values = self.vol**2 * self.maturity / 2 * u * u + expected * np.expm1(one_jump)
        if self.jumped:
            values += np.log(np.expm1(-expected * np.exp(one_jump)) / np.expm1(-expected))
        return np.asarray(values)

    @property
    def strip(self) -> tuple[float, float]:
        return -FAR, FAR

    @functools.cached_property
    def terms(self) -> tuple[qf.Array, qf.Array, qf.Array]:
        """The log probability, mean and variance for each number of jumps that matters."""
        expected = self.jump_intensity * self.maturity
        # Weighted by the price to the power k, the number of jumps is Poisson with a tilted mean.
        tilts = [k * self.jump_mean + (k * self.jump_vol) ** 2 / 2 for k in range(3)]
        most = expected * math.exp(min(max(tilts[:2]), _MAX_LOG_MOMENT))
        if most > _MAX_JUMPS:
            raise qf.InputError(
                f"Merton: the price depends on about {most:.3g} jumps; the limit is "
                f"{_MAX_JUMPS:g}. Check jump_intensity, jump_mean and jump_vol."
            )
        most = max(most, min(expected * math.exp(min(tilts[2], _MAX_LOG_MOMENT)), _MAX_JUMPS))
        fewest = max(self.jumped, int(expected - _POISSON_DEVIATIONS * expected**0.5))
        n = np.arange(fewest, most + _POISSON_DEVIATIONS * most**0.5 + _EXTRA_JUMPS, dtype=float)
        # Summed outwards from the mode, since n log(mean) and log(n!) would cancel.
        steps, mode = np.log(expected / n[1:]), max(int(expected - fewest), 0)
        log = np.r_[-np.cumsum(steps[:mode][::-1])[::-1], 0.0, np.cumsum(steps[mode:])]
        variances = self.vol**2 * self.maturity + n * self.jump_vol**2
        return log - logsumexp(log), n * self.jump_mean, variances

    @property
    def smooth(self) -> bool:
        """Whether there is a density, with no deep gaps between the numbers of jumps."""
        variance = self.vol**2 * self.maturity
        narrowest = variance + self.jumped * self.jump_vol**2
        widest_gap_squared = (
            _GAP_IN_DIFFUSIONS**2 * variance + (_GAP_IN_JUMP_VOLS * self.jump_vol) ** 2
        )
        return narrowest > _LEAST_VARIANCE and self.jump_mean**2 < widest_gap_squared

    def log_density(self) -> LogDensity:
        log, means, variances = self.terms
        heights = log - np.log(2 * np.pi * variances) / 2

        def at(y: qf.Array) -> tuple[qf.Array, qf.Array]:
            blocks = []
            for block in np.array_split(y, 1 + len(y) * len(log) // _BLOCK):
                terms = heights - (block[:, None] - means) ** 2 / (2 * variances)
                top = terms.max(axis=1, keepdims=True)
                blocks.append(
                    top[:, 0] + np.log(np.exp(np.maximum(terms - top, _LOG_NEGLIGIBLE)).sum(axis=1))
                )
            values = np.concatenate(blocks)
            return values, 2 * EPS * (4 + np.abs(values))

        return at

    def landmarks(self) -> qf.Array:
        # Without a jump the law may be far narrower than with one.
        diffusion = self.vol * math.sqrt(self.maturity)
        if self.jumped or diffusion > self.jump_vol / _NARROW_DIFFUSION:
            return np.empty(0)
        return np.asarray(diffusion * _PEAK_EDGES)


@final
@attrs.frozen(eq=False)
class Merton(Levy):
    """Black-Scholes, with jumps at Poisson times that multiply the price by a log-normal factor.

    Attributes:
        spot: Today's price.
        vol: The volatility between jumps: a number or a `Curve`.
        jump_intensity: The mean number of jumps a year.
        jump_mean: The mean of the logarithm of a jump's factor.
        jump_vol: The standard deviation of that logarithm.
        rate: The continuous risk-free rate: a number or a `Curve`.
        dividend: The continuous dividend yield, likewise.
    """

    jump_intensity: qf.NonNegative = attrs.field(converter=qf.array_like)
    jump_mean: qf.Real = attrs.field(converter=qf.array_like)
    jump_vol: qf.NonNegative = attrs.field(converter=qf.array_like)

    def _log_return(self, vol: float, years: float) -> MertonReturn | None:
        if not (self.jump_intensity * years and (self.jump_mean or self.jump_vol)):
            return None
        intensity = float(self.jump_intensity)
        return MertonReturn(vol, intensity, float(self.jump_mean), float(self.jump_vol), years)

    def law_with_forward(self, forward: qf.Real, start: float, end: float) -> qf.Univariate:
        # Only the diffusion's total variance counts, so a curve acts as its root mean square.
        years = end - start
        vol = math.sqrt(
            sum(flat.flat_vol**2 * ((b - a) / years) for flat, a, b in self.periods(start, end))
        )
        if (log_return := self._log_return(vol, years)) is None:
            return lognormal(forward, vol**2 * years)
        check_correction(self, drift := -log_return.log_moment(1))
        scale = forward * math.exp(drift)
        if log_return.smooth:
            return Price(log_return, scale)
        # With no diffusion, there is an atom where no jump comes.
        if not vol and (given := attrs.evolve(log_return, jumped=True)).smooth:
            still = qf.Normal(scale, 0.0) if np.ndim(scale) else qf.Empirical([scale])
            expected = self.jump_intensity * years
            chances = np.array([math.exp(-expected), -math.expm1(-expected)])
            return qf.Mixture((still, Price(given, scale)), chances)
        # Otherwise the terms stand apart, and the law is their mixture.
        if np.ndim(scale):
            raise refusal(
                self,
                "cannot serve this product where vol and jump_vol are both so far below jump_mean.",
            )
        log, means, variances = log_return.terms
        kept = (log > -LOG_HUGE) & (means + variances / 2 + math.log(scale) < LOG_HUGE)
        if not np.exp(log + means + variances / 2 + drift)[~kept].sum() < _MAX_LOST_MEAN:
            raise refusal(self, "the mean of the price comes from jumps too rare for floats.")
        weights, means, variances = np.exp(log[kept]), means[kept], variances[kept]
        if not variances.any():
            return qf.Empirical(scale * np.exp(means), weights)
        laws = [
            qf.LogNormal(math.log(scale) + mean, variance**0.5)
            if variance
            else qf.Empirical([scale])
            for mean, variance in zip(means, variances, strict=True)
        ]
        return qf.Mixture(laws, weights)

    def exponent(self, s: Complex) -> Complex:
        def uncorrected(s: Complex) -> Complex:
            jumps = self.jump_intensity * np.expm1(s * (self.jump_mean + self.jump_vol**2 / 2 * s))
            return np.asarray(
                self.flat_vol**2 / 2 * s * s + np.where(self.jump_intensity, jumps, 0)
            )

        return uncorrected(s) - s * uncorrected(np.ones(1, complex))

    def conditional_normal(self, z: qf.Array, years: float) -> tuple[qf.Array, qf.Array]:
        if (log_return := self._log_return(self.flat_vol, years)) is None:
            variance = np.full(z.shape, self.flat_vol**2 * years)
            return -variance / 2, variance
        log, means, variances = log_return.terms
        # Invert the Poisson law from its upper tail.
        more = np.cumsum(np.exp(log[:0:-1]))[::-1]
        jumps = np.searchsorted(-more, -ndtr(-z))
        return means[jumps] - log_return.log_moment(1), variances[jumps]
