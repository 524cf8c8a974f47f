"""The Black-Scholes and Bachelier models."""

import math
from typing import Annotated, Any, final

import attrs
import numpy as np

from qframe.core.batch import unanimous
from qframe.core.fields import refusal, unchecked
from qframe.core.types import TINY, Array, Real, Spec, finite
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.correlation import check_correlation, full_correlation
from qframe.distributions.gaussian import MultivariateLogNormal, MultivariateNormal
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.distributions.vector import MAX_DIMENSION, Multivariate
from qframe.pricing.base import Model

_PER_ASSET = ("spot", "vol", "dividend")


def _as_matrix(correlation: Any) -> Any:
    """Give a correlation two last axes. A flat list is a matrix by rows if its diagonal is 1."""
    if correlation is None:
        return None
    try:
        given = np.asarray(correlation, float)
    except (TypeError, ValueError):
        return correlation
    if given.ndim != 1:
        return correlation
    size = math.isqrt(len(given))
    if size * size == len(given) and np.all(given[:: size + 1] == 1):
        return given.reshape(size, size)
    return given[:, None, None]


def _percent(name: str, values: Real, limit: float) -> list[str]:
    """A note for a fraction so large that it was probably meant as a percentage."""
    if (x := np.max(values)) <= limit:
        return []
    return [f"{name} is {x:g}, which means {100 * x:g}%. For {x:g}%, write {x / 100:g}."]


@attrs.frozen(eq=False)
class _Diffusion(Model):
    batched = True
    spot: Annotated[Any, Spec(per_asset=True)]
    vol: Annotated[Any, Spec("finite and not negative", low=0.0, per_asset=True)]
    rate: Real = 0.0
    dividend: Annotated[Any, Spec(per_asset=True)] = 0.0
    correlation: Annotated[Any, Spec("finite numbers", rank=2)] | None = attrs.field(
        default=None, converter=_as_matrix
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.correlation is None:
            return
        for name in _PER_ASSET:
            object.__setattr__(self, name, np.atleast_1d(getattr(self, name)))
        sizes = {name: getattr(self, name).shape[-1] for name in _PER_ASSET}
        longest = max(sizes, key=sizes.__getitem__)
        for name, size in sizes.items():
            if size not in (1, sizes[longest]) or not size:
                raise refusal(self, f"{name} has {size} values but {longest} has {sizes[longest]}.")
        rows = self.correlation.shape[-2]
        if 1 not in (rows, sizes[longest]) and rows != sizes[longest]:
            raise refusal(
                self, f"correlation has {rows} rows but {longest} has {sizes[longest]} values."
            )
        if self._assets > MAX_DIMENSION:
            raise refusal(
                self, f"{longest} has {self._assets} values; the limit is {MAX_DIMENSION}."
            )
        check_correlation(type(self).__name__, self.correlation, self._assets)

    @property
    def _assets(self) -> int:
        if self.correlation is None:
            return 1
        return int(max(getattr(self, name).shape[-1] for name in (*_PER_ASSET, "correlation")))

    def discount(self, maturity: Real) -> Real:
        return np.exp(-self.rate * maturity)

    def parameter(self, name: str) -> Real | None:
        value = super().parameter(name)
        if name in _PER_ASSET and self.correlation is not None:
            return np.asarray(value) * np.ones(self._assets)
        return value

    def notes(self) -> list[str]:
        return _percent("rate", self.rate, 1.0) + _percent("dividend", self.dividend, 1.0)

    def _single(self) -> tuple[Real, Real, Real]:
        """The spot, vol and growth rate of the only asset."""
        if self.correlation is None:
            return self.spot, self.vol, self.rate - self.dividend
        if self._assets > 1:
            raise refusal(self, f"this product needs one asset, but there are {self._assets}.")
        return self.spot[..., 0], self.vol[..., 0], self.rate - self.dividend[..., 0]

    def _joint(self, maturity: Real) -> tuple[Array, Array]:
        """The forwards of several assets, and the covariance of their Brownian terms."""
        years, ones = np.asarray(maturity)[..., None], np.ones(self._assets)
        forward = self.spot * np.exp((np.asarray(self.rate)[..., None] - self.dividend) * years)
        deviation = self.vol * np.sqrt(years) * ones
        cov = deviation[..., :, None] * deviation[..., None, :]
        return self._finite(forward * ones), cov * full_correlation(
            np.asarray(self.correlation), self._assets
        )

    def _finite(self, forward: Real) -> Real:
        if not finite(forward):
            raise refusal(self, "the forward overflows. Check rate, dividend and maturity.")
        return forward


@final
@attrs.frozen(eq=False)
class BlackScholes(_Diffusion):
    """Log-normal prices. Rates are continuous, and all figures are per year.

    Without `correlation` there is one asset, and an array in any field is a batch of trades. With
    it, the last axis of `spot`, `vol` and `dividend` runs over assets.

    Attributes:
        spot: Today's price.
        vol: The volatility of the log price: 0.2 for 20%.
        rate: The risk-free rate.
        dividend: The dividend yield.
        correlation: One number for all pairs, or the matrix.
    """

    spot: Annotated[Any, Spec("finite and positive", low=TINY, per_asset=True)]
    vol: Annotated[Any, Spec("finite and not negative", low=0.0, per_asset=True)]
    rate: Real = 0.0
    dividend: Annotated[Any, Spec(per_asset=True)] = 0.0
    correlation: Annotated[Any, Spec("finite numbers", rank=2)] | None = attrs.field(
        default=None, converter=_as_matrix
    )

    @np.errstate(over="ignore")
    def law(self, maturity: Real) -> Distribution:
        if self._assets > 1:
            forward, cov = self._joint(maturity)
            mu = np.log(forward) - np.diagonal(cov, axis1=-2, axis2=-1) / 2
            return unchecked(MultivariateLogNormal, mu, cov)
        spot, vol, growth = self._single()
        forward, sigma = self._finite(spot * np.exp(growth * maturity)), vol * np.sqrt(maturity)
        # A logarithm and its exponential could carry a certain price across a digital's strike.
        if unanimous(sigma == 0):
            return Normal(forward, sigma)
        return unchecked(LogNormal, np.log(forward) - sigma * sigma / 2, sigma)

    def path(self, times: Array) -> Multivariate:
        spot, vol, growth = self._single()
        mu = np.log(spot) + (growth - vol * vol / 2) * times
        return unchecked(MultivariateLogNormal, mu, vol * vol * np.minimum.outer(times, times))

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        (_, vol, growth), years = self._single(), end - start
        mu = np.log(price) + (growth - vol * vol / 2) * years
        return unchecked(LogNormal, mu, vol * np.sqrt(years))

    def notes(self) -> list[str]:
        return _percent("vol", self.vol, 5.0) + super().notes()


@final
@attrs.frozen(eq=False)
class Bachelier(_Diffusion):
    """Normal prices: the forward plus `vol` times a Brownian motion.

    The fields are those of `BlackScholes`, but `vol` is in units of price, and `spot` has any sign.
    """

    @np.errstate(over="ignore")
    def law(self, maturity: Real) -> Distribution:
        if self._assets > 1:
            return unchecked(MultivariateNormal, *self._joint(maturity))
        spot, vol, growth = self._single()
        return Normal(self._finite(spot * np.exp(growth * maturity)), vol * np.sqrt(maturity))

    def path(self, times: Array) -> Multivariate:
        spot, vol, growth = self._single()
        cov = vol * vol * np.minimum.outer(times, times)
        return unchecked(MultivariateNormal, spot * np.exp(growth * times), cov)

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        spot, vol, growth = self._single()
        drift = spot * (np.exp(growth * end) - np.exp(growth * start))
        return unchecked(Normal, price + drift, vol * np.sqrt(end - start))
