"""The gamma and exponential laws."""

from abc import abstractmethod
from typing import final

import attrs
import numpy as np
from scipy import special

from qframe.core.types import EPS, Array, Positive, Real, array_like
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import between, central, normal_score

# From here on, four terms of Stirling's series are exact to rounding.
_STIRLING_FROM = 30


class _GammaFamily(Univariate):
    batched = True

    @property
    @abstractmethod
    def _shape_and_scale(self) -> tuple[Real, Real]: ...

    @np.errstate(all="ignore")
    def pdf(self, x: Array) -> Array:
        shape, scale = self._shape_and_scale
        y = np.asarray(x) / scale
        log = special.xlogy(shape - 1, y) - y - special.gammaln(shape)
        # For a large shape those terms cancel. Stirling's series, taken about the mode, does not.
        n = np.maximum(shape - 1, 1.0)
        # log(n!) - log(sqrt(2πn) (n/e)**n) = 1/(12n) - 1/(360n³) + 1/(1260n⁵) - 1/(1680n⁷)
        stirling = (1 - (1 - (1 - 0.75 / n**2) / (3.5 * n**2)) / (30 * n**2)) / (12 * n)
        centred = n * (np.log1p((y - n) / n) - (y - n) / n) - np.log(2 * np.pi * n) / 2 - stirling
        return np.where(y >= 0, np.exp(np.where(n > _STIRLING_FROM, centred, log)) / scale, 0.0)

    @property
    def support(self) -> tuple[Real, Real]:
        return 0.0, np.inf

    def from_normal(self, z: Array) -> Array:
        shape, scale = self._shape_and_scale
        shape, z = np.broadcast_arrays(shape, z)
        tail, y, upper = np.asarray(special.ndtr(-np.abs(z))), np.empty(z.shape), z > 0
        y[upper] = special.gammainccinv(shape[upper], tail[upper])
        y[~upper] = special.gammaincinv(shape[~upper], tail[~upper])
        return np.asarray(scale * y)

    def to_normal(self, x: Array) -> Array:
        shape, scale = self._shape_and_scale
        y = np.maximum(x, 0.0) / scale
        below, above = special.gammainc(shape, y), special.gammaincc(shape, y)
        return normal_score(np.asarray(below, float), np.asarray(above, float))

    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        # E[Y**k; Y <= y] = shape (shape + 1) ... (shape + k - 1) P(shape + k, y)
        shape, scale = self._shape_and_scale
        y, raw = np.maximum(cuts, 0.0) / scale, []
        factor: Real = 1.0
        for k in range(order + 1):
            above = y > shape + k
            tail = np.where(above, special.gammaincc(shape + k, y), special.gammainc(shape + k, y))
            raw.append(factor * between(tail, above, 1.0))
            factor = factor * (shape + k)
        return central(raw, unit=scale)

    @property
    def moments(self) -> tuple[Real, Real]:
        shape, scale = self._shape_and_scale
        return shape * scale, shape * scale**2

    @property
    def precision(self) -> float:
        return 64 * EPS  # Of SciPy's incomplete gamma functions.

    @property
    def standard_form(self) -> tuple[Univariate, float, float]:
        shape, scale = self._shape_and_scale
        return Gamma(shape), 0.0, float(scale)


@final
@attrs.frozen(eq=False)
class Gamma(_GammaFamily):
    """The law with density proportional to `x**(shape - 1) * exp(-x / scale)` on `x > 0`."""

    shape: Positive = attrs.field(converter=array_like)
    scale: Positive = attrs.field(default=1.0, converter=array_like)

    @property
    def _shape_and_scale(self) -> tuple[Real, Real]:
        return self.shape, self.scale


@final
@attrs.frozen(eq=False)
class Exponential(_GammaFamily):
    """The law with density `rate * exp(-rate * x)` on `x > 0`."""

    rate: Positive = attrs.field(default=1.0, converter=array_like)

    @property
    def _shape_and_scale(self) -> tuple[Real, Real]:
        return 1.0, 1 / self.rate
