"""Prices over the whole range of a field, which show where the roots are and what can be reached.

The survey walks away from the guess on both sides, in ever longer steps. It then looks closer
where a root could hide: at a peak or a trough that comes near the quote, and where the prices end.
"""

import numpy as np

from qframe.core.types import HUGE, TINY, Array, Index, Mask
from qframe.risk.quotes import Gaps, Quotes

# The steps from the guess. For a positive field they are logarithms of the ratio to it.
_NEAR_STEPS = 0.03, 0.1, 0.25, 0.5, 0.8, 1.2, 1.7
# These are only taken if prices are cheap, or as long as no root has shown.
_FAR_STEPS = 2.3, 3.0, 4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 16.0
# Once a root has shown, even cheap prices go no further than this towards infinity.
_LAST_STEP_PAST_A_ROOT = 4.0
# Dear prices get dearer near a limit, such as a vol of 0. After this step they go straight to it.
_LAST_STEP_TO_A_LIMIT = 3.0
# They are first asked for to this share of the quote, which tells most from it.
_ROUGH_SHARE = 1e-3
# A price that fits only by an error above that share, and this many times the error at the guess,
# shows that the method has broken down. It counts as no price.
_BREAKDOWN = 1e6
# A guess near 0, such as a rate, is no guide to the size of a field that has no lower limit.
_LEAST_SCALE = 0.1
# How often a peak, the end of the prices, or the edge of a flat stretch is halved.
_PEAK_HALVINGS, _END_HALVINGS, _EDGE_HALVINGS = 24, 12, 6
# A peak is located until its neighbours are this share of its distance from the quote below it.
_PEAK_SHARE = 0.01


class Survey:
    """A table of the trials that gave a price, in order of trade and then of value."""

    def __init__(self, quotes: Quotes, trades: Index, at_guess: Gaps, cheap: bool) -> None:
        self._quotes, self._rough_tol = quotes, None
        size = np.abs(quotes.prices[trades]) + np.abs(at_guess.gap)
        self._most_noise = np.full(len(quotes.prices), np.nan)
        self._most_noise[trades] = np.maximum(_ROUGH_SHARE * size, _BREAKDOWN * at_guess.noise)
        if not cheap and quotes.request.method is None:
            self._rough_tol = np.full(len(quotes.prices), np.nan)
            self._rough_tol[trades] = np.maximum(_ROUGH_SHARE * size, at_guess.noise) + TINY
        self.trade, self.value, self.gaps = trades, quotes.guess[trades], at_guess
        self._walk(trades, at_guess, cheap)
        for _ in range(_END_HALVINGS):
            priced = np.isfinite(self.gaps.gap)
            if not self._halve((priced[:-1] != priced[1:]) & self._rootless(self.trade[1:])):
                break
        for _ in range(_PEAK_HALVINGS):
            if not self._halve(self._beside_peaks()):
                break
        for _ in range(_EDGE_HALVINGS):
            fits = self.gaps.sign == 0
            if not self._halve((fits[:-1] != fits[1:]) & ~self._crossing(self.trade[1:])):
                break
        self._keep(np.flatnonzero(np.isfinite(self.gaps.gap)))

    def _walk(self, trades: Index, at_guess: Gaps, cheap: bool) -> None:
        """Each side ends where there is no price, or where the price has come to its limit."""
        # Each trade has two entries: one walks down from the guess, and the other up.
        quotes, side = self._quotes, np.repeat([-1.0, 1.0], len(trades))
        trades, first = np.tile(trades, 2), np.tile(at_guess.gap, 2)
        guess, end = quotes.guess[trades], np.where(side < 0, quotes.low, quotes.high)
        bounded = np.abs(end) < HUGE
        scale = guess - quotes.low if quotes.low > -HUGE else np.fmax(abs(guess), _LEAST_SCALE)
        scale = np.where(scale > 0, scale, _LEAST_SCALE)
        going, last = guess != end, first.copy()
        for step in (*_NEAR_STEPS, *_FAR_STEPS):
            if step in _FAR_STEPS and not cheap:
                going &= ~self._crossing(trades) & ~(bounded & (step > _LAST_STEP_TO_A_LIMIT))
            elif step > _LAST_STEP_PAST_A_ROOT:
                going &= bounded | ~self._crossing(trades)
            if not len(now := np.flatnonzero(going)):
                break
            # Steps shrink the distance to a limit by a factor, and grow where there is no limit.
            inward, outward = (
                end + (guess - end) * np.exp(-step),
                guess + side * scale * np.expm1(step),
            )
            gap, noise = self._add(trades[now], np.where(bounded, inward, outward)[now])
            # The price is at its limit once it has left its value at the guess and stopped moving.
            has_left = np.abs(gap - first[now]) > 2 * noise
            at_limit = has_left & (np.abs(gap - last[now]) <= noise) & (step in _FAR_STEPS)
            going[now], last[now] = np.isfinite(gap) & ~at_limit, gap
        # The field's limit is tried too, unless prices gave out, or are dear and show a root.
        ends = bounded & (guess != end) & np.isfinite(last) & (cheap | ~self._crossing(trades))
        self._add(trades[ends], end[ends])

    def _add(self, trades: Index, values: Array) -> Gaps:
        gaps = self._quotes.gaps(trades, values, self._rough_tol)
        if self._rough_tol is not None:
            near = gaps.sign == 0
            gaps.gap[near], gaps.noise[near] = self._quotes.gaps(trades[near], values[near])
        gaps.gap[(gaps.sign == 0) & self.broke_down(trades, gaps)] = np.nan
        self.trade, self.value = np.append(self.trade, trades), np.append(self.value, values)
        self.gaps = Gaps(*np.hstack([self.gaps, gaps]))
        self._keep(np.lexsort((self.value, self.trade)))
        return gaps

    def broke_down(self, trades: Index, gaps: Gaps) -> Mask:
        """Whether each error is so large that to fit the quote within it means nothing."""
        return gaps.noise > self._most_noise[trades]

    def _keep(self, rows: Index) -> None:
        self.trade, self.value = self.trade[rows], self.value[rows]
        self.gaps = Gaps(self.gaps.gap[rows], self.gaps.noise[rows])

    def _halve(self, between: Mask) -> bool:
        """Add a trial halfway between the flagged pairs of neighbours, if there are any."""
        rows = np.flatnonzero(between & (self.trade[:-1] == self.trade[1:]))
        if len(rows):
            self._add(self.trade[rows], (self.value[rows] + self.value[rows + 1]) / 2)
        return bool(len(rows))

    def _crossing(self, trades: Index) -> Mask:
        """Whether each trade has prices both above and below its quote."""
        sign = self.gaps.sign
        return np.isin(trades, self.trade[sign > 0]) & np.isin(trades, self.trade[sign < 0])

    def _rootless(self, trades: Index) -> Mask:
        return ~(self._crossing(trades) | np.isin(trades, self.trade[self.gaps.sign == 0]))

    def _beside_peaks(self) -> Mask:
        """The pairs beside a peak or a trough that may yet reach the quote, or bounds a refusal."""
        gap, sign, noise = self.gaps.gap, self.gaps.sign[1:-1], self.gaps.noise[1:-1]
        # Each inner row is compared with its two neighbours. At a peak it is beyond them both.
        rise, fall = gap[1:-1] - gap[:-2], gap[1:-1] - gap[2:]
        height = np.maximum(np.abs(rise), np.abs(fall))
        peak = (self.trade[:-2] == self.trade[2:]) & (rise * fall > 0) & (height > 2 * noise)
        # It points towards the quote, and is still too coarsely located to rule out a root.
        may_reach = (rise * sign <= 0) & (height > _PEAK_SHARE * np.abs(gap[1:-1]))
        price = np.abs(gap + self._quotes.prices[self.trade])[1:-1]
        # A refusal states the range of prices that can be reached, and a peak may be its end.
        ends_range = self._rootless(self.trade[1:-1]) & (height > _PEAK_SHARE**2 * price)
        flagged = np.zeros(len(gap), bool)
        flagged[1:-1] = peak & (may_reach | ends_range)
        return flagged[:-1] | flagged[1:]

    def stretches(self) -> tuple[Index, Index]:
        """The first and the last row of each stretch that holds a root.

        It is a pair of neighbours on either side of the quote, or a run of prices that fit the
        quote, with the neighbour at each end where there is one.
        """
        sign, joined = self.gaps.sign, self.trade[:-1] == self.trade[1:]
        has_before, has_after = np.append(False, joined), np.append(joined, False)
        pairs, fits = np.flatnonzero(joined & (sign[:-1] * sign[1:] < 0)), sign == 0
        # A run starts at a row that fits after one that does not, and ends likewise.
        starts = np.flatnonzero(fits & ~(has_before & np.roll(fits, 1)))
        ends = np.flatnonzero(fits & ~(has_after & np.roll(fits, -1)))
        first = np.append(pairs, starts - has_before[starts])
        last = np.append(pairs + 1, ends + has_after[ends])
        # A run may fit only because its errors are wide. If the computed price stays on one side
        # of the quote there, and crosses it elsewhere, the run is not counted.
        side = np.sign(self.gaps.gap)
        side_changes = np.append(0, np.cumsum(side[:-1] != side[1:]))
        changes_side = side_changes[first] != side_changes[last]
        kept = np.flatnonzero(changes_side | ~self._crossing(self.trade[first]))
        kept = kept[np.argsort(first[kept])]
        return first[kept], last[kept]

    def rows_of(self, trade: int) -> slice:
        return slice(*np.searchsorted(self.trade, [trade, trade + 1]))
