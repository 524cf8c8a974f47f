"""A symmetric grid of a symmetric law is the mirrored grid of its absolute value.

If the size is odd, the first point of that half is held at 0, and is its own mirror image.
"""

import attrs
import numpy as np

from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate
from qframe.quantizers.grid import Grid, computed_grid
from qframe.quantizers.voronoi import Cells


@attrs.frozen(eq=False)
class Folded(Univariate):
    """The law of `|X|`, as far as a quantizer needs it."""

    law: Univariate

    def pdf(self, x: Array) -> Array:
        return 2 * self.law.pdf(x)

    @property
    def support(self) -> tuple[Real, Real]:
        return 0.0, self.law.support[1]

    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        mass, *rest = self.law.cell_moments(np.concatenate([[0.0], cuts]), order)
        return [2 * mass[1:], *(moment[1:] for moment in rest)]


def unfolded(law: Univariate, points: Array, cells: Cells, odd: bool) -> Grid:
    """The grid of `law`, from the `points` and `cells` of `Folded(law)`."""
    first = int(odd)

    def shared_out(amounts: Array) -> Array:
        halves = amounts[first:] / 2
        return np.concatenate([halves[::-1], amounts[:first], halves])

    local = cells.distortions()
    return computed_grid(
        law,
        np.concatenate([-points[first:][::-1], points]),
        shared_out(cells.mass),
        distortion=float(local.sum()),
        residual=float(np.max(np.abs(cells.offset[first:]) / cells.width[first:])),
        local_distortions=shared_out(local),
    )
