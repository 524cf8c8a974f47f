"""A piecewise affine payoff of the minimum, as an integral of the chance that it exceeds a level.

With `h` the payoff of the score, and `G(y) = P(min Y > y)`, integration by parts gives

    E h(min Y) = E h(N) + ∫ h'(y) (G - G_N)(y) dy + sum over jumps of their size times (G - G_N),

for any normal `N` with the survival function `G_N`. One that is close to the minimum serves as a
control variate. `G(y)` is one orthant probability, whatever the number of assets, so a point costs
as many steps as there are assets, where `Overtaking` costs their square.
"""

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np
from scipy.special import expit, ndtr

from qframe.conditioning.conditional import inner_mean
from qframe.conditioning.minimum import Line, Minimum, OnMinimum
from qframe.core.types import Array
from qframe.numerics.orthant import Draws, Orthant
from qframe.payoffs.base import ROOT_COST, Payoff
from qframe.payoffs.regularity import Regularity

# The draws from which the law of the minimum is gauged. They affect the variance, not the mean.
_PILOT_DRAWS = 2048
# Heuristic: the method suits a trade in which a change of ranking alters the payoff this often.
# Rarer changes would be waited for, as they are not weighted in here.
_OFTEN = 0.05
# Each piece and each jump costs an orthant probability, which soon outweighs the gain.
_MAX_BREAKS = 6
# Levels are drawn from a logistic law, whose tails outlast those of the integrand. Its scale is
# this share of the deviation of the minimum, and at least the second share of the widest asset's.
_LOGISTIC_SCALE, _LEAST_SCALE = 0.7, 0.25


@attrs.frozen(eq=False)
class Survival(OnMinimum):
    """The formula above. The first draw gives the level `y`, and the others are the orthant's.

    Attributes:
        centre: The mean of `N`, and `deviation` its standard deviation.
        control_mean: `E h(N)`.
        pieces: The two ends, as scores, and the slope in the price of each piece that has one.
        jumps: The score and the size of each jump of `h`.
    """

    verified = True
    orthant: Orthant
    centre: float
    deviation: float
    control_mean: float
    pieces: Sequence[tuple[float, float, float]]
    jumps: Sequence[tuple[float, float]]

    @classmethod
    def of(cls, minimum: Minimum) -> "Survival | None":
        """`None` if the trade does not suit the method."""
        payoff = minimum.payoff
        if not payoff.regularity.piecewise_affine or len(payoff.breaks) > _MAX_BREAKS:
            return None
        if minimum.sign < 0 and minimum.growth():
            return None  # A call on the best gets its value from one asset's tail, which is rare.
        orthant = Orthant.of(minimum.mean - minimum.mean.min(), minimum.cov)
        if orthant.factor.shape[1] < len(minimum.mean):
            return None
        z = np.random.default_rng(0).standard_normal((len(minimum.mean), _PILOT_DRAWS))
        scores = minimum.mean[orthant.order, None] + np.einsum("jk,kn->jn", orthant.factor, z)
        least, leading = scores.min(axis=0), scores[orthant.order.index(minimum.leader)]
        if np.mean(minimum.paid(least) != minimum.paid(leading)) < _OFTEN:
            return None
        order = Orthant.of(minimum.mean - least.mean(), minimum.cov).order
        return cls._built(minimum, order, float(least.mean()), float(least.std()))

    def applied_to(self, minimum: Minimum) -> Payoff:
        return self._built(minimum, self.orthant.order, self.centre, self.deviation)

    @classmethod
    def _built(
        cls, minimum: Minimum, order: Sequence[int], centre: float, deviation: float
    ) -> "Survival":
        breaks, pieces = minimum.break_scores(), []
        for low, high in itertools.pairwise([-np.inf, *breaks, np.inf]):
            # The slope, from two points of the piece that are near the centre.
            start = min(max(low, centre - deviation), high - deviation)
            inside = np.linspace(max(start, low), min(max(start, low) + deviation, high), 4)[1:3]
            if slope := (np.diff(minimum.paid(inside)) / np.diff(minimum.price(inside))).item():
                pieces.append((low, high, slope))
        jumps = []
        if not minimum.payoff.regularity.continuous:
            step = 1e-14 * (np.abs(breaks) + minimum.log) + 1e-300
            sizes = minimum.paid(breaks + step) - minimum.paid(breaks - step)
            jumps = list(zip(breaks, sizes, strict=True))
        mean = inner_mean(minimum.payoff, minimum.price_law(np.array([centre]), deviation)).values
        orthant = Orthant.of(minimum.mean, minimum.cov, order)
        return cls(minimum, orthant, centre, deviation, mean[0], pieces, jumps)

    def __call__(self, x: Array) -> Array:
        # The orthant's last draw is never needed, so the level's takes its place.
        minimum, others = self.minimum, Draws.of(x.T[1:])
        shares = ndtr(x[:, 0]), ndtr(-x[:, 0])
        total = np.full(len(x), self.control_mean)

        def excess(level: Array | float) -> Array:
            control = ndtr((self.centre - level) / self.deviation)
            return np.asarray(self.orthant.draw(others, -level)[0] - control)

        widest = math.sqrt(minimum.cov.diagonal().max())
        scale = max(_LOGISTIC_SCALE * self.deviation, _LEAST_SCALE * widest)
        for low, high, slope in self.pieces:
            # The logistic law's masses below and above the level, drawn inside the piece.
            outside = expit((low - self.centre) / scale), expit((self.centre - high) / scale)
            mass = 1 - sum(outside)
            below, above = (
                tail + mass * share for tail, share in zip(outside, shares, strict=True)
            )
            level = self.centre + scale * np.log(below / above)
            density = below * above / (scale * mass)
            derivative = slope * minimum.sign * (minimum.price(level) if minimum.log else 1.0)
            gap = excess(level)
            total += np.where(gap != 0, derivative * gap / density, 0.0)
        for score, size in self.jumps:
            total += size * excess(score)
        return total

    @property
    def regularity(self) -> Regularity:
        return Regularity(continuous=True, smoothness=math.inf)

    @property
    def evaluation_cost(self) -> float:
        return ROOT_COST

    def tail_lines(self, limit: int) -> Sequence[Payoff]:
        return [Line(self, axis) for axis in np.eye(len(self.minimum.mean))[:limit]]
