"""The law of `Y`, with the moments of `X = exp(Y)` or of `X = Y` on any cells."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

import qframe as qf
from qframe_fourier._cumulant import EPS, LOG_HUGE, Cumulant, Survey, survey
from qframe_fourier._fit import Fit, fit
from qframe_fourier._inversion import Inversion

_ROOTS, _FULL_WEIGHTS = legendre.leggauss(14)
_NODES, _WEIGHTS = (1 + _ROOTS[:, None]) / 2, _FULL_WEIGHTS / 2
# The most that the logarithm of an integrand may vary over one step of that rule.
_SWING = 6.0
_BLOCK = 1024
_WORST_PRECISION = 1e-5


def _first_panels(cumulant: Cumulant, found: Survey) -> tuple[qf.Array, qf.Array, float]:
    """Panels that widen away from the bulk, and the half-width of a gap left around a peak at 0."""
    bounds = (found.values + 0.5) / found.s
    start, stop = bounds[found.s < 0].max(), bounds[found.s > 0].min()
    rungs = (stop - start) / 8 * (2.0 ** np.arange(60) - 1)
    knots = np.r_[(start + stop) / 2 + np.r_[-rungs, rungs], cumulant.landmarks()]
    gap = 0.0
    if cumulant.peaked:
        gap = 1e-17 * min(1.0, found.high - found.low)  # All of it rounds to one price.
        rungs = gap * 2.5 ** np.arange(70)
        knots = np.r_[knots[np.abs(knots) > (stop - start) / 16], -rungs, rungs]
    low, high = (0.0 if abs(end) < gap else end for end in (found.low, found.high))
    edges = np.unique(np.clip(knots, low, high))
    outside = (edges[:-1] >= gap) | (edges[1:] <= -gap) | (gap == 0)
    return edges[:-1][outside], edges[1:][outside], gap


def _with_peak(fitted: Fit, gap: float, mass: float) -> Fit:
    """Spread `mass` evenly over the part of the gap that lies in the support."""
    left = -gap if fitted.left[0] < 0 else 0.0
    right = gap if fitted.right[-1] > 0 else 0.0
    series = np.zeros(len(fitted.series))
    series[0] = np.log(mass / (right - left))
    place = int(np.searchsorted(fitted.left, left))
    parts = zip(fitted, (np.array(left), np.array(right), series, np.array(0.0)), strict=True)
    return Fit(*(np.insert(column, place, new, axis=-1) for column, new in parts))


class Table:
    """Integrals of the density from either end, so that both tails keep their digits.

    Attributes:
        reach: The normal score out to which the table goes, on both sides.
        precision: The relative error of its probabilities.

    Raises:
        InputError: With a clause that says why no accurate table could be made.
    """

    @np.errstate(all="ignore")
    def __init__(self, cumulant: Cumulant, exponential: bool) -> None:
        self._exponential = exponential
        found = survey(cumulant, exponential)
        left, right, gap = _first_panels(cumulant, found)
        self._origin = 0.0 if exponential else float(left[np.argmin(right - left)])
        self._fit = fit(cumulant.log_density() or Inversion(cumulant, found), left, right)
        parts = self._lay_steps()
        if gap and left[0] <= gap and right[-1] >= -gap:
            self._fit = _with_peak(self._fit, gap, self._peak_mass(gap, parts[0].sum()))
            parts = self._lay_steps()

        total = parts[0].sum()
        self._fit.series[0] -= np.log(total)
        parts /= total
        self.reach = float(-ndtri(np.exp(8 - found.depth)))
        self.precision = float(self._fit.error.max() + abs(total - 1))
        beyond = np.zeros((3, 1))
        if exponential:
            # A heavy tail may hold part of a moment further out than floats go.
            missing = np.exp([cumulant.moment(1), cumulant.moment(2)]) - parts[1:].sum(axis=1)
            held = parts[1:].sum(axis=1)
            heavy = (parts[1:, -1] > 1e-20 * held) | (missing > 1e-9 * held)
            heavy = (heavy & (found.high == LOG_HUGE)) | np.isinf(missing)
            beyond[1:, 0] = np.where(heavy, np.fmax(missing, 0.0), 0.0)
            if not beyond[1, 0]:
                self.precision += float(abs(missing[0]) / held[0])
            # A call is the difference of two moments, which agree to the width of the law.
            if np.isfinite(missing[0]):
                mean = parts[1].sum() + beyond[1, 0]
                width = np.abs(parts[1] / mean - parts[0]).sum() + beyond[1, 0] / mean
                self.precision += 8 * EPS / max(float(width), 1e-9)
        if not self.precision < _WORST_PRECISION:
            raise qf.InputError(f"its density is known only to {self.precision:.1g}")
        self._below = np.cumsum(np.c_[np.zeros(3), parts], axis=1)
        self._above = np.cumsum(np.c_[beyond, parts[:, ::-1]], axis=1)[:, ::-1]

    def _peak_mass(self, gap: float, rest: float) -> float:
        """What the panels leave, or where that is noise, the integral of a power law."""
        y = np.array([[-gap, gap], [-2 * gap, 2 * gap]])
        near, far = self._density(y.ravel()).reshape(2, 2).sum(axis=1)
        guess = float(near * gap / max(1 + np.log2(far / near), 1e-12))
        return 1 - rest if guess > 1e-9 else float(np.fmax(guess, 1e-300))

    def _lay_steps(self) -> qf.Array:
        """Cut the panels into steps that one short rule integrates, and return the integrals."""
        left, right, series, _ = self._fit
        swing = 2 * np.arange(len(series)) @ np.abs(series)
        if self._exponential:
            swing += 2 * np.where(right > -LOG_HUGE, right - left, 0.0)
        counts = (1 + swing / _SWING).astype(np.intp)
        if not 0 < counts.sum() < 200_000:
            raise qf.InputError("its density is too rough to tabulate")
        self._panel = panel = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(panel)) - (np.cumsum(counts) - counts)[panel]
        self._edges = np.r_[left[panel] + place * ((right - left) / counts)[panel], right[-1]]
        stops = np.minimum(self._edges[1:], right[panel])  # A gap may follow a panel.
        return self._integrals(np.arange(len(panel)), self._edges[:-1], stops, 2)

    def _integrals(
        self, step: NDArray[np.intp], start: qf.Array, stop: qf.Array, order: int
    ) -> qf.Array:
        """`E[(X - origin)**k; start < Y <= stop]` within each `step`, with a row for each `k`."""
        found = np.empty((order + 1, len(step)))
        for first in range(0, len(step), _BLOCK):
            block = slice(first, first + _BLOCK)
            width = stop[block] - start[block]
            y = start[block] + width * _NODES
            log = self._fit(self._panel[step[block]], y)
            terms, x = np.exp(log), np.exp(y) if self._exponential else y - self._origin
            for k in range(order + 1):
                # Far out the density underflows, while its product with the price does not.
                own = np.exp(log + k * y) if self._exponential and log.min() < -700 else terms
                found[k, block] = width * (_WEIGHTS @ own)
                terms = terms * x
        return found

    def _step(self, y: qf.Array) -> NDArray[np.intp]:
        return np.asarray(np.clip(np.searchsorted(self._edges, y) - 1, 0, len(self._panel) - 1))

    def _density(self, y: qf.Array) -> qf.Array:
        left, right = self._fit.left, self._fit.right
        panel = np.minimum(np.searchsorted(right, y), len(left) - 1)
        return np.where((y >= left[0]) & (y <= right[-1]), np.exp(self._fit(panel, y)), 0.0)

    @np.errstate(all="ignore")
    def density(self, y: qf.Array) -> qf.Array:
        return self._density(np.ravel(y)).reshape(np.shape(y))

    def _tails(self, y: qf.Array, order: int) -> tuple[qf.Array, qf.Array]:
        """The moments below and above each `y`, with `k` on a new first axis."""
        flat = np.clip(np.ravel(y), self._edges[0], self._edges[-1])
        step, rows = self._step(flat), slice(order + 1)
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
        below, above = self._tails(cuts, order)

        def padded(inner: qf.Array, sums: qf.Array) -> qf.Array:
            ends = sums[: order + 1, [0, -1]].reshape(order + 1, 2, *(1,) * (cuts.ndim - 1))
            ends = np.broadcast_to(ends, (order + 1, 2, *cuts.shape[1:]))
            return np.concatenate([ends[:, :1], inner, ends[:, 1:]], axis=1)

        below, above = padded(below, self._below), padded(above, self._above)
        from_above = above[:, :-1] - above[:, 1:]
        from_above[:, -1] = above[:, -2]
        use_above = np.abs(above[:, :-1]) < np.abs(below[:, 1:])
        use_above[:, -1] = True
        mass, first, *second = np.where(use_above, from_above, np.diff(below, axis=1))
        # A cell whose mass underflows may still hold some of the mean.
        mass = np.maximum(mass, 1e-200 * first if self._exponential else 0.0)
        mean = first / mass
        spread = [np.where(np.isinf(s), s, np.maximum(s / mass - mean**2, 0.0)) for s in second]
        return [mass, self._origin + mean, *spread]

    @np.errstate(all="ignore")
    def from_normal(self, z: qf.Array) -> qf.Array:
        """Newton's method within a step, kept in a bracket."""
        flat = np.ravel(z)
        tail, upper = ndtr(-np.abs(flat)), flat > 0
        below, above = self._below[0], self._above[0]
        count = np.where(upper, np.searchsorted(-above, -tail), np.searchsorted(below, tail))
        step = np.clip(count - 1, 0, len(self._panel) - 1)
        low, high = self._edges[step], self._edges[step + 1]
        outer, sign = np.where(upper, high, low), np.where(upper, -1.0, 1.0)
        passed = np.where(upper, above[step + 1], below[step])
        whole = np.where(upper, above[step], below[step + 1]) - passed
        wanted = np.clip(tail - passed, 0.0, whole)
        share = np.where(passed > 0, np.log1p(wanted / passed) / np.log1p(whole / passed), 0.5)
        y = outer + sign * (high - low) * np.nan_to_num(share)
        pending, enough = np.arange(len(y)), 1e-9 * (high - low)
        for _ in range(60):
            at, own = y[pending], step[pending]
            excess = self._integrals(own, outer[pending], at, 0)[0] - (sign * wanted)[pending]
            low[pending] = np.where(excess < 0, at, low[pending])
            high[pending] = np.where(excess > 0, at, high[pending])
            new = at - excess / np.exp(self._fit(self._panel[own], at))
            settled = np.abs(new - at) <= enough[pending] + 2 * EPS * np.abs(at)
            inside = settled | ((new >= low[pending]) & (new <= high[pending]))
            y[pending] = np.where(inside, new, (low[pending] + high[pending]) / 2)
            if not len(pending := pending[~settled]):
                break
        return np.asarray(y.reshape(np.shape(z)))
