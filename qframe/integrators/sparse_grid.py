"""Sparse Gauss grids, for a `nearly_polynomial` payoff whose axes come in order of importance.

Each trade takes the levels of `sparse_rules` until its error is within its tolerance. The error is
read from the absolute values of a level's differences, which cannot cancel as those of whole rules
can. They are added up by their last axis, and the trailing axes, once they matter no more, take no
part in later levels. A trade's points depend on that trade alone.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from qframe.core.batch import take
from qframe.core.estimate import Estimate, gather
from qframe.core.types import EPS, TINY, Array, Index
from qframe.distributions.vector import Multivariate
from qframe.integrators.gauss_grid import TAIL_RULE_SIZE, TAIL_SAFETY, gauss_hermite
from qframe.integrators.lines import values_on_lines
from qframe.integrators.sparse_rules import index_count, point_count, sparse_level
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# An error estimate needs the fall from one level to the next.
_FIRST_LEVEL_WITH_ERROR = 2
# Beyond this level, or this many points in one, full grids or Sobol points do better.
_MAX_LEVEL, _MAX_POINTS = 10, 2**15
# Heuristic: the error is this many times the geometric series that the last levels begin.
_SAFETY = 4
# The limits of that series' ratio, and its lower limit while only two levels have been seen.
_LEAST_RATIO, _LARGEST_RATIO = 0.1, 0.9
_LEAST_FIRST_RATIO = 0.25
# The share of the tolerance that may go to the axes that are left behind.
_TRAILING_SHARE = 0.3
# The relative rounding allowed to a value of the payoff.
_ROUNDING = 64 * EPS
# So that the arrays stay in the processor's cache, and a thread has enough to do.
_VALUES_PER_PASS, _TRADES_PER_TASK = 2**15, 512


def sparse_grids(
    payoff: Payoff, law: Multivariate, tol: Array, lines: Sequence[Payoff]
) -> Estimate:
    """For flattened trades, with a `tol` each, of which some are `nearly_polynomial`.

    The others are left unconverged, as is one that would need too many points.

    The grids stay near the centre, so a trade's longest rule must also agree with a far longer one
    on each of `lines`, which are the payoff as functions of one draw.
    """
    gentle = np.flatnonzero(np.broadcast_to(payoff.nearly_polynomial, tol.shape))
    untried = Estimate(0.0, np.inf, "estimate", 0, "sparse_grid", False)

    def solved(trades: Index) -> tuple[Index, Estimate]:
        some, their_lines = take((payoff, tuple(lines)), trades)
        return trades, _SparseGrids(some, law, tol[trades], their_lines).refined()

    tasks = np.array_split(gentle, math.ceil(len(gentle) / _TRADES_PER_TASK))
    return gather([(np.arange(len(tol)), untried), *ordered_map(solved, tasks)], tol.shape)


class _SparseGrids:
    """The state of some trades' grids. Arrays have a last axis of trades.

    Attributes:
        sums: For each level, the weighted sums over each multi-index's own points.
        sizes: By level and by last axis, the sum of the absolute differences.
        axis_errors: By last axis, what the differences not yet taken may add up to.
        widths: How many leading axes the next level takes; 0 once a trade has stopped.
    """

    def __init__(
        self, payoff: Payoff, law: Multivariate, tol: Array, lines: Sequence[Payoff]
    ) -> None:
        self.payoff, self.law, self.tol, self.lines = payoff, law, tol, lines
        self.axes, count = len(law.drivers), len(tol)
        self.sums = [self._values(np.zeros((1, self.axes)), np.arange(count))]
        self.value, self.rounding = self.sums[0][0].copy(), np.zeros(count)
        self.error, self.evaluations = np.full(count, np.inf), np.ones(count, np.intp)
        self.sizes = np.zeros((_MAX_LEVEL + 1, self.axes, count))
        self.axis_errors = np.zeros((self.axes, count))
        self.widths = np.full(count, self.axes)

    @np.errstate(all="ignore")  # A trade with a value that is not finite is given up.
    def refined(self) -> Estimate:
        for level in range(1, _MAX_LEVEL + 1):
            if not len(active := np.flatnonzero(self.widths)):
                break
            self.sums.append(np.zeros((index_count(self.widths.max(), level), len(self.tol))))
            for width in np.unique(self.widths[active]).tolist():
                self._add_level(level, width, np.flatnonzero(self.widths == width))
            if level >= _FIRST_LEVEL_WITH_ERROR:
                self._judge(level, active)
        converged = self.error <= self.tol
        return Estimate(
            self.value, self.error, "estimate", self.evaluations, "sparse_grid", converged
        )

    def _values(self, z: Array, trades: Index) -> Array:
        x, values = self.law.from_normal(z)[:, None], np.empty((len(z), len(trades)))
        rows = _VALUES_PER_PASS // self.axes
        step = max(rows // len(z), 1)
        for first in range(0, len(trades), step):
            some = take(self.payoff, trades[first : first + step])
            for start in range(0, len(z), rows):
                block = evaluate_with_errors(some, x[start : start + rows], vector=True)[0]
                values[start : start + rows, first : first + step] = block
        return values

    def _add_level(self, level: int, width: int, trades: Index) -> None:
        """Take the differences of `level` on the first `width` axes."""
        rule = sparse_level(width, level)
        z = np.zeros((len(rule.points), self.axes))
        z[:, :width] = rule.points
        own = rule.weights @ self._values(z, trades)
        self.sums[level][: len(own), trades] = own
        sums = np.vstack([s[: index_count(width, k), trades] for k, s in enumerate(self.sums)])
        differences = rule.differences @ sums
        # Each has at most 2**level terms, and in a smooth payoff they are of about one size.
        rounding = _ROUNDING * 2**level * np.abs(sums).max(axis=0)
        starts = [index_count(axis, level) for axis in range(width)]
        above_rounding = np.maximum(np.abs(differences) - rounding, 0.0)
        self.sizes[level][:width, trades] = np.add.reduceat(above_rounding, starts)
        self.value[trades] += differences.sum(axis=0)
        self.rounding[trades] += rounding * len(differences)
        self.evaluations[trades] += len(z)

    def _judge(self, level: int, trades: Index) -> None:
        """Estimate the errors after `level`, and choose the widths of the next."""
        tol, taken = self.tol[trades], np.arange(self.axes)[:, None] < self.widths[trades]
        sizes = self.sizes[max(level - 2, 1) : level + 1][..., trades] * taken
        remainders, ratio = _remainders(sizes)
        self.axis_errors[:, trades] = np.where(taken, remainders, self.axis_errors[:, trades])
        from_axis_on = self.axis_errors[::-1, trades].cumsum(axis=0)[::-1]
        error = from_axis_on[0] + self.rounding[trades]
        if len(passed := np.flatnonzero(error <= tol)):
            on_lines = TAIL_SAFETY * self._line_errors(level + 1, trades[passed])
            error[passed] = np.fmax(error[passed], on_lines)
        self.error[trades] = np.where(np.isnan(error), np.inf, error)

        # An error on a line belongs to no one axis, so such a trade keeps all that it has.
        widths = np.count_nonzero(taken & (from_axis_on > _TRAILING_SHARE * tol), axis=0)
        widths[passed] = self.widths[trades[passed]]
        levels_to_go = np.log(self.error[trades] / tol) / -np.log(ratio)
        last_level = level + np.maximum(np.floor(levels_to_go), 1)
        in_reach = last_level <= _last_levels(self.axes)[widths]
        self.widths[trades] = widths * (in_reach & (error > tol))

    def _line_errors(self, size: int, trades: Index) -> Array:
        """How far the rule of `size` points is from a long one, on the worst line."""
        (z, weights), (long_z, long_weights) = gauss_hermite(size), gauss_hermite(TAIL_RULE_SIZE)
        values = values_on_lines(take(self.lines, trades), np.append(z, long_z))
        self.evaluations[trades] += len(self.lines) * (size + TAIL_RULE_SIZE)
        gaps = np.tensordot(np.append(weights, -long_weights), values, (0, 1))
        return np.asarray(np.abs(gaps).max(axis=0))


def _remainders(sizes: Array) -> tuple[Array, Array]:
    """Heuristic sum of the later levels on each axis, and the ratio by which they fall.

    `sizes` are those of the last two or three levels. The ratio is the slower of their falls. A
    level can be small by chance, so the size that the one before predicts for it counts too.
    """
    totals = sizes.sum(axis=1)
    ratio = (totals[1:] / (totals[:-1] + TINY)).max(axis=0).clip(_LEAST_RATIO, _LARGEST_RATIO)
    last = np.maximum(sizes[-1], ratio * sizes[-2])
    cautious = ratio if len(sizes) > 2 else np.maximum(ratio, _LEAST_FIRST_RATIO)
    return _SAFETY * last * cautious / (1 - cautious), ratio


@functools.cache
def _last_levels(axes: int) -> Index:
    """For each width up to `axes`, the last level that is worth its points."""
    levels = range(1, _MAX_LEVEL + 1)
    return np.array(
        [sum(point_count(width, k) <= _MAX_POINTS for k in levels) for width in range(axes + 1)]
    )
