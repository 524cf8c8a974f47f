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

from qframe.core.dates import SAME_DATE
from qframe.core.fields import replaced
from qframe.core.types import Array
from qframe.engines.induction import MAX_DATES, Induction
from qframe.engines.refinement import Converged, Sweeps, converge, refine
from qframe.engines.schedule import key_shares, merged_dates, on_dates, subdivided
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
PROBE = 0.015
# Each level's own error is kept below this share of the tolerance, since the weights magnify it.
SPATIAL_SHARE = 0.1
_MOST_DATES = 4096
# Heuristic, checked by the battery. It also covers a term in 1 / n that the trapezoid left.
_SAFETY = 2.0


class Dates:
    """The ever finer schedules of an `expansion`, for trades that share their `key_shares`.

    With `bridge`, a `BridgeScheme` watches between the dates.
    """

    def __init__(self, induction: Induction, expansion: Expansion, bridge: bool) -> None:
        self._expansion, self._bridge, self._keys = expansion, bridge, key_shares(induction)
        graded = np.append(
            4.0 ** np.arange(expansion.first_step, 0), _LATER if expansion.first_step else ()
        )
        self._pieces = merged_dates(self._keys, graded, np.minimum(graded, 1 - graded))
        # The trapezoid's gains alternate in the exercise region, so it takes its steps in pairs.
        self._fewest_steps = 1 + expansion.trapezoid
        fewest_dates = self._fewest_steps * (len(self._pieces) - 1)
        most_dates = min(max(_MOST_DATES, fewest_dates << (expansion.fewest + 2)), 8 * MAX_DATES)
        self.levels = max(int(math.log2(most_dates / fewest_dates)) + 1, 3)

    def at_level(self, trades: Induction, level: int) -> tuple[Induction, frozenset[int]]:
        """The trades on that level's dates, and those of them on which the gain counts twice."""
        discrete = on_dates(trades, subdivided(self._pieces, self._fewest_steps << level))
        if self._bridge:
            discrete = replaced(discrete, touch=trades.touch, exercise=trades.exercise)
        # On the contract's own dates the gain may be a lump, such as a dividend, and counts once.
        dates = np.atleast_2d(discrete.dates)[0]
        below, above = np.searchsorted(self._keys, dates / dates[-1] + [[-SAME_DATE], [SAME_DATE]])
        doubled = np.flatnonzero((below == above) & self._expansion.trapezoid)
        return discrete, frozenset(doubled.tolist())


def extrapolate(induction: Induction, tol: Array, expansion: Expansion, bridge: bool) -> Converged:
    """Today's values, each to its `tol`."""
    dates = Dates(induction, expansion, bridge)

    def at_level(trades: Induction, tol: Array, level: int) -> Valuation:
        discrete, doubled = dates.at_level(trades, level)
        return refine(discrete, SPATIAL_SHARE * tol, Sweeps(PROBE, doubled)).best

    def best_of(history: Sequence[Valuation]) -> Valuation | None:
        count = len(history) - 2
        if count < min(expansion.fewest, dates.levels - 2):
            return None
        weights = limit_weights(expansion.powers[:count])
        values, errors, _ = zip(*history[-weights.shape[1] :], strict=True)
        best, *changes = np.tensordot(weights, np.array(values), 1)
        error = np.abs(changes).max(axis=(0, 1)) + np.abs(weights[0]) @ np.array(errors)
        return history[-1]._replace(values=best, error=error)

    return converge(induction, tol, at_level, best_of, dates.levels)


def _weights(powers: tuple[float, ...]) -> Array:
    """The weights of values on 1, 2, 4, ... times as many dates that cancel these powers."""
    weights = np.ones(1)
    for power in powers:
        weights = np.convolve(weights, [-1, 2**power]) / (2**power - 1)
    return weights


@functools.cache
def limit_weights(powers: tuple[float, ...]) -> Array:
    """Rows of weights on the last levels: for the limit, and for two measures of its error.

    Those are its distances from the limit of the level before, and from that with one power fewer.
    """
    weights = _weights(powers)
    best, before = np.pad(weights, (1, 0)), np.pad(weights, (0, 1))
    simpler = np.pad(_weights(powers[:-1]), (2, 0))
    return np.array([best, _SAFETY * (best - before), _SAFETY * (best - simpler)])
