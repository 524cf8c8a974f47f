"""A sum of log-normals that share one normal driver."""

from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.types import Array, Real, Vector
from qframe.distributions.base import Univariate
from qframe.distributions.cells import central, normal_density, normal_masses
from qframe.distributions.lognormal import keep_mean

_FAR = 70.0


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
        z = np.clip(self.to_normal(x), -_FAR, _FAR)
        terms, slopes = self._stacked(z.ndim)
        return np.asarray(normal_density(z) / (terms * slopes * np.exp(slopes * z)).sum(axis=0))

    @property
    def support(self) -> tuple[Real, Real]:
        still = self.shift + np.where(self.slopes == 0, self.terms, 0.0).sum(axis=-1)
        low, high = ((sign * self.slopes > 0).any(axis=-1) for sign in (-1, 1))
        # Left open where the sum is constant, so that nothing moves it off its value.
        return np.where(low | ~high, -np.inf, still), np.where(high | ~low, np.inf, still)

    def from_normal(self, z: Array) -> Array:
        terms, slopes = self._stacked(np.ndim(z))
        return np.asarray(self.shift + (terms * np.exp(slopes * z)).sum(axis=0))

    def to_normal(self, x: Array) -> Array:
        return self._root(x, 1e-7)

    @np.errstate(all="ignore")
    def _root(self, x: Array, last_step: float) -> Array:
        """Newton's method on `log(positive part) - log(negative part)`, which is nearly linear."""
        level = np.asarray(x - self.shift)
        terms, slopes = self._stacked(level.ndim)
        mixed = bool(np.any(terms < 0))
        up, down = np.maximum(-level, 0.0), np.maximum(level, 0.0)
        z, low, high = np.zeros(()), np.array(-_FAR), np.array(_FAR)
        for round_ in range(200):
            parts = terms * np.exp(slopes * z) if round_ else terms
            gains = np.maximum(parts, 0.0) if mixed else parts
            plus, minus = up + gains.sum(axis=0), down
            rate = (gains * slopes).sum(axis=0) / plus
            if mixed:
                losses = gains - parts
                minus = down + losses.sum(axis=0)
                rate -= (losses * slopes).sum(axis=0) / minus
            gap = np.log(plus / minus)
            new = np.fmax(np.fmin(z - gap / rate, _FAR), -_FAR)
            if mixed or round_ > 3:
                low, high = np.where(gap > 0, low, z), np.where(gap > 0, z, high)
                lost = (new < low) | (new > high) | ~np.isfinite(gap / rate) | (round_ % 8 == 7)
                new = np.where(lost & ~(np.abs(new - z) < last_step), (low + high) / 2, new)
                new = np.where(np.isinf(gap) & (round_ == 0), -np.sign(gap) * _FAR, new)
            else:
                new = np.where(gap == np.inf, -_FAR, new)
            step, z = np.abs(new - z).max(initial=0.0), new
            if step < last_step:
                break
        return z

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        z = self.to_normal(cuts)
        terms, slopes = self._stacked(z.ndim - 1)
        means = terms * np.exp(slopes * slopes / 2)
        first = (means * normal_masses(z[:, None] - slopes)).sum(axis=1)
        raw = [keep_mean(normal_masses(z), np.abs(first)), first]
        if order > 1:
            pairs = zip(means, slopes, strict=True)
            raw.append(
                sum(
                    (m * means * np.exp(s * slopes) * normal_masses(z[:, None] - s - slopes)).sum(1)
                    for m, s in pairs
                )
            )
        return central(raw, self.shift)

    def time_value(self, strike: Real) -> tuple[Real, Real, Real]:
        # An option's value is stationary in the root, so its error is this step to the fourth.
        z = self._root(strike, 3e-4)
        terms, slopes = self._stacked(z.ndim)
        means = terms * np.exp(slopes * slopes / 2)
        mean = self.shift + means.sum(axis=0)
        side = np.where(strike > mean, 1.0, -1.0)
        parts = means * ndtr(side * (slopes - z))
        cash = (strike - self.shift) * ndtr(-side * z)
        return mean, side * (parts.sum(axis=0) - cash), np.abs(cash)

    @property
    def moments(self) -> tuple[Real, Real]:
        means = self.terms * np.exp(self.slopes**2 / 2)
        cov = np.expm1(self.slopes[..., :, None] * self.slopes[..., None, :])
        return self.shift + means.sum(axis=-1), np.einsum("...i,...ij,...j", means, cov, means)
