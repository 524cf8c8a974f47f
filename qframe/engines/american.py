"""The fast route for American calls and puts: which trades it serves, and to what error."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qframe.core.types import EPS, Array, Index, Mask
from qframe.engines.dynamics import at_times, normal_moments, spot_of
from qframe.engines.induction import Induction
from qframe.engines.integral_equation import (
    PREMIUM_POINTS,
    Boundary,
    Puts,
    european_value,
    holding_value,
    solve_boundary,
)
from qframe.engines.rights import strike_and_slope

METHOD = "integral_equation"
# The boundary's nodes at each level. The error falls about tenfold from one to the next.
LEVELS = 5, 8, 12, 18, 27, 40, 60, 90, 128

# The model is read at these shares of the maturity. They are uneven, so no season hides between.
_SHARES = np.array([[0.0137], [0.1618], [0.3819], [0.6079], [0.8541], [1.0]])
# Reading a rate or a vol off the model loses this many units in the last place of a log price.
_READING = 8 * EPS
# Below this deviation at maturity the path is certain, or too nearly so to read its vol.
_LEAST_DEVIATION = 1e-7
# Heuristic, checked in test_american.py: the error is below this many times the last change in the
# value, or this many times the amount by which the value misses the payoff on the boundary.
_CHANGE_SAFETY, _MISMATCH_SAFETY = 2.0, 4.0
# The change is also read this many deviations above the spot, as at one price luck may hide it.
_PROBE = 0.25
# With more nodes than this, the mismatch swings with time, and averages out away from the boundary.
_SWINGING = 6
# An error that is below this share of the one on the level before is put down to luck.
_FASTEST_FALL = 0.005
# A price that drifts down crosses the boundary abruptly. A level is believed once the premium has
# this many points for each deviation of that drift.
_POINTS_A_DEVIATION = 4.0


class Vanillas(NamedTuple):
    """American calls and puts, each written as `size` times a put of strike 1.

    A call is the put with the spot and the strike swapped, and the rate and the yield too (McDonald
    and Schroder, 1998).

    Attributes:
        trades: Their numbers in the batch.
        log_spot: That of the put.
        payoff: What exercise today pays.
        rounding: The error that reading the model leaves in the put's value.
        slope: That of the payoff, in the money.
    """

    trades: Index
    puts: Puts
    log_spot: Array
    size: Array
    payoff: Array
    strike: Array
    rounding: Array
    spot: Array
    slope: Array

    @property
    def is_call(self) -> Mask:
        return self.slope > 0


class Prices(NamedTuple):
    """Values, their errors, which are infinite where the method failed, and the points taken.

    Attributes:
        levels: The number of the level that gave each value; 0 if none did.
        boundaries: For each level, the places of the trades that went that far, and their boundary.
    """

    values: Array
    errors: Array
    evaluations: Index
    levels: Index
    boundaries: list[tuple[Index, Boundary]]


def may_serve(induction: Induction) -> bool:
    """Whether the declarations that all the trades share allow the fast route."""
    payoff, increments = induction.exercise, induction.model.increments
    if payoff is None or induction.rule is not None or induction.touch is not None:
        return False
    return bool(payoff.verified and increments and increments.log and increments.normal)


@np.errstate(all="ignore")  # Trades whose figures overflow are left out.
def vanillas_of(
    induction: Induction, count: int = 1, any_boundary: bool = False
) -> Vanillas | None:
    """Those of a flat batch of `count` trades that the fast route serves; `None` if none.

    They are multiples of a call or a put, under a vol, a drift and a rate that are constant until
    maturity. Without `any_boundary`, they have one boundary or none.
    """
    if induction.exercise is None or not may_serve(induction):
        return None
    if (option := strike_and_slope(induction.exercise)) is None:
        return None
    model, maturity = induction.model, np.atleast_1d(induction.maturity)
    changes = model.changes(float(maturity.max()))
    if not (steady := maturity <= (changes[0] if len(changes) else np.inf)).any():
        return None

    (strike, slope), spot, times = option, spot_of(model), _SHARES * maturity
    means, deviations = normal_moments(model, spot, times)
    drifts, rates = means - np.log(spot), -np.log(at_times(model, model.discount, times))
    rate, vol = rates[-1], deviations[-1]
    noise = _READING * (1 + np.abs(np.log(spot)) + np.abs(drifts[-1]) + np.abs(rate)) * (1 + vol)
    bends = (
        np.abs(drifts - _SHARES * drifts[-1])
        + np.abs(rates - _SHARES * rate)
        + np.abs(deviations - np.sqrt(_SHARES) * vol)
    )
    steady = steady & (bends.max(axis=0) <= noise) & (vol > _LEAST_DEVIATION)

    # Whether there is a boundary depends on exact ties, which the reading must not break.
    dividend = rate - drifts[-1] - vol**2 / 2
    rate, dividend = (np.where(np.abs(x) <= noise, 0.0, x) for x in (rate, dividend))
    dividend = np.where(np.abs(dividend - rate) <= noise, rate, dividend)

    is_call, zeros = slope > 0, np.zeros(count)
    rate, dividend = np.where(is_call, dividend, rate), np.where(is_call, rate, dividend)
    puts = Puts(rate + zeros, dividend + zeros, vol + zeros)
    served = steady & (slope != 0) & (puts.one_boundary | puts.never_exercised | any_boundary)
    if not len(trades := np.flatnonzero(served)):
        return None
    log_spot = np.log(spot / strike) * -np.sign(slope)
    size = np.abs(slope) * np.where(is_call, spot, strike)
    payoff = np.maximum(slope * (spot - strike), 0.0)
    rounding = noise * np.exp(-np.minimum(np.minimum(rate, dividend), 0))
    figures = log_spot, size, payoff, strike, rounding, spot, slope
    return Vanillas(trades, puts.take(trades), *((figure + zeros)[trades] for figure in figures))


@np.errstate(all="ignore")  # A trade whose value overflows keeps its infinite error.
def price_vanillas(vanillas: Vanillas, tol: Array) -> Prices:
    """Go up the `LEVELS`, with each trade only until its error is within its `tol`."""
    puts, size = vanillas.puts, vanillas.size
    values = european_value(puts, vanillas.log_spot)
    errors = np.where(puts.never_exercised & np.isfinite(values), 0.0, np.inf)
    evaluations = np.ones(len(size), np.intp)
    # Refining is pointless below the rounding.
    goals = np.maximum(tol / size - vanillas.rounding, vanillas.rounding)

    active, coarser, before = np.flatnonzero(puts.one_boundary), None, np.empty(0)
    levels, boundaries = np.zeros(len(size), np.intp), []
    for level, nodes in enumerate(LEVELS):
        if not len(active):
            break
        some, log_spot = puts.take(active), vanillas.log_spot[active]
        boundary = solve_boundary(some, nodes, coarser)
        boundaries.append((active, boundary))
        edge = boundary.log_today
        spots = np.maximum(np.array([log_spot, log_spot + _PROBE * some.vol, edge]), edge)
        # What holding gains over exercise is flat at the boundary, so its moves do not show in it.
        held = holding_value(boundary, spots)
        gains = held + np.expm1(spots)
        evaluations[active] += len(spots) * PREMIUM_POINTS * nodes

        if coarser is not None:
            error = _error(some, spots, gains, before, nodes)
            last = errors[active]
            error = np.maximum(error, _FASTEST_FALL * np.where(np.isfinite(last), last, 0.0))
            # A spot that is well inside the exercise region is so at any finer level.
            inside = edge - log_spot > _CHANGE_SAFETY * np.abs(edge - coarser.log_today)
            error[inside & (edge - log_spot > _PROBE * some.vol) & np.isfinite(error)] = 0.0
            better = boundary.solved & coarser.solved & (error < last)
            errors[active[better]], levels[active[better]] = error[better], level
            values[active[better]] = np.where(log_spot > edge, held[0], 0.0)[better]
            missed = errors[active] > goals[active]
            active, boundary, gains = active[missed], boundary.take(missed), gains[:, missed]
        coarser, before = boundary, gains
    values = np.fmax(size * values, vanillas.payoff)
    return Prices(values, size * (errors + vanillas.rounding), evaluations, levels, boundaries)


def _error(puts: Puts, spots: Array, gains: Array, before: Array, nodes: int) -> Array:
    """A heuristic error, from the gains at the spot, the probe and the boundary on two levels.

    The true gain on the boundary is 0, which the equation does not impose. By the maximum principle
    an error there reaches the spot with the chance that the price comes down to the boundary.
    """
    descent = np.maximum((puts.dividend - puts.rate) / puts.vol + puts.vol / 2, 0.0)
    chance = np.minimum(2 * ndtr(descent - (spots[0] - puts.log_limit) / puts.vol), 1.0)
    change = _CHANGE_SAFETY * np.abs(gains - before)
    mismatch = np.maximum(_MISMATCH_SAFETY * np.abs(gains[2]), change[2])
    distance = (spots[0] - spots[2]) / puts.vol
    nearness = np.maximum(np.exp(-nodes * distance), (_SWINGING / nodes) ** 1.5)
    error = np.maximum(change[:2].max(axis=0), chance * nearness * mismatch)
    return np.where(PREMIUM_POINTS * nodes >= _POINTS_A_DEVIATION * descent * chance, error, np.inf)
