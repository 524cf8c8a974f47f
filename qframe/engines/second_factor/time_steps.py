"""One pass of backward induction on the grid of a price and a second factor.

Between dates the pricing equation is stepped by TR-BDF2 (Bank and others, 1985), which is of order
2, damps the jumps that barriers leave, and needs one banded factorisation for both of its stages.
A right to exercise is imposed by the operator splitting of Ikonen and Toivanen (*Numerische
Mathematik*, 2009).
"""

import functools
import math
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from qframe.core.types import Array, Index, Mask
from qframe.engines.induction import Induction
from qframe.engines.rights import best_near
from qframe.engines.rule import values_of
from qframe.engines.schedule import merged_dates
from qframe.engines.second_factor.axis import Projection, spline
from qframe.engines.second_factor.grid import FactorGrid, generator, weight

# The trapezoidal stage covers this share of a step. Both stages then solve with 1 - _THETA dt A.
_STAGE = 2 - math.sqrt(2)
_THETA = _STAGE / 2
# The steps from today to maturity at the coarsest level. A shorter period gets the square root of
# its share of them.
_STEPS = 4
# A barrier leaves a jump at maturity, so ever shorter periods start at these shares of it.
_WITH_BARRIER = np.array([3 / 4, 15 / 16, 63 / 64])
# Likewise with exercise. The splitting leaves an error next to the boundary, which short last steps
# before today clear.
_WITH_EXERCISE = np.array([1 / 64, 1 / 8, 7 / 8])
# A count that is whole but for this is not rounded up, so a small move of a date keeps it.
_SLACK = 0.01
# Steps that agree to this many decimals of their logarithm share a factorisation. Fewer would
# show in theta, which is a difference over a tiny time.
STEP_DECIMALS = 12
# Today's value is read between the nodes by a spline of this degree.
_DEGREE = 5


def periods(induction: Induction, dates: Array, refinement: float) -> tuple[Array, Index]:
    """The times that divide the trade's life, and the number of equal steps between each two."""
    maturity = dates[-1]
    for right, shares in (induction.touch, _WITH_BARRIER), (induction.exercise, _WITH_EXERCISE):
        if right is not None:
            dates = merged_dates(
                dates, shares * maturity, np.minimum(shares, 1 - shares) * maturity
            )
    coarsest = np.maximum(np.ceil(_STEPS * np.sqrt(np.diff(dates) / maturity) - _SLACK), 1)
    return dates, np.ceil(coarsest * refinement).astype(np.intp)


class _Implicit:
    """Solves `(1 - dt A) W = b`. On the `held` rows `W` is `b`."""

    def __init__(self, operator: sparse.coo_array, dt: float, held: Index) -> None:
        rows, columns = operator.coords
        self._width = width = int(np.abs(rows - columns).max(initial=0))
        bands = np.zeros((3 * width + 1, operator.shape[0]), order="F")
        bands[2 * width + rows - columns, columns] = -dt * operator.data * ~np.isin(rows, held)
        bands[2 * width] += 1.0
        bands, self._pivots, _ = lapack.dgbtrf(bands, width, width, overwrite_ab=True)
        # Pivoting fills as many spare diagonals as it moves a row. A solve skips the rest.
        self._filled = int((self._pivots - np.arange(len(self._pivots))).max())
        self._bands = np.asfortranarray(bands[width - self._filled :])

    def __call__(self, b: Array) -> Array:
        solved = lapack.dgbtrs(self._bands, self._width, self._filled, b.ravel(), self._pivots)[0]
        return np.asarray(solved.reshape(b.shape))


class Today:
    """The value of going on at today's factor, from `lines` with a column for each regime.

    Attributes:
        exercised: For each cell in `x`, whether the holder exercises at all the nodes around it.
    """

    def __init__(self, grid: FactorGrid, lines: Array, exercised: Mask) -> None:
        self.exercised = exercised
        # A value bends at a barrier or a peak, so no spline crosses one.
        pieces = (slice(first, last + 1) for first, last in pairwise(grid.stops))
        self._splines = [spline(grid.x[nodes], lines[nodes], _DEGREE) for nodes in pieces]
        self._edges = grid.x[grid.stops]

    def going_on(self, x: Array) -> Array:
        """At these `x`, with a row for each regime."""
        x = np.clip(x, self._edges[0], self._edges[-1])
        pieces = np.searchsorted(self._edges[1:-1], x)
        values = [self._splines[piece](at) for piece, at in zip(pieces, x, strict=True)]
        return np.asarray(np.transpose(values) * weight(x))


class Rollback:
    """Holds each regime's value on the grid, in today's money and over `weight`."""

    def __init__(self, induction: Induction, discrete: Induction, grid: FactorGrid) -> None:
        self._induction, self._discrete, self._grid = induction, discrete, grid
        self._values = np.zeros((induction.regimes, len(grid.x), len(grid.factors)))
        self._weight = weight(grid.x)[:, None]
        # What the holder gains a year by being able to exercise: the constraint's multiplier.
        self._gain = np.zeros(self._values.shape)
        self._paid = None
        if induction.exercise is not None:
            prices = grid.spot * np.exp(grid.x)[:, None]
            self._paid = best_near(induction.exercise, prices) / self._weight
        # A pass never comes back to an earlier period. Within one, a knock-in needs two matrices.
        self._generator = functools.lru_cache(1)(lambda t: generator(induction.model, grid, t))
        self._implicit = functools.lru_cache(min(induction.regimes, 2))(self._factorised)
        self._projection = functools.lru_cache(1)(self._projected)

    def run(self, refinement: float) -> Today:
        """Go back from maturity to just after today."""
        dates, model = self._discrete.dates, self._induction.model
        times, steps = periods(self._induction, dates, refinement)
        changes = np.concatenate([[0.0], model.changes(dates[-1]), dates[-1:]])
        for (start, end), count in reversed(list(zip(pairwise(times), steps, strict=True))):
            if end in dates:
                self._apply_rule(int(np.searchsorted(dates, end)))
            place = int(np.searchsorted(changes, (start + end) / 2))
            middle = float(changes[place - 1] + changes[place]) / 2
            for later in np.linspace(end, start, count, endpoint=False).tolist():
                self._step(middle, later, (end - start) / count)
        self._implicit.cache_clear()  # The caches and this object hold each other.
        self._generator.cache_clear()
        return self._today()

    def _today(self) -> Today:
        factor = self._induction.model.second_factor
        assert factor is not None
        factors, table, today = self._grid.factors, self._values.T, factor.today
        lines = table[0] if len(factors) == 1 else spline(factors, table, _DEGREE)(today)
        # The holder exercises where that gains at the nodes on both sides of today's factor.
        above = int(np.searchsorted(factors, today))
        taken = self._gain[0, :, max(above - 1, 0) : above + 1].min(axis=1) > 0
        if self._paid is not None:
            taken &= self._paid[:, 0] > 0
        return Today(self._grid, lines, taken[:-1] & taken[1:])

    def _projected(self, breaks: tuple[float, ...]) -> Projection:
        return Projection(self._grid.x, [math.log(b / self._grid.spot) for b in breaks if b > 0])

    def _apply_rule(self, date: int) -> None:
        """Add the projection of what the rule changes. The rest keeps its values at the nodes."""
        rule = self._discrete.rule
        assert rule is not None
        projection = self._projection(tuple(map(float, rule.breaks(date))))
        points = projection.points
        unit = weight(points)[:, None] / self._discount(self._discrete.dates[date])
        going_on = np.array([projection.to_points(table) for table in self._values]) * unit
        prices = np.broadcast_to(self._grid.spot * np.exp(points)[:, None], going_on.shape[1:])
        values = values_of(rule, date, prices.ravel(), going_on.reshape(len(going_on), -1))
        gains = (values.reshape(going_on.shape) - going_on) / unit
        self._values += [projection.to_nodes(table) for table in gains]

    def _factorised(self, time: float, log_dt: float, is_watched: bool) -> _Implicit:
        count, touched = len(self._grid.factors), self._grid.touched
        held = (touched[:, None] * count + np.arange(count)).ravel() if is_watched else touched[:0]
        return _Implicit(self._generator(time), _THETA * math.exp(log_dt), held)

    def _step(self, time: float, later: float, dt: float) -> None:
        """Back by `dt` from `later`, with the model's coefficients at `time`.

        With `g = _STAGE`, the trapezoidal rule takes `W` over `g dt` to `U`. BDF2 then solves
        `(1 - _THETA dt A) W' = (U - (1 - g)**2 W) / (g (2 - g))`.
        """
        earlier, start = max(later - dt, 0.0), self._values
        # The trapezoidal stage is an implicit step to its middle, continued as far again.
        middle = self._solve(start, time, dt, later - _THETA * dt)
        stage = self._exercised(2 * middle - start, _STAGE * dt, later - _STAGE * dt)
        past = (stage - (1 - _STAGE) ** 2 * start) / (_STAGE * (2 - _STAGE))
        self._values = self._exercised(self._solve(past, time, dt, earlier), _THETA * dt, earlier)

    def _solve(self, past: Array, time: float, dt: float, end: float) -> Array:
        """An implicit step of `_THETA * dt` from the values `past`, back to the time `end`."""
        touch, touched = self._induction.touch, self._grid.touched
        values, log_dt = past + _THETA * dt * self._gain, round(math.log(dt), STEP_DECIMALS)
        if touch is None:
            return np.array([self._implicit(time, log_dt, False)(row) for row in values])
        on_touching = self._discount(end) * touch.rebate / self._weight[touched]
        if touch.regime is not None:
            values[touch.regime] = self._implicit(time, log_dt, False)(values[touch.regime])
            on_touching = on_touching + values[touch.regime, touched]
        for regime in set(range(len(values))) - {touch.regime}:
            values[regime, touched] = on_touching
            values[regime] = self._implicit(time, log_dt, True)(values[regime])
        return values

    def _exercised(self, values: Array, years: float, now: float) -> Array:
        """The splitting's second half: take out the old gain over `years`, and exercise `now`."""
        if self._paid is None:
            return values
        waiting = values - years * self._gain
        values = np.maximum(waiting, self._discount(now) * self._paid)
        self._gain = (values - waiting) / years
        return values

    def _discount(self, time: float) -> float:
        return float(self._induction.model.discount(time))
