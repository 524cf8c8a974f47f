"""The law of `Y`, with the moments of `X = exp(Y)` or of `X = Y` on any cells."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr, ndtri

import qframe as qf
from qframe_fourier.chebyshev import fit
from qframe_fourier.cumulant import EPS, LOG_HUGE, Cumulant, Index, TailBounds, tail_bounds
from qframe_fourier.inversion import Inversion
from qframe_fourier.panels import first_panels, with_peak

# The Gauss-Legendre rule on [0, 1] that integrates over one step.
_ROOTS, _FULL_WEIGHTS = legendre.leggauss(14)
_NODES, _WEIGHTS = (1 + _ROOTS[:, None]) / 2, _FULL_WEIGHTS / 2
# The most that the logarithm of an integrand may vary over one step of that rule.
_MAX_VARIATION = 6.0
_MAX_STEPS = 200_000
# Steps are integrated this many at a time, to stay in the CPU's cache.
_BLOCK = 1024
# Below this logarithm, a density is close to underflow.
_LOG_TINY = -700
# A cell's mean is its first moment over its mass. This keeps that from overflowing.
_LEAST_MASS_PER_MOMENT = 1e-200

# A table less precise than this is refused.
_WORST_PRECISION = 1e-5
# Quantiles are trusted only where the mass cut off is exp(-8) of the tail, or less.
_REACH_MARGIN = 8
# Heuristic: a moment goes on past the table if the last step, or what is missing, has this share.
_LAST_STEP_SHARE, _MISSING_SHARE = 1e-20, 1e-9
# The rounding of a moment, and the least relative width of a law that it is divided by.
_MOMENT_ROUNDING, _LEAST_WIDTH = 8 * EPS, 1e-9

# Newton's error after a move this short, in steps of the table, is its square: below rounding.
_LAST_MOVE = 1e-9
# Enough for bisection alone to reach rounding.
_MAX_NEWTON_MOVES = 60


class MomentTable:
    """Integrals of the density from either end, so that both tails keep their digits.

    The log density is fitted on panels, and each panel is cut into steps. The table holds
    `E[(X - origin)**k]` below and above the edge of each step, for `k` = 0, 1, 2.

    Attributes:
        reach: The normal score out to which the table goes, on both sides.
        precision: The relative error of its probabilities.
        median_bound: The lower edge of the step that holds the median of `Y`.

    Raises:
        InputError: With a clause that says why no accurate table could be made.
    """

    @np.errstate(all="ignore")
    def __init__(self, cumulant: Cumulant, exponential: bool) -> None:
        self._exponential = exponential

        # Fit the log density, out to where the tails are negligible, and integrate it.
        bounds = tail_bounds(cumulant, exponential)
        left, right, gap = first_panels(cumulant, bounds)
        self._origin = 0.0 if exponential else float(left[np.argmin(right - left)])  # In the bulk.
        self._fit = fit(cumulant.log_density() or Inversion(cumulant, bounds), left, right)
        by_step = self._lay_steps()
        if gap and left[0] <= gap and right[-1] >= -gap:
            self._fit = with_peak(self._fit, gap, by_step[0].sum())
            by_step = self._lay_steps()

        # Scale the mass to 1. What it missed by is part of the error.
        total = by_step[0].sum()
        self._fit.series[0] -= np.log(total)
        by_step /= total
        self.reach = float(-ndtri(np.exp(_REACH_MARGIN - bounds.depth)))
        self.precision = float(self._fit.error.max() + abs(total - 1))

        # The moments of a price are known from `K`, which gives a second check.
        beyond = np.zeros(3)
        if exponential:
            beyond[1:], error = _compare_moments(bounds, by_step)
            self.precision += error
        if not self.precision < _WORST_PRECISION:
            raise qf.InputError(f"its density is known only to {self.precision:.1g}")
        self._below = np.cumsum(np.c_[np.zeros(3), by_step], axis=1)
        self._above = np.cumsum(np.c_[beyond, by_step[:, ::-1]], axis=1)[:, ::-1]
        self.median_bound = float(self._edges[np.searchsorted(self._below[0], 0.5) - 1])

    def _lay_steps(self) -> qf.Array:
        """Cut the panels into steps that one short rule integrates, and return the integrals."""
        left, right, series = self._fit.left, self._fit.right, self._fit.series
        # The Chebyshev polynomial of degree n has a total variation of 2n, and log(X**2) is 2 Y.
        variation = 2 * np.arange(len(series)) @ np.abs(series)
        if self._exponential:
            variation += 2 * np.where(right > -LOG_HUGE, right - left, 0.0)
        counts = (1 + variation / _MAX_VARIATION).astype(np.intp)
        if not 0 < counts.sum() < _MAX_STEPS:
            raise qf.InputError("its density is too rough to tabulate")
        self._panel = panel = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(panel)) - (np.cumsum(counts) - counts)[panel]
        self._edges = np.r_[left[panel] + place * ((right - left) / counts)[panel], right[-1]]
        stops = np.minimum(self._edges[1:], right[panel])  # A gap may follow a panel.
        return self._integrals(np.arange(len(panel)), self._edges[:-1], stops, 2)

    def _integrals(self, step: Index, start: qf.Array, stop: qf.Array, order: int) -> qf.Array:
        """`E[(X - origin)**k; start < Y <= stop]` within each `step`, with a row for each `k`."""
        integrals = np.empty((order + 1, len(step)))
        for first in range(0, len(step), _BLOCK):
            block = slice(first, first + _BLOCK)
            width = stop[block] - start[block]
            y = start[block] + width * _NODES
            log_density = self._fit(self._panel[step[block]], y)
            # Far out the density underflows, while its product with the price does not.
            in_logs = self._exponential and log_density.min() < _LOG_TINY
            integrand, x = np.exp(log_density), np.exp(y) if self._exponential else y - self._origin
            for k in range(order + 1):
                if k:
                    integrand = np.exp(log_density + k * y) if in_logs else integrand * x
                integrals[k, block] = width * (_WEIGHTS @ integrand)
        return integrals

    @np.errstate(all="ignore")
    def density(self, y: qf.Array) -> qf.Array:
        return self._fit.density(np.ravel(y)).reshape(np.shape(y))

    def _tails(self, y: qf.Array, order: int) -> tuple[qf.Array, qf.Array]:
        """The moments below and above each `y`, with `k` on a new first axis."""
        flat, rows = np.clip(np.ravel(y), self._edges[0], self._edges[-1]), slice(order + 1)
        step = np.clip(np.searchsorted(self._edges, flat) - 1, 0, len(self._panel) - 1)
        below, above = self._below[rows, step], self._above[rows, step + 1]
        # The part of the step on the side of the smaller tail is integrated; the rest follows.
        upper = above[0] < below[0]
        start = np.where(upper, flat, self._edges[step])
        part = self._integrals(step, start, np.where(upper, self._edges[step + 1], flat), order)
        below = np.where(upper, self._below[rows, step + 1] - part, below + part)
        above = np.where(upper, above + part, self._above[rows, step] - part)
        shape = (order + 1, *np.shape(y))
        return below.reshape(shape), above.reshape(shape)

    @np.errstate(all="ignore")
    def to_normal(self, y: qf.Array) -> qf.Array:
        (below,), (above,) = self._tails(y, 0)
        z = ndtri(np.clip(np.minimum(below, above), 0.0, 0.5))
        return np.asarray(np.where(below <= above, z, -z))

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: qf.Array, order: int) -> list[qf.Array]:
        """The mass, mean and variance of `X` between cuts in `Y`."""

        def with_ends(at_cuts: qf.Array, table: qf.Array) -> qf.Array:
            ends = table[: order + 1, [0, -1]].reshape(order + 1, 2, *(1,) * (cuts.ndim - 1))
            ends = np.broadcast_to(ends, (order + 1, 2, *cuts.shape[1:]))
            return np.concatenate([ends[:, :1], at_cuts, ends[:, 1:]], axis=1)

        below, above = self._tails(cuts, order)
        below, above = with_ends(below, self._below), with_ends(above, self._above)
        # A cell is a difference of the smaller tails. The last also holds what is past the table.
        from_above = above[:, :-1] - above[:, 1:]
        from_above[:, -1] = above[:, -2]
        use_above = np.abs(above[:, :-1]) < np.abs(below[:, 1:])
        use_above[:, -1] = True
        mass, first, *second = np.where(use_above, from_above, np.diff(below, axis=1))
        # A cell whose mass underflows may still hold some of the mean.
        mass = np.maximum(mass, _LEAST_MASS_PER_MOMENT * first if self._exponential else 0.0)
        mean = first / mass
        variance = [np.where(np.isinf(s), s, np.maximum(s / mass - mean**2, 0.0)) for s in second]
        return [mass, self._origin + mean, *variance]

    @np.errstate(all="ignore")
    def from_normal(self, z: qf.Array) -> qf.Array:
        """The quantiles of `Y` at `Φ(z)`."""
        # Find each quantile's step, and the mass between it and the step's outer edge.
        scores = np.ravel(z)
        tail, upper = ndtr(-np.abs(scores)), scores > 0
        below, above = self._below[0], self._above[0]
        edges_below = np.where(upper, np.searchsorted(-above, -tail), np.searchsorted(below, tail))
        step = np.clip(edges_below - 1, 0, len(self._panel) - 1)
        left, right = self._edges[step], self._edges[step + 1]
        outer_edge, inwards = np.where(upper, right, left), np.where(upper, -1.0, 1.0)
        outside = np.where(upper, above[step + 1], below[step])
        step_mass = np.where(upper, above[step], below[step + 1]) - outside
        mass = np.clip(tail - outside, 0.0, step_mass)

        # The first guess takes the tail to be exponential across the step.
        share = np.where(outside > 0, np.log1p(mass / outside) / np.log1p(step_mass / outside), 0.5)
        guess = outer_edge + inwards * (right - left) * np.nan_to_num(share)
        return self._upper_limit(step, outer_edge, inwards * mass, guess).reshape(np.shape(z))

    def _upper_limit(
        self, step: Index, start: qf.Array, integral: qf.Array, y: qf.Array
    ) -> qf.Array:
        """The `y` in each step up to which the density, from `start`, has this signed `integral`.

        This is Newton's method from the given `y`, kept in a bracket by bisection. Each value costs
        a quadrature, so it uses the known slope, which SciPy's bracketing solvers cannot, and drops
        the points that have settled.
        """
        low, high = self._edges[step], self._edges[step + 1]
        pending, tolerance = np.arange(len(y)), _LAST_MOVE * (high - low)
        for _ in range(_MAX_NEWTON_MOVES):
            at, steps = y[pending], step[pending]
            excess = self._integrals(steps, start[pending], at, 0)[0] - integral[pending]
            low[pending] = np.where(excess < 0, at, low[pending])
            high[pending] = np.where(excess > 0, at, high[pending])
            newton = at - excess / np.exp(self._fit(self._panel[steps], at))
            settled = np.abs(newton - at) <= tolerance[pending] + 2 * EPS * np.abs(at)
            inside = settled | ((newton >= low[pending]) & (newton <= high[pending]))
            y[pending] = np.where(inside, newton, (low[pending] + high[pending]) / 2)
            if not len(pending := pending[~settled]):
                break
        return y


def _compare_moments(bounds: TailBounds, by_step: qf.Array) -> tuple[qf.Array, float]:
    """The parts of `E[X]` and `E[X**2]` that lie past the table, and the error that `E[X]` shows.

    If the table is cut short where floats end, a heavy tail may hold part of a moment past it.
    """
    held, cut_short = by_step[1:].sum(axis=1), bounds.high == LOG_HUGE
    missing = np.exp(bounds.log_moments) - held
    goes_on = (by_step[1:, -1] > _LAST_STEP_SHARE * held) | (missing > _MISSING_SHARE * held)
    beyond = np.where((goes_on & cut_short) | np.isinf(missing), np.fmax(missing, 0.0), 0.0)
    error = 0.0 if beyond[0] else float(abs(missing[0]) / held[0])
    if np.isfinite(missing[0]):
        # A call is the difference of two moments, which agree to the width of the law.
        mean = held[0] + beyond[0]
        width = np.abs(by_step[1] / mean - by_step[0]).sum() + beyond[0] / mean
        error += _MOMENT_ROUNDING / max(float(width), _LEAST_WIDTH)
    return beyond, error
