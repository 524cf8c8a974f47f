"""The `Neighbourhood` of a finite-difference solution: nearby trades on the price's own grids."""

import numpy as np

from qframe.core.estimate import Estimate
from qframe.core.types import EPS, Array, Index
from qframe.engines.dynamics import spot_of
from qframe.engines.induction import Induction, Neighbourhood
from qframe.engines.second_factor.grid import FactorGrid, pinned_prices
from qframe.engines.second_factor.ladder import Ladder
from qframe.engines.second_factor.refinement import (
    SAFETY,
    Levels,
    Refinement,
    Solution,
    Solutions,
    with_coarser,
)

# Derivatives in the spot are differences of the solution's spline, over this share of a cell.
_STEP = 0.02
# Rows give a value, and its first and second differences, over one step and over two.
_NEAR = np.array([[0, 0, 1, 0, 0], [0, -1 / 2, 0, 1 / 2, 0], [0, 1, -2, 1, 0]])
_FAR = np.array([[0, 0, 1, 0, 0], [-1 / 4, 0, 0, 0, 1 / 4], [1 / 4, 0, -1 / 2, 0, 1 / 4]])
# Heuristic, checked by the battery: derivatives converge more slowly than the price, so their
# changes count this many times as much.
_CAUTION = 2.0
# Heuristic: a value loses this many units in its last place.
_ROUNDING = 100 * EPS


def around_solutions(
    estimate: Estimate, refinement: Refinement, solutions: list[Solution], ladder: Ladder
) -> Neighbourhood | None:
    """`None` if the spot is on a barrier or a peak, or if the factor's axis is a single point."""
    levels, spot = [each.levels for each in solutions], spot_of(ladder.trade.model).item()
    steps, stopped = np.empty(len(levels)), np.empty(len(levels), bool)
    for k, x in enumerate(ladder.x):
        grid = refinement.grid(levels[k])
        room = grid.room(x)
        if not room or len(grid.factors) == 1:
            return None
        steps[k] = min(_STEP * np.interp(x, grid.x[1:], np.diff(grid.x)), room / 4)
        exercised = (refinement.solutions.is_exercised(each, x) for each in with_coarser(levels[k]))
        stopped[k] = all(exercised)

    def nearby(induction: Induction, trades: Index, order: int) -> Array:
        moved = Ladder.of(induction, len(trades), ladder.is_shared)
        its_spot = spot_of(moved.trade.model).item()

        def grid_at(levels: Levels) -> FactorGrid:
            # A ladder's grid follows its strike, which is the spot. Any other stays with the terms.
            return refinement.grid(levels)._replace(spot=its_spot if moved.is_shared else spot)

        if not _can_serve(refinement.grid(levels[0]), ladder.trade, moved.trade):
            return np.full((1, len(trades), order + 1), np.nan)
        its_solutions, shift = Solutions(moved.trade, grid_at), np.log(its_spot / spot)
        places = moved.x if moved.is_shared else moved.x + shift
        each = [
            units * _rows(its_solutions, levels[k], x, steps[k], its_spot)
            for k, x, units in zip(trades, places, moved.units, strict=True)
        ]
        return np.stack(each, axis=1)[..., : order + 1]

    own = [
        units * _rows(refinement.solutions, levels[k], ladder.x[k], steps[k], spot)
        for k, units in enumerate(ladder.units)
    ]
    size = np.abs(np.ravel(estimate.value))[:, None] + spot * ladder.units[:, None]
    bound = _ROUNDING * size / (spot * steps[:, None]) ** np.arange(3)
    return Neighbourhood(estimate, np.stack(own, axis=1), bound, stopped, nearby)


def _can_serve(grid: FactorGrid, trade: Induction, moved: Induction) -> bool:
    """Whether the grid of `trade` has the nodes that `moved` needs."""
    factor = moved.model.second_factor
    return (
        factor is not None
        and grid.factors[0] <= factor.today <= grid.factors[-1]
        and np.array_equal(pinned_prices(trade), pinned_prices(moved))
    )


def _rows(solutions: Solutions, levels: Levels, x: float, step: float, spot: float) -> Array:
    """One trade's value, delta and gamma in columns, and below them their deviations."""
    # The points are even in the price, so a payoff that is linear in it has a gamma of 0.
    points, units = x + np.log1p(step * np.arange(-2, 3)), (step * spot) ** np.arange(3)
    values = np.array([solutions.values(each, points) for each in with_coarser(levels)])
    best, *coarser = values @ _NEAR.T / units
    changes = _CAUTION * SAFETY[:, None] * (best - np.array(coarser))
    return np.vstack([best, changes, best - _FAR @ values[0] / units])
