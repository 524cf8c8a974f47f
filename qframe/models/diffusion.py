"""What Black-Scholes and Bachelier share: their fields, for one asset or for several."""

import math
from typing import Annotated, NamedTuple, TypeAlias

import attrs
import numpy as np

from qframe.core.fields import checked, refusal
from qframe.core.types import (
    FINITE,
    NON_NEGATIVE,
    TIMES,
    Array,
    Floats,
    Matrix,
    Numbers,
    Real,
    array_like,
    finite,
)
from qframe.distributions.correlation import check_correlation, full_correlation
from qframe.distributions.vector import MAX_DIMENSION
from qframe.models.base import Model

PerAsset: TypeAlias = Annotated[Floats, attrs.evolve(FINITE, per_asset=True)]
Vols: TypeAlias = Annotated[Floats, attrs.evolve(NON_NEGATIVE, per_asset=True)]

_PER_ASSET = ("spot", "vol", "dividend")
# A rate or a yield above 100% was probably meant as a percentage.
_LARGEST_RATE = 1.0


def as_correlation(correlation: Numbers | None) -> Numbers | None:
    """Give a correlation two last axes. A flat list is a matrix by rows if its diagonal is 1."""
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
    vol: Vols = attrs.field(converter=array_like)
    rate: Real = attrs.field(default=0.0, converter=array_like)
    dividend: PerAsset = attrs.field(default=0.0, converter=array_like)
    correlation: Matrix | None = attrs.field(default=None, converter=as_correlation)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.correlation is None:
            return
        for name in _PER_ASSET:
            object.__setattr__(self, name, np.atleast_1d(getattr(self, name)))
        sizes = {name: getattr(self, name).shape[-1] for name in _PER_ASSET}
        longest = max(sizes, key=sizes.__getitem__)
        most = sizes[longest]
        for name, size in sizes.items():
            if size not in (1, most) or not size:
                raise refusal(self, f"{name} has {size} values but {longest} has {most}.")
        rows = self.correlation.shape[-2]
        if 1 not in (rows, most) and rows != most:
            raise refusal(self, f"correlation has {rows} rows but {longest} has {most} values.")
        if (assets := asset_count(self)) > MAX_DIMENSION:
            raise refusal(self, f"{longest} has {assets} values; the limit is {MAX_DIMENSION}.")
        check_correlation(type(self).__name__, self.correlation, assets)

    def discount(self, maturity: Real) -> Real:
        return np.exp(-self.rate * maturity)

    def parameter(self, name: str) -> Real | None:
        value = super().parameter(name)
        if name in _PER_ASSET and self.correlation is not None:
            return np.asarray(np.asarray(value) * np.ones(asset_count(self)))
        return value

    def notes(self) -> list[str]:
        rates = {"rate": self.rate, "dividend": self.dividend}
        return [n for name, rate in rates.items() for n in percent_note(name, rate, _LARGEST_RATE)]


def percent_note(name: str, values: Floats, limit: float) -> list[str]:
    """A note for a fraction so large that it was probably meant as a percentage."""
    if (x := np.max(values)) <= limit:
        return []
    return [f"{name} is {x:g}, which means {100 * x:g}%. For {x:g}%, write {x / 100:g}."]


def asset_count(model: Diffusion) -> int:
    """How many assets one trade has."""
    if model.correlation is None:
        return 1
    return int(max(getattr(model, name).shape[-1] for name in (*_PER_ASSET, "correlation")))


class OneAsset(NamedTuple):
    """The only asset of a model. Its forward grows at the rate `carry`."""

    spot: Floats
    vol: Floats
    carry: Floats


def only_asset(model: Diffusion) -> OneAsset:
    """The model's asset. Raises `InputError` if it has several."""
    if model.correlation is None:
        return OneAsset(model.spot, model.vol, model.rate - model.dividend)
    if (assets := asset_count(model)) > 1:
        raise refusal(model, f"this product needs one asset, but there are {assets}.")
    spot, vol, dividend = (getattr(model, name)[..., 0] for name in _PER_ASSET)
    return OneAsset(spot, vol, model.rate - dividend)


def forwards_and_covariance(model: Diffusion, maturity: Floats) -> tuple[Array, Array]:
    """The forwards of several assets, and the covariance of `vol` times their Brownian motions."""
    assets = asset_count(model)
    years, ones = np.asarray(maturity)[..., None], np.ones(assets)
    forwards = model.spot * np.exp((np.asarray(model.rate)[..., None] - model.dividend) * years)
    check_forward(model, forwards)
    std = model.vol * np.sqrt(years) * ones
    correlation = full_correlation(np.asarray(model.correlation), assets)
    return forwards * ones, std[..., :, None] * std[..., None, :] * correlation


def check_forward(model: Diffusion, forward: Floats) -> None:
    if not finite(forward):
        raise refusal(model, "the forward overflows. Check rate, dividend and maturity.")


def path_times(model: Diffusion, times: Numbers) -> Array:
    """The argument of `path`, checked."""
    return np.asarray(checked(f"{type(model).__name__}.path", "times", times, TIMES))
