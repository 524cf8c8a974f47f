"""Cells of the price on one date, and functions that are a polynomial on each cell.

Such a function is held by its values at the Gauss nodes, in an array of shape
`(regimes, cells, nodes, trades)`. A *place* is a cell's number plus the share of it to the left.
"""

import functools

import attrs
import numpy as np
from numpy.polynomial import legendre

from qframe.core.types import TINY, Array, Index


@attrs.frozen(eq=False)
class Basis:
    """The Lagrange polynomials of the Gauss nodes of the cell [0, 1].

    Attributes:
        to_powers: Takes values at the nodes to the coefficients of `powers`.
        to_legendre: Takes them to Legendre coefficients, which keep their digits at any degree.
        slopes: Takes them to the derivative at the nodes.
    """

    nodes: Array
    weights: Array
    to_powers: Array
    to_legendre: Array
    slopes: Array

    def powers(self, share: Array) -> Array:
        """The powers of `2 share - 1`, on a new first axis."""
        powers = np.empty((len(self.nodes), *share.shape))
        powers[0], powers[1] = 1.0, 2 * share - 1
        known = 2
        while known < len(powers):  # Each pass nearly doubles the degree.
            more = min(known - 1, len(powers) - known)
            np.multiply(powers[1 : 1 + more], powers[known - 1], out=powers[known : known + more])
            known += more
        return powers

    def at(self, share: Array) -> Array:
        """Each polynomial at these shares of the cell, on a new last axis."""
        return np.asarray(legendre.legvander(2 * share - 1, len(self.nodes) - 1) @ self.to_legendre)


@functools.cache
def gauss_basis(size: int) -> Basis:
    """The basis of `size` nodes."""
    nodes, weights = legendre.leggauss(size)
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True)).astype(float)
    to_legendre = np.linalg.inv(legendre.legvander(nodes, size - 1)).astype(float)
    slopes = 2 * legendre.legvander(nodes, size - 2) @ legendre.legder(to_legendre)
    return Basis((nodes + 1) / 2, weights / 2, to_powers, to_legendre, slopes.astype(float))


def coordinate(price: Array, log: bool) -> Array:
    """The price, or its logarithm."""
    return np.log(np.maximum(price, TINY)) if log else price


@attrs.frozen(eq=False)
class Mesh:
    """The cells of one date.

    Attributes:
        edges: Their increasing coordinates, with a column for each trade, or one for all.
        log: The coordinate is the logarithm of the price, and not the price.
        even: A trade's cells all have one width.
    """

    edges: Array
    log: bool
    basis: Basis
    even: bool = False

    @property
    def cells(self) -> int:
        return len(self.edges) - 1

    def node_prices(self) -> Array:
        """The price at every node, of shape `(cells * nodes, trades)`."""
        left = self.edges[:-1, None]
        widths = self.edges[1] - self.edges[0] if self.even else self.edges[1:, None] - left
        offsets = widths * self.basis.nodes[:, None]
        prices = np.exp(left) * np.exp(offsets) if self.log else left + offsets
        return np.asarray(prices).reshape(-1, left.shape[-1])

    def ends(self, cell: Index) -> tuple[Array, Array]:
        """The edges of these cells. The last axis of `cell` runs over trades."""
        columns = np.arange(self.edges.shape[1])
        return self.edges[cell, columns], self.edges[cell + 1, columns]

    def prices(self, cell: Index, share: Array) -> Array:
        """The price at each `share` of a cell."""
        left, right = self.ends(cell)
        points = left + (right - left) * share
        return np.exp(points) if self.log else points

    def split(self, place: Array) -> tuple[Index, Array]:
        """The cell of each place, and the share of it."""
        cell = np.minimum(place.astype(np.intp), self.cells - 1)
        return cell, place - cell

    def cells_of(self, points: Array) -> Index:
        """The cell of each coordinate, or the nearer end one. The last axis runs over trades."""
        if self.edges.shape[1] == 1:
            return np.asarray(np.searchsorted(self.edges[1:-1, 0], points, side="right"))
        cell = np.zeros(np.broadcast_shapes(points.shape, self.edges.shape[1:]), np.intp)
        for edge in self.edges[1:-1]:
            cell += edge <= points
        return cell

    def place(self, price: Array) -> Array:
        """The place of each price, or the nearer end."""
        point = coordinate(price, self.log)
        if self.even:
            width = (self.edges[-1] - self.edges[0]) / self.cells
            return np.asarray(np.clip((point - self.edges[0]) / width, 0, self.cells))
        cell = self.cells_of(point)
        left, right = self.ends(cell)
        inside = np.minimum(np.maximum(point, left), right)
        return np.asarray(cell + (inside - left) / (right - left + TINY))

    def coefficients(self, values: Array, cell: Index) -> Array:
        """Those of `powers` on these cells, of shape `(regimes, len(cell), nodes, trades)`."""
        nodes, trades = np.arange(values.shape[2])[:, None], np.arange(values.shape[3])
        return np.asarray(self.basis.to_powers @ values[:, cell[:, None], nodes, trades])

    def interpolate(self, values: Array, place: Array) -> Array:
        """The function at places of shape `(n, trades)`, with a row for each regime."""
        cell, share = self.split(place)
        regimes, _, nodes, trades = values.shape
        if len(place) < self.cells:
            powers = self.basis.powers(share)
            return np.asarray(np.einsum("rnpt,pnt->rnt", self.coefficients(values, cell), powers))
        # For many places it is quicker to convert every cell, and use Horner's rule.
        coefficients = (self.basis.to_powers @ values).reshape(regimes, -1)
        constant, u = cell * (nodes * trades) + np.arange(trades), 2 * share - 1
        result = np.zeros((regimes, *constant.shape))
        for power in reversed(range(nodes)):
            result *= u
            result += coefficients[:, power * trades :].take(constant, axis=1)
        return result
