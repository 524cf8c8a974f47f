"""The gamma and exponential laws."""

from abc import abstractmethod
from typing import final

import attrs
import numpy as np
from scipy import special

from qframe.core.types import EPS, Array, Positive, Real, array_like
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import between, central, normal_score
from qframe.numerics.special import poisson_probability


class _GammaFamily(Univariate):
    batched = True

    @property
    @abstractmethod
    def _shape_and_scale(self) -> tuple[Real, Real]: ...

    @np.errstate(all="ignore")
    def pdf(self, x: Array) -> Array:
        shape, scale = self._shape_and_scale
        y = np.asarray(x) / scale
        return np.where(y >= 0, poisson_probability(shape - 1, y) / scale, 0.0)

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
