"""Derives the quantiles and cell moments of a law from its atoms, or from its components."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from qframe.core.types import HUGE, Array
from qframe.distributions.cell_moments import REACH, normal_score

# A probability loses about this much on its way to a normal score and back. The margin keeps one
# that is a whole number of atoms on the lower atom.
_ROUND_TRIP_ERROR = 1e-13
_FLOAT_BITS = 64


class LawFunctions(Protocol):
    """The members of `Univariate` that are derived from a density, atoms or components."""

    @property
    def reach(self) -> float: ...
    @property
    def precision(self) -> float: ...
    def to_normal(self, x: Array) -> Array: ...
    def from_normal(self, z: Array) -> Array: ...
    def cell_moments(self, cuts: Array, order: int) -> list[Array]: ...


class FromAtoms:
    """The `LawFunctions` of a discrete law, from its increasing values and their probabilities."""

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
        from_left = np.searchsorted(self._below[1:], tail * (1 - _ROUND_TRIP_ERROR))
        from_right = np.searchsorted(-self._above[1:], -tail * (1 + _ROUND_TRIP_ERROR))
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


class FromComponents:
    """The `LawFunctions` of a mixture, from its `(probability, law)` pairs."""

    def __init__(self, parts: Sequence[tuple[float, LawFunctions]]) -> None:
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
        """The generalised inverse of the cdf, which may have steps: the least float to reach `z`.

        It lies between the parts' quantiles. A binary search over the ranks of the floats there
        ends exactly on an atom, which a root finder would only come close to.
        """
        quantiles = np.clip([law.from_normal(z) for _, law in self._parts], -HUGE, HUGE)
        low, high = _rank(quantiles.min(axis=0)) - 1, _rank(quantiles.max(axis=0))
        for _ in range(_FLOAT_BITS):
            if not np.any(high > low + 1):
                break
            middle = (low >> 1) + (high >> 1) + ((low | high) & 1)  # Rounded up; cannot overflow.
            reached = self.to_normal(_float_of_rank(middle)) >= z
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return _float_of_rank(high)

    def cell_moments(self, cuts: Array, order: int) -> list[Array]:
        """By the laws of total expectation and total variance, within each cell."""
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


def _rank(values: Array) -> NDArray[np.int64]:
    """Number the floats in increasing order, so that neighbours differ by 1."""
    return _reverse_negatives(np.asarray(values).view(np.int64))


def _float_of_rank(ranks: NDArray[np.int64]) -> Array:
    return _reverse_negatives(ranks).view(np.float64)


def _reverse_negatives(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """Read as integers, the bits of negative floats run backwards. Flip all but their sign."""
    return np.asarray(bits ^ ((bits >> (_FLOAT_BITS - 1)) & np.iinfo(np.int64).max))
