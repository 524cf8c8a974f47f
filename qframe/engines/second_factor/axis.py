"""One axis of a finite-difference grid: its nodes, their derivatives, and interpolation."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy import interpolate, sparse
from scipy.sparse.linalg import splu

from qframe.core.types import Array, Index

# The fewest cells between two pinned nodes.
_LEAST_CELLS = 3
# The stretching is inverted on a table of this many points around each centre.
_TABLE = 400
# A function is projected from this many Gauss points in each half of each cell.
_GAUSS = legendre.leggauss(4)


def stretched(edges: Sequence[float], centres: Array, widths: Array, cells: int) -> Array:
    """Nodes that include the increasing `edges`, and crowd within `widths` of the `centres`.

    They are even in the sum of `asinh((x - centre) / width)`, after Tavella and Randall (*Pricing
    Financial Instruments*, 2000).
    """

    def stretch(x: Array) -> Array:
        return np.asarray(np.arcsinh((x[:, None] - centres) / widths).sum(axis=1))

    ends = np.arcsinh((np.array([[edges[0]], [edges[-1]]]) - centres) / widths)
    table = np.unique(centres + widths * np.sinh(np.linspace(ends[0], ends[1], _TABLE)))
    marks = stretch(np.array(edges))
    counts = np.maximum(np.round(cells * np.diff(marks) / np.ptp(marks)), _LEAST_CELLS).astype(int)
    pieces = []
    for k, count in enumerate(counts):
        inner = np.interp(np.linspace(marks[k], marks[k + 1], count + 1), stretch(table), table)
        pieces.append(np.append(edges[k], inner[1:-1]))
    return np.append(np.concatenate(pieces), edges[-1])


def derivatives(nodes: Array, first: Index, last: Index, side: int) -> tuple[Index, Array]:
    """Each node's row of `2 * side + 1` neighbours, and their weights in derivatives 0, 1 and 2.

    The derivatives are those of the polynomial through the nodes from its `first` to its `last`.
    """
    own, sizes, width = np.arange(len(nodes)), last - first + 1, 2 * side + 1
    weights = np.zeros((3, len(nodes), width))
    weights[0, own, own - first] = 1.0
    for size in np.unique(sizes[sizes > 2]).tolist():
        rows = np.flatnonzero(sizes == size)
        unit = (nodes[last[rows]] - nodes[first[rows]])[:, None]
        offsets = (nodes[first[rows, None] + np.arange(size)] - nodes[rows, None]) / unit
        taylor = np.linalg.inv(offsets[..., None] ** np.arange(size))
        weights[1:, rows, :size] = taylor[:, 1] / unit, 2 * taylor[:, 2] / unit**2
    return first[:, None] + np.arange(width), weights


def walled_stencils(count: int, side: int, walls: Index) -> tuple[Index, Index]:
    """The first and last node of stencils with up to `side` nodes on each side.

    The function may bend at the `walls`, so only a wall's own stencil, of three nodes, crosses it.
    The two end nodes get no stencil.
    """
    own, stops = np.arange(1, count - 1), np.union1d(walls, [0, count - 1])
    sides = np.where(np.isin(own, walls), 1, side)
    first = np.maximum(own - sides, stops[np.searchsorted(stops, own) - 1])
    last = np.minimum(own + sides, stops[np.searchsorted(stops, own, "right")])
    return np.r_[0, first, count - 1], np.r_[0, last, count - 1]


def full_stencils(count: int, side: int) -> tuple[Index, Index]:
    """The same for stencils that keep their size near an end, by reaching further inwards."""
    first = np.clip(np.arange(count) - side, 0, max(count - 1 - 2 * side, 0))
    return first, np.minimum(first + 2 * side, count - 1)


def spline(nodes: Array, values: Array, degree: int) -> interpolate.BSpline:
    """Through `values`, which have a row for each of two or more nodes."""
    degree = min(degree, len(nodes) - 1)
    return interpolate.make_interp_spline(nodes, values, degree, check_finite=False)


class Projection:
    """Puts a function that is smooth between `breaks` on the nodes, as its nearest cubic spline.

    Nearest is in mean square. Its values at the nodes would leave an error that swings with where
    the breaks fall. Arrays have a row for each node, or for each of `points`.

    Attributes:
        points: Where the function is needed.
    """

    def __init__(self, nodes: Array, breaks: Sequence[float]) -> None:
        inside = [point for point in breaks if nodes[0] < point < nodes[-1]]
        cuts = np.unique(np.concatenate([nodes, (nodes[:-1] + nodes[1:]) / 2, inside]))
        halves = np.diff(cuts)[:, None] / 2
        self.points: Array = (cuts[:-1, None] + halves * (1 + _GAUSS[0])).ravel()
        knots = spline(nodes, nodes, 3).t
        self._at_nodes, self._at_points = (
            interpolate.BSpline.design_matrix(x, knots, 3, extrapolate=True)
            for x in (nodes, self.points)
        )
        weights = sparse.diags_array((halves * _GAUSS[1]).ravel())
        self._weighted = sparse.csr_array(self._at_points.T @ weights)
        self._interpolating = splu(self._at_nodes.tocsc())
        self._fitting = splu((self._weighted @ self._at_points).tocsc())

    def to_points(self, values: Array) -> Array:
        return np.asarray(self._at_points @ self._interpolating.solve(values))

    def to_nodes(self, values: Array) -> Array:
        moments: Array = np.asarray(self._weighted @ values)
        return np.asarray(self._at_nodes @ self._fitting.solve(moments))
