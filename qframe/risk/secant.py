"""Closes in on a root by secants, and then finds how far from it the price still fits the quote."""

from typing import NamedTuple

import numpy as np

from qframe.core.types import EPS, TINY, Array, Index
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
) -> Roots:
    """The root in each bracket, or the last trial if `max_prices` do not reach it.

    Args:
        slope: A guess at that of the price. Its sign must be right.
    """
    direction, slope = np.sign(slope), np.array(slope)
    value, gap, noise = np.full((3, len(trades)), np.nan)
    # Far from the money a price is exponential in most fields. Secants are drawn through
    # asinh(gap / size), which is the logarithm of a price that is far above its quote.
    size = np.maximum(np.abs(quotes.prices[trades]), TINY / EPS)
    level, level_slope = np.zeros(len(trades)), slope / size
    done, prices = np.zeros(len(trades), bool), 0

    def equation(trial: Array) -> tuple[Array, Array]:
        nonlocal prices
        prices += 1
        new = np.flatnonzero(~done & (trial != value))
        gaps = quotes.gaps(trades[new], trial[new])
        new_level, step = np.arcsinh(gaps.gap / size[new]), trial[new] - value[new]
        # A secant between prices that differ by less than their errors says nothing of the slope.
        telling = np.abs(gaps.gap - gap[new]) > gaps.noise
        slope[new[telling]] = ((gaps.gap - gap[new]) / step)[telling]
        level_slope[new[telling]] = ((new_level - level[new]) / step)[telling]
        value[new], level[new], gap[new], noise[new] = trial[new], new_level, *gaps
        done[:] = ~(np.abs(gap) > _CLOSE_ENOUGH * noise) | (prices >= max_prices)
        stalled = np.zeros(len(trades), bool)
        stalled[new] = ~telling & np.isfinite(step) & (gaps.sign != 0)
        return (
            np.where(done, 0.0, direction * level),
            np.where(stalled, np.nan, direction * level_slope),
        )

    find_root(equation, *bracket, start, _rounding(start))
    return Roots(value, Gaps(gap, noise), slope)


def fitting_range(
    quotes: Quotes, trades: Index, roots: Roots, bracket: tuple[Array, Array]
) -> Array:
    """How far below and above each root the price is surely off its quote, as two rows.

    The true root is within those distances if the prices' errors hold. A distance is infinite if
    no such point was found inside the bracket.
    """
    doubt = np.abs(roots.gaps.gap) + roots.gaps.noise
    first = np.fmax(_MARGIN * doubt / np.abs(roots.slope), _rounding(roots.value))
    room = np.concatenate([roots.value - bracket[0], bracket[1] - roots.value])
    side = np.repeat([-1.0, 1.0], len(trades))
    trades = np.tile(trades, 2)
    value, slope, step = (np.tile(x, 2) for x in (roots.value, roots.slope, first))
    distance, open_ = np.full(len(side), np.inf), np.flatnonzero(step < room)
    for _ in range(_MAX_GROWTHS):
        signs = quotes.gaps(trades[open_], (value + side * step)[open_]).sign
        off = signs == (side * np.sign(slope))[open_]
        distance[open_[off]] = step[open_[off]]
        step = step * _GROWTH
        if not len(open_ := open_[~off & (step < room)[open_]]):
            break
    return distance.reshape(2, -1)


def _rounding(value: Array) -> Array:
    return np.asarray(4 * EPS * np.abs(value) + TINY)
