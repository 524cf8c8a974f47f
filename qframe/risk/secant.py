"""Closes in on a root by secants, and then finds how far from it the price still fits the quote."""

from typing import NamedTuple

import numpy as np

from qframe.core.types import EPS, TINY, Array, Index, Mask
from qframe.numerics.roots import find_root
from qframe.risk.quotes import Gaps, Quotes

# A price this share of its error from the quote is as good as on it.
_CLOSE_ENOUGH = 0.25
# The first trial for an error is this many times its first-order value. Then it grows by a factor.
_MARGIN, _GROWTH = 1.5, 3.0
# An error that grew this often, and is still too small, is taken to be the whole bracket.
_MAX_GROWTHS = 12


class Roots(NamedTuple):
    """Values of the field, with the gaps there and the slopes of the price."""

    value: Array
    gaps: Gaps
    slope: Array


def solve(
    quotes: Quotes,
    trades: Index,
    bracket: tuple[Array, Array],
    start: Array,
    slope: Array,
    max_prices: int,
    price_tol: Array | None = None,
) -> Roots:
    """The root in each bracket, or the last trial if `max_prices` do not reach it.

    Args:
        slope: A guess at that of the price. Its sign must be right.
        price_tol: As the `tol` of `Quotes.price`.
    """
    secants = _Secants(quotes, trades, slope, max_prices, price_tol)
    find_root(secants.equation, *bracket, start, _rounding(start))
    return Roots(secants.value, Gaps(secants.gap, secants.noise), secants.slope)


class _Secants:
    """The latest trial of each trade, and the slope of the secant that led to it.

    Far from the money a price is exponential in most fields. So secants are drawn through the
    scaled gap, asinh(gap / size), which is the logarithm of a price that is far above its quote.
    """

    def __init__(
        self, quotes: Quotes, trades: Index, slope: Array, max_prices: int, price_tol: Array | None
    ) -> None:
        self._quotes, self._trades, self._price_tol = quotes, trades, price_tol
        self._prices_left, self._direction = max_prices, np.sign(slope)
        self._size = np.maximum(np.abs(quotes.prices[trades]), TINY / EPS)
        self._scaled_gap, self._scaled_slope = np.zeros(len(trades)), slope / self._size
        self._done = np.zeros(len(trades), bool)
        self.value, self.gap, self.noise = np.full((3, len(trades)), np.nan)
        self.slope = np.array(slope)

    def equation(self, trial: Array) -> tuple[Array, Array]:
        """The scaled gaps and their slopes for `find_root`, signed so that they rise.

        A trade that is done reports 0, which holds it still while the others go on; its true gap
        stays in `gap`. One whose secant has stalled reports no slope, which asks for a bisection.
        """
        stalled = np.zeros(len(trial), bool)
        moved = np.flatnonzero(~self._done & (trial != self.value))
        stalled[moved] = self._move(moved, trial[moved])
        self._prices_left -= 1
        still_off = np.abs(self.gap) > _CLOSE_ENOUGH * self.noise
        self._done = ~still_off | (self._prices_left <= 0)
        return (
            np.where(self._done, 0.0, self._direction * self._scaled_gap),
            np.where(stalled, np.nan, self._direction * self._scaled_slope),
        )

    def _move(self, rows: Index, values: Array) -> Mask:
        """Price these rows at `values`. Returns which are off their quotes, yet came no nearer."""
        gaps = self._quotes.gaps(self._trades[rows], values, self._price_tol)
        scaled_gap = np.arcsinh(gaps.gap / self._size[rows])
        step, rise = values - self.value[rows], gaps.gap - self.gap[rows]
        # A secant between prices that differ by less than their errors says nothing of the slope.
        changed = np.abs(rise) > gaps.noise
        self.slope[rows[changed]] = (rise / step)[changed]
        self._scaled_slope[rows[changed]] = ((scaled_gap - self._scaled_gap[rows]) / step)[changed]
        self.value[rows], self._scaled_gap[rows] = values, scaled_gap
        self.gap[rows], self.noise[rows] = gaps
        return np.asarray(~changed & np.isfinite(step) & (gaps.sign != 0))


def fitting_range(
    quotes: Quotes,
    trades: Index,
    roots: Roots,
    bracket: tuple[Array, Array],
    price_tol: Array | None = None,
) -> Array:
    """How far below and above each root the price is surely off its quote, as two rows.

    The true root is within those distances if the prices' errors hold. A distance is infinite if
    no such point was found inside the bracket.
    """
    worst_miss = np.abs(roots.gaps.gap) + roots.gaps.noise
    first = np.fmax(_MARGIN * worst_miss / np.abs(roots.slope), _rounding(roots.value))
    room = np.concatenate([roots.value - bracket[0], bracket[1] - roots.value])
    side = np.repeat([-1.0, 1.0], len(trades))
    trades = np.tile(trades, 2)
    value, slope, step = (np.tile(x, 2) for x in (roots.value, roots.slope, first))
    distance, open_ = np.full(len(side), np.inf), np.flatnonzero(step < room)
    for _ in range(_MAX_GROWTHS):
        signs = quotes.gaps(trades[open_], (value + side * step)[open_], price_tol).sign
        off = signs == (side * np.sign(slope))[open_]
        distance[open_[off]] = step[open_[off]]
        step = step * _GROWTH
        if not len(open_ := open_[~off & (step < room)[open_]]):
            break
    return distance.reshape(2, -1)


def _rounding(value: Array) -> Array:
    return np.asarray(4 * EPS * np.abs(value) + TINY)
