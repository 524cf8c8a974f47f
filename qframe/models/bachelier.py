"""The Bachelier model."""

from typing import final

import attrs
import numpy as np

from qframe.core.fields import unchecked
from qframe.core.types import Array, Numbers, Real
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.gaussian import MultivariateNormal
from qframe.distributions.normal import Normal
from qframe.distributions.vector import Multivariate
from qframe.models.base import Increments
from qframe.models.diffusion import (
    Diffusion,
    asset_count,
    check_forward,
    forwards_and_covariance,
    only_asset,
    path_times,
)


@final
@attrs.frozen(eq=False)
class Bachelier(Diffusion):
    """Normal prices: the forward plus `vol` times a Brownian motion.

    The fields are those of `BlackScholes`, but `vol` is in units of price, and `spot` has any sign.
    """

    def law(self, maturity: Real) -> Distribution:
        with np.errstate(over="ignore"):
            if asset_count(self) > 1:
                return unchecked(MultivariateNormal, *forwards_and_covariance(self, maturity))
            spot, vol, carry = only_asset(self)
            forward = spot * np.exp(carry * maturity)
        check_forward(self, forward)
        return Normal(forward, vol * np.sqrt(maturity))

    def path(self, times: Numbers) -> Multivariate:
        (spot, vol, carry), times = only_asset(self), path_times(self, times)
        cov = vol * vol * np.minimum.outer(times, times)
        return unchecked(MultivariateNormal, spot * np.exp(carry * times), cov)

    @property
    def increments(self) -> Increments:
        return Increments(log=False, normal=True)

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        spot, vol, carry = only_asset(self)
        drift = spot * (np.exp(carry * end) - np.exp(carry * start))
        return unchecked(Normal, price + drift, vol * np.sqrt(end - start))
