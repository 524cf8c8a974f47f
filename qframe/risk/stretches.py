"""What each stretch of a survey holds: a root, a jump, or a range of values that all fit."""

import enum
from typing import NamedTuple

import numpy as np

from qframe.core.types import HUGE, Array, Index, Mask
from qframe.risk.quotes import Gaps, Quotes
from qframe.risk.secant import fitting_range, solve
from qframe.risk.survey import Survey

# Enough prices for bisection alone to reach rounding.
_MAX_PRICES = 80
# The price has jumped over its quote if it still misses by this many errors, and by this share of
# the miss at the bracket's nearer end. Below the last share of its rise, or of the quote, a miss is
# only rounding.
_JUMP_ERRORS, _JUMP_SHARE, _ROUNDING_SHARE = 4.0, 1e-3, 1e-9
# A price's error has blown up if it is this many times those at both ends of its bracket.
_BLOWN_UP = 16.0


class Status(enum.IntEnum):
    """How the price meets its quote in a stretch."""

    CROSSES = enum.auto()
    JUMPS_OVER = enum.auto()
    # It fits over a bounded range, and does not pass to the other side.
    TOUCHES = enum.auto()
    # It fits over the field's whole range, or all the way to infinity.
    UNDETERMINED = enum.auto()


class Solutions(NamedTuple):
    """An entry for each stretch. A jump has no value, and only a crossing has a slope."""

    status: Index
    value: Array
    error: Array
    slope: Array


def solve_stretches(quotes: Quotes, survey: Survey, first: Index, last: Index) -> Solutions:
    """Solve between each `first` row of the survey and its `last`."""
    count = len(first)
    solutions = Solutions(np.zeros(count, np.intp), *np.full((3, count), np.nan))
    crosses = survey.gaps.sign[first] * survey.gaps.sign[last] < 0
    for chosen, solver in ((crosses, _crossings), (~crosses, _touches)):
        if chosen.any():
            part = solver(quotes, survey, first[chosen], last[chosen])
            for column, figures in zip(solutions, part, strict=True):
                np.asarray(column)[chosen] = figures
    return solutions


def _crossings(quotes: Quotes, survey: Survey, first: Index, last: Index) -> Solutions:
    """For stretches whose ends are on either side of the quote."""
    trades, gap = survey.trade[first], survey.gaps.gap
    low, high = bracket = survey.value[first], survey.value[last]
    chord = (gap[last] - gap[first]) / (high - low)
    # The rows between the ends fit the quote. If they span a range, the search starts at its point
    # nearest the guess, and otherwise where the chord meets the quote.
    lowest_fit, highest_fit = survey.value[first + 1], survey.value[last - 1]
    nearest_fit = np.clip(quotes.guess[trades], lowest_fit, highest_fit)
    start = np.where(lowest_fit < highest_fit, nearest_fit, low - gap[first] / chord)
    roots = solve(quotes, trades, bracket, start, chord, _MAX_PRICES)
    jumps = _jumps(quotes, survey, first, last, roots.gaps)
    distances = fitting_range(quotes, trades, roots, bracket)
    return Solutions(
        status=np.where(jumps, Status.JUMPS_OVER, Status.CROSSES),
        value=np.where(jumps, np.nan, roots.value),
        error=np.minimum(distances, [roots.value - low, high - roots.value]).max(axis=0),
        slope=np.where(jumps, np.nan, roots.slope),
    )


def _touches(quotes: Quotes, survey: Survey, first: Index, last: Index) -> Solutions:
    """For runs of prices that fit the quote. The value is the one nearest the guess."""
    # An end that fits is the survey's last trial on its side, so the run may go on to the field's
    # limit. An end that does not fit is the run's neighbour, and bounds it.
    open_below, open_above = survey.gaps.sign[first] == 0, survey.gaps.sign[last] == 0
    lowest_fit = survey.value[np.where(open_below, first, first + 1)]
    highest_fit = survey.value[np.where(open_above, last, last - 1)]
    value = np.clip(quotes.guess[survey.trade[first]], lowest_fit, highest_fit)
    low = np.where(open_below, quotes.low, survey.value[first])
    high = np.where(open_above, quotes.high, survey.value[last])
    undetermined = (np.maximum(-low, high) >= HUGE) | (open_below & open_above)
    return Solutions(
        status=np.where(undetermined, Status.UNDETERMINED, Status.TOUCHES),
        value=value,
        error=np.maximum(value - low, high - value),
        slope=np.full(len(first), np.nan),
    )


def _jumps(quotes: Quotes, survey: Survey, first: Index, last: Index, at_root: Gaps) -> Mask:
    """Whether the secants between these rows of the survey closed in on a jump, and not a root.

    Beside a jump the price stays off its quote. Its error may grow until it covers the quote, as
    that of a digital struck at the forward does when the vol goes to 0, and that is no fit either.
    """
    trades, miss = survey.trade[first], np.abs(at_root.gap)
    end_misses = np.abs(survey.gaps.gap[[first, last]])
    end_noise = survey.gaps.noise[[first, last]].max(axis=0)
    nearer_miss, rise = end_misses.min(axis=0), end_misses.sum(axis=0)
    # A price with no error figure may move in small steps, which only its rise can put in scale.
    scale = np.where(quotes.unknown[trades], rise, nearer_miss)
    fits = miss <= _JUMP_ERRORS * at_root.noise + _JUMP_SHARE * scale + _ROUNDING_SHARE * rise
    only_the_error_grew = (at_root.noise > _BLOWN_UP * end_noise) & (miss > nearer_miss / 2)
    only_the_error_grew &= miss > _ROUNDING_SHARE * np.abs(quotes.prices[trades])
    return np.asarray(~fits | only_the_error_grew | survey.broke_down(trades, at_root))
