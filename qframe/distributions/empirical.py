"""Discrete laws, such as that of a sample."""

import functools
from typing import final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Real, Vector, Weights, array_like, optional_array_like
from qframe.distributions.base import Univariate


@final
@attrs.frozen(eq=False)
class Empirical(Univariate):
    """The law that takes each of `samples` with a probability in proportion to its weight."""

    samples: Vector = attrs.field(converter=array_like)
    weights: Weights | None = attrs.field(default=None, converter=optional_array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.samples.ndim != 1 or not self.samples.size:
            raise refusal(
                self, f"samples must be a list of numbers, got shape {self.samples.shape}."
            )
        if self.weights is not None and self.weights.shape != self.samples.shape:
            raise refusal(
                self, f"weights has {self.weights.size} values but samples has {self.samples.size}."
            )
        if self.weights is not None and not self.weights.any():
            raise refusal(self, "weights are all 0.")

    @functools.cached_property
    def atoms(self) -> tuple[Array, Array]:
        if self.weights is None:
            values, counts = np.unique(self.samples, return_counts=True)
            return values, counts / counts.sum()
        values, place = np.unique(self.samples, return_inverse=True)
        weights = np.bincount(place, self.weights / self.weights.max())
        return values[weights > 0], weights[weights > 0] / weights.sum()

    def pdf(self, x: Array) -> Array:
        """0 everywhere: all the mass is in `atoms`."""
        return np.zeros(np.shape(x))

    @property
    def support(self) -> tuple[Real, Real]:
        return float(self.atoms[0][0]), float(self.atoms[0][-1])
