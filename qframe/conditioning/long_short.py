"""The paper's conditioning of a spread: given the short asset, the long one is log-normal."""

import math
from typing import Self

import attrs
import numpy as np

from qframe.conditioning.conditional import SMOOTHING, Conditional
from qframe.core.batch import batch_shape
from qframe.core.fields import Component, replaced, unchecked
from qframe.core.types import EPS, Array, Floats, Mask, Real
from qframe.distributions.base import Affine, Distribution, Univariate
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import GaussianForm
from qframe.integrators.exact import sorted_breaks
from qframe.payoffs.base import Payoff


@attrs.frozen(eq=False)
class LongShort(Component):
    """`exp(long_mu + long_slope z + long_sigma Z) - exp(short_mu + short_slope z)`.

    `z` is the draw of the short asset, and `Z` the independent draw that is integrated out.
    """

    batched = True
    long_mu: Real
    long_slope: Real
    long_sigma: Real
    short_mu: Real
    short_slope: Real

    @classmethod
    def of(cls, form: GaussianForm, weights: Array) -> "LongShort":
        """Split two log-normals whose weights have opposite signs, the same way in all trades."""
        long, short = (0, 1) if np.all(weights[..., 0] > 0) else (1, 0)
        mu, variance = form.mean + np.log(np.abs(weights)), form.cov[..., long, long]
        short_slope = np.sqrt(form.cov[..., short, short])
        long_slope = form.cov[..., 0, 1] / np.where(short_slope > 0, short_slope, 1.0)
        # At a correlation of ±1 the rest is rounding, which a square root would blow up.
        rest = variance - long_slope**2
        sigma = np.sqrt(np.where(rest > 8 * EPS * variance, rest, 0.0))
        return unchecked(cls, mu[..., long][()], long_slope, sigma, mu[..., short][()], short_slope)

    @property
    def keeps_breaks(self) -> Mask:
        """Whether too little is integrated out to smooth a break."""
        left = np.abs(self.long_slope) + np.exp(self.short_mu - self.long_mu) * self.short_slope
        return np.asarray(self.long_sigma <= SMOOTHING * left)

    def conditional(self, payoff: Payoff, shift: Floats) -> tuple[Payoff, Distribution]:
        """`E[payoff(shift + spread) | z]`, and the law of `z`."""
        sharp = np.all(self.keeps_breaks)
        smoothness = min(payoff.regularity.smoothness, 2) if sharp else math.inf
        given = _GivenShort.of(payoff, smoothness, legs=self, shift=shift)
        if sharp:
            return given.with_cuts(), STANDARD_NORMAL
        # A convex or concave payoff has no narrow peak that a rule could step over.
        if len(payoff.breaks) and not (payoff.regularity.convex or payoff.regularity.concave):
            given = given.with_cuts_if_steep()
        return given, STANDARD_NORMAL


@attrs.frozen(eq=False)
class _GivenShort(Conditional):
    verified = True
    legs: LongShort
    shift: Real

    def with_cuts_if_steep(self) -> Self:
        """`with_cuts`, for the trades that may be sharp at a break although not at the median.

        At a break the short asset may be as large as the long one, or far larger if the strike is
        negative, and its moves then outweigh those that are integrated out.
        """
        legs, shape = self.legs, batch_shape(self)
        steep = legs.long_sigma <= SMOOTHING * (np.abs(legs.long_slope) + legs.short_slope)
        steep = steep | (sorted_breaks(self.payoff, len(shape))[0] < self.shift)
        if not np.any(steep):
            return self
        cuts = self.with_cuts().cuts
        return replaced(self, cuts=np.where(np.asarray(steep)[..., None], cuts, np.inf))

    def given(self, z: Array) -> Univariate:
        legs = self.legs
        long = unchecked(LogNormal, legs.long_mu + legs.long_slope * z, legs.long_sigma)
        short = np.exp(legs.short_mu + legs.short_slope * z)
        return unchecked(Affine, long, self.shift - short, 1.0)
