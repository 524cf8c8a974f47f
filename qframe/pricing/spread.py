"""A payoff on the difference of two assets."""

import math
from typing import final

import attrs
import numpy as np

from qframe.core.batch import unanimous
from qframe.core.fields import refusal, unchecked
from qframe.core.types import EPS, Array, Real
from qframe.distributions.base import Affine, Univariate
from qframe.distributions.lognormal import LogNormal, check_deviation
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Multivariate, as_distribution
from qframe.payoffs.base import Expectation
from qframe.pricing.base import Model, Product
from qframe.pricing.conditional import NO_CUTS, SMOOTHING, Conditional, typical_size
from qframe.pricing.sums import on_sum


@attrs.frozen(eq=False)
class _GivenSecond(Conditional):
    """The paper's conditioning: given the draw `z` of the second asset, the first is log-normal."""

    first_mu: Real
    first_slope: Real
    first_sigma: Real
    second_mu: Real
    second_slope: Real

    def given(self, z: Array) -> Univariate:
        first = unchecked(LogNormal, self.first_mu + self.first_slope * z, self.first_sigma)
        return unchecked(Affine, first, -np.exp(self.second_mu + self.second_slope * z), 1.0)


@final
@attrs.frozen(eq=False)
class Spread(Product):
    """Pays `payoff(S1 - S2)` at `maturity`."""

    batched = True

    def expectation(self, model: Model) -> Expectation:
        law, discount = as_distribution(model.law(self.maturity)), model.discount(self.maturity)
        if not isinstance(law, Multivariate) or law.dimension != 2:
            raise refusal(
                self,
                f"needs two assets, but the model has {law.dimension}. "
                "Give it two spots and their correlation.",
            )
        form = law.gaussian_form
        if form is None or not form.log:
            return on_sum(self.payoff, law, np.array([1.0, -1.0]), 0.0, discount)
        first, second = np.sqrt(form.cov[..., 0, 0]), np.sqrt(form.cov[..., 1, 1])
        check_deviation(np.maximum(first, second))
        slope = form.cov[..., 0, 1] / np.where(second > 0, second, 1.0)
        # At a correlation of ±1 the rest is rounding, which a square root would blow up.
        rest = first * first - slope * slope
        sigma = np.sqrt(np.where(rest > 8 * EPS * first * first, rest, 0.0))
        mu = form.mean[..., 0], form.mean[..., 1]
        outer = unchecked(
            _GivenSecond, self.payoff, NO_CUTS, math.inf, mu[0], slope, sigma, mu[1], second
        )
        if not self.payoff.verified:
            sizes = np.exp(mu[0]), np.exp(mu[1])
            typical_size(self.payoff, sizes[0] - sizes[1], sizes[0] * first + sizes[1] * second)
        if unanimous(sigma <= SMOOTHING * (np.abs(slope) + np.exp(mu[1] - mu[0]) * second)):
            outer = outer.replaced(smoothness=min(self.payoff.regularity.smoothness, 2)).with_cuts()
        return Expectation(outer, STANDARD_NORMAL, discount)
