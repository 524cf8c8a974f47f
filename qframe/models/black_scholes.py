"""The Black-Scholes model."""

from typing import Annotated, final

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
from qframe.models.base import Increments
from qframe.models.diffusion import (
    Diffusion,
    PerAsset,
    Vols,
    as_correlation,
    asset_count,
    check_forward,
    forwards_and_covariance,
    only_asset,
    path_times,
    percent_note,
)
from qframe.models.dividends import CashDividends, check_dividends

# A vol above 500% was probably meant as a percentage.
_LARGEST_VOL = 5.0


@final
@attrs.frozen(eq=False)
class BlackScholes(Diffusion):
    """Log-normal prices. Rates are continuous, and all figures are per year.

    Without `correlation` there is one asset, and an array in any field is a batch of trades. With
    it, the last axis of `spot`, `vol` and `dividend` runs over assets.

    Attributes:
        spot: Today's price.
        vol: The volatility of the log price: 0.2 for 20%.
        rate: The risk-free rate.
        dividend: The dividend yield.
        correlation: One number for all pairs, or the matrix.
        dividend_times: For one asset, when its price drops by each of `dividend_amounts`.
        dividend_amounts: In cash. A yield may go with them.
    """

    # All are restated, since attrs would move a field that is restated alone to the end.
    spot: Annotated[Floats, attrs.evolve(POSITIVE, per_asset=True)] = attrs.field(
        converter=array_like
    )
    vol: Vols = attrs.field(converter=array_like)
    rate: Real = attrs.field(default=0.0, converter=array_like)
    dividend: PerAsset = attrs.field(default=0.0, converter=array_like)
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
            if self.cash_dividends and asset_count(self) > 1:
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
        with np.errstate(over="ignore"):
            if asset_count(self) > 1:
                forwards, cov = forwards_and_covariance(self, maturity)
                mu = np.log(forwards) - np.diagonal(cov, axis1=-2, axis2=-1) / 2
                return unchecked(MultivariateLogNormal, mu, cov)
            spot, vol, carry = only_asset(self)
            forward = spot * np.exp(carry * maturity)
        check_forward(self, forward)
        return _lognormal(forward, vol * np.sqrt(maturity))

    def path(self, times: Numbers) -> Multivariate:
        (spot, vol, carry), times = only_asset(self), path_times(self, times)
        self._refuse_dividends(0.0, times.max(initial=0.0))
        mu = np.log(spot) + (carry - vol * vol / 2) * times
        return unchecked(MultivariateLogNormal, mu, vol * vol * np.minimum.outer(times, times))

    @property
    def increments(self) -> Increments:
        return Increments(log=True, normal=True)

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        self._refuse_dividends(start, end)
        (_, vol, carry), years = only_asset(self), end - start
        mu = np.log(price) + (carry - vol * vol / 2) * years
        return unchecked(LogNormal, mu, vol * np.sqrt(years))

    def notes(self) -> list[str]:
        return percent_note("vol", self.vol, _LARGEST_VOL) + super().notes()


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
