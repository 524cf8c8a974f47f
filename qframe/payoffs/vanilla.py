"""The piecewise affine payoffs that have names."""

from collections.abc import Sequence
from typing import ClassVar, final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Real, array_like
from qframe.numerics.scalars import maximum, subtract
from qframe.payoffs.declared import PiecewiseAffinePayoff
from qframe.payoffs.regularity import Regularity


def _convex(left: float, right: float) -> Regularity:
    return Regularity(piecewise_affine=True, continuous=True, convex=True, slopes=(left, right))


class _Vanilla(PiecewiseAffinePayoff):
    """States its regularity, which saves measuring it. By default the payoff may jump."""

    batched = True
    _shape: ClassVar[Regularity] = Regularity(piecewise_affine=True)

    @property
    def regularity(self) -> Regularity:
        return self._shape


@attrs.frozen(eq=False)
class _Struck(_Vanilla):
    strike: Real = attrs.field(converter=array_like)

    @property
    def breaks(self) -> Sequence[Real]:
        return (self.strike,)


@final
@attrs.frozen(eq=False)
class Call(_Struck):
    """`max(x - strike, 0)`."""

    verified = True
    _shape = _convex(0.0, 1.0)

    def __call__(self, x: Array) -> Array:
        return np.asarray(maximum(subtract(x, self.strike), 0.0))


@final
@attrs.frozen(eq=False)
class Put(_Struck):
    """`max(strike - x, 0)`."""

    verified = True
    _shape = _convex(-1.0, 0.0)

    def __call__(self, x: Array) -> Array:
        return np.asarray(maximum(subtract(self.strike, x), 0.0))


@final
@attrs.frozen(eq=False)
class Straddle(_Struck):
    """`|x - strike|`."""

    verified = True
    _shape = _convex(-1.0, 1.0)

    def __call__(self, x: Array) -> Array:
        return np.asarray(np.abs(np.subtract(x, self.strike)))


@final
@attrs.frozen(eq=False)
class AssetCall(_Struck):
    """`x` if `x > strike`, else 0."""

    verified = True

    def __call__(self, x: Array) -> Array:
        return np.where(np.greater(x, self.strike), x, 0.0)


@final
@attrs.frozen(eq=False)
class AssetPut(_Struck):
    """`x` if `x < strike`, else 0."""

    verified = True

    def __call__(self, x: Array) -> Array:
        return np.where(np.less(x, self.strike), x, 0.0)


@final
@attrs.frozen(eq=False)
class DigitalCall(_Struck):
    """`cash` if `x > strike`, else 0."""

    verified = True
    cash: Real = attrs.field(default=1.0, converter=array_like)

    def __call__(self, x: Array) -> Array:
        return np.where(np.greater(x, self.strike), self.cash, 0.0)


@final
@attrs.frozen(eq=False)
class DigitalPut(_Struck):
    """`cash` if `x < strike`, else 0."""

    verified = True
    cash: Real = attrs.field(default=1.0, converter=array_like)

    def __call__(self, x: Array) -> Array:
        return np.where(np.less(x, self.strike), self.cash, 0.0)


@attrs.frozen(eq=False)
class _Range(_Vanilla):
    _shape = Regularity(piecewise_affine=True, continuous=True, slopes=(0.0, 0.0), lipschitz=1.0)
    lower_strike: Real = attrs.field(converter=array_like)
    upper_strike: Real = attrs.field(converter=array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not np.all(self.lower_strike < self.upper_strike):
            raise refusal(
                self,
                "lower_strike must be below upper_strike, "
                f"got {self.lower_strike} and {self.upper_strike}.",
            )


@final
@attrs.frozen(eq=False)
class CallSpread(_Range):
    """A call at `lower_strike` less one at `upper_strike`."""

    verified = True

    def __call__(self, x: Array) -> Array:
        return np.asarray(np.clip(x, self.lower_strike, self.upper_strike) - self.lower_strike)

    @property
    def breaks(self) -> Sequence[Real]:
        return self.lower_strike, self.upper_strike


@final
@attrs.frozen(eq=False)
class Butterfly(_Range):
    """Calls at `lower_strike` and `upper_strike`, less two calls halfway between."""

    verified = True

    def __call__(self, x: Array) -> Array:
        rising, falling = np.subtract(x, self.lower_strike), np.subtract(self.upper_strike, x)
        return np.asarray(np.maximum(np.minimum(rising, falling), 0.0))

    @property
    def breaks(self) -> Sequence[Real]:
        return self.lower_strike, (self.lower_strike + self.upper_strike) / 2, self.upper_strike
