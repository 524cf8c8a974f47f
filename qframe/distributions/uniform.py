"""The uniform law."""

from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.fields import refusal
from qframe.core.types import Array, Real, array_like
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import normal_score


@final
@attrs.frozen(eq=False)
class Uniform(Univariate):
    """The uniform law between `low` and `high`."""

    batched = True
    low: Real = attrs.field(default=0.0, converter=array_like)
    high: Real = attrs.field(default=1.0, converter=array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not np.all(self.low < self.high):
            raise refusal(self, f"low must be below high, got low={self.low}, high={self.high}.")

    def pdf(self, x: Array) -> Array:
        return np.asarray(((x >= self.low) & (x <= self.high)) / (self.high - self.low))

    @property
    def support(self) -> tuple[Real, Real]:
        return self.low, self.high

    def from_normal(self, z: Array) -> Array:
        tail = ndtr(-np.abs(z)) * (self.high - self.low)
        return np.asarray(np.where(z > 0, self.high - tail, self.low + tail))

    def to_normal(self, x: Array) -> Array:
        width = self.high - self.low
        return normal_score((x - self.low) / width, (self.high - x) / width)

    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        end = np.full((1, *cuts.shape[1:]), np.inf)
        edges = np.clip(np.concatenate([-end, cuts, end]), self.low, self.high)
        width = np.diff(edges, axis=0)
        return [width / (self.high - self.low), edges[:-1] + width / 2, width**2 / 12][: order + 1]

    @property
    def moments(self) -> tuple[Real, Real]:
        return (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12

    @property
    def standard_form(self) -> tuple[Univariate, float, float]:
        return Uniform(), float(self.low), float(self.high - self.low)
