"""The log-normal law."""

from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.errors import InputError
from qframe.core.fields import checked
from qframe.core.types import (
    EPS,
    HUGE,
    TINY,
    Array,
    NonNegative,
    Numbers,
    Real,
    Spec,
    array_like,
)
from qframe.distributions.base import BlackForm, Univariate
from qframe.distributions.cell_moments import central, normal_density, normal_masses
from qframe.distributions.normal import score
from qframe.numerics.scalars import fmin, maximum, minimum

# The mean comes from normal scores around `sigma`. This leaves 12 deviations before the reach.
_MAX_DEVIATION = 25.0
# A cell's mean is its first moment over its mass. This keeps that from overflowing.
_LEAST_MASS_PER_MOMENT = 1e-200
# The density is 0 in floats below this, where dividing by `x` is still safe.
_LEAST_X = 1e-300
# Up to this variance, the cancellation in the mean is within the usual allowance for rounding.
_HARMLESS_VARIANCE = 100


def check_deviation(sigma: Real) -> None:
    """Refuse a log-normal law whose mean comes from further out than floats reach."""
    if np.max(sigma) > _MAX_DEVIATION:
        raise InputError(
            f"The deviation of a log price, vol * sqrt(maturity), is {np.max(sigma):.4g}. Above "
            f"{_MAX_DEVIATION:g} only piecewise affine European payoffs can be priced. "
            "A vol of 20% is written 0.2."
        )


def keep_mean(mass: Array, first_moment: Array) -> Array:
    """A cell whose mass underflows may still hold the mean. Give it enough mass to carry that."""
    return np.maximum(mass, _LEAST_MASS_PER_MOMENT * first_moment)


@final
@attrs.frozen(eq=False)
class LogNormal(Univariate):
    """The law of `exp(mu + sigma * Z)`, with `Z` standard normal."""

    batched = True
    mu: Real = attrs.field(default=0.0, converter=array_like)
    sigma: NonNegative = attrs.field(default=1.0, converter=array_like)

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> "LogNormal":
        """The log-normal law with this mean and standard deviation."""
        first: Real = checked("LogNormal", "mean", mean, Spec("finite and positive", TINY, HUGE))
        spread: Real = checked("LogNormal", "std", std, Spec("finite and not negative", 0.0, HUGE))
        variance = np.log1p((spread / first) ** 2)
        return cls(np.log(first) - variance / 2, np.sqrt(variance))

    @np.errstate(all="ignore")
    def pdf(self, x: Array) -> Array:
        x = np.maximum(x, _LEAST_X)
        return np.asarray(normal_density((np.log(x) - self.mu) / self.sigma) / self.sigma / x)

    @property
    def support(self) -> tuple[Real, Real]:
        return 0.0, np.inf

    def from_normal(self, z: Array) -> Array:
        return np.asarray(np.exp(self.mu + self.sigma * z))

    @np.errstate(all="ignore")
    def to_normal(self, x: Array) -> Array:
        return score(np.log(np.maximum(x, 0.0)) - self.mu, self.sigma)

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        # With Y = X / E[X]: E[Y**k; Z <= z] = exp(k (k - 1) sigma**2 / 2) Φ(z - k sigma).
        z, sigma = self.to_normal(cuts), self.sigma
        raw = [normal_masses(z), normal_masses(z - sigma)]
        raw[0] = keep_mean(raw[0], raw[1])
        if order > 1:
            raw.append(normal_masses(z - 2 * sigma) * np.exp(sigma * sigma))
        return central(raw, unit=np.exp(self.mu + sigma * sigma / 2))

    @property
    def moments(self) -> tuple[Real, Real]:
        with np.errstate(over="ignore"):
            mean = np.exp(self.mu + self.sigma**2 / 2)
            return mean, mean**2 * np.expm1(self.sigma**2)

    @property
    def black_form(self) -> BlackForm:
        return BlackForm(np.exp(self.mu + self.sigma * self.sigma / 2), self.sigma, log=True)

    def time_value(self, strike: Real) -> tuple[Real, Real, Real]:
        # Black's formula, for the option whose log strike is `away` deviations out of the money.
        sigma = self.sigma
        log_mean = self.mu + sigma * sigma / 2
        mean = np.exp(log_mean)
        away = fmin(abs(np.log(maximum(strike, 0.0)) - log_mean) / sigma, np.inf)
        gross = minimum(mean, strike) * ndtr(sigma / 2 - away)
        return mean, gross - maximum(mean, strike) * ndtr(-sigma / 2 - away), gross

    def check_reach(self) -> None:
        # A price's law with such a sigma has a very negative mu, which keeps its mean the forward.
        if np.any((self.sigma > _MAX_DEVIATION) & (self.mu >= 0)):
            raise InputError(
                f"LogNormal: mu and sigma describe the logarithm, and sigma={np.max(self.sigma):g} "
                f"is above the limit of {_MAX_DEVIATION:g}. For the law with a given mean and "
                "standard deviation, use LogNormal.from_moments(mean, std)."
            )
        check_deviation(self.sigma)

    @property
    def precision(self) -> float:
        # The mean is exp(mu + sigma**2 / 2), and in a pricing law those two terms cancel.
        variance = (self.sigma if isinstance(self.sigma, float) else self.sigma.max()) ** 2
        return EPS * float(variance) if variance > _HARMLESS_VARIANCE else 0.0

    @property
    def standard_form(self) -> tuple[Univariate, float, float]:
        return LogNormal(0.0, self.sigma), 0.0, float(np.exp(self.mu))
