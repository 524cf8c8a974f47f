"""The density of a `scipy.stats.rv_histogram`, with the edges of its bins."""

from typing import Any, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import EPS, Array
from qframe.distributions.foreign import ForeignDensity

# The search starts from this many even points, and as many quantiles.
_MESH = 2**12
# An edge next to 0 is located to this many halvings, which is far below the rounding of the others.
_MAX_HALVINGS = 100
# The rounding of the cdf, which is a running sum, and is interpolated.
_CDF_ROUNDING = 16 * EPS


@final
@attrs.frozen(eq=False, repr=False)
class HistogramDensity(ForeignDensity):
    """The density that is `heights[k]` from `edges[k]` up to `edges[k + 1]`."""

    edges: Array
    heights: Array

    def __repr__(self) -> str:
        return "scipy.stats.rv_histogram"

    def pdf(self, x: Array) -> Array:
        return np.asarray(np.r_[0.0, self.heights, 0.0][np.searchsorted(self.edges, x, "right")])

    def support(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    def breaks(self) -> Array:
        return self.edges[1:-1]


def read_histogram(histogram: Any) -> HistogramDensity:
    """Find the bins, which SciPy shows only through the density and the cdf.

    An interval lies in one bin if the density is the same at both ends, and explains the mass
    between them. Any other is halved, until its ends are neighbouring floats.
    """
    low, high = map(float, histogram.support())
    levels = np.linspace(0.0, 1.0, _MESH)
    inside = np.nextafter(low, high), np.nextafter(high, low)
    x = np.unique(np.clip(np.r_[low + (high - low) * levels, histogram.ppf(levels)], *inside))
    if not (np.all(histogram.pdf(x) >= 0) and np.isfinite(histogram.cdf(x)).all()):
        raise InputError("rv_histogram needs finite counts that are not negative, and not all 0.")
    seen, left, right = [x], x[:-1], x[1:]
    for _ in range(_MAX_HALVINGS):
        height, mass = histogram.pdf(left), histogram.cdf(right) - histogram.cdf(left)
        uneven = height != histogram.pdf(right)
        uneven |= np.abs(mass - height * (right - left)) > _CDF_ROUNDING
        middle = left + (right - left) / 2
        halve = uneven & (left < middle) & (middle < right)
        if not halve.any():
            break
        seen.append(middle[halve])
        left, right = np.r_[left[halve], seen[-1]], np.r_[seen[-1], right[halve]]
    x = np.unique(np.concatenate(seen))
    heights = histogram.pdf(x)
    starts = 1 + np.flatnonzero(np.diff(heights))  # A bin holds its left edge.
    edges, heights = np.r_[low, x[starts], high], heights[np.r_[0, starts]]
    first, last = np.flatnonzero(heights)[[0, -1]]
    return HistogramDensity(edges[first : last + 2], heights[first : last + 1])
