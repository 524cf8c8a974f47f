"""The normal law."""

from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.types import Array, NonNegative, Real, array_like
from qframe.distributions.base import BlackForm, Univariate
from qframe.distributions.cell_moments import increments, normal_density, normal_masses

# Beyond this normal score the density and the tail are both 0 in floats.
_UNDERFLOW_SCORE = 40.0


def score(offset: Real, std: Real) -> Array:
    """`offset / std`, where a `std` of 0 puts all the mass at an offset of 0."""
    with np.errstate(all="ignore"):
        z = np.divide(offset, std)
    return np.asarray(np.fmin(z, np.inf))


@final
@attrs.frozen(eq=False)
class Normal(Univariate):
    """The normal law. With `std` = 0 it is the constant `mean`."""

    batched = True
    mean: Real = attrs.field(default=0.0, converter=array_like)
    std: NonNegative = attrs.field(default=1.0, converter=array_like)

    def pdf(self, x: Array) -> Array:
        if self is STANDARD_NORMAL:  # That of every normal grid.
            return normal_density(np.asarray(x))
        return np.asarray(normal_density((np.asarray(x) - self.mean) / self.std) / self.std)

    @property
    def support(self) -> tuple[Real, Real]:
        return -np.inf, np.inf

    def from_normal(self, z: Array) -> Array:
        return np.asarray(self.mean + self.std * z)

    def to_normal(self, x: Array) -> Array:
        return score(x - self.mean, self.std)

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        z = np.minimum(np.maximum(self.to_normal(cuts), -_UNDERFLOW_SCORE), _UNDERFLOW_SCORE)
        mass, density = normal_masses(z), normal_density(z)
        mean = -increments(density) / mass
        moments = [mass, self.mean + self.std * mean]
        if order > 1:
            square = 1 - increments(z * density) / mass
            moments.append(np.maximum(square - mean**2, 0.0) * self.std**2)
        return moments

    @property
    def black_form(self) -> BlackForm:
        return BlackForm(self.mean, self.std, log=False)

    def time_value(self, strike: Real) -> tuple[Real, Real, Real]:
        # Bachelier's formula, for the option that is `away` deviations out of the money.
        away = np.fmin(np.abs(strike - self.mean) / self.std, _UNDERFLOW_SCORE)
        spread, exercised = self.std * normal_density(away), ndtr(-away)
        # The last term is `(strike - mean) Φ`, which carries the rounding of the mean.
        gross = spread + np.abs(self.mean) * exercised
        return self.mean, spread - self.std * away * exercised, gross

    @property
    def moments(self) -> tuple[Real, Real]:
        return self.mean, self.std**2

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        constant = isinstance(self.std, float) and isinstance(self.mean, float) and not self.std
        return (np.array([self.mean]), np.ones(1)) if constant else None

    @property
    def standard_form(self) -> tuple[Univariate, float, float]:
        return STANDARD_NORMAL, float(self.mean), float(self.std)

    @property
    def symmetric(self) -> bool:
        return bool(np.all(self.mean == 0))


STANDARD_NORMAL = Normal()
