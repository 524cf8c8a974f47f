"""Merton's jump diffusion. Given the number of jumps it is log-normal, so it needs no inversion."""

import functools
import math
from typing import final

import attrs
import numpy as np
from scipy.special import logsumexp, ndtr

import qframe as qf
from qframe_fourier._cumulant import EPS, FAR, LOG_HUGE, Complex, Cumulant, LogDensity
from qframe_fourier._laws import Price
from qframe_fourier._model import Levy, lognormal

_MAX_JUMPS = 1e5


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
        s = s.real  # With a closed form for the density, no other argument is asked for.
        expected = self.jump_intensity * self.maturity
        one = s * (self.jump_mean + self.jump_vol**2 / 2 * s)
        values = self.vol**2 * self.maturity / 2 * s * s + expected * np.expm1(one)
        if self.jumped:
            values += np.log(np.expm1(-expected * np.exp(one)) / np.expm1(-expected))
        return np.asarray(values)

    @property
    def ends(self) -> tuple[float, float]:
        return -FAR, FAR

    @functools.cached_property
    def terms(self) -> tuple[qf.Array, qf.Array, qf.Array]:
        """The log probability, mean and variance for each number of jumps that matters."""
        expected = self.jump_intensity * self.maturity
        tilts = [k * self.jump_mean + (k * self.jump_vol) ** 2 / 2 for k in range(3)]
        most = expected * math.exp(min(max(tilts[:2]), 50))
        if most > _MAX_JUMPS:
            raise qf.InputError(
                f"Merton: the price depends on about {most:.3g} jumps; the limit is "
                f"{_MAX_JUMPS:g}. Check jump_intensity, jump_mean and jump_vol."
            )
        most = max(most, min(expected * math.exp(min(tilts[2], 50)), _MAX_JUMPS))
        fewest = max(self.jumped, int(expected - 40 * expected**0.5))
        n = np.arange(fewest, most + 40 * most**0.5 + 200, dtype=float)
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
        return narrowest > 1e-24 and 256 * variance + 64 * self.jump_vol**2 > self.jump_mean**2

    def log_density(self) -> LogDensity:
        log, means, variances = self.terms
        heights = log - np.log(2 * np.pi * variances) / 2

        def at(y: qf.Array) -> tuple[qf.Array, qf.Array]:
            found = []
            for block in np.array_split(y, 1 + len(y) * len(log) // 2**16):
                terms = heights - (block[:, None] - means) ** 2 / (2 * variances)
                top = terms.max(axis=1, keepdims=True)
                found.append(top[:, 0] + np.log(np.exp(np.maximum(terms - top, -50)).sum(axis=1)))
            values = np.concatenate(found)
            return values, 2 * EPS * (4 + np.abs(values))

        return at

    def landmarks(self) -> qf.Array:
        # Without a jump the law may be far narrower than with one.
        diffusion = self.vol * math.sqrt(self.maturity)
        if self.jumped or diffusion > self.jump_vol / 4:
            return np.empty(0)
        return np.array([k * diffusion for k in (-12, -7, -3, 3, 7, 12)])


@final
@attrs.frozen(eq=False)
class Merton(Levy):
    """Black-Scholes, with jumps at Poisson times that multiply the price by a log-normal factor.

    Attributes:
        spot: Today's price.
        vol: The volatility between jumps.
        jump_intensity: The mean number of jumps a year.
        jump_mean: The mean of the logarithm of a jump's factor.
        jump_vol: The standard deviation of that logarithm.
        rate: The continuous risk-free rate.
        dividend: The continuous dividend yield.
    """

    vol: qf.NonNegative
    jump_intensity: qf.NonNegative
    jump_mean: qf.Real
    jump_vol: qf.NonNegative

    def _move(self, years: float) -> MertonReturn | None:
        if not (self.jump_intensity * years and (self.jump_mean or self.jump_vol)):
            return None
        return MertonReturn(self.vol, self.jump_intensity, self.jump_mean, self.jump_vol, years)

    def _around(self, forward: qf.Real, years: float) -> qf.Univariate:
        if (move := self._move(years)) is None:
            return lognormal(forward, self.vol**2 * years)
        if abs(drift := -move.moment(1)) > 300:
            raise self._invalid(f"the martingale correction, {drift:.4g}, is too large for floats.")
        scale = forward * math.exp(drift)
        if move.smooth:
            return Price(move, scale)
        if not self.vol and (given := attrs.evolve(move, jumped=True)).smooth:
            still = qf.Normal(scale, 0.0) if np.ndim(scale) else qf.Empirical([scale])
            expected = self.jump_intensity * years
            chances = np.array([math.exp(-expected), -math.expm1(-expected)])
            return qf.Mixture((still, Price(given, scale)), chances)
        if np.ndim(scale):
            raise self._invalid(
                "cannot serve this product where vol and jump_vol are both so far below jump_mean."
            )
        log, means, variances = move.terms
        kept = (log > -LOG_HUGE) & (means + variances / 2 + math.log(scale) < LOG_HUGE)
        if not np.exp(log + means + variances / 2 + drift)[~kept].sum() < 1e-16:
            raise self._invalid("the mean of the price comes from jumps too rare for floats.")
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

    def _given(self, z: qf.Array, years: float) -> tuple[qf.Array, qf.Array]:
        if (move := self._move(years)) is None:
            variance = np.full(z.shape, self.vol**2 * years)
            return -variance / 2, variance
        log, means, variances = move.terms
        more = np.cumsum(np.exp(log[:0:-1]))[::-1]
        jumps = np.searchsorted(-more, -ndtr(-z))
        return means[jumps] - move.moment(1), variances[jumps]
