"""A law."""

import attrs
import numpy as np

import qframe as qf


@attrs.frozen(eq=False)
class JohnsonSU(qf.Univariate):
    """The law of `location + scale * sinh(skew + tail * Z)`, with `Z` standard normal.

    It is a common fit to returns: `tail` fattens both tails, and a negative `skew` the left one.
    """

    location: qf.Real = attrs.field(default=0.0, converter=qf.array_like)
    scale: qf.Positive = attrs.field(default=1.0, converter=qf.array_like)
    skew: qf.Real = attrs.field(default=0.0, converter=qf.array_like)
    tail: qf.Positive = attrs.field(default=0.5, converter=qf.array_like)

    def pdf(self, x: qf.Array) -> qf.Array:
        stretch = self.tail * np.hypot(self.scale, x - self.location)
        return np.asarray(qf.Normal().pdf(self.to_normal(x)) / stretch)

    @property
    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    # These two are optional: qframe would derive them from the density, more slowly.
    def from_normal(self, z: qf.Array) -> qf.Array:
        return np.asarray(self.location + self.scale * np.sinh(self.skew + self.tail * z))

    def to_normal(self, x: qf.Array) -> qf.Array:
        return np.asarray((np.arcsinh((x - self.location) / self.scale) - self.skew) / self.tail)
