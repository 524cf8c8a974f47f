"""A payoff of the minimum as one integral, over the level of the minimum against its density."""

from abc import abstractmethod
from collections.abc import Sequence

import attrs
import numpy as np

from qframe.conditioning.minimum import Minimum, OnMinimum
from qframe.core.types import EPS, Array, Real
from qframe.distributions.cell_moments import normal_density
from qframe.payoffs.base import ROOT_COST, Payoff
from qframe.payoffs.regularity import Regularity

# A feature narrower than this share of the widest asset gets cuts at these multiples of its width.
NARROW, _CUTS = 1 / 3, (-8.0, -3.0, 3.0, 8.0)
# An asset narrower than this share of the widest is nearly an atom, which has no density.
_ATOM = 1e-3


def has_density(minimum: Minimum) -> bool:
    return bool(minimum.std.min() >= _ATOM * minimum.std.max())


@attrs.frozen(eq=False)
class OnLevel(OnMinimum):
    """The payoff at the level `y = centre + width * draw`, times its density over the draw's.

    The centre is the least mean, and the width is the largest deviation.
    """

    @abstractmethod
    def density(self, levels: Array) -> tuple[Array, Array]:
        """The density of the minimum, and the size of the terms whose rounding it carries."""

    def features(self) -> tuple[Array, Array]:
        """The levels near which the density changes, and over what width."""
        return self.minimum.mean, self.minimum.std

    def __call__(self, x: Array) -> Array:
        return self.values_and_errors(x)[0]

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        minimum, width = self.minimum, self.minimum.std.max()
        levels = minimum.mean.min() + width * np.ravel(x)
        density, size = self.density(levels)
        paid, has_mass = np.zeros(len(levels)), size != 0
        paid[has_mass] = minimum.paid(levels[has_mass]) / normal_density(np.ravel(x)[has_mass])
        # A level is rounded by its own size, which counts in units of the narrowest deviation.
        rounding = EPS * (16 + 4 * np.abs(minimum.mean).max() / minimum.std.min())
        errors = rounding * np.abs(paid) * size * width + EPS**2 * minimum.scale
        return (paid * density * width).reshape(np.shape(x)), errors.reshape(np.shape(x))

    @property
    def breaks(self) -> Sequence[Real]:
        minimum, (centres, widths) = self.minimum, self.features()
        narrow = widths < NARROW * minimum.std.max()
        around = centres[narrow, None] + widths[narrow, None] * _CUTS
        levels = np.unique(np.append(minimum.break_scores(), around))
        return tuple(((levels - minimum.mean.min()) / minimum.std.max()).tolist())

    @property
    def regularity(self) -> Regularity:
        return Regularity(smoothness=self.minimum.payoff.regularity.smoothness)

    @property
    def evaluation_cost(self) -> float:
        return ROOT_COST

    def tail_lines(self, limit: int) -> Sequence[Payoff]:
        return [self]
