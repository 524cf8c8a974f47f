"""Black's model of a future."""

from typing import final

import attrs
import numpy as np

from qframe.core.types import Array, Matrix, Numbers, Real, array_like
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import Multivariate
from qframe.models.assets import Assets, spread_over_assets
from qframe.models.base import Increments, Model
from qframe.models.black_scholes import (
    LARGEST_VOL,
    Prices,
    lognormal_law,
    lognormal_path,
    lognormal_step,
)
from qframe.models.curves import Rate, curve_like, integrated_rate
from qframe.models.diffusion import (
    LARGEST_RATE,
    Vols,
    as_correlation,
    curves_like,
    path_times,
    percent_note,
)


@final
@attrs.frozen(eq=False)
class Black(Model):
    """Log-normal futures prices, which have no drift (Black, 1976). The premium is paid today.

    Delta and gamma are to `forward`, which theta and rho hold fixed.

    Attributes:
        forward: Today's price of the future.
        vol: The volatility of its logarithm: a number or a `Curve`.
        rate: The risk-free rate, which only discounts: a number or a `Curve`.
        correlation: For several futures, as in `BlackScholes`.
    """

    batched = True
    batched_path = True
    forward: Prices = attrs.field(converter=array_like)
    vol: Vols = attrs.field(converter=curves_like)
    rate: Rate = attrs.field(default=0.0, converter=curve_like)
    correlation: Matrix | None = attrs.field(default=None, converter=as_correlation)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        spread_over_assets(self, self.correlation, ("forward", "vol"))

    @property
    def _assets(self) -> Assets:
        return Assets(self, self.forward, self.vol, 0.0, 0.0, self.correlation)

    def law(self, maturity: Real) -> Distribution:
        return lognormal_law(self._assets, maturity)

    def discount(self, maturity: Real) -> Real:
        return np.exp(-integrated_rate(self.rate, 0.0, maturity))

    def path(self, times: Numbers) -> Multivariate:
        return lognormal_path(self._assets, path_times(self, times))

    @property
    def increments(self) -> Increments:
        return Increments(log=True, normal=True)

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        return lognormal_step(self._assets, start, end, price)

    def parameter(self, name: str) -> Real | None:
        name = "forward" if name == "spot" else name
        value = super().parameter(name)
        return self._assets.for_each(value) if name in ("forward", "vol") else value

    def with_parameter(self, name: str, value: Real) -> Model:
        return super().with_parameter("forward" if name == "spot" else name, value)

    def notes(self) -> list[str]:
        return percent_note("vol", self.vol, LARGEST_VOL) + percent_note(
            "rate", self.rate, LARGEST_RATE
        )
