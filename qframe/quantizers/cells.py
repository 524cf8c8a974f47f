"""The moments of a law on many cells, accurate however narrow they are.

Differences of a distribution function lose narrow cells, so those take a short rule in local
coordinates. The law's own `cell_moments` serves the wide cells, and any that hold a kink.
"""

from typing import NamedTuple

import numpy as np

from qframe.core.rules import lobatto
from qframe.core.types import Array, Index
from qframe.distributions.base import Univariate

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
    cells = Cells._make([*np.zeros((4, size)), np.zeros(size - 1)])
    cells.width[1:-1] = left[:-1] + right[1:]
    hard = np.arange(size)
    low, high = law.support
    if size > 1:
        cells.width[[0, -1]] = 2 * right[0], 2 * left[-1]
        if law.atoms is None and low < edges[0] and edges[-1] < high:
            hard = np.concatenate([[0], _local(law, points, edges, left, cells), [size - 1]])
    _wide(law, points, edges, hard, cells)
    if len(hard) < size and not abs(cells.mass.sum() - 1) < 1e-10:
        # An atom or a spike lies between the nodes of some cell.
        lost = np.abs(law.cell_moments(edges, 1)[0] - cells.mass) > 1e-13 + 1e-8 * cells.mass
        _wide(law, points, edges, np.flatnonzero(lost), cells)
    if size == 1:
        cells.width[0] = np.sqrt(cells.variance[0]) or 1.0
    return cells


def _local(law: Univariate, points: Array, edges: Array, left: Array, cells: Cells) -> Index:
    """Fill in the inner cells on which the density is smooth. Return the others."""
    own: slice | Index
    rough = [np.empty(0, np.intp)]
    if len(edges) < 500:
        cells.density[:] = law.pdf(edges)
        rough.append(np.arange(1, len(edges)))
    for start in range(1, len(edges) if len(edges) >= 500 else 0, _BLOCK):
        own = slice(start, min(start + _BLOCK, len(edges)))
        before, around = slice(start - 1, own.stop - 1), slice(start - 1, own.stop)
        width = cells.width[own]
        shift = width / 2 - left[before]
        ends = cells.density[around] = law.pdf(edges[around])
        middle = law.pdf(points[own] + shift)
        # Simpson's rule. With t in [-1/2, 1/2], the density is mean * (1 + slope t + ...).
        bend = ends[1:] + ends[:-1] - 2 * middle
        mean = middle + bend / 6
        slope = (ends[1:] - ends[:-1]) / mean
        bend /= mean
        cells.mass[own] = mean * width
        cells.offset[own] = shift + slope * width / 12
        slope *= slope
        cells.variance[own] = width * width * (1 / 12 + bend / 90 - slope / 144)
        rough.append(start + np.flatnonzero(~(slope + np.abs(bend) < 1e-4)))

    rule, others = lobatto(11), np.concatenate(rough)
    t = rule.nodes / 2
    sums = np.stack([rule.weights / 2 * t**k for k in range(3)])
    hard = [others[:0]]
    for start in range(0, len(others), _BLOCK):
        own = others[start : start + _BLOCK]
        width = cells.width[own]
        shift = width / 2 - left[own - 1]
        x = points[own] + (shift + t[:, None] * width)
        values = np.reshape(law.pdf(x.ravel()), x.shape)
        mean, first, second = sums @ values
        first /= mean
        cells.mass[own] = mean * width
        cells.offset[own] = shift + first * width
        cells.variance[own] = (second / mean - first * first) * width * width
        hard.append(own[~(np.abs(rule.null[2:] @ values).sum(axis=0) < 1e-8 * mean)])
    return np.concatenate(hard)


def _wide(law: Univariate, points: Array, edges: Array, which: Index, cells: Cells) -> None:
    """Fill in the cells `which` from the law's own moments."""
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
