"""The moments of a law on many cells, accurate however narrow they are.

Differences of a distribution function lose narrow cells, so those take a short rule in local
coordinates. The law's own `cell_moments` serves the wide cells, and any that hold a kink.
"""

import functools

import attrs
import numpy as np

from qframe.core.types import EPS, Array, Index
from qframe.distributions.base import Univariate
from qframe.numerics.rules import lobatto

# The density is called on about this many points at a time, which fit in the CPU's cache.
_BLOCK = 8192
# With fewer edges than this, few cells are flat enough for Simpson's rule to be worth trying.
_SIMPSON_FROM = 500
# A cell is flat if its density's relative slope, squared, and its bend sum to less than this.
# Simpson's mass is then good to about 4e-12.
_FLAT = 1e-4
# Heuristic: a density is smooth on a cell if the top Legendre coefficients on these nodes are below
# this share of its mean. The rule is exact to twice their degree, so it errs by about their square.
_LOBATTO_NODES = 11
_LOBATTO_BLOCK = _BLOCK // 8
_SMOOTH = 1e-8
# If the masses miss 1 by this, the rules have stepped over an atom or a spike. It is in the cells
# whose mass differs from the law's own figure by more than the noise in that figure.
_LOST_MASS = 1e-10
_ABSOLUTE_NOISE, _RELATIVE_NOISE = 1e-13, 1e-8
# A point's distance from its cell's mean cannot be resolved below this share of the point.
_POINT_ROUNDING = 4 * EPS


@attrs.frozen(eq=False)
class Cells:
    """A law on the cell around each point.

    Attributes:
        offset: The cell's mean less its point.
        width: That of an outer cell is taken as the gap to the next point.
        density: The pdf at the `N - 1` inner edges.
    """

    mass: Array
    offset: Array
    variance: Array
    width: Array
    density: Array

    def distortions(self) -> Array:
        """Each cell's part of `E|X - X̂|²`."""
        return self.mass * (self.variance + self.offset**2)


def net_residual(points: Array, offset: Array, cells: Cells) -> float:
    """The largest `|offset|` in cell widths, less what the rounding of the points accounts for."""
    residuals = np.abs(points)  # The rest is in place, which matters for millions of points.
    residuals *= -_POINT_ROUNDING
    residuals += np.abs(offset)
    residuals /= cells.width
    return float(residuals.max())


def voronoi_cells(law: Univariate, points: Array) -> Cells:
    """The cells of the points nearest to each of `points`."""
    half = np.diff(points) / 2
    return cells_around(law, points, half, half)


@np.errstate(all="ignore")
def cells_around(law: Univariate, points: Array, right: Array, left: Array) -> Cells:
    """The cells whose inner edges are at `points[:-1] + right`, that is `points[1:] - left`."""
    size, edges = len(points), points[:-1] + right
    cells = Cells(
        np.empty(size), np.empty(size), np.empty(size), np.empty(size), np.zeros(size - 1)
    )
    low, high = law.support
    np.add(left[:-1], right[1:], out=cells.width[1:-1])
    if size > 1 and law.atoms is None and low < edges[0] and edges[-1] < high:
        # From the cheapest rule to the most general. Each leaves to the next what it cannot do.
        cells.width[0], cells.width[-1] = points[0] - low + right[0], high - points[-1] + left[-1]
        curved = _fill_by_simpson(law, points, edges, left, cells)
        to_left_edge = np.where(curved > 0, left[curved - 1], points[0] - low)
        rough = _fill_by_lobatto(law, points, to_left_edge, curved, cells)
        _fill_from_law(law, points, edges, rough, cells)
        if not abs(cells.mass.sum() - 1) < _LOST_MASS:
            difference = np.abs(law.cell_moments(edges, 1)[0] - cells.mass)
            lost = difference > _ABSOLUTE_NOISE + _RELATIVE_NOISE * cells.mass
            _fill_from_law(law, points, edges, np.flatnonzero(lost), cells)
    else:
        _fill_from_law(law, points, edges, np.arange(size), cells)
    if size > 1:
        cells.width[0], cells.width[-1] = 2 * right[0], 2 * left[-1]
    else:
        cells.width[0] = np.sqrt(cells.variance[0]) or 1.0
    return cells


def _fill_by_simpson(
    law: Univariate, points: Array, edges: Array, left: Array, cells: Cells
) -> Index:
    """Fill in the cells on which the density is nearly flat. Return the others."""
    if len(edges) < _SIMPSON_FROM:
        cells.density[:] = law.pdf(edges)
        return np.arange(len(points))
    curved = [np.array([0])]
    for start in range(1, len(edges), _BLOCK):
        block = slice(start, min(start + _BLOCK, len(edges)))
        width = cells.width[block]
        shift = 0.5 * width - left[start - 1 : block.stop - 1]
        ends = cells.density[start - 1 : block.stop] = law.pdf(edges[start - 1 : block.stop])
        middle = law.pdf(points[block] + shift)
        # With t in [-1/2, 1/2], the density is mean * (1 + slope t + 2 bend (t**2 - 1/12)).
        # Then E[t] = slope / 12, and Var[t] = 1/12 + bend / 90 - slope**2 / 144.
        bend = ends[1:] + ends[:-1] - 2 * middle
        mean = middle + bend * (1 / 6)
        np.multiply(mean, width, out=cells.mass[block])
        slope = (ends[1:] - ends[:-1]) / mean
        bend /= mean
        np.add(shift, slope * width * (1 / 12), out=cells.offset[block])
        slope *= slope
        curved.append(start + (~(slope + np.abs(bend) < _FLAT)).nonzero()[0])
        variance = np.multiply(bend, 1 / 90, out=cells.variance[block])
        variance -= slope * (1 / 144) - 1 / 12
        variance *= width * width
    return np.concatenate([*curved, [len(edges)]])


@functools.cache
def _lobatto_sums() -> tuple[Array, Array]:
    """The nodes `t` in [-1/2, 1/2], and a matrix to apply to the density there.

    It gives the integrals of 1, `t` and `t**2` against the density, and its two top coefficients.
    """
    rule = lobatto(_LOBATTO_NODES)
    t = rule.nodes / 2
    return t, np.vstack([rule.weights / 2 * t ** np.arange(3)[:, None], rule.null[-2:]])


def _fill_by_lobatto(
    law: Univariate, points: Array, left: Array, which: Index, cells: Cells
) -> Index:
    """Fill in those of the cells `which` on which the density is smooth. Return the others."""
    (t, sums), bounded = _lobatto_sums(), np.isfinite(cells.width[which])
    rough = [which[~bounded]]
    which, left = which[bounded], left[bounded]
    for start in range(0, len(which), _LOBATTO_BLOCK):
        block = slice(start, start + _LOBATTO_BLOCK)
        chosen, width = which[block], cells.width[which[block]]
        shift = width / 2 - left[block]
        x = points[chosen] + (shift + t[:, None] * width)
        mean, first, second, *null = sums @ np.reshape(law.pdf(x.ravel()), x.shape)
        first /= mean
        cells.mass[chosen] = mean * width
        cells.offset[chosen] = shift + first * width
        cells.variance[chosen] = (second / mean - first * first) * width * width
        rough.append(chosen[~(np.abs(null[0]) + np.abs(null[1]) < _SMOOTH * mean)])
    return np.concatenate(rough)


def _fill_from_law(
    law: Univariate, points: Array, edges: Array, which: Index, cells: Cells
) -> None:
    """Fill in the cells `which` from the law's own moments."""
    if not len(which):
        return
    chosen = np.zeros(len(points), bool)
    chosen[which] = True
    needed = (chosen[:-1] | chosen[1:]).nonzero()[0]
    rows = needed.searchsorted(which)
    mass, mean, variance = (moment[rows] for moment in law.cell_moments(edges[needed]))
    cells.mass[which] = mass
    cells.offset[which] = np.where(mass > 0, mean - points[which], 0.0)
    cells.variance[which] = np.where(mass > 0, variance, 0.0)


def half_cell_errors(law: Univariate, points: Array) -> Array:
    """Each Voronoi cell's part of `E|X - X̂|`, from its halves on either side of the point."""
    half = np.diff(points) / 2
    right, left = np.zeros((2, 2 * len(points) - 1))
    right[1::2] = left[1::2] = half
    halves = cells_around(law, np.repeat(points, 2), right, left)
    return np.asarray((halves.mass * np.abs(halves.offset)).reshape(-1, 2).sum(axis=1))
