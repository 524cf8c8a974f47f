"""The default engine's `Neighbourhood`: more probes today, and nearby trades on the same meshes."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qframe.core.batch import take
from qframe.core.estimate import Estimate
from qframe.core.fields import replaced
from qframe.core.types import EPS, Array, Index, Mask
from qframe.engines import continuous
from qframe.engines.dynamics import spot_of
from qframe.engines.induction import Induction, Neighbourhood
from qframe.engines.refinement import (
    Converged,
    Sweeps,
    levels_compared,
    refine,
    scheme_for,
    with_changes,
)
from qframe.engines.route import Route
from qframe.engines.schedule import key_shares, on_dates
from qframe.engines.scheme import PROBES
from qframe.engines.sides import (
    Choice,
    beside_exercise,
    least_error,
    of_the_payoff,
    window_beside_exercise,
)
from qframe.engines.windows import ON_DATES

# Heuristic: nearby values on the same meshes differ by this share of their size from rounding.
_ROUNDING = 32 * EPS

# A `Neighbourhood`'s `nearby`: from the moved trades, their numbers in the batch, and an order.
Nearby = Callable[[Induction, Index, int], Array]


class Solved(NamedTuple):
    """The `given` induction, as it was `prepared` for its route, and what that route found."""

    given: Induction
    induction: Induction
    prepared: Callable[[Induction], Induction]
    tol: Array
    result: Converged
    estimate: Estimate


def on_own_dates(induction: Induction, more: tuple[float, ...]) -> tuple[Induction, Sweeps]:
    """For a trade that needs no extrapolation. Its probe is half the first step's deviation.

    The probes are the prices around the spot at which the last step back gives a value. `more`
    adds some, at these multiples of that distance.
    """
    discrete = replaced(on_dates(induction), touch=induction.touch)
    return discrete, Sweeps(math.sqrt(key_shares(induction)[1]) / 2, more=more)


def knocked_out(induction: Induction, estimate: Estimate) -> Neighbourhood:
    """For trades whose spot is on or beyond a barrier that ends them."""

    def nearby(moved: Induction, trades: Index, order: int) -> Array:
        assert moved.touch is not None
        values = np.zeros((1, len(trades), order + 1))
        values[0, :, 0] = moved.touch.rebate
        return values

    centre = nearby(induction, np.arange(np.size(estimate.value)), 2)
    centre[0, :, 1:] = np.where(_on_a_barrier(induction)[:, None], np.nan, 0.0)
    stopped = np.ones(centre.shape[1], bool)
    return Neighbourhood(estimate, centre, np.zeros(centre.shape[1:]), stopped, nearby)


def around_solution(solved: Solved, route: Route) -> Neighbourhood:
    """The neighbourhood of trades that went by this `route`."""
    choice, nearby = (_extrapolated if route.expansion else _on_own_dates)(solved, route)
    centre, bound = choice.values, choice.bound
    centre[0, :, 1:] = np.where(_on_a_barrier(solved.given)[:, None], np.nan, centre[0, :, 1:])
    bound[:, 0] += _ROUNDING * np.abs(centre[0, :, 0])
    return Neighbourhood(solved.estimate, centre, bound, choice.stopped, nearby)


def _on_own_dates(solved: Solved, route: Route) -> tuple[Choice, Nearby]:
    """The price's own sweeps carried the probes."""

    def fitted(values: Array, discrete: Induction, sweeps: Sweeps) -> Choice:
        choice = least_error(ON_DATES.fits(values, _probes(discrete, sweeps)))
        at_probes = _at_probes(values)[..., 0]
        choice.values[..., 0] = 0.0
        choice.values[: len(at_probes), :, 0] = at_probes
        return choice

    def nearby(moved: Induction, trades: Index, order: int) -> Array:
        discrete, sweeps = on_own_dates(solved.prepared(moved), ON_DATES.more if order else ())
        values = _on_levels(discrete, sweeps, solved.tol[trades], solved.result.levels[trades])
        return fitted(values, discrete, sweeps).values if order else _at_probes(values)

    values = with_changes(list(solved.result.last(levels_compared(solved.induction))))
    return fitted(values, *on_own_dates(solved.induction, ON_DATES.more)), nearby


def _extrapolated(solved: Solved, route: Route) -> tuple[Choice, Nearby]:
    """The last levels of dates are swept again, on meshes that are wide enough for a window."""
    induction, expansion, tol = solved.induction, route.expansion, solved.tol
    assert expansion is not None
    probe, window = window_beside_exercise(induction)
    reached = solved.result.levels
    mesh_levels = np.zeros((reached.max() + 1, len(tol)), np.intp)

    def refined(discrete: Induction, sweeps: Sweeps, level: int, trades: Index) -> Array:
        result = refine(discrete, continuous.SPATIAL_SHARE * tol[trades], sweeps)
        mesh_levels[level, trades] = result.levels
        return with_changes(list(result.last(levels_compared(discrete))))

    def repeated(discrete: Induction, sweeps: Sweeps, level: int, trades: Index) -> Array:
        tols = continuous.SPATIAL_SHARE * tol[trades]
        return _on_levels(discrete, sweeps, tols, mesh_levels[level, trades])

    def limits(
        moved: Induction, trades: Index, swept: Callable[[Induction, Sweeps, int, Index], Array]
    ) -> Array:
        """At the probes: the limit, its changes with the dates, and then with the meshes."""
        dates = continuous.Dates(moved, expansion, route.bridge)
        shape = 2 + levels_compared(moved), len(PROBES) + len(window.more), len(trades)
        values = np.zeros(shape)
        for last, places, some in _by_level(moved, reached[trades]):
            weights = continuous.limit_weights(expansion.powers[: last - 1])
            for level, weight in enumerate(weights.T, last + 1 - weights.shape[1]):
                discrete, doubled = dates.at_level(some, level)
                found = swept(discrete, Sweeps(probe, doubled, window.more), level, trades[places])
                values[:3, :, places] += np.multiply.outer(weight, found[0])
                values[3:, :, places] += weight[0] * found[1:]
        return values

    def prices_of(moved: Induction) -> Array:
        return _probes(on_dates(moved), Sweeps(probe, more=window.more))

    values = limits(induction, np.arange(len(tol)), refined)
    choice = beside_exercise(induction, window, values, prices_of(induction) + 0 * tol)

    def nearby(moved: Induction, trades: Index, order: int) -> Array:
        """Each trade keeps its side of the boundary, so that its values are smooth in the move."""
        prices, stopped = prices_of(moved := solved.prepared(moved)), choice.stopped[trades]
        if stopped.all():
            found = np.zeros((len(values), len(prices), len(trades)))
        else:
            found = limits(moved, trades, repeated)
        held = window.fits(found, prices).chosen(choice.fits[trades])[0]
        if moved.exercise is not None:
            paid = of_the_payoff(moved, window, prices + np.zeros(len(trades)), len(found))[0]
            # Where the spot may be on either side of the boundary, the gap counts as error.
            side_error = (held[:1] - paid[:1]) * choice.unsure[trades, None]
            held = np.concatenate([np.where(stopped[:, None], paid, held), side_error])
        return held[..., : order + 1]

    return choice, nearby


def _on_levels(discrete: Induction, sweeps: Sweeps, tol: Array, levels: Index) -> Array:
    """The values at the probes on each trade's own level, and their changes from those before."""
    compared = levels_compared(discrete)
    values = np.empty((compared, len(PROBES) + len(sweeps.more), len(tol)))
    for level in range(levels.min() + 1 - compared, levels.max() + 1):
        place = compared - 1 + level - levels
        if len(trades := np.flatnonzero((place >= 0) & (place < compared))):
            some = discrete if len(trades) == len(tol) else take(discrete, trades)
            values[place[trades], :, trades] = sweeps.at_level(some, tol[trades], level).values.T
    return with_changes(list(values))


def _by_level(induction: Induction, levels: Index) -> Iterator[tuple[int, Index, Induction]]:
    for level in np.unique(levels).tolist():
        places = np.flatnonzero(levels == level)
        yield level, places, take(induction, places)


def _at_probes(values: Array) -> Array:
    """Values of order 0, whose deviations are those at each of the `PROBES`."""
    deviations = values[1:, : len(PROBES)].reshape(-1, values.shape[-1])
    return np.vstack([values[0, :1], deviations])[..., None]


def _probes(discrete: Induction, sweeps: Sweeps) -> Array:
    return scheme_for(discrete, sweeps.resolution(discrete, 0)).probes


def _on_a_barrier(induction: Induction) -> Mask:
    levels = induction.touch.breaks(0) if induction.touch else ()
    spot = spot_of(induction.model, levels)
    return functools.reduce(np.logical_or, [spot == x for x in levels], np.zeros(1, bool))
