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
from qframe.models.diffusion import Diffusion, assets_of, path_times


@final
@attrs.frozen(eq=False)
class Bachelier(Diffusion):
    """Normal prices: the forward plus `vol` times a Brownian motion.

    The fields are those of `BlackScholes`, but `vol` is in units of price, and `spot` has any sign.
    """

    batched_path = True

    def law(self, maturity: Real) -> Distribution:
        assets = assets_of(self)
        with np.errstate(over="ignore"):
            if assets.number > 1:
                forwards = assets.forwards(maturity)
                return unchecked(MultivariateNormal, forwards, assets.covariance(maturity))
            asset = assets.only()
            forward = asset.spot * np.exp(asset.carry(0.0, maturity))
        assets.check_forward(forward)
        return Normal(forward, asset.deviation(0.0, maturity))

    def path(self, times: Numbers) -> Multivariate:
        forwards, cov = assets_of(self).only().along(path_times(self, times))
        return unchecked(MultivariateNormal, forwards, cov)

    @property
    def increments(self) -> Increments:
        return Increments(log=False, normal=True)

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        asset = assets_of(self).only()
        drift = asset.spot * (np.exp(asset.carry(0.0, end)) - np.exp(asset.carry(0.0, start)))
        return unchecked(Normal, price + drift, asset.deviation(start, end))
