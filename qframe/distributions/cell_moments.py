"""Cell moments from the tails of a law, from its atoms, or from its components."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from qframe.core.types import HUGE, Array, Mask, Real

# The normal density underflows a little further out.
REACH = 37.0


def between(tail: Array, above: Mask, total: Real) -> Array:
    """Split an additive quantity between cells, given its smaller tail at each cut.

    `tail` is the part above the cut where `above`, else the part below it. Above the median the
    cdf rounds to 1 and its differences vanish; the survival function keeps them.
    """
    cells = increments(np.where(above, -tail, tail))
    holds_median = np.ones((len(above) + 1, *above.shape[1:]), bool)
    holds_median[:-1] = above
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
    return np.asarray(np.exp(-0.5 * z * z) * 0.3989422804014327)


def normal_score(below: Real, above: Real) -> Array:
    """The `z` that has these masses below and above it, from the smaller of the two."""
    z = ndtri(np.clip(np.minimum(below, above), 0.0, 0.5))
    return np.asarray(np.where(below <= above, z, -z))


def central(raw: Sequence[Array], origin: Real = 0.0, unit: Real = 1.0) -> list[Array]:
    """Turn each cell's `E[Y**k; cell]` into the mass, mean and variance of `origin + unit * Y`."""
    with np.errstate(all="ignore"):
        mean = raw[1] / raw[0]
        spread = [np.maximum(second / raw[0] - mean**2, 0.0) * unit * unit for second in raw[2:]]
        return [np.maximum(raw[0], 0.0), origin + unit * mean, *spread]


class Atoms:
    """Derives a discrete law from its increasing values and their probabilities."""

    reach = REACH
    precision = 0.0

    def __init__(self, values: Array, weights: Array) -> None:
        self._values = values
        self._weights = weights
        self._below = np.r_[0.0, np.cumsum(weights)]
        self._above = np.r_[np.cumsum(weights[::-1])[::-1], 0.0]

    def to_normal(self, x: Array) -> Array:
        count = np.searchsorted(self._values, x, side="right")
        return normal_score(self._below[count], self._above[count])

    def from_normal(self, z: Array) -> Array:
        tail = ndtr(-np.abs(z))
        # The margin keeps a probability that is a whole number of atoms on the lower one.
        from_left = np.searchsorted(self._below[1:], tail * (1 - 1e-13))
        from_right = np.searchsorted(-self._above[1:], -tail * (1 + 1e-13))
        chosen = np.minimum(np.where(z > 0, from_right, from_left), len(self._values) - 1)
        return np.asarray(self._values[chosen])

    def cell_moments(self, cuts: Array, order: int) -> list[Array]:
        if cuts.ndim > 1:
            columns = [self.cell_moments(cuts[:, k], order) for k in range(cuts.shape[1])]
            return [np.stack(moment, axis=1) for moment in zip(*columns, strict=True)]
        cell, count = np.searchsorted(cuts, self._values), len(cuts) + 1
        mass = np.bincount(cell, self._weights, count).astype(float)
        with np.errstate(all="ignore"):
            mean = np.bincount(cell, self._weights * self._values, count) / mass
            squares = self._weights * (self._values - mean[cell]) ** 2
            return [mass, mean, np.bincount(cell, squares, count) / mass][: order + 1]


class Blend:
    """Derives a mixture from its `(probability, law)` pairs."""

    def __init__(self, parts: Sequence[tuple[float, Any]]) -> None:
        self._parts = parts
        self.reach = min(float(law.reach) for _, law in parts)
        self.precision = max(float(law.precision) for _, law in parts)

    def to_normal(self, x: Array) -> Array:
        scores = [(weight, law.to_normal(x)) for weight, law in self._parts]
        return normal_score(
            sum(weight * ndtr(z) for weight, z in scores),
            sum(weight * ndtr(-z) for weight, z in scores),
        )

    def from_normal(self, z: Array) -> Array:
        # Bisection on the floats in their order as integers ends exactly on an atom.
        ends = np.clip([law.from_normal(z) for _, law in self._parts], -HUGE, HUGE)
        low, high = _ordered(ends.min(axis=0)) - 1, _ordered(ends.max(axis=0))
        while np.any(high > low + 1):
            middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
            reached = self.to_normal(_ordered(middle).view(float)) >= z
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.asarray(_ordered(high).view(float))

    def cell_moments(self, cuts: Array, order: int) -> list[Array]:
        moments = np.array([law.cell_moments(cuts, order) for _, law in self._parts])
        masses = np.einsum("k,k...->k...", [weight for weight, _ in self._parts], moments[:, 0])
        mass = masses.sum(axis=0)

        def average(values: Array) -> Array:
            return np.asarray(np.where(masses > 0, masses / mass * values, 0.0).sum(axis=0))

        with np.errstate(all="ignore"):
            mean = average(moments[:, 1])
            if order < 2:
                return [mass, mean]
            return [mass, mean, average(moments[:, 2] + (moments[:, 1] - mean) ** 2)]


def _ordered(values: Any) -> Any:
    """Map floats to integers in the same order, and back."""
    bits = np.asarray(values).view(np.int64)
    return np.asarray(bits ^ ((bits >> 63) & np.int64(2**63 - 1)))
