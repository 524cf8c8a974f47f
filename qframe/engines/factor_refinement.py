"""Refines a finite-difference solution in the price, in the factor and in time, each as needed.

The three errors nearly add up. Each is read from the change since a solution that is one level
coarser along that axis alone, and the axis with the largest is refined next.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from qframe.core.fields import replaced
from qframe.core.types import Array
from qframe.engines.dynamics import spot_of
from qframe.engines.factor_grid import FactorGrid, Spacing, band_of, factor_grid, spread_of
from qframe.engines.induction import Induction
from qframe.engines.rule import values_of
from qframe.engines.schedule import on_dates
from qframe.engines.time_steps import Rollback, Today, periods

# One for the price, one for the factor, and one for time.
Levels: TypeAlias = tuple[int, ...]

# The cells in the price and in the factor at level 0, and their growth a level. The steps double.
_PRICE_CELLS, _FACTOR_CELLS, _GROWTH = 36, 10, math.sqrt(2)
# The normal score out to which an axis goes at level 0, what a level adds, and the most.
_REACH, _MORE_REACH, _MOST_REACH = 4.6, 0.3, 7.0
# An error figure needs two changes along each axis.
_FIRST: Levels = (2, 2, 2)
# A level divides an error by about this at best. A change that fell by more did so by chance.
_FALL = 4.0
# Heuristic, checked by the battery: an axis's error is below this many times its last change. Next
# to a free boundary a level in space only halves the error, and one in time divides it by 2.5.
_SAFETY = np.array([1.25, 1.25, 0.75])
# A level in the price costs half as much as the others, so its error counts twice in the choice.
_PRIORITY = np.array([2.0, 1.0, 1.0])
# Work is counted in entries of the banded matrix that a step goes through, some 5 ns each. A node
# costs as much as so many entries besides, and a step as much as the second figure.
_WORK_A_NODE, _WORK_A_STEP = 20, 3e4
# A factorisation costs as much as a step for every so many diagonals of the band.
_DIAGONALS_A_STEP = 10
# A price stops at this work, which takes some 20 seconds, or at a matrix of so many entries, which
# takes up to 700 MB with its factors.
_MOST_WORK, _MOST_ENTRIES = 4e9, 6e6


class Solution(NamedTuple):
    """One price, its error, and the values on grids that it took."""

    value: float
    error: float
    evaluations: int


class _Plan(NamedTuple):
    grid: FactorGrid
    work: float
    evaluations: int


def _moved(levels: Levels, axis: int, by: int) -> Levels:
    return tuple(level + by * (k == axis) for k, level in enumerate(levels))


def _reach(level: int) -> float:
    return min(_REACH + _MORE_REACH * level, _MOST_REACH)


class Refinement:
    """One trade's solutions, which serve spots within `margin` of its own in `x`.

    Each spot takes its own way through the levels, so no price depends on its neighbours.
    """

    def __init__(self, trade: Induction, margin: float) -> None:
        self._trade, self._margin, self._spot = trade, margin, spot_of(trade.model).item()
        self._discrete, self._rule = on_dates(replaced(trade, touch=None)), on_dates(trade).rule
        self._spread = spread_of(trade.model, float(trade.maturity), self._spot)
        self._plans: dict[Levels, _Plan] = {}
        self._solved: dict[Levels, Today] = {}

    def converge(self, x: float, tol: float) -> Solution:
        """The value at `x`, refined until its error is within `tol` or the work is spent."""
        levels, used = _FIRST, set[Levels]()

        def change(levels: Levels, axis: int) -> float:
            coarser = _moved(levels, axis, -1)
            used.update([levels, coarser])
            return self._change(coarser, levels, x)

        def work_with(finer: Levels) -> float:
            """With the solutions that would check it."""
            needed = {finer, *(_moved(finer, axis, -1) for axis in range(3))}
            return sum(self._plan(each).work for each in used | needed)

        before = np.array([change(_moved(levels, axis, -1), axis) for axis in range(3)])
        last = np.array([change(levels, axis) for axis in range(3)])
        checked = True
        while True:
            errors = _SAFETY * np.maximum(last, before / _FALL)
            # What is paid only beyond either end of the grid is taken to be of the spot's size.
            errors[0] += 2 * special.ndtr(-_reach(levels[0])) * self._spot
            axis = int(np.argmax(errors * _PRIORITY))
            finer = _moved(levels, axis, 1)
            if errors.sum() > tol and work_with(finer) <= _MOST_WORK:
                levels, before[axis], checked = finer, last[axis], False
                last[axis] = change(levels, axis)
            elif not checked:  # Some changes were read when the other axes were coarser.
                last, checked = np.array([change(levels, axis) for axis in range(3)]), True
            else:
                evaluations = sum(self._plan(each).evaluations for each in used)
                value = self._values(levels, np.array([x])).item()
                return Solution(value, float(errors.sum()), evaluations)

    def _change(self, coarser: Levels, finer: Levels, x: float) -> float:
        """The largest at `x` and a cell to each side: at one point it may vanish by chance."""
        grid = self._plan(coarser).grid
        cell = np.interp(x, (grid.x[1:] + grid.x[:-1]) / 2, np.diff(grid.x))
        # Next to a barrier the error grows with the distance from it.
        room = np.abs(grid.x[np.r_[grid.walls, 0, -1]] - x).min() / 2
        probes = x + min(cell, room) * np.array([-1.0, 0.0, 1.0])
        return float(np.abs(self._values(finer, probes) - self._values(coarser, probes)).max())

    def _values(self, levels: Levels, x: Array) -> Array:
        if levels not in self._solved:
            backwards = Rollback(self._trade, self._discrete, self._plan(levels).grid)
            self._solved[levels] = backwards.run(2 ** levels[2])
        assert self._rule is not None
        going_on = self._solved[levels].going_on(x)
        return np.asarray(values_of(self._rule, 0, self._spot * np.exp(x), going_on)[0])

    def _plan(self, levels: Levels) -> _Plan:
        if levels not in self._plans:
            in_price, in_factor = (
                Spacing(round(cells * _GROWTH**level), _reach(level))
                for cells, level in zip((_PRICE_CELLS, _FACTOR_CELLS), levels, strict=False)
            )
            trade, discrete = self._trade, self._discrete
            grid = factor_grid(trade, discrete, self._spread, in_price, in_factor, self._margin)
            times, counts = periods(trade, discrete.dates, 2 ** levels[2])
            nodes, band = len(grid.x) * len(grid.factors), band_of(grid)
            steps = int(counts.sum()) * trade.regimes
            lengths = np.diff(times) / counts
            factorisations = 1 + np.count_nonzero(~np.isclose(lengths[1:], lengths[:-1], 1e-8, 0))
            work = steps * (nodes * (band + _WORK_A_NODE) + _WORK_A_STEP)
            work += factorisations * trade.regimes * nodes * band**2 / _DIAGONALS_A_STEP
            fits = nodes * band <= _MOST_ENTRIES
            self._plans[levels] = _Plan(grid, work if fits else math.inf, steps * nodes)
        return self._plans[levels]
