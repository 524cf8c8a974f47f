"""A piecewise affine payoff of the minimum, as an integral of the chance that it exceeds a level.

With `h` the payoff of the score, and `G(y) = P(min Y > y)`, integration by parts gives

    E h(min Y) = E h(N) + ∫ h'(y) (G - G_N)(y) dy + sum over jumps of their size times (G - G_N),

for any normal `N` with the survival function `G_N`. One that is close to the minimum serves as a
control variate. `G(y)` is one orthant probability, whatever the number of assets, so a point costs
as many steps as there are assets, where `Overtaking` costs their square.

The main factor behind the correlations is drawn first, and `N` moves with it. What is left of the
scores is then nearly independent, and for independent scores Genz's weight has no variance.
"""

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np
from scipy.special import expit, ndtr

from qframe.conditioning.conditional import inner_mean
from qframe.conditioning.density import has_density
from qframe.conditioning.minimum import Line, Minimum, OnMinimum
from qframe.core.types import Array
from qframe.distributions.correlation import split_covariance
from qframe.numerics.orthant import Draws, Orthant
from qframe.payoffs.base import Payoff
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
# The factor is fitted in this many rounds. It takes at most this share of the loadings that would
# leave the rest singular.
_FITTING_ROUNDS, _FACTOR_SHARE = 10, 0.95
# The `evaluation_cost` of one orthant probability.
_ORTHANT_COST = 8
# An eigenvalue of the correlations below this is rounding.
_SINGULAR = 1e-12


def _main_factor(correlation: Array) -> Array:
    """Each score's correlation with one common factor, by principal axis factoring."""
    reduced = correlation.copy()
    for _ in range(_FITTING_ROUNDS):
        values, vectors = np.linalg.eigh(reduced)
        betas = vectors[:, -1] * math.sqrt(values[-1])
        np.fill_diagonal(reduced, np.minimum(betas**2, 1.0))
    # A factor has no part in a direction in which the scores do not vary.
    values, vectors = np.linalg.eigh(correlation)
    values, vectors = values[values > _SINGULAR], vectors[:, values > _SINGULAR]
    parts = betas @ vectors
    betas, limit = vectors @ parts, 1 / math.sqrt(parts @ (parts / values))
    return np.asarray(betas * min(_FACTOR_SHARE * limit, 1.0))


def _root(cov: Array) -> Array:
    """A square `L` with `L L' = cov`, which may be singular."""
    orthant, root = Orthant.of(np.zeros(len(cov)), cov, range(len(cov))), np.zeros(cov.shape)
    root[orthant.order, : orthant.factor.shape[1]] = orthant.factor
    return root


def _given_factor(minimum: Minimum, betas: Array) -> Array:
    """The covariance of the scores, given the factor."""
    return minimum.cov - np.outer(betas * minimum.std, betas * minimum.std)


@attrs.frozen(eq=False)
class Survival(OnMinimum):
    """The formula above. The draws are the level `y`, the factor `z`, then the orthant's.

    Attributes:
        betas: Each score's correlation with the factor.
        centre: Given the factor, `N` has the mean `centre + drift * z` and this `deviation`.
        control_mean: `E h(N)`.
        pieces: The two ends, as scores, and the slope in the price of each piece that has one.
        jumps: The score and the size of each jump of `h`.
    """

    verified = True
    betas: Array
    orthant: Orthant
    centre: float
    drift: float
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
        if not has_density(minimum):
            return None
        betas = _main_factor(split_covariance(minimum.cov)[1])
        rest, loadings = _given_factor(minimum, betas), betas * minimum.std
        z = np.random.default_rng(0).standard_normal((1 + len(betas), _PILOT_DRAWS))
        scores = minimum.mean[:, None] + np.einsum("jk,kn->jn", _root(rest), z[1:])
        scores += np.outer(loadings, z[0])
        least = scores.min(axis=0)
        if np.mean(minimum.paid(least) != minimum.paid(scores[minimum.leader])) < _OFTEN:
            return None
        drift, centre = np.polyfit(z[0], least, 1)
        order = Orthant.of(minimum.mean - centre, rest).order
        return cls._built(minimum, betas, order, centre, drift, float(np.std(least - drift * z[0])))

    def applied_to(self, minimum: Minimum) -> Payoff:
        """The levels follow the scores, so that a move of all of them adds no noise to a Greek."""
        centre = self.centre + float(np.mean(minimum.mean - self.minimum.mean))
        order = self.orthant.order
        return self._built(minimum, self.betas, order, centre, self.drift, self.deviation)

    @classmethod
    def _built(
        cls,
        minimum: Minimum,
        betas: Array,
        order: Sequence[int],
        centre: float,
        drift: float,
        deviation: float,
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
        control = minimum.price_law(np.array([centre]), math.hypot(drift, deviation))
        mean = inner_mean(minimum.payoff, control).values[0]
        orthant = Orthant.of(minimum.mean, _given_factor(minimum, betas), order)
        return cls(minimum, betas, orthant, centre, drift, deviation, mean, pieces, jumps)

    def __call__(self, x: Array) -> Array:
        minimum, others = self.minimum, Draws.of(x.T[2:])  # The orthant's last draw is not needed.
        centre, moves = (
            self.centre + self.drift * x[:, 1],
            np.outer(self.betas * minimum.std, x[:, 1]),
        )
        shares = ndtr(x[:, 0]), ndtr(-x[:, 0])
        total = np.full(len(x), self.control_mean)

        def excess(level: Array | float) -> Array:
            control = ndtr((centre - level) / self.deviation)
            return np.asarray(self.orthant.draw(others, moves - level)[0] - control)

        scale = max(_LOGISTIC_SCALE * self.deviation, _LEAST_SCALE * minimum.std.max())
        for low, high, slope in self.pieces:
            # The logistic law's masses below and above the level, drawn inside the piece.
            outside = expit((low - centre) / scale), expit((centre - high) / scale)
            mass = expit((high - centre) / scale) * expit((centre - low) / scale)
            mass *= -math.expm1((low - high) / scale)
            below, above = (
                tail + mass * share for tail, share in zip(outside, shares, strict=True)
            )
            level = centre + scale * np.log(below / above)
            density = below * above / (scale * mass)
            derivative = slope * minimum.sign * (minimum.price(level) if minimum.log else 1.0)
            gap = excess(level)
            total += np.where(gap != 0, derivative * gap / density, 0.0)
        for score, size in self.jumps:
            total += size * excess(score)
        return total

    @property
    def regularity(self) -> Regularity:
        """Smooth, unless some scores determine another, whose bound then leaves kinks."""
        entries, rank = self.orthant.factor.shape
        return Regularity(continuous=True, smoothness=math.inf if rank == entries else 1)

    @property
    def evaluation_cost(self) -> float:
        return _ORTHANT_COST * max(len(self.pieces) + len(self.jumps), 1)

    def tail_lines(self, limit: int) -> Sequence[Payoff]:
        return [Line(self, axis) for axis in np.eye(len(self.betas) + 1)[:limit]]
