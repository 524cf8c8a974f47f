"""A grid of even size for a symmetric law is the mirrored grid of its absolute value."""

import attrs
import numpy as np
from scipy.special import ndtr, ndtri

from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate
from qframe.quantizers.grid import Grid, computed_grid


@attrs.frozen(eq=False)
class Folded(Univariate):
    """The law of `|X|`, as far as a quantizer needs it."""

    law: Univariate

    def pdf(self, x: Array) -> Array:
        return 2 * self.law.pdf(x)

    @property
    def support(self) -> tuple[Real, Real]:
        return 0.0, self.law.support[1]

    @property
    def reach(self) -> float:
        return self.law.reach

    def from_normal(self, z: Array) -> Array:
        return self.law.from_normal(-ndtri(ndtr(-z) / 2))

    def to_normal(self, x: Array) -> Array:
        return np.asarray(-ndtri(np.minimum(2 * ndtr(-self.law.to_normal(x)), 1.0)))

    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        mass, *rest = self.law.cell_moments(np.concatenate([[0.0], cuts]), order)
        return [2 * mass[1:], *(moment[1:] for moment in rest)]


def unfolded(half: Grid, law: Univariate) -> Grid:
    """The grid of `law`, from the grid `half` of `Folded(law)`."""

    def mirrored(values: Array, sign: float = 1.0) -> Array:
        return np.concatenate([sign * values[::-1], values])

    local = half.local_distortions
    return computed_grid(
        law,
        mirrored(half.points, -1.0),
        mirrored(half.weights / 2),
        distortion=half.distortion,
        residual=half.residual,
        local_distortions=None if local is None else mirrored(local / 2),
    )
