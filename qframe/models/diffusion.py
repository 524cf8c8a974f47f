"""What Black-Scholes and Bachelier share: their fields, for one asset or for several."""

import math
from collections.abc import Sequence
from typing import Annotated, TypeAlias

import attrs
import numpy as np

from qframe.core.fields import checked
from qframe.core.types import FINITE, TIMES, Array, Floats, Matrix, Numbers, Real, array_like
from qframe.models.assets import Assets, spread_over_assets
from qframe.models.base import Model
from qframe.models.curves import (
    RATE,
    VOL,
    Curve,
    Curves,
    Rate,
    curve_like,
    curves_in,
    integrated_rate,
)

PerAsset: TypeAlias = Annotated[Floats, attrs.evolve(FINITE, per_asset=True)]
Yields: TypeAlias = Annotated[Floats | Curves, attrs.evolve(RATE, per_asset=True)]
Vols: TypeAlias = Annotated[Floats | Curves, attrs.evolve(VOL, per_asset=True)]
_CurvesLike: TypeAlias = Numbers | Curve | Sequence[float | Curve]

_PER_ASSET = ("spot", "vol", "dividend")
# A rate or a yield above 100% was probably meant as a percentage.
LARGEST_RATE = 1.0


def curves_like(value: _CurvesLike) -> _CurvesLike:
    """`curve_like`, for a field in which each asset may have its own."""
    return value


def as_correlation(correlation: Numbers | None) -> Numbers | None:
    """Give a correlation two last axes. A flat list is a matrix by rows if its diagonal is 1."""
    if correlation is None:
        return None
    try:
        given = np.asarray(correlation, float)
    except (TypeError, ValueError):
        return correlation  # The field's own check says what is wrong.
    if given.ndim != 1:
        return correlation
    size = math.isqrt(len(given))
    if size * size == len(given) and np.all(given[:: size + 1] == 1):
        return given.reshape(size, size)
    return given[:, None, None]


@attrs.frozen(eq=False)
class Diffusion(Model):
    """Assets driven by correlated Brownian motions."""

    batched = True
    spot: PerAsset = attrs.field(converter=array_like)
    vol: Vols = attrs.field(converter=curves_like)
    rate: Rate = attrs.field(default=0.0, converter=curve_like)
    dividend: Yields = attrs.field(default=0.0, converter=curves_like)
    correlation: Matrix | None = attrs.field(default=None, converter=as_correlation)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        spread_over_assets(self, self.correlation, _PER_ASSET)

    def discount(self, maturity: Real) -> Real:
        return np.exp(-integrated_rate(self.rate, 0.0, maturity))

    def parameter(self, name: str) -> Real | None:
        value = super().parameter(name)
        return assets_of(self).for_each(value) if name in _PER_ASSET else value

    def notes(self) -> list[str]:
        rates = {"rate": self.rate, "dividend": self.dividend}
        return [n for name, rate in rates.items() for n in percent_note(name, rate, LARGEST_RATE)]


def assets_of(model: Diffusion) -> Assets:
    return Assets(model, model.spot, model.vol, model.rate, model.dividend, model.correlation)


def percent_note(name: str, value: Floats | Curves, limit: float) -> list[str]:
    """A note for a fraction so large that it was probably meant as a percentage."""
    if isinstance(value, Curve | tuple):
        value = max(curve.values.max() for curve in curves_in(value))
    if (x := np.max(value)) <= limit:
        return []
    return [f"{name} is {x:g}, which means {100 * x:g}%. For {x:g}%, write {x / 100:g}."]


def path_times(model: Model, times: Numbers) -> Array:
    """The argument of `path`, checked."""
    return np.asarray(checked(f"{type(model).__name__}.path", "times", times, TIMES))
