"""Finds the jumps, kinks and narrow bumps of one trade's payoff, from its values on cells.

A cell is *rough* if no polynomial fits the values on its even points to rounding. The phases are:

1. Fit every cell.
2. In each rough cell, zoom in on the largest fourth difference. At a jump or a kink it outlasts
   the zoom, and that point is a break. Split the cell there, and go back to 1 with the parts.
3. A rough cell without such a point holds a smooth bump. Cut it in parts so small that a quadrature
   rule cannot step over the bump. Wider bumps show in the same way on wider cells.

The thresholds are heuristics.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qframe.core.types import EPS, Array, Mask
from qframe.integrators.scan_cells import STEPS, Cells
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

_UNIT = np.linspace(0.0, 1.0, STEPS + 1)[:, None]
_DEGREE = 11
# The rounding allowed to a value, relative to the terms that it is made of.
_ROUNDING = 256 * EPS
# A fit magnifies the errors of values that are themselves integrals by up to this factor.
_ERROR_GAIN = 4
# Roughness is noise, as from an inner solver or from single precision, if it is below this share
# of those terms, and no fourth difference is so many times their mean.
_MAX_NOISE, _STANDS_OUT = 1e-6, 5
# So that the arrays stay in the processor's cache.
_CELLS_PER_PASS = 1024

# Each look narrows a stretch to the 4 steps of one fourth difference, a 16th of it. Where the
# payoff is smooth that difference falls 65,536-fold, and is lost in rounding by the fourth look.
# The last look is down to neighbouring floats, unless the break is next to 0.
_TELLING_LOOK, _MAX_LOOKS = 4, 15
# Of equal differences take a middle one, so that each pass halves a flight of stairs.
_PREFER_MIDDLE = 1.02 - np.linspace(-1.0, 1.0, STEPS - 3)[:, None] ** 2
# Breaks closer than this share of their size, or the second share of their cell, are the same.
_SAME_BREAK, _SAME_IN_CELL = 1e-12, 1e-13
# Once there are many breaks, cells are searched in order of mass, within a factor, down to a least
# mass. Refinement deals with the rest.
_MANY_BREAKS, _MASS_FACTOR, _LEAST_MASS = 64, 32, 1e-10
MAX_BREAKS, _MAX_PASSES = 8192, 64

# A cell with a bump is cut at these shares, if it has this share of the resolution as its mass.
_QUARTERS = np.linspace(0.0, 1.0, 5)[:, None]
_WORTH_CUTTING = 1 / 8
# A break within this share of the cell serves as the cut.
_BESIDE_A_BREAK = 1e-3
# Each level of wider cells joins so many cells of the last, and is rough above this misfit.
_WIDENING = 32
_WIDE_MISFIT = 1e-9


class Fit(NamedTuple):
    """How polynomials fit the payoff on some cells.

    Attributes:
        points: Two rows, a step inside the left ends and the right ends. Rounding blurs the place
            of a kink, so an end beside one may be on its other side.
        values: The payoff at `points`.
        noise: What rounding may do to a value in each cell.
        rough: No polynomial fits.
        straight: A line fits.
    """

    points: Array
    values: Array
    noise: Array
    rough: Mask
    straight: Mask


class BreakSearch:
    """What is known so far of one trade's payoff.

    Attributes:
        breaks: The declared ones and those found, in order.
        cuts: Points around smooth bumps.
        straight: The payoff is affine on every cell searched, between `breaks`.
        lines: While it is, the fits on the cells between the breaks.
    """

    def __init__(self, payoff: Payoff, declared: Array, max_breaks: int) -> None:
        self.breaks, self.cuts = declared, np.empty(0)
        self.straight, self.evaluations = True, 0
        self.lines: list[Fit] = []
        self._payoff, self._max_breaks = payoff, max_breaks
        self._least_mass = _WORTH_CUTTING * payoff.resolution
        # Any value may carry the rounding of the payoff's typical size, and of its steepest line,
        # as a call spread's flat part does. Both are learnt from the cells that are fitted.
        self._typical: float | None = None
        self._steepest = 0.0

    def set_steepest_slope(self, slope: float) -> None:
        """Allow each value the rounding of a line of this slope, instead of those seen so far."""
        self._steepest = slope

    def search(self, cells: Cells) -> None:
        """Phases 1 and 2, and phase 3 on these cells."""
        waiting, noise = self._rough(_split(cells, self.breaks).cells)
        for _ in range(_MAX_PASSES):
            if not len(noise) or len(self.breaks) >= self._max_breaks:
                break
            now = np.ones(len(noise), bool)
            if max(len(self.breaks), len(noise)) > _MANY_BREAKS:
                now = waiting.mass >= max(waiting.mass.max() / _MASS_FACTOR, _LEAST_MASS)
                if not now.any():
                    break
            found = self._zoom(waiting.pick(now), noise[now])
            self.breaks = np.union1d(self.breaks, found)
            split = _split(waiting, found)
            self._cut(waiting.pick(now & split.is_whole))
            later, kept = waiting.pick(~now & split.is_whole), noise[~now & split.is_whole]
            waiting, noise = self._rough(split.parts)
            waiting, noise = waiting.join(later), np.append(noise, kept)
        self.straight &= not len(noise)

    def search_wider(self, edges: Array, mass: Array) -> None:
        """Phase 3 on ever wider cells, for bumps that span many of those between `edges`."""
        likely = np.flatnonzero(mass >= self._least_mass)
        edges = edges[likely[0] : likely[-1] + 2] if len(likely) else edges[:0]
        while len(edges) > _WIDENING:
            wider = np.append(edges[:-1:_WIDENING], edges[-1])
            cells = _split(overlapping(wider, np.ones(len(wider) - 1)), self.breaks).cells
            # What is no wider than the last level's cells has been seen there.
            first, last = np.searchsorted(edges, [cells.left, cells.right])
            cells = cells.pick(last - first > 1)
            if len(cells.left):
                # Powers and logarithms of a price are polynomials only on geometric points.
                geometric = cells.left * (cells.right / cells.left) ** _UNIT
                values = self._values(np.where(cells.left > 0, geometric, _points(cells)))[0]
                size = np.abs(values).max(axis=0) + (self._typical or 0.0)
                self._cut(cells.pick(_misfit(values)[0] > _WIDE_MISFIT * size))
            edges = wider

    def _values(self, x: Array) -> tuple[Array, Array | None]:
        """A value that is not finite counts as 0. Quadrature meets it later, and judges it."""
        values, errors = evaluate_with_errors(self._payoff, x)
        self.evaluations += x.size
        if not np.isfinite(values.sum()):
            values, self.straight = np.where(np.isfinite(values), values, 0.0), False
        return values, errors

    def _rough(self, cells: Cells) -> tuple[Cells, Array]:
        """The rough ones of `cells`, and the noise of each."""
        if not len(cells.left):
            return cells, np.empty(0)
        starts = range(0, len(cells.left), _CELLS_PER_PASS)
        fits = [self._learn_and_fit(cells.pick(slice(k, k + _CELLS_PER_PASS))) for k in starts]
        fit = Fit(*map(np.hstack, zip(*fits, strict=True))) if len(fits) > 1 else fits[0]
        self.straight &= bool(np.all(fit.straight | fit.rough))
        if self.straight:
            self.lines.append(fit)
        return cells.pick(fit.rough), fit.noise[fit.rough]

    def _learn_and_fit(self, cells: Cells) -> Fit:
        """Update the typical size and the steepest slope, and fit to the rounding they allow."""
        x = _points(cells)
        values, errors = self._values(x)
        ends, level = values[[0, -1]], np.abs(values[:: STEPS // 4]).max(axis=0)
        if self._typical is None:
            self._typical = float(cells.mass @ level / max(cells.mass.sum(), 1.0))
        # The rounding of x moves the payoff by its slope. A jump is in one half of a cell at most.
        slope = 2 * np.abs(ends - values[STEPS // 2]).min(axis=0) / (cells.right - cells.left)
        largest = np.maximum(np.abs(cells.left), np.abs(cells.right))
        size = level + self._typical + slope * largest
        misfit, bend = _misfit(values)
        on_a_line = (misfit + bend <= _ROUNDING * size) & (cells.mass >= self._least_mass)
        self._steepest = float(slope[on_a_line].max(initial=self._steepest))
        size += self._steepest * largest
        noise = _ROUNDING * size + (0.0 if errors is None else _ERROR_GAIN * errors.max(axis=0))

        rough, straight = misfit > noise, misfit + bend <= noise
        if (faint := rough & (misfit < _MAX_NOISE * size)).any():
            differences = _fourth_differences(values[:, faint])
            rough[faint] = differences.max(axis=0) > _STANDS_OUT * differences.mean(axis=0)
        return Fit(x[[1, -2]], values[[1, -2]], noise, rough, straight)

    def _zoom(self, cells: Cells, noise: Array) -> Array:
        """The breaks inside these cells: one from each cell at most."""
        left, right, columns = cells.left, cells.right, np.arange(len(noise))
        for look in range(1, _MAX_LOOKS + 1):
            x = left + (right - left) * _UNIT
            x[-1] = right
            values = self._values(x)[0]
            if look > _TELLING_LOOK and (right - left <= STEPS / 2 * EPS * np.abs(left)).all():
                break
            differences = _fourth_differences(values)
            k = (differences * _PREFER_MIDDLE if look == 1 else differences).argmax(axis=0)
            left, right = x[k, columns], x[k + 4, columns]
            if look == _TELLING_LOOK:
                # What stays at an end of its cell, such as the foot of a root, is no new break.
                inside = (left > cells.left) & (right < cells.right)
                if not (sharp := inside & (differences[k, columns] > noise)).any():
                    return np.empty(0)
                cells, left, right = cells.pick(sharp), left[sharp], right[sharp]
                columns = np.arange(len(left))

        # A jump lies just after its break. Two cells find one that is in their overlap.
        found = x[np.abs(values[1:] - values[:-1]).argmax(axis=0), columns]
        order = np.argsort(found)
        found, gap = found[order], _gap(found, cells.right - cells.left)[order]
        return np.asarray(found[np.append(True, found[1:] - found[:-1] > gap[1:])])

    def _cut(self, bumpy: Cells) -> None:
        if len(bumpy.left):
            self.straight = False
            left, right, _ = bumpy.pick(bumpy.mass >= self._least_mass)
            cuts, gap = left + (right - left) * _QUARTERS, _BESIDE_A_BREAK * (right - left)
            before, after = np.searchsorted(self.breaks, [cuts - gap, cuts + gap])
            self.cuts = np.union1d(self.cuts, cuts[before == after])


def overlapping(edges: Array, mass: Array) -> Cells:
    """The cells between `edges`, each a step into its neighbours, so that no break is on an end."""
    width = np.diff(edges)
    step = np.concatenate([[0.0], np.minimum(width[:-1], width[1:]) / STEPS, [0.0]])
    return Cells((edges - step)[:-1], (edges + step)[1:], mass)


def _gap(x: Array, width: Array) -> Array:
    return _SAME_BREAK * np.abs(x) + _SAME_IN_CELL * width


class _Split(NamedTuple):
    """Which cells hold no break, those `whole` cells, and the `parts` of the others."""

    is_whole: Mask
    whole: Cells
    parts: Cells

    @property
    def cells(self) -> Cells:
        return self.whole.join(self.parts) if len(self.parts.left) else self.whole


def _split(cells: Cells, breaks: Array) -> _Split:
    """Split the cells at the sorted `breaks`. A part stops just short of a break."""
    gap = _gap(np.maximum(np.abs(cells.left), np.abs(cells.right)), cells.right - cells.left)
    first, last = np.searchsorted(breaks, [cells.left - gap, cells.right + gap])
    if (whole := first == last).all():
        return _Split(whole, cells, cells.pick(slice(0)))
    counts = np.where(whole, 0, last - first + 1)
    cell = np.repeat(np.arange(len(counts)), counts)
    part = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell] + first[cell]
    start, end, mass = cells.pick(cell)
    ends = np.concatenate([[-np.inf], breaks, [np.inf]])
    left, right = np.maximum(ends[part], start), np.minimum(ends[part + 1], end)
    left, right = left + _gap(left, end - start), right - _gap(right, end - start)
    parts = Cells(left, right, mass * (right - left) / (end - start))
    return _Split(whole, cells.pick(whole), parts.pick(right > left))


def _points(cells: Cells) -> Array:
    x = (cells.right - cells.left) * _UNIT
    x += cells.left
    x[-1] = cells.right
    return x


def _fourth_differences(values: Array) -> Array:
    for _ in range(4):
        values = values[1:] - values[:-1]
    return np.abs(values)


@functools.cache
def _basis() -> Array:
    """Polynomials of rising degree that are orthonormal on a cell's points, one a column."""
    return np.asarray(np.linalg.qr(legendre.legvander(2 * _UNIT[:, 0] - 1, _DEGREE))[0])


def _misfit(values: Array) -> tuple[Array, Array]:
    """Each column's largest residual from its least-squares polynomial, and its curved part."""
    coefficients = _basis().T @ values
    residuals = _basis() @ coefficients
    residuals -= values
    bend = np.abs(coefficients[2:]).max(axis=0) / np.sqrt(STEPS + 1)
    return np.abs(residuals, out=residuals).max(axis=0), bend
