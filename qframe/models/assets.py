"""The forwards and the variances of assets that are driven by correlated Brownian motions."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from qframe.core.fields import refusal, replaced
from qframe.core.types import Array, Floats, finite
from qframe.distributions.correlation import check_correlation, full_correlation
from qframe.distributions.vector import MAX_DIMENSION
from qframe.models.curves import (
    Curve,
    Curves,
    curves_in,
    integrated_covariance,
    integrated_rate,
    integrated_variance,
)


class OneAsset(NamedTuple):
    """The only asset of a model. Its forward grows at `rate` less `dividend`."""

    spot: Floats
    vol: Floats | Curve
    rate: Floats | Curve
    dividend: Floats | Curve

    def carry(self, start: Floats, end: Floats) -> Floats:
        """The logarithm of the forward's growth between two times."""
        rate, dividend = self.rate, self.dividend
        if type(rate) is Curve or type(dividend) is Curve:
            return integrated_rate(rate, start, end) - integrated_rate(dividend, start, end)
        return (rate - dividend) * (end - start)

    def deviation(self, start: Floats, end: Floats) -> Floats:
        """The square root of the variance that accrues between two times."""
        if type(self.vol) is Curve:
            return np.sqrt(integrated_variance(self.vol, start, end))
        return self.vol * np.sqrt(end - start)

    def along(self, times: Array) -> tuple[Array, Array]:
        """The forwards at `times`, whose last axis runs over dates, and the Brownian covariance."""
        # With the dates first, the other axes broadcast against the trades.
        trades = np.broadcast_shapes(np.shape(self.spot * self.carry(0.0, 0.0)), times.shape[:-1])
        trades = np.broadcast_shapes(trades, np.shape(self.deviation(0.0, 0.0)))
        dates = np.moveaxis(np.broadcast_to(times, (*trades, times.shape[-1])), -1, 0)
        forwards = np.moveaxis(self.spot * np.exp(self.carry(0.0, dates)), 0, -1)
        variances = np.moveaxis(np.asarray(integrated_variance(self.vol, 0.0, dates)), 0, -1)
        return forwards, np.minimum(variances[..., :, None], variances[..., None, :])


class Assets(NamedTuple):
    """The assets of `model`. With a `correlation`, the fields are `spread_over_assets`."""

    model: object
    spot: Floats
    vol: Floats | Curves
    rate: Floats | Curve
    dividend: Floats | Curves
    correlation: Array | None

    @property
    def number(self) -> int:
        """How many assets one trade has."""
        if self.correlation is None:
            return 1
        return max(map(_size, (self.spot, self.vol, self.dividend, self.correlation)))

    def only(self) -> OneAsset:
        """The asset. Raises `InputError` if there are several."""
        if self.correlation is None:
            return OneAsset(*self[1:5])  # type: ignore[arg-type]
        if self.number > 1:
            raise refusal(self.model, f"this product needs one asset, but there are {self.number}.")
        spot = np.asarray(self.spot)[..., 0]
        return OneAsset(spot, _first(self.vol), self.rate, _first(self.dividend))

    def forwards(self, maturity: Floats) -> Array:
        """With a last axis of assets."""
        years = np.asarray(maturity)[..., None]
        if isinstance(self.dividend, Curve | tuple):
            each = [integrated_rate(curve, 0.0, maturity) for curve in curves_in(self.dividend)]
            paid = np.stack(np.broadcast_arrays(*each), axis=-1)
        else:
            paid = self.dividend * years
        earned = np.asarray(integrated_rate(self.rate, 0.0, maturity))[..., None]
        forwards = self.spot * np.exp(earned - paid) * np.ones(self.number)
        self.check_forward(forwards)
        return np.asarray(forwards)

    def covariance(self, maturity: Floats) -> Array:
        """Of the assets' Brownian parts. `correlation` is that of their moves at each instant."""
        count = self.number
        correlation = full_correlation(np.asarray(self.correlation), count)
        if not isinstance(self.vol, Curve | tuple):
            std = self.vol * np.sqrt(np.asarray(maturity)[..., None]) * np.ones(count)
            return np.asarray(std[..., :, None] * std[..., None, :] * correlation)
        vols = curves_in(self.vol)
        pairs = {
            (i, j): integrated_covariance(vols[i], vols[j], maturity)
            for i, j in combinations_with_replacement(range(len(vols)), 2)
        }
        cov = np.empty((*np.broadcast_shapes(*map(np.shape, pairs.values())), len(vols), len(vols)))
        for (i, j), entry in pairs.items():
            cov[..., i, j] = cov[..., j, i] = entry
        return cov * correlation

    def check_forward(self, forward: Floats) -> None:
        if not finite(forward):
            raise refusal(self.model, "the forward overflows. Check rate, dividend and maturity.")

    def for_each(self, value: Floats | None) -> Floats | None:
        """A parameter that the assets may share, repeated for each."""
        if self.correlation is None or value is None:
            return value
        return np.asarray(value * np.ones(self.number))


def _size(value: Floats | Curves) -> int:
    return len(curves_in(value)) or (value.shape[-1] if isinstance(value, np.ndarray) else 1)


def _first(value: Floats | Curves) -> Floats | Curve:
    if isinstance(value, np.ndarray):
        return value[..., 0]
    return value[0] if isinstance(value, tuple) else value


def spread_over_assets(model: object, correlation: Array | None, names: Sequence[str]) -> None:
    """Check the fields of a new model that run over assets, and give them a common form.

    With a `correlation`, numbers get a last axis of assets, and curves become a tuple of one for
    each asset.
    """
    if correlation is None:
        for name in names:
            if type(getattr(model, name)) is tuple:
                raise refusal(
                    model,
                    f"{name} is a list of curves. Several assets need a correlation. For a batch "
                    "of trades, give one Curve's values a row a trade.",
                )
        return
    values = {name: _with_asset_axis(getattr(model, name)) for name in names}
    sizes = {name: _size(value) for name, value in values.items()}
    longest = max(sizes, key=sizes.__getitem__)
    most = sizes[longest]
    for name, size in sizes.items():
        if size not in (1, most) or not size:
            raise refusal(model, f"{name} has {size} values but {longest} has {most}.")
    rows = correlation.shape[-2]
    if 1 not in (rows, most) and rows != most:
        raise refusal(model, f"correlation has {rows} rows but {longest} has {most} values.")
    if (assets := max(most, correlation.shape[-1])) > MAX_DIMENSION:
        raise refusal(model, f"{longest} has {assets} values; the limit is {MAX_DIMENSION}.")
    check_correlation(type(model).__name__, correlation, assets)
    for name, value in values.items():
        is_shared_curve = isinstance(value, tuple) and len(value) == 1
        object.__setattr__(model, name, value * assets if is_shared_curve else value)


def _with_asset_axis(value: Floats | Curves) -> Array | tuple[Curve, ...]:
    """As in an array, the last of a curve's leading axes runs over assets."""
    if not isinstance(value, Curve):
        return value if isinstance(value, tuple) else np.atleast_1d(value)
    times, values = np.broadcast_arrays(value.times, value.values)
    if values.ndim == 1:
        return (value,)
    return tuple(
        replaced(value, times=times[..., k, :], values=values[..., k, :])
        for k in range(values.shape[-2])
    )
