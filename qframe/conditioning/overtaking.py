"""A payoff of the minimum, as that of the leading asset plus a correction for each rival.

    E f(min Y) = E f(Y_leader) + sum over rivals i of E[f(Y_i) - f(Y_leader); Y_i is the least].

The first term is in one dimension. In each other, "Y_i is the least" is an orthant of the gaps
`Y_j - Y_i`, and Genz's method draws inside it: a rare change of ranking is weighted in, not waited
for. Given the gaps, only a move that is common to all the assets is left, and it is integrated out.

If the payoff grows as a power of the price, the draws are tilted by that power of the larger of the
two prices. For a call that is the change to that asset's measure, under which the term is bounded.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from qframe.conditioning.conditional import SMOOTHING, inner_mean
from qframe.conditioning.minimum import Line, Minimum, OnMinimum
from qframe.core.types import EPS, TINY, Array, Index
from qframe.numerics.orthant import Draws, Orthant, truncated
from qframe.payoffs.base import ROOT_COST, Payoff
from qframe.payoffs.regularity import Regularity

# A rival this many deviations behind the leader overtakes it with a probability below rounding.
_OUT_OF_REACH = 8.5
# A common variance below this share of the asset's own is rounding.
_SINGULAR = 1e-12
# A curved payoff with more breaks than this is sampled across them, not between each two.
_MAX_BREAKS = 32


@attrs.frozen(eq=False)
class _Rival:
    """An asset's score and the leader's, in the orthant where that asset has the least.

    The two scores are `means + loadings @ e + common * Z`, with `e` the orthant's draws. Those are
    centred on `tilt`, which `means` and the orthant's mean include.
    """

    orthant: Orthant
    means: Array
    loadings: Array
    common: float
    tilt: Array

    @classmethod
    def of(
        cls, minimum: Minimum, rival: int, leader: int, growth: float, order: Sequence[int] | None
    ) -> "_Rival":
        identity = np.eye(len(minimum.mean))
        gaps = np.delete(identity, rival, axis=0) - identity[rival]
        # Of two assets that always tie, the leader counts as the least, or else the first.
        ahead = np.delete(np.arange(len(identity)), rival)
        tie_break = np.where((ahead < rival) | (ahead == leader), -TINY, TINY)
        larger = leader if minimum.sign > 0 else rival
        drift = minimum.sign * growth * gaps @ minimum.cov[larger]
        mean = gaps @ minimum.mean + tie_break + drift
        orthant = Orthant.of(mean, gaps @ minimum.cov @ gaps.T, order)
        loadings = np.array([orthant.loadings_of(gaps @ minimum.cov[k]) for k in (rival, leader)])
        variance = minimum.cov[rival, rival]
        rest = variance - loadings[0] @ loadings[0]
        common = math.sqrt(rest) if rest > _SINGULAR * variance else 0.0
        tilt = orthant.loadings_of(drift)
        return cls(orthant, minimum.mean[[rival, leader]] + loadings @ tilt, loadings, common, tilt)


@attrs.frozen(eq=False)
class Overtaking(OnMinimum):
    """The formula above, as a function of `dimension` draws. `lead` is its first term."""

    verified = True
    dimension: int
    leader: int
    growth: float
    rivals: Mapping[int, _Rival]
    lead: float
    lead_error: float

    @classmethod
    def of(cls, minimum: Minimum) -> "Overtaking":
        # A draw for each gap, and one for the common move if that has no closed form.
        dimension = len(minimum.mean) - minimum.payoff.regularity.piecewise_affine
        leader, variances = minimum.leader, minimum.cov.diagonal()
        gap_std = np.sqrt(np.maximum(variances + variances[leader] - 2 * minimum.cov[leader], 0))
        # A payoff that grows with the price draws its mean from further out.
        reach = _OUT_OF_REACH + 2 * minimum.log * math.sqrt(variances.max())
        near = np.flatnonzero(minimum.mean - minimum.mean[leader] < reach * gap_std)
        orders = {int(k): None for k in near if k != leader}
        return cls._built(minimum, dimension, leader, minimum.growth(), orders)

    def applied_to(self, minimum: Minimum) -> "Overtaking":
        orders = {k: rival.orthant.order for k, rival in self.rivals.items()}
        return self._built(minimum, self.dimension, self.leader, self.growth, orders)

    @classmethod
    def _built(
        cls,
        minimum: Minimum,
        dimension: int,
        leader: int,
        growth: float,
        orders: Mapping[int, Sequence[int] | None],
    ) -> "Overtaking":
        rivals = {k: _Rival.of(minimum, k, leader, growth, order) for k, order in orders.items()}
        law = minimum.price_law(minimum.mean[[leader]], math.sqrt(minimum.cov[leader, leader]))
        value, error, _ = inner_mean(minimum.payoff, law)
        # The rivals that were left out are within the rounding of the payoff's size.
        total_error = 16 * EPS * minimum.scale + (0.0 if error is None else error[0])
        return cls(minimum, dimension, leader, growth, rivals, value[0], total_error)

    def __call__(self, x: Array) -> Array:
        draws, total = Draws.of(x.T), np.full(len(x), self.lead)
        for rival in self.rivals.values():
            weight, e, *_ = rival.orthant.draw(draws)
            if self.growth:  # The likelihood ratio of the tilt.
                weight *= np.exp(-np.einsum("k,kn->n", rival.tilt, e) - rival.tilt @ rival.tilt / 2)
            scores = rival.means[:, None] + np.einsum("sk,kn->sn", rival.loadings, e)
            as_rival, as_leader = self._over_common_move(scores, rival.common, draws)
            total += np.where(weight > 0, weight * (as_rival - as_leader), 0.0)
        return total

    def _over_common_move(self, scores: Array, common: float, draws: Draws) -> Array:
        """The payoff's mean over the common move; for a curved one, an unbiased sample of that."""
        minimum = self.minimum
        if not common:
            return minimum.paid(scores)
        if minimum.payoff.regularity.piecewise_affine:
            return inner_mean(minimum.payoff, minimum.price_law(scores, common)).values
        # The last draw gives a point between each two breaks, so the result is smooth across them.
        last, total = draws.row(-1), np.zeros(scores.shape)
        for low, high in itertools.pairwise([-np.inf, *self.strata, np.inf]):
            mass, move = truncated(last, (low - scores) / common, (high - scores) / common)
            total += np.where(mass > 0, mass * minimum.paid(scores + common * move), 0.0)
        return total

    @property
    def strata(self) -> Array:
        """The scores between which a curved payoff gets a point each."""
        breaks = self.minimum.break_scores()
        return breaks if len(breaks) <= _MAX_BREAKS else breaks[:0]

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        return self(x), np.full(len(x), self.lead_error)

    @property
    def _is_sharp(self) -> bool:
        """Whether the common move is too small to smooth a break."""
        rivals = self.rivals.values()
        return any(r.common <= SMOOTHING * np.linalg.norm(r.loadings, axis=1).max() for r in rivals)

    @property
    def keeps_jumps(self) -> bool:
        """Whether the payoff has jumps that are all but left as they are, which is slow."""
        return self._is_sharp and not self.minimum.payoff.regularity.continuous

    @property
    def regularity(self) -> Regularity:
        """Smooth, unless a singular covariance, or too small a common move, leaves kinks."""
        inner, rivals = self.minimum.payoff.regularity, self.rivals.values()
        singular = any(len(r.orthant.factor) > r.orthant.factor.shape[1] for r in rivals)
        unsplit = not inner.piecewise_affine and len(self.minimum.break_scores()) > _MAX_BREAKS
        kinked = singular or self._is_sharp or unsplit
        return Regularity(continuous=True, smoothness=1 if kinked else np.inf)

    @property
    def evaluation_cost(self) -> float:
        return ROOT_COST

    def evaluations_behind(self, points: int | Index) -> int | Index:
        inner = self.minimum.payoff
        # A call or a put is evaluated at the mean, and any other payoff once on each piece.
        declared, breaks = inner.regularity, len(inner.breaks)
        pieces = (
            1 if breaks == 1 and declared.piecewise_affine and declared.continuous else breaks + 1
        )
        return points * max(2 * len(self.rivals) * pieces, 1)

    def tail_lines(self, limit: int) -> Sequence[Payoff]:
        """Where each rival's score and the leader's move most, then the axes."""
        rows = np.zeros((len(self.rivals), 2, self.dimension))
        for pair, rival in zip(rows, self.rivals.values(), strict=True):
            pair[:, : rival.loadings.shape[1]] = rival.loadings
        rows = np.vstack([rows.reshape(-1, self.dimension), np.eye(self.dimension)])
        lengths = np.linalg.norm(rows, axis=1)
        return [
            Line(self, unit) for unit in (rows[lengths > 0] / lengths[lengths > 0, None])[:limit]
        ]
