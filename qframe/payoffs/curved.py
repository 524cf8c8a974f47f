"""The named payoffs that are not piecewise affine."""

import math
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.types import Array, Positive, Real, array_like
from qframe.payoffs.base import Payoff
from qframe.payoffs.regularity import Regularity


@final
@attrs.frozen(eq=False)
class PowerCall(Payoff):
    """`max(x - strike, 0) ** power`. For a power in (1, 2) its derivative is only Hölder."""

    verified = True
    strike: Real = attrs.field(converter=array_like)
    power: Positive = attrs.field(default=2.0, converter=array_like)

    @property
    def batched(self) -> bool:  # type: ignore[override]
        return not np.ndim(self.power)  # The regularity depends on it.

    def __call__(self, x: Array) -> Array:
        return np.asarray(np.maximum(np.subtract(x, self.strike), 0.0) ** self.power)

    @property
    def breaks(self) -> Sequence[Real]:
        return (self.strike,)

    @property
    def regularity(self) -> Regularity:
        power = float(np.min(self.power))
        one_power = not np.ndim(self.power)
        return Regularity(
            piecewise_affine=one_power and power == 1,
            continuous=True,
            convex=power >= 1,
            smoothness=math.inf if one_power and power.is_integer() else power,
            derivative_constant=power if one_power and 1 < power <= 2 else None,
        )


@final
@attrs.frozen(eq=False)
class Log(Payoff):
    """`ln(x / strike)`, the payoff behind variance swaps. It needs a positive `x`."""

    batched = True
    verified = True
    strike: Positive = attrs.field(default=1.0, converter=array_like)

    def __call__(self, x: Array) -> Array:
        return np.asarray(np.log(x) - np.log(self.strike))

    @property
    def regularity(self) -> Regularity:
        return Regularity(continuous=True, concave=True, smoothness=math.inf)
