"""A sum of log-normals that share one normal driver."""

from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.types import Array, Floats, Real, Vector
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import central, normal_density, normal_masses
from qframe.distributions.lognormal import keep_mean
from qframe.numerics.roots import find_root

# Beyond this `z` neither the law nor its tilt by the largest allowed slope has any mass in floats.
_FAR = 70.0
# The last Newton step on a root. Its error is about the square of that, which is rounding. Halley's
# step leaves its cube, and may be longer by the power 2/3.
_LAST_STEP = 1e-7
# An option's value is stationary in the root, so its error is the fourth power of the last step.
_LAST_STEP_FOR_OPTION = 3e-4
# With terms of one sign the equation is convex or concave, and this many steps nearly always do.
_PLAIN_STEPS = 5


@final
@attrs.frozen(eq=False)
class LogNormalSum(Univariate):
    """The law of `shift + sum_k terms[k] * exp(slopes[k] * Z)`.

    Each slope has the sign of its term, or is 0, so that the sum rises with `Z`.
    """

    batched = True
    terms: Vector
    slopes: Vector
    shift: Real = 0.0

    def _stacked(self, axes: int) -> tuple[Array, Array]:
        """The terms and the slopes, with the assets on a first axis and `axes` or more after it."""
        axes = max(axes, self.terms.ndim - 1, self.slopes.ndim - 1)
        order = (axes, *range(axes))
        terms, slopes = (
            np.ascontiguousarray(v.reshape((1,) * (axes + 1 - v.ndim) + v.shape).transpose(order))
            for v in (self.terms, self.slopes)
        )
        return terms, slopes

    def pdf(self, x: Array) -> Array:
        z = self.to_normal(x)
        terms, slopes = self._stacked(z.ndim)
        return np.asarray(normal_density(z) / (terms * slopes * np.exp(slopes * z)).sum(axis=0))

    @property
    def support(self) -> tuple[Real, Real]:
        constant = self.shift + np.where(self.slopes == 0, self.terms, 0.0).sum(axis=-1)
        falls, rises = ((sign * self.slopes > 0).any(axis=-1) for sign in (-1, 1))
        # Left open where the sum is constant, so that nothing moves it off its value.
        low, high = (
            np.where(falls | ~rises, -np.inf, constant),
            np.where(rises | ~falls, np.inf, constant),
        )
        return low, high

    def from_normal(self, z: Array) -> Array:
        terms, slopes = self._stacked(np.ndim(z))
        return np.asarray(self.shift + (terms * np.exp(slopes * z)).sum(axis=0))

    def to_normal(self, x: Array) -> Array:
        return self._draw_at(x, _LAST_STEP)

    def _draw_at(self, x: Floats, last_step: float) -> Array:
        """The `z` at which the sum is `x`.

        The equation is written `log(positive terms / negative terms) = 0`, with `shift - x` among
        them, because that is nearly linear in `z`.
        """
        cash = np.asarray(self.shift - x)
        long_cash, short_cash = np.maximum(cash, 0.0), np.maximum(-cash, 0.0)
        terms, slopes = self._stacked(cash.ndim)
        any_short, powers = bool(np.any(terms < 0)), (slopes, slopes * slopes)

        def log_ratio_of_longs(z: Array) -> tuple[Array, Array]:
            """With the slope that turns Newton's step into Halley's, kept within a factor of 2."""
            values = terms
            if z.ndim or z:
                values = slopes * z
                values = terms * np.exp(values, out=values)
            total = long_cash + values.sum(axis=0)
            slope, second = (np.einsum("k...,k...->...", values, s) / total for s in powers)
            value = np.log(total / short_cash)
            return value, slope * np.fmin(np.fmax(1 - value * (second / slope**2 - 1) / 2, 0.5), 2)

        def log_ratio(z: Array) -> tuple[Array, Array]:
            values = terms * np.exp(slopes * z) if z.ndim or z else terms
            longs = np.maximum(values, 0.0)
            shorts = longs - values
            long, short = long_cash + longs.sum(axis=0), short_cash + shorts.sum(axis=0)
            slope = (longs * slopes).sum(axis=0) / long - (shorts * slopes).sum(axis=0) / short
            return np.log(long / short), slope

        if any_short:
            return find_root(log_ratio, -_FAR, _FAR, 0.0, last_step, 1)
        return find_root(log_ratio_of_longs, -_FAR, _FAR, 0.0, last_step ** (2 / 3), _PLAIN_STEPS)

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        # E[exp(s Z); Z <= z] = exp(s² / 2) Φ(z - s), for each term and for each pair of terms.
        z = self.to_normal(cuts)
        terms, slopes = self._stacked(z.ndim - 1)
        means = terms * np.exp(slopes * slopes / 2)
        first = (means * normal_masses(z[:, None] - slopes)).sum(axis=1)
        raw = [keep_mean(normal_masses(z), np.abs(first)), first]
        if order > 1:
            pairs = [
                mean * means * np.exp(slope * slopes) * normal_masses(z[:, None] - slope - slopes)
                for mean, slope in zip(means, slopes, strict=True)
            ]
            raw.append(np.sum(pairs, axis=(0, 2)))
        return central(raw, self.shift)

    def time_value(self, strike: Real) -> tuple[Real, Real, Real]:
        # Jamshidian's decomposition: all the terms are exercised beyond one and the same draw.
        z = self._draw_at(strike, _LAST_STEP_FOR_OPTION)
        terms, slopes = self._stacked(z.ndim)
        means = terms * np.exp(slopes * slopes / 2)
        mean = self.shift + means.sum(axis=0)
        side = np.where(strike > mean, 1.0, -1.0)
        assets = means * ndtr(side * (slopes - z))
        cash = (strike - self.shift) * ndtr(-side * z)
        return mean, side * (assets.sum(axis=0) - cash), np.abs(cash)

    @property
    def moments(self) -> tuple[Real, Real]:
        means = self.terms * np.exp(self.slopes**2 / 2)
        cov = np.expm1(self.slopes[..., :, None] * self.slopes[..., None, :])
        return self.shift + means.sum(axis=-1), np.einsum("...i,...ij,...j", means, cov, means)
