"""Exercise and barriers at every instant, as the limit of ever more dates.

The price on `n` dates has an expansion in powers of `1 / n`, whose first terms Richardson
extrapolation removes. For exercise they are 1, 3/2 and 2 (Howison, *Applied Mathematical Finance*,
2007). For a barrier they go by halves (Broadie, Glasserman and Kou, *Mathematical Finance*, 1997).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from qframe.core.fields import replaced
from qframe.core.types import Array
from qframe.engines.induction import MAX_DATES, Induction
from qframe.engines.refinement import converge, refine
from qframe.engines.schedule import key_shares, on_dates
from qframe.engines.sweep import Valuation

EXERCISE_POWERS = 1.0, 1.5, 2.0
BARRIER_POWERS = 0.5, 1.0, 1.5, 2.0
# The Brownian bridge is exact under a constant drift, and of order 2 under one that varies.
BRIDGE_POWERS = 2.0, 3.0

# Shares of the maturity between which the dates are even. They are closest today, where the spot
# may be next to the boundary, and close at maturity, where the boundary moves fastest.
_GRADED = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16])
# The probes' distance from the spot: a few deviations of the first step, at the usual levels.
_PROBE = 0.015
# Each level's own error is kept below this share of the tolerance, since the weights magnify it.
_SPATIAL_SHARE = 0.05
_MOST_DATES = 2048


def extrapolate(
    induction: Induction, tol: Array, powers: Sequence[float], bridge: bool
) -> Valuation:
    """Today's values, each to its `tol`.

    Args:
        powers: Those of the expansion.
        bridge: Levels are watched between the dates too, as `BridgeFrame` does.
    """
    keys = key_shares(induction)
    # A graded date next to one of the contract's own would only make a needlessly short step.
    apart = (
        np.abs(np.subtract.outer(_GRADED, keys)).min(axis=1) > np.minimum(_GRADED, 1 - _GRADED) / 4
    )
    pieces = np.union1d(keys, _GRADED[apart])
    most = min(max(_MOST_DATES, len(pieces) << (len(powers) + 1)), 4 * MAX_DATES)
    levels = max(int(math.log2(most / (len(pieces) - 1))) + 1, 3)

    def at_level(trades: Induction, tol: Array, level: int) -> Valuation:
        shares = np.linspace(pieces[:-1], pieces[1:], 2**level, endpoint=False).ravel()
        discrete = on_dates(trades, shares)
        if bridge:
            discrete = replaced(discrete, touch=trades.touch, exercise=trades.exercise)
        return refine(discrete, _SPATIAL_SHARE * tol, _PROBE)

    used = tuple(powers[: levels - 2])
    return converge(induction, tol, at_level, functools.partial(_limit, used), levels)


@functools.cache
def _weights(powers: tuple[float, ...]) -> Array:
    """The weights of values on 1, 2, 4, ... times as many dates that cancel these powers."""
    weights = np.ones(1)
    for power in powers:
        weights = np.convolve(weights, [-1, 2**power]) / (2**power - 1)
    return weights


def _limit(powers: tuple[float, ...], history: Sequence[Valuation]) -> Valuation | None:
    """The extrapolated values, with a heuristic error that the battery checks.

    That is their distance from those of the level before, or from those with one power fewer.
    """
    if len(history) < len(powers) + 2:
        return None
    values, weights = np.array([past.values for past in history]), _weights(powers)
    best = np.tensordot(weights, values[-len(weights) :], 1)
    before = np.tensordot(weights, values[-len(weights) - 1 : -1], 1)
    simpler = np.tensordot(_weights(powers[:-1]), values[1 - len(weights) :], 1)
    change = np.maximum(np.abs(best - before), np.abs(best - simpler)).max(axis=0)
    spatial = np.abs(weights) @ np.array([past.error for past in history[-len(weights) :]])
    return history[-1]._replace(values=best, error=change + spatial)
