"""The Black-Scholes model."""

from typing import Annotated, TypeAlias, final

import attrs
import numpy as np

from qframe.core.fields import refusal, replaced, unchecked
from qframe.core.types import (
    POSITIVE,
    Array,
    Floats,
    Matrix,
    Numbers,
    Real,
    Times,
    Vector,
    array_like,
    optional_array_like,
)
from qframe.distributions.base import Affine, Distribution, Univariate
from qframe.distributions.gaussian import MultivariateLogNormal
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.distributions.vector import Multivariate
from qframe.models.assets import Assets
from qframe.models.base import Increments
from qframe.models.curves import Rate, curve_like
from qframe.models.diffusion import (
    Diffusion,
    Vols,
    Yields,
    as_correlation,
    assets_of,
    curves_like,
    path_times,
    percent_note,
)
from qframe.models.dividends import CashDividends, check_dividends

Prices: TypeAlias = Annotated[Floats, attrs.evolve(POSITIVE, per_asset=True)]

# A vol above 500% was probably meant as a percentage.
LARGEST_VOL = 5.0


@final
@attrs.frozen(eq=False)
class BlackScholes(Diffusion):
    """Log-normal prices. Rates are continuous, and all figures are per year.

    Without `correlation` there is one asset, and an array in any field is a batch of trades. With
    it, the last axis of `spot`, `vol` and `dividend` runs over assets. `vol`, `rate` and `dividend`
    also take a `Curve`, and `vol` and `dividend` a list with one for each asset.

    Attributes:
        spot: Today's price.
        vol: The volatility of the log price: 0.2 for 20%.
        rate: The risk-free rate.
        dividend: The dividend yield.
        correlation: One number for all pairs, or the matrix.
        dividend_times: For one asset, when its price drops by each of `dividend_amounts`.
        dividend_amounts: In cash. A yield may go with them.
    """

    batched_path = True
    # All are restated, since attrs would move a field that is restated alone to the end.
    spot: Prices = attrs.field(converter=array_like)
    vol: Vols = attrs.field(converter=curves_like)
    rate: Rate = attrs.field(default=0.0, converter=curve_like)
    dividend: Yields = attrs.field(default=0.0, converter=curves_like)
    correlation: Matrix | None = attrs.field(default=None, converter=as_correlation)
    dividend_times: Times | None = attrs.field(
        default=None, converter=optional_array_like, kw_only=True
    )
    dividend_amounts: Vector | None = attrs.field(
        default=None, converter=optional_array_like, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.dividend_times is not None or self.dividend_amounts is not None:
            check_dividends(self, self.dividend_times, self.dividend_amounts)
            if self.cash_dividends and assets_of(self).number > 1:
                raise refusal(self, "dividend_amounts need one asset. Give several a yield each.")

    @property
    def cash_dividends(self) -> CashDividends | None:
        times, amounts = self.dividend_times, self.dividend_amounts
        if times is None or amounts is None or not times.size:
            return None
        return CashDividends(times, amounts)

    def without_cash_dividends(self) -> "BlackScholes":
        return replaced(self, dividend_times=None, dividend_amounts=None)

    def changes(self, maturity: float) -> Array:
        changes = super().changes(maturity)
        if (cash := self.cash_dividends) is None:
            return changes
        return np.union1d(changes, cash.times[cash.times < maturity])

    def _refuse_dividends(self, start: Floats, end: Floats) -> None:
        if (cash := self.cash_dividends) is not None and cash.due(start, end).any():
            raise refusal(
                self,
                "this product or method cannot take dividend_amounts before its maturity. "
                "European, Bermudan, American and Barrier take them with the default method; "
                "otherwise give a dividend yield.",
            )

    def law(self, maturity: Real) -> Distribution:
        self._refuse_dividends(0.0, maturity)
        return lognormal_law(assets_of(self), maturity)

    def path(self, times: Numbers) -> Multivariate:
        times = path_times(self, times)
        self._refuse_dividends(0.0, times.max(axis=-1, initial=0.0))
        return lognormal_path(assets_of(self), times)

    @property
    def increments(self) -> Increments:
        return Increments(log=True, normal=True)

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        self._refuse_dividends(start, end)
        return lognormal_step(assets_of(self), start, end, price)

    def notes(self) -> list[str]:
        return percent_note("vol", self.vol, LARGEST_VOL) + super().notes()


def lognormal_law(assets: Assets, maturity: Floats) -> Distribution:
    """`Model.law`, for log-normal prices."""
    with np.errstate(over="ignore"):
        if assets.number > 1:
            forwards, cov = assets.forwards(maturity), assets.covariance(maturity)
            mu = np.log(forwards) - np.diagonal(cov, axis1=-2, axis2=-1) / 2
            return unchecked(MultivariateLogNormal, mu, cov)
        asset = assets.only()
        forward = asset.spot * np.exp(asset.carry(0.0, maturity))
    assets.check_forward(forward)
    return _lognormal(forward, asset.deviation(0.0, maturity))


def lognormal_path(assets: Assets, times: Array) -> Multivariate:
    """`Model.path`, for log-normal prices."""
    with np.errstate(over="ignore"):
        forwards, cov = assets.only().along(times)
    assets.check_forward(forwards)
    mu = np.log(forwards) - np.diagonal(cov, axis1=-2, axis2=-1) / 2
    return unchecked(MultivariateLogNormal, mu, cov)


def lognormal_step(assets: Assets, start: Floats, end: Floats, price: Array) -> Univariate:
    """`Model.transition`, for log-normal prices."""
    asset = assets.only()
    sigma = asset.deviation(start, end)
    drift = asset.carry(start, end) - sigma * sigma / 2
    return unchecked(LogNormal, np.log(price) + drift, sigma)


def _lognormal(forward: Floats, sigma: Floats) -> Univariate:
    """The log-normal law of mean `forward`.

    Where `sigma` is 0 the forward is kept as it is, because a logarithm and its exponential could
    carry a certain price across a digital's strike.
    """
    mu = np.log(forward) - sigma * sigma / 2
    if sigma if isinstance(sigma, float) else sigma.all():
        return unchecked(LogNormal, mu, sigma)
    if not np.any(sigma):
        return Normal(forward, sigma)
    certain = sigma == 0
    return Affine(LogNormal(np.where(certain, 0.0, mu), sigma), scale=np.where(certain, forward, 1))
