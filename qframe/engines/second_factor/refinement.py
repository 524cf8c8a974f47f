"""Refines a finite-difference solution in the price, in the factor and in time, each as needed.

The three errors nearly add up. Each is read from the change since a solution that is one level
coarser along that axis alone, and the axes with the largest are refined next.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from qframe.core.fields import replaced
from qframe.core.types import Array, Mask
from qframe.engines.dynamics import spot_of
from qframe.engines.induction import Induction
from qframe.engines.rule import values_of
from qframe.engines.schedule import on_dates
from qframe.engines.second_factor.grid import (
    MOST_REACH,
    FactorGrid,
    Spacing,
    band_of,
    factor_grid,
    spread_of,
)
from qframe.engines.second_factor.time_steps import STEP_DECIMALS, Rollback, Today, periods
from qframe.payoffs.evaluation import evaluate

# One for the price, one for the factor, and one for time.
Levels: TypeAlias = tuple[int, ...]

# The cells in the price and in the factor at level 0, and their growth a level. The steps double.
_PRICE_CELLS, _FACTOR_CELLS, _GROWTH = 36, 10, math.sqrt(2)
# The normal score out to which an axis goes at level 0, and what a level adds.
_REACH, _MORE_REACH = 4.6, 0.3
# An error figure needs two changes along each axis.
_FIRST: Levels = (2, 2, 2)
# A level divides an error by about this at best. A change that fell by more did so by chance.
_FALL = 4.0
# Heuristic, checked by the battery: an axis's error is below this many times its last change.
SAFETY = np.array([1.25, 1.25, 0.75])
# With exercise at any instant, a level may divide an error by less than 2.
_SAFETY_WITH_EXERCISE = np.array([2.5, 1.75, 1.75])
# A level in the price costs half as much as the others, so its error counts twice in the choice.
_PRIORITY = np.array([2.0, 1.0, 1.0])
# An axis is refined if its error, so counted, is above this share of the largest.
_WORTH_REFINING = 0.5
# The exercise boundary is looked for at these levels, up to so many deviations beyond the spots.
_SCOUTING, _BOUNDARY_MATTERS = (2, 2, 1), 1.0
# A ladder's stages are chosen by the errors at these shares of the distance to the boundary.
_GUIDES = np.array([0.0, 0.5, 0.9])
# Work is counted in entries of the banded matrix that a step goes through, some 3 ns each. These
# are the overheads of a node in a step, and of a step.
_WORK_A_NODE, _WORK_A_STEP = 20, 3e4
# A factorisation costs as much as a step for every so many diagonals of the band.
_DIAGONALS_A_STEP = 10
# Refinement stops short of this work, which takes some 20 seconds.
_MOST_WORK = 6e9
# And of a matrix with so many entries, which takes up to 700 MB with its factors.
_MOST_ENTRIES = 6e6


class Solution(NamedTuple):
    """One price, its error, and the values on grids that it took, up to its last `levels`."""

    value: float
    error: float
    evaluations: int
    levels: Levels


class _Plan(NamedTuple):
    """The grid at some levels, and what it costs to solve on it."""

    grid: FactorGrid
    work: float
    evaluations: int


def _moved(levels: Levels, axis: int, by: int) -> Levels:
    return tuple(level + by * (k == axis) for k, level in enumerate(levels))


def with_coarser(levels: Levels) -> list[Levels]:
    """`levels`, and then those that are one coarser along each axis."""
    return [levels, *(_moved(levels, axis, -1) for axis in range(3))]


def _with_checks(stages: list[Levels]) -> set[Levels]:
    """The levels of all the solutions that these stages and their errors need."""
    first = {_moved(_FIRST, axis, -2) for axis in range(3)}
    return first.union(*map(with_coarser, stages))


def _reach(level: int) -> float:
    return min(_REACH + _MORE_REACH * level, MOST_REACH)


class Solutions:
    """One trade's values today, solved once at each of the levels, on the grids of `grid_at`."""

    def __init__(self, trade: Induction, grid_at: Callable[[Levels], FactorGrid]) -> None:
        self._trade, self._grid_at = trade, grid_at
        self._discrete, self._rule = on_dates(replaced(trade, touch=None)), on_dates(trade).rule
        self._solved: dict[Levels, Today] = {}

    def today(self, levels: Levels) -> Today:
        if levels not in self._solved:
            backwards = Rollback(self._trade, self._discrete, self._grid_at(levels))
            self._solved[levels] = backwards.run(2 ** levels[2])
        return self._solved[levels]

    def is_exercised(self, levels: Levels, x: Array) -> Mask:
        """Whether the holder exercises today throughout the cell of each `x`."""
        return self.today(levels).exercised[np.searchsorted(self._grid_at(levels).x[1:-1], x)]

    def values(self, levels: Levels, x: Array) -> Array:
        """At each `x`, after today's own rule."""
        going_on, prices = self.today(levels).going_on(x), self._grid_at(levels).spot * np.exp(x)
        if (payoff := self._trade.exercise) is not None:
            # Between nodes that are exercised, the spline's ripples are no value of waiting.
            going_on[0] = np.where(
                self.is_exercised(levels, x), evaluate(payoff, prices), going_on[0]
            )
        assert self._rule is not None
        return np.asarray(values_of(self._rule, 0, prices, going_on)[0])


class Refinement:
    """One trade's solutions, which serve spots within `margin` of its own in `x`.

    All those spots go through the same stages, each with finer levels than the last, and each spot
    stops where it meets its `tol`. The stages are chosen by the errors at the trade's own spot and
    towards the boundary, whichever spots are asked for. So no price depends on its neighbours.
    """

    def __init__(self, trade: Induction, margin: float) -> None:
        self._trade, self._margin, self._spot = trade, margin, spot_of(trade.model).item()
        self._discrete = on_dates(replaced(trade, touch=None))
        self._spread = spread_of(trade.model, float(trade.maturity), self._spot)
        self._plans: dict[Levels, _Plan] = {}
        # The boundary is found on grids that do not yet crowd around it, and these are dropped.
        self._boundary: float | None = None
        self._boundary = self._find_boundary()
        self._plans.clear()
        self.solutions = Solutions(trade, self.grid)
        self._stages = [_FIRST]

    def grid(self, levels: Levels) -> FactorGrid:
        return self._plan(levels).grid

    def converge(self, x: float, tol: float) -> Solution:
        """The value at `x`, refined until its error is within `tol` or the work is spent."""
        stage = 0
        while (error := self._errors(stage, x).sum()) > tol and self._reaches(stage + 1):
            stage += 1
        levels, used = self._stages[stage], _with_checks(self._stages[: stage + 1])
        value = self.solutions.values(levels, np.array([x])).item()
        return Solution(value, error, sum(self._plan(each).evaluations for each in used), levels)

    def _reaches(self, stage: int) -> bool:
        """Whether there is such a stage. The next one is added if the work allows."""
        if stage == len(self._stages):
            guides = self._boundary * _GUIDES if self._margin and self._boundary else np.zeros(1)
            errors = np.max([self._errors(stage - 1, x) for x in guides], axis=0) * _PRIORITY
            # If refining all the axes that need it is too much work, try the worst one alone.
            for chosen in errors >= _WORTH_REFINING * errors.max(), errors == errors.max():
                finer = tuple((self._stages[-1] + chosen).tolist())
                work = sum(self._plan(each).work for each in _with_checks([*self._stages, finer]))
                if work <= _MOST_WORK:
                    self._stages.append(finer)
                    break
        return stage < len(self._stages)

    def _errors(self, stage: int, x: float) -> Array:
        """Along each axis, from the last change, and from the one before it."""
        levels, errors = self._stages[stage], np.empty(3)
        for axis in range(3):
            earlier = [each for each in self._stages if each[axis] == levels[axis] - 1]
            before = earlier[-1] if earlier else _moved(_FIRST, axis, -1)
            errors[axis] = max(self._change(levels, axis, x), self._change(before, axis, x) / _FALL)
        errors *= SAFETY if self._trade.exercise is None else _SAFETY_WITH_EXERCISE
        # Paths that leave the grid at either end are taken to be off by the spot's size.
        errors[0] += 2 * special.ndtr(-_reach(levels[0])) * self._spot
        return errors

    def _change(self, levels: Levels, axis: int, x: float) -> float:
        """The largest at `x` and a cell to each side: at one point it may vanish by chance."""
        coarser = _moved(levels, axis, -1)
        grid, values = self.grid(coarser), self.solutions.values
        cell = np.interp(x, (grid.x[1:] + grid.x[:-1]) / 2, np.diff(grid.x))
        # Next to a barrier the error grows with the distance from it.
        probes = x + min(cell, grid.room(x) / 2) * np.array([-1.0, 0.0, 1.0])
        return float(np.abs(values(levels, probes) - values(coarser, probes)).max())

    def _find_boundary(self) -> float | None:
        """Today's exercise boundary that is nearest to the spot, in `x`, if it is near enough."""
        if self._trade.exercise is None:
            return None
        exercised = Solutions(self._trade, self.grid).today(_SCOUTING).exercised
        # The boundary is up to two cells beyond the last one that is exercised throughout.
        x, changes = self.grid(_SCOUTING).x, np.diff(exercised.astype(int))
        flips = np.append(x[:-2][changes > 0], x[2:][changes < 0])
        near = flips[np.abs(flips) <= self._margin + _BOUNDARY_MATTERS * self._spread.deviation]
        return min(near.tolist(), key=abs, default=None)

    def _plan(self, levels: Levels) -> _Plan:
        if levels not in self._plans:
            in_price, in_factor = (
                Spacing(round(cells * _GROWTH**level), _reach(level))
                for cells, level in zip((_PRICE_CELLS, _FACTOR_CELLS), levels, strict=False)
            )
            trade, discrete = self._trade, self._discrete
            grid = factor_grid(
                trade, discrete, self._spread, in_price, in_factor, self._margin, self._boundary
            )
            times, counts = periods(trade, discrete.dates, 2 ** levels[2])
            nodes, band = len(grid.x) * len(grid.factors), band_of(grid)
            steps = int(counts.sum()) * trade.regimes
            lengths = np.log(np.diff(times) / counts).round(STEP_DECIMALS)
            factorisations = 1 + np.count_nonzero(np.diff(lengths))
            work = steps * (nodes * (band + _WORK_A_NODE) + _WORK_A_STEP)
            work += factorisations * trade.regimes * nodes * band**2 / _DIAGONALS_A_STEP
            fits = nodes * band <= _MOST_ENTRIES
            self._plans[levels] = _Plan(grid, work if fits else math.inf, steps * nodes)
        return self._plans[levels]
