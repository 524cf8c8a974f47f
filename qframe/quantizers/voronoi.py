"""The moments of a law on many cells, accurate however narrow they are.

Differences of a distribution function lose narrow cells, so those take a short rule in local
coordinates. The law's own `cell_moments` serves the wide cells, and any that hold a kink.
"""

from typing import NamedTuple

import numpy as np

from qframe.core.types import Array, Index
from qframe.distributions.base import Univariate
from qframe.numerics.rules import lobatto

_BLOCK = 8192


class Cells(NamedTuple):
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
        return self.mass * (self.variance + self.offset**2)


def voronoi_cells(law: Univariate, points: Array) -> Cells:
    """The cells of the points nearest to each of `points`."""
    half = np.diff(points) / 2
    return cells_around(law, points, half, half)


@np.errstate(all="ignore")
def cells_around(law: Univariate, points: Array, right: Array, left: Array) -> Cells:
    """The cells whose inner edges are at `points[:-1] + right`, that is `points[1:] - left`."""
    size, edges = len(points), points[:-1] + right
    cells = Cells._make([*(np.empty(size) for _ in range(4)), np.zeros(size - 1)])
    low, high = law.support
    np.add(left[:-1], right[1:], out=cells.width[1:-1])
    if smooth := size > 1 and law.atoms is None and low < edges[0] and edges[-1] < high:
        cells.width[0], cells.width[-1] = points[0] - low + right[0], high - points[-1] + left[-1]
        rest = _simpson(law, points, edges, left, cells)
        hard = _lobatto(law, points, np.where(rest, left[rest - 1], points[0] - low), rest, cells)
    _wide(law, points, edges, hard if smooth else np.arange(size), cells)
    if smooth and not abs(cells.mass.sum() - 1) < 1e-10:
        # An atom or a spike lies between the nodes of some cell.
        lost = np.abs(law.cell_moments(edges, 1)[0] - cells.mass) > 1e-13 + 1e-8 * cells.mass
        _wide(law, points, edges, np.flatnonzero(lost), cells)
    if size > 1:
        cells.width[0], cells.width[-1] = 2 * right[0], 2 * left[-1]
    else:
        cells.width[0] = np.sqrt(cells.variance[0]) or 1.0
    return cells


def _simpson(law: Univariate, points: Array, edges: Array, left: Array, cells: Cells) -> Index:
    """Fill in the cells on which the density is nearly flat. Return the others."""
    if len(edges) < 500:
        cells.density[:] = law.pdf(edges)
        return np.arange(len(points))
    rest = [np.array([0])]
    for start in range(1, len(edges), _BLOCK):
        own = slice(start, min(start + _BLOCK, len(edges)))
        width = cells.width[own]
        shift = 0.5 * width - left[start - 1 : own.stop - 1]
        ends = cells.density[start - 1 : own.stop] = law.pdf(edges[start - 1 : own.stop])
        middle = law.pdf(points[own] + shift)
        # With t in [-1/2, 1/2], the density is mean * (1 + slope t + 2 bend (t**2 - 1/12)).
        bend = ends[1:] + ends[:-1] - 2 * middle
        mean = middle + bend * (1 / 6)
        np.multiply(mean, width, out=cells.mass[own])
        slope = (ends[1:] - ends[:-1]) / mean
        bend /= mean
        np.add(shift, slope * width * (1 / 12), out=cells.offset[own])
        slope *= slope
        np.multiply(
            width * width, 1 / 12 + bend * (1 / 90) - slope * (1 / 144), out=cells.variance[own]
        )
        rest.append(start + np.flatnonzero(~(slope + np.abs(bend) < 1e-4)))
    return np.concatenate([*rest, [len(edges)]])


def _lobatto(law: Univariate, points: Array, left: Array, which: Index, cells: Cells) -> Index:
    """Fill in those of the cells `which` on which the density is smooth. Return the others."""
    rule, bounded = lobatto(11), np.isfinite(cells.width[which])
    t, hard = rule.nodes / 2, [which[~bounded]]
    sums = np.vstack([rule.weights / 2 * t ** np.arange(3)[:, None], rule.null[2:]])
    which, left = which[bounded], left[bounded]
    for start in range(0, len(which), _BLOCK // 8):
        block = slice(start, start + _BLOCK // 8)
        own, width = which[block], cells.width[which[block]]
        shift = width / 2 - left[block]
        x = points[own] + (shift + t[:, None] * width)
        mean, first, second, *null = sums @ np.reshape(law.pdf(x.ravel()), x.shape)
        first /= mean
        cells.mass[own] = mean * width
        cells.offset[own] = shift + first * width
        cells.variance[own] = (second / mean - first * first) * width * width
        hard.append(own[~(np.abs(null[0]) + np.abs(null[1]) < 1e-8 * mean)])
    return np.concatenate(hard)


def _wide(law: Univariate, points: Array, edges: Array, which: Index, cells: Cells) -> None:
    """Fill in the cells `which` from the law's own moments."""
    if not len(which):
        return
    needed = np.union1d(which[which > 0] - 1, which[which < len(edges)])
    rows = np.searchsorted(needed, which)
    mass, mean, variance = (moment[rows] for moment in law.cell_moments(edges[needed]))
    cells.mass[which] = mass
    cells.offset[which] = np.where(mass > 0, mean - points[which], 0.0)
    cells.variance[which] = np.where(mass > 0, variance, 0.0)


def half_cell_errors(law: Univariate, points: Array) -> Array:
    """Each Voronoi cell's part of `E|X - X̂|`."""
    half = np.diff(points) / 2
    right, left = np.zeros((2, 2 * len(points) - 1))
    right[1::2] = left[1::2] = half
    halves = cells_around(law, np.repeat(points, 2), right, left)
    return np.asarray((halves.mass * np.abs(halves.offset)).reshape(-1, 2).sum(axis=1))
