"""The expectation under a law on a lattice: the series `Σ pmf(k) payoff(origin + step * k)`.

On each side of the mode:

1. Find how far the payoff can be evaluated. It may overflow in an endless tail.
2. Sum the listed points term by term. For most laws that is all the mass down to 1e-290.
3. Sum each block of a longer tail from a few of its terms, and halve the blocks that err most.
4. Extrapolate the remainder of the series, or find that it diverges.
"""

import math
from typing import NamedTuple

import numpy as np

from qframe.core.batch import Shape, flatten, take
from qframe.core.estimate import ConvergenceError
from qframe.core.types import EPS, Array, Floats
from qframe.distributions.lattice import Lattice
from qframe.distributions.lattice_table import Side
from qframe.integrators.divergence import infinite, out_of_reach
from qframe.integrators.integral import EXACT_PRECISION, Integral
from qframe.integrators.remainder import Remainder, remainder
from qframe.numerics import block_sums
from qframe.payoffs.base import Payoff, label
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors, not_finite

# A probability `p` is computed as `exp(log p)`, and loses this many times `EPS |log p|`.
_LOG_ROUNDING = 4
# Of the sum's scale: terms that follow no trend, but are this small, are ignored.
_NEGLIGIBLE = 1e-20
# Each side's blocks aim at this share of the tolerance, but not below this share of their scale.
_BLOCK_SHARE, _BLOCK_ROUNDING = 0.25, 1e-13
# A round halves the blocks whose error is at least this share of the largest.
_WORST_SHARE = 1 / 16
# The rule is tried on this many blocks of this length at the end of the list, where the sums are
# known. If it misses most by more than this share, the terms do not lie on a smooth curve.
_TRIAL_BLOCKS, _TRIAL_LENGTH, _ROUGH = 7, 4096, 1e-6
_TRIAL_SAFETY = 3


def lattice_sum(
    payoff: Payoff, lattice: Lattice, shape: Shape, tol: Floats | None, relative: float, budget: int
) -> Integral:
    """The series of each trade.

    The target is `tol`, or else `relative` times `E|payoff|`. `budget` limits the evaluations that
    go into halving blocks.
    """
    payoff, results = flatten(payoff, shape), np.zeros((4, math.prod(shape)))
    for trade in range(results.shape[1]):
        its_tol = None if tol is None else float(np.broadcast_to(tol, shape).flat[trade])
        one = _one_sum(take(payoff, trade), lattice, its_tol, relative, budget)
        results[:, trade] = one.value, one.error, one.scale, one.evaluations
    value, error, scale, evaluations = results.reshape(4, *shape)
    table = lattice.table
    all_listed = all(side.complete and not len(side.series) for side in table.sides)
    exact = all_listed and table.precision < EXACT_PRECISION
    return Integral(value, error, scale, evaluations.astype(int), exact)


@np.errstate(all="ignore")
def _one_sum(
    payoff: Payoff, lattice: Lattice, tol: float | None, relative: float, budget: int
) -> Integral:
    table = lattice.table
    at_mode = evaluate(payoff, lattice.value(np.array([table.mode])))
    halves = [_HalfSeries(payoff, lattice, side) for side in table.sides]
    values = np.concatenate([at_mode, *(half.values for half in halves)])
    weights = np.concatenate([[table.peak / table.total], *(half.weights for half in halves)])
    terms = weights * values
    value, scale = float(terms.sum()), float(np.abs(terms).sum())

    error = unlisted_scale = 0.0
    for half in halves:
        rest = half.remainder(_NEGLIGIBLE * scale)
        blocks = half.block_sum(tol, relative, scale, budget // 2)
        value, error = value + blocks.value + rest.value, error + blocks.error + rest.error
        unlisted_scale += blocks.size + abs(rest.value)
    scale += unlisted_scale
    if not math.isfinite(scale + error):
        raise ConvergenceError(f"The expectation of {label(payoff)} overflows.")

    # The probabilities were divided by their sum, so their errors act on deviations from the mean.
    deviations = weights * np.abs(values - value)
    own_errors = table.precision - _LOG_ROUNDING * EPS * np.log(weights + (weights == 0))
    unlisted_mass = sum(side.unlisted_mass for side in table.sides)
    error += float(own_errors @ deviations)
    error += table.precision * (unlisted_scale + unlisted_mass * abs(value))
    error += (4 + math.log2(len(terms))) * EPS * scale
    return Integral(value, error, scale, 1 + sum(half.evaluations for half in halves), exact=False)


class _BlockSum(NamedTuple):
    """A sum over blocks. `size` is about the sum of the terms' absolute values."""

    value: float = 0.0
    error: float = 0.0
    size: float = 0.0


class _HalfSeries:
    """The terms on one side of the mode, by their distance from it.

    Attributes:
        values: The payoff at the listed points, as far as it is finite.
        weights: Their probabilities.
    """

    def __init__(self, payoff: Payoff, lattice: Lattice, side: Side) -> None:
        self._payoff, self._lattice, self._side = payoff, lattice, side
        self.evaluations = 0

        # Evaluate the payoff at each listed point that has mass, and at the end of each block.
        masses = np.r_[side.listed, side.block_masses] / lattice.table.total
        x = self._points(np.r_[np.arange(len(side.listed)) + 1.0, side.edges[1:] - 1])
        values = np.zeros(len(x))
        if (held := masses != 0).any():
            values[held] = evaluate_with_errors(payoff, x[held])[0]
            self.evaluations += int(held.sum())

        # It may overflow from some point on. Anything else that is not finite is a fault.
        failed = ~np.isfinite(values)
        finite_points = int(np.argmax(failed)) if failed.any() else len(x)
        self._overflow = not_finite(payoff, x, values) if failed.any() else None
        self._lost_mass = float(masses[finite_points:].sum()) + side.beyond.mass
        recovers = np.any((held & ~failed)[finite_points:])
        if self._overflow and (side.complete or recovers):
            raise self._overflow

        # Keep the listed points, and then the blocks, that come before any overflow.
        listed = min(finite_points, len(side.listed))
        blocks = finite_points - listed
        self.values, self.weights = values[:listed], masses[:listed]
        first_start, stops = listed + 1.0, side.edges[1:]
        self._edges = np.r_[first_start, stops[:blocks]]

    def _points(self, distance: Array) -> Array:
        return self._lattice.value(self._lattice.table.mode + self._side.direction * distance)

    def _terms(self, distance: Array) -> Array:
        table = self._lattice.table
        terms = table.pmf(table.mode + self._side.direction * distance) / table.total
        if (held := terms > 0).any():
            terms[held] *= evaluate(self._payoff, self._points(distance[held]))
            self.evaluations += int(held.sum())
        return terms

    def remainder(self, negligible: float) -> Remainder:
        """What lies beyond the list and the blocks. Raises if that is infinite or unknown."""
        if self._side.complete:
            return Remainder()
        last, upper = float(self._edges[-1] - 1), self._side.direction > 0
        rest = remainder(self._terms, last, negligible)
        tail = "the upper tail" if upper else "the lower tail"
        if rest.diverges and math.isinf(self._lattice.high if upper else self._lattice.low):
            raise infinite(self._payoff, tail)
        if self._overflow and self._lost_mass > EPS:
            raise self._overflow
        if math.isinf(rest.error):
            raise out_of_reach(self._payoff, tail, f"x = {self._points(np.array(last)):.6g}")
        return rest

    def block_sum(self, tol: float | None, relative: float, scale: float, budget: int) -> _BlockSum:
        """The sum over the blocks, which are halved until it meets its share of the tolerance."""
        if len(self._edges) < 2:
            return _BlockSum()
        start, stop = self._first_blocks()
        sums = block_sums.block_sums(self._terms, start, stop)
        size, limit = sums[2].sum(), self.evaluations + budget
        target = _BLOCK_SHARE * (relative * (scale + size) if tol is None else tol)
        target = max(target, _BLOCK_ROUNDING * size)

        # Halving is of no use if the terms jump about, as those of `x % 2` do.
        share_missed, missed_per_mass = self._trial_of_the_rule()
        while share_missed < _ROUGH and sums[1].sum() > target and self.evaluations < limit:
            halve = sums[1] > max(target / len(start), _WORST_SHARE * sums[1].max())
            halve &= stop - start >= 2 * block_sums.SHORTEST * np.spacing(stop)
            if not halve.any():
                break
            new = block_sums.divided(start[halve], stop[halve], np.full(halve.sum(), 2))
            sums = np.c_[sums[:, ~halve], block_sums.block_sums(self._terms, *new)]
            start, stop = np.r_[start[~halve], new[0]], np.r_[stop[~halve], new[1]]
        unseen = max(share_missed * size, missed_per_mass * self._side.unlisted_mass)
        value, error, size = sums.sum(axis=1)
        return _BlockSum(value, error + _TRIAL_SAFETY * unseen, size)

    def _first_blocks(self) -> tuple[Array, Array]:
        """The law's blocks, cut so that no feature fits between nodes, and at the breaks."""
        start, stop, lattice = self._edges[:-1], self._edges[1:], self._lattice
        if not self._payoff.verified:
            # No Legendre polynomial exceeds 1, which bounds the probabilities in a block.
            gaps = block_sums.WIDEST_GAP * (stop - start)
            heights = np.abs(self._side.series[: len(start)]).sum(axis=1)
            pieces = np.ceil(np.minimum(gaps * heights / self._payoff.resolution, stop - start))
            start, stop = block_sums.divided(start, stop, np.maximum(pieces, 1).astype(int))
        below = lattice.floor(np.array(self._payoff.breaks, float)) - lattice.table.mode
        cuts = (self._side.direction * below[:, None] + np.arange(-1, 2)).ravel()
        whole = (cuts > start[0]) & (cuts < stop[-1]) & (np.spacing(cuts) <= 1)
        edges = np.union1d(np.r_[start, stop[-1]], cuts[whole])
        return edges[:-1], edges[1:]

    def _trial_of_the_rule(self) -> tuple[float, float]:
        """The rule's typical miss at the end of the list: per unit of terms, and of mass."""
        terms = self.weights * self.values
        stop = len(terms) - _TRIAL_LENGTH * np.arange(_TRIAL_BLOCKS, dtype=float)[::-1]
        start = stop - _TRIAL_LENGTH
        by_rule = block_sums.block_sums(lambda k: terms[k.astype(int)], start, stop)[0]
        known, masses = (
            x[-_TRIAL_BLOCKS * _TRIAL_LENGTH :].reshape(_TRIAL_BLOCKS, -1)
            for x in (terms, self.weights)
        )
        missed = np.abs(by_rule - known.sum(axis=1))
        shares = np.nan_to_num(missed / [np.abs(known).sum(axis=1), masses.sum(axis=1)])
        share_missed, missed_per_mass = np.median(shares, axis=1)
        return float(share_missed), float(missed_per_mass)
