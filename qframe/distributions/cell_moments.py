"""Cell moments from the tails of a law, without losing digits far out."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from qframe.core.types import Array, Mask, Real

# The normal density underflows a little further out.
REACH = 37.0
_NORMAL_PEAK = 0.3989422804014327  # 1 / sqrt(2π)


def between(tail: Array, above: Mask, total: Real) -> Array:
    """Split an additive quantity between cells, given its smaller tail at each cut.

    `tail` is the part above the cut where `above`, else the part below it. Above the median the
    cdf rounds to 1 and its differences vanish; the survival function keeps them.
    """
    cells = increments(np.where(above, -tail, tail))
    holds_median = np.empty((len(above) + 1, *above.shape[1:]), bool)
    holds_median[:-1], holds_median[-1] = above, True
    holds_median[1:] &= ~above
    return cells + np.where(holds_median, total, 0.0)


def increments(values: Array) -> Array:
    """The change across each cell of a function with `values` at the cuts, and 0 at ±∞."""
    cells = np.empty((len(values) + 1, *values.shape[1:]))
    cells[:-1], cells[-1] = values, 0.0
    cells[1:] -= values
    return cells


def normal_masses(z: Array) -> Array:
    """The standard normal mass of the cells cut at `z`."""
    return between(ndtr(-np.abs(z)), z > 0, 1.0)


def normal_density(z: Real) -> Array:
    return np.asarray(np.exp(-0.5 * z * z) * _NORMAL_PEAK)


def normal_score(below: Real, above: Real) -> Array:
    """The `z` that has these masses below and above it, from the smaller of the two."""
    z = ndtri(np.clip(np.minimum(below, above), 0.0, 0.5))
    return np.asarray(np.where(below <= above, z, -z))


def central(raw: Sequence[Array], origin: Real = 0.0, unit: Real = 1.0) -> list[Array]:
    """Turn each cell's `E[Y**k; cell]` into the mass, mean and variance of `origin + unit * Y`."""
    with np.errstate(all="ignore"):
        mean = raw[1] / raw[0]
        variance = [np.maximum(second / raw[0] - mean**2, 0.0) * unit * unit for second in raw[2:]]
        return [np.maximum(raw[0], 0.0), origin + unit * mean, *variance]
