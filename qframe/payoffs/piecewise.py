"""The general piecewise affine payoff."""

from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Real, Vector, array_like
from qframe.payoffs.declared import PiecewiseAffinePayoff


@final
@attrs.frozen(eq=False)
class PiecewiseAffine(PiecewiseAffinePayoff):
    """Joins the points `(knots[k], values[k])` by lines, and goes on with the outer slopes.

    A knot given twice is a jump. At the knot itself the payoff takes the second value.
    """

    verified = True
    knots: Vector = attrs.field(converter=array_like)
    values: Vector = attrs.field(converter=array_like)
    left_slope: Real = attrs.field(default=0.0, converter=array_like)
    right_slope: Real = attrs.field(default=0.0, converter=array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        sizes = self.knots.shape[-1], self.values.shape[-1]
        if sizes[0] != sizes[1] or not sizes[0]:
            raise refusal(self, f"knots has {sizes[0]} values but values has {sizes[1]}.")
        if np.any(np.diff(self.knots) < 0):
            raise refusal(self, f"knots must not decrease, got {self.knots}.")

    def __call__(self, x: Array) -> Array:
        widths = np.diff(self.knots)
        inner = np.diff(self.values) / np.where(widths > 0, widths, np.inf)
        slopes = np.r_[self.left_slope, inner, self.right_slope]
        piece = np.searchsorted(self.knots, x, side="right")
        start = np.maximum(piece - 1, 0)
        return np.asarray(self.values[start] + slopes[piece] * (x - self.knots[start]))

    @property
    def breaks(self) -> Sequence[Real]:
        return tuple(np.unique(self.knots).tolist())
