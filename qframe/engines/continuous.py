"""Exercise and barriers at every instant, as the limit of ever more dates.

The price on `n` dates has an expansion in powers of `1 / n`, whose first terms Richardson
extrapolation removes. For a barrier they go by halves (Broadie, Glasserman and Kou, *Mathematical
Finance*, 1997). For exercise they are 1, 3/2, 2 and so on (Howison, *Applied Mathematical
Finance*, 2007).

Next to the exercise boundary the first of those terms moves the boundary past the spot, which no
extrapolation mends. So it is removed within each step. A Bermudan gains `(payoff - going_on)⁺` on
each date, and counting that gain twice is the trapezoidal rule for the American's.
"""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from qframe.core.fields import replaced
from qframe.core.types import Array
from qframe.engines.induction import MAX_DATES, Induction
from qframe.engines.refinement import converge, refine
from qframe.engines.schedule import SAME_DATE, key_shares, merged_dates, on_dates, subdivided
from qframe.engines.sweep import Valuation


@attrs.frozen
class Expansion:
    """How a price on dates tends to the one at every instant.

    Attributes:
        powers: The first of the expansion.
        fewest: How many of them must be removed before the error can be judged.
        first_step: Dates are graded towards today from this power of 4 of the maturity on, since
            the spot may be next to a boundary. With 0 they are not graded.
        trapezoid: Whether the gain from exercise is counted twice.
    """

    powers: tuple[float, ...]
    fewest: int
    first_step: int
    trapezoid: bool = False


NORMAL_EXERCISE = Expansion((1.5, 2.0), 1, -6, trapezoid=True)
OTHER_EXERCISE = Expansion((1.5, 2.0), 2, -4, trapezoid=True)
BRIDGED_EXERCISE = Expansion((1.0, 1.5, 2.0), 3, -4)
BARRIER = Expansion((0.5, 1.0, 1.5, 2.0), 3, -4)
# The Brownian bridge is exact under a constant drift, and of order 2 under one that varies.
VARYING_DRIFT = Expansion((2.0, 3.0), 1, 0)

# The later shares of the maturity between which dates are even. Near it the boundary moves fastest.
_LATER = 1 / 2, 3 / 4, 15 / 16
# The probes' distance from the spot: a few deviations of a step soon after today.
_PROBE = 0.015
# Each level's own error is kept below this share of the tolerance, since the weights magnify it.
_SPATIAL_SHARE = 0.1
_MOST_DATES = 4096
# Heuristic, checked by the battery. It also covers a term in 1 / n that the trapezoid left.
_SAFETY = 2.0


def extrapolate(induction: Induction, tol: Array, expansion: Expansion, bridge: bool) -> Valuation:
    """Today's values, each to its `tol`. With `bridge`, a `BridgeScheme` watches between dates."""
    keys = key_shares(induction)
    graded = np.append(
        4.0 ** np.arange(expansion.first_step, 0), _LATER if expansion.first_step else ()
    )
    pieces = merged_dates(keys, graded, np.minimum(graded, 1 - graded))
    # The trapezoid's gains alternate inside the exercise region, so it takes its steps in pairs.
    fewest_steps = 1 + expansion.trapezoid
    fewest_dates = fewest_steps * (len(pieces) - 1)
    most_dates = min(max(_MOST_DATES, fewest_dates << (expansion.fewest + 2)), 8 * MAX_DATES)
    levels = max(int(math.log2(most_dates / fewest_dates)) + 1, 3)

    def at_level(trades: Induction, tol: Array, level: int) -> Valuation:
        discrete = on_dates(trades, subdivided(pieces, fewest_steps << level))
        if bridge:
            discrete = replaced(discrete, touch=trades.touch, exercise=trades.exercise)
        # On the contract's own dates the gain may be a lump, such as a dividend, and counts once.
        dates = np.atleast_2d(discrete.dates)[0]
        below, above = np.searchsorted(keys, dates / dates[-1] + [[-SAME_DATE], [SAME_DATE]])
        doubled = frozenset(np.flatnonzero((below == above) & expansion.trapezoid).tolist())
        return refine(discrete, _SPATIAL_SHARE * tol, _PROBE, doubled)

    def best_of(history: Sequence[Valuation]) -> Valuation | None:
        count = len(history) - 2
        return (
            None
            if count < min(expansion.fewest, levels - 2)
            else _limit(history, expansion.powers[:count])
        )

    return converge(induction, tol, at_level, best_of, levels)


@functools.cache
def _weights(powers: tuple[float, ...]) -> Array:
    """The weights of values on 1, 2, 4, ... times as many dates that cancel these powers."""
    weights = np.ones(1)
    for power in powers:
        weights = np.convolve(weights, [-1, 2**power]) / (2**power - 1)
    return weights


def _limit(history: Sequence[Valuation], powers: tuple[float, ...]) -> Valuation:
    """The extrapolated values.

    Their error is judged by their distance from those of the level before, and from those with one
    power fewer.
    """
    values, weights = np.array([past.values for past in history]), _weights(powers)
    best = np.tensordot(weights, values[-len(weights) :], 1)
    before = np.tensordot(weights, values[-len(weights) - 1 : -1], 1)
    simpler = np.tensordot(_weights(powers[:-1]), values[1 - len(weights) :], 1)
    change = np.maximum(np.abs(best - before), np.abs(best - simpler)).max(axis=0)
    spatial = np.abs(weights) @ np.array([past.error for past in history[-len(weights) :]])
    return history[-1]._replace(values=best, error=_SAFETY * change + spatial)
