"""The density of a `scipy.stats.gaussian_kde` in one dimension."""

from collections.abc import Callable
from typing import Protocol, final

import attrs
import numpy as np

from qframe.core.types import Array
from qframe.distributions.cell_moments import normal_density
from qframe.distributions.foreign import ForeignDensity

# Centres that are more than twice this many bandwidths apart have a trough between them.
_PEAK_HALF_WIDTH = 4
# A kernel underflows this many bandwidths from its centre.
_KERNEL_REACH = 39
# So that the arrays stay in the processor's cache.
_VALUES_PER_PASS = 2**16


class SciPyKernelEstimate(Protocol):
    """For type checkers: a `scipy.stats.gaussian_kde`."""

    @property
    def pdf(self) -> Callable[..., object]: ...
    @property
    def resample(self) -> Callable[..., object]: ...


@final
@attrs.frozen(eq=False, repr=False)
class KernelDensity(ForeignDensity):
    """`Σ weights φ(x - centres)`, for increasing `centres`: the unit is the bandwidth."""

    centres: Array
    weights: Array

    def __repr__(self) -> str:
        return "scipy.stats.gaussian_kde"

    def pdf(self, x: Array) -> Array:
        points, values = np.ravel(x), np.empty(np.size(x))
        order, step = np.argsort(points), max(1, _VALUES_PER_PASS // len(self.centres))
        for first in range(0, len(order), step):
            rows = order[first : first + step]
            reach = points[rows[0]] - _KERNEL_REACH, points[rows[-1]] + _KERNEL_REACH
            near = slice(*np.searchsorted(self.centres, reach))
            with np.errstate(over="ignore"):
                kernels = normal_density(points[rows, None] - self.centres[near])
            values[rows] = kernels @ self.weights[near]
        return values.reshape(np.shape(x))

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def breaks(self) -> Array:
        """The two feet of each cluster of centres, so that no outlier's peak is missed."""
        apart = np.diff(self.centres) > 2 * _PEAK_HALF_WIDTH
        first, last = self.centres[np.r_[True, apart]], self.centres[np.r_[apart, True]]
        return np.sort(np.r_[first - _PEAK_HALF_WIDTH, last + _PEAK_HALF_WIDTH])


def standard_kernel_density(
    centres: Array, weights: Array, variance: float
) -> tuple[KernelDensity, float, float]:
    """`(density, loc, scale)` of the mixture of normal laws that share this `variance`."""
    values, place = np.unique(centres[weights > 0], return_inverse=True)
    merged = np.bincount(place, weights[weights > 0]) / weights.sum()
    middle, bandwidth = float(values[len(values) // 2]), float(np.sqrt(variance))
    return KernelDensity((values - middle) / bandwidth, merged), middle, bandwidth
