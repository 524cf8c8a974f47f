"""Which of a window's fits gives the Greeks, next to a barrier or an exercise boundary."""

import math
from typing import NamedTuple

import numpy as np

from qframe.core.types import Array, Index, Mask
from qframe.engines import continuous
from qframe.engines.induction import Induction
from qframe.engines.rights import peaks
from qframe.engines.schedule import key_shares, on_dates
from qframe.engines.windows import ACROSS, BESIDE, LEFT, RIGHT, Fits, Window
from qframe.payoffs.evaluation import evaluate

# The spot is on a kink or a jump if the two sides differ by this many times their errors.
_ON_A_KINK = 1e5
# In the limit of ever more dates, a window is this many deviations at maturity wide on each side,
# but at most the second share of the deviation on the contract's first date.
_WIDEST, _OF_THE_FIRST_DATE = 0.2, 0.5
# Its nearest probe is the price's own, but at most this share of its width away.
_LARGEST_GAP = 0.125
# A value is the payoff's if they differ by less than its deviations, and this share of it.
_ROUNDING = 1e-12
# Gamma is at most twice the gain at a probe over the square of its distance. This has a margin.
_HIDDEN = 3.0
# The spot is well inside the exercise region if so many probes on each side are.
_DEEP = 3
# A derivative is taken for a whole number only if its error is below this.
_WHOLE = 1e-4


class Choice(NamedTuple):
    """The number of each trade's fit, and the fields of its `Neighbourhood`.

    Attributes:
        unsure: The trade is taken to be held, but may be exercised. Its last deviation is the gain
            from holding.
    """

    fits: Index
    values: Array
    bound: Array
    stopped: Mask
    unsure: Mask


def least_error(fits: Fits) -> Choice:
    """For a window that reaches the spot, so that a fit which spans a kink always shows it."""
    errors = fits.errors
    best = errors[..., 2].argmin(axis=0)
    values, bound = fits.chosen(best)
    # Two sides that disagree on the value or on delta have a jump or a kink between them.
    gap, gap_error = np.abs(fits.values[LEFT, 0] - fits.values[RIGHT, 0]), errors[LEFT:].sum(axis=0)
    bound[(gap > _ON_A_KINK * gap_error)[:, :2].any(axis=1), 1:] = np.inf
    # A kink that is this close might be on the other side of the spot on a finer mesh.
    noise = np.abs(fits.values[:, 3:, :, 0]).max(axis=(0, 1))
    unsure = (gap[:, 1] > gap_error[:, 1]) & (fits.misfit[LEFT:].max(axis=0) < noise)
    bound[:, 1:] += gap[:, 1:] * unsure[:, None]
    _round_to_whole(values, bound)
    never = np.zeros(len(best), bool)
    return Choice(best, values, bound, never, never)


def window_beside_exercise(induction: Induction) -> tuple[float, Window]:
    """The probe and the window of a trade that is the limit of ever more dates.

    On dates, gamma climbs across the exercise boundary over a few steps' deviations, where in the
    limit it jumps. So the window leaves out that layer around the spot.
    """
    width = min(_WIDEST, _OF_THE_FIRST_DATE * math.sqrt(key_shares(induction)[1]))
    gap = min(continuous.PROBE / width, _LARGEST_GAP) * (induction.exercise is not None)
    return width, Window(max(gap, BESIDE), 1.0, points=6, degree_across=6)


def beside_exercise(induction: Induction, window: Window, values: Array, prices: Array) -> Choice:
    """From `values` at the probes' `prices`, in the window of `window_beside_exercise`.

    If the payoff is taken on one side alone, the other side's fit is carried to the spot. What it
    gains over the payoff has its least value, of 0, on the boundary. So the slope of that gain
    tells on which side of the boundary the spot is.
    """
    fits = window.fits(values, prices)
    if induction.exercise is None:
        return least_error(fits)
    paid = evaluate(induction.exercise, prices)
    noise = np.abs(values[1:]).sum(axis=0) + _ROUNDING * np.abs(paid)
    # By side and by probe, from the nearest: whether the holder exercises there.
    taken = ((values[0] - paid <= noise) & (paid != 0))[window.sides]
    blocked = _breaks_between(induction, prices[0], prices[window.sides[:, 0]])

    # A side is unfit if the holder exercises anywhere on it. If that rules out both, it is unfit
    # only if the holder exercises all over it.
    unfit = np.where(taken.any(axis=1).all(axis=0), taken.all(axis=1), taken.any(axis=1)) | blocked
    nowhere_clear = (taken.any(axis=1) | blocked).all(axis=0)
    unfit = np.vstack([unfit.any(axis=0) | nowhere_clear, unfit])
    best = np.where(unfit & ~unfit.all(axis=0), np.inf, fits.errors[..., 2]).argmin(axis=0)
    held, bound = fits.chosen(best)
    payoff, payoff_bound = of_the_payoff(induction, window, prices, len(values))

    # The gain from holding rises away from the boundary. If it falls, the spot is past it.
    gain, gain_error = held[0] - payoff[0], fits.errors[best, np.arange(len(best))]
    outwards = gain[:, 1] * np.where(best == LEFT, -1.0, 1.0)
    inside = (best != ACROSS) & ((outwards < -gain_error[:, 1]) | (gain[:, 0] < -gain_error[:, 0]))
    # Noise may hide the small gain just beyond a boundary, but hardly that further on.
    deep = taken[:, :_DEEP].all(axis=(0, 1))
    beside = (values[0, 0] - paid[0] <= noise[0]) & taken[:, 0].any(axis=0)
    stopped = beside & (deep | inside)
    unsure = ~stopped & ((beside & (outwards < gain_error[:, 1])) | nowhere_clear)
    held = np.concatenate([held, (gain * unsure[:, None])[None]])
    payoff = np.concatenate([payoff, np.zeros_like(payoff[:1])])

    # Were the spot held after all, its gain `Γ d² / 2` would show at the nearest probes.
    gap = np.abs(prices[window.sides[1, 0]] - prices[0])[:, None]
    hidden = _HIDDEN * (np.abs(values[0] - paid) + noise)[window.sides[:, 0]].max(axis=0)[:, None]
    payoff_bound[:, 1:] += hidden / gap ** np.array([1, 2]) * (~inside)[:, None]
    held[:, stopped], bound[stopped] = payoff[:, stopped], payoff_bound[stopped]
    bound[np.broadcast_to(blocked.all(axis=0), len(best)), 1:] = np.inf
    _round_to_whole(held, bound, stopped)
    return Choice(best, held, bound, stopped, unsure)


def of_the_payoff(
    induction: Induction, window: Window, prices: Array, rows: int
) -> tuple[Array, Array]:
    """The values of exercise today and their rounding, as a fit of so many `rows` gives them."""
    assert induction.exercise is not None
    paid = evaluate(induction.exercise, prices)
    fits = window.fits(np.pad(paid[None], ((0, rows - 1), (0, 0), (0, 0))), prices)
    blocked = _breaks_between(induction, prices[0], prices[window.sides[:, 0]])
    errors = np.where(np.vstack([blocked.any(axis=0), blocked]), np.inf, fits.errors[..., 2])
    values, rounding = fits.chosen(errors.argmin(axis=0))
    values[..., 0], values[0, :, 0] = 0.0, paid[0]
    return values, rounding


def _breaks_between(induction: Induction, spot: Array, nearest: Array) -> Mask:
    """For each side, whether today's value may break between the spot and the `nearest` probe."""
    assert induction.exercise is not None
    rule = on_dates(induction).rule
    assert rule is not None
    levels = [*peaks(induction.exercise)]
    if induction.rule or induction.touch:
        levels += rule.breaks(0)
    between = np.zeros(nearest.shape, bool)
    for level in levels:
        between = between | ((level - spot) * (nearest - level) >= 0)
    return between


def _round_to_whole(values: Array, bound: Array, where: Mask | bool = True) -> None:
    """Makes whole the derivatives that are so but for `bound`, as an exercised put's are."""
    slopes = values[0, :, 1:]
    off = np.abs(slopes - np.round(slopes))
    close = (off <= bound[:, 1:]) & (bound[:, 1:] < _WHOLE) & np.reshape(where, (-1, 1))
    slopes[close] = np.round(slopes[close])
    bound[:, 1:] += off * close
