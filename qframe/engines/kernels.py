"""The expectation over one move that does not depend on the price, on cells of equal width.

It is the same matrix for every cell and every trade, so a step is one matrix product.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from qframe.core.types import Array
from qframe.engines.mesh import gauss_basis

# A move's law is integrated on panels that lie in one cell, and span at most this normal score.
_PANEL = 0.25
# A law may have a spike at its median, as variance gamma does. Panels shrink towards it, in cells.
_TOWARDS_MEDIAN = np.outer([-1, 1], 2.0 ** -np.arange(0, 30, 0.5)).ravel()
# A kernel that spans more cells than this is applied by the fast Fourier transform.
_WIDE = 64


class Move(NamedTuple):
    """The law of a move, in cell widths, up to the normal scores `-reach` and `reach`."""

    from_normal: Callable[[Array], Array]
    to_normal: Callable[[Array], Array]
    reach: float
    may_spike: bool


def normal_move(deviation: float, reach: float) -> Move:
    """A normal move of mean 0."""
    return Move(lambda z: z * deviation, lambda x: x / deviation, reach, False)


def node_weights(move: Move, nodes: int, start: float = 0.0) -> tuple[int, Array]:
    """The weights that give the mean of a piecewise polynomial at `start` plus the move.

    Returns:
        The number of the first cell that the move reaches, and a row for it and each one after.
    """
    low, median, high = start + move.from_normal(np.array([-move.reach, 0.0, move.reach]))
    first = math.floor(low)
    edges = np.arange(first + 1, math.floor(high) + 1.0)
    cuts = np.append(edges, median + _TOWARDS_MEDIAN) if move.may_spike else edges
    even = np.linspace(-move.reach, move.reach, math.ceil(2 * move.reach / _PANEL))
    scores = np.union1d(even, np.clip(move.to_normal(cuts - start), -move.reach, move.reach))

    rule, spans = gauss_basis(nodes // 2 + 6), np.diff(scores)[:, None]
    z = scores[:-1, None] + spans * rule.nodes
    mass = spans * rule.weights * np.exp(-z * z / 2)
    places = start - first + move.from_normal(z.ravel()).reshape(z.shape)
    cell = np.clip(np.floor(places @ rule.weights), 0, len(edges)).astype(np.intp)
    basis = gauss_basis(nodes).at(np.clip(places - cell[:, None], 0, 1))
    weights = np.zeros((len(edges) + 1, nodes))
    np.add.at(weights, cell, np.einsum("pq,pqn->pn", mass / mass.sum(), basis))
    return first, weights


@attrs.frozen(eq=False)
class Kernel:
    """Takes a function to the L² projection of its expectation after a move (Galerkin's method).

    Attributes:
        first: The nearest cell that a cell draws on, counted from itself.
        blocks: For that cell and each one after, the matrix from its nodes to ours.
    """

    first: int
    blocks: Array
    _side_by_side: Array = attrs.field(init=False)
    _spectra: dict[int, NDArray[np.complex128]] = attrs.field(init=False, factory=dict)

    @_side_by_side.default
    def _join(self) -> Array:
        return np.hstack(list(self.blocks))

    def apply(self, values: Array) -> Array:
        """The result on every cell whose whole band `values` cover, which must be contiguous."""
        regimes, cells, nodes, trades = values.shape
        band = len(self.blocks)
        if band <= _WIDE:
            shape = regimes, cells - band + 1, band * nodes, trades
            bands = np.ndarray(shape, float, values, strides=values.strides)  # They overlap.
            return np.asarray(self._side_by_side @ bands)
        size = fft.next_fast_len(cells, real=True)
        if size not in self._spectra:
            self._spectra[size] = fft.rfft(self.blocks, size, axis=0).conj()
        spectrum = self._spectra[size] @ fft.rfft(values, size, axis=1)
        return np.asarray(fft.irfft(spectrum, size, axis=1)[:, : cells - band + 1])


def galerkin_kernel(move: Move, nodes: int) -> Kernel:
    """The kernel of `move`, for polynomials on `nodes` nodes."""
    first, weights = node_weights(move, 2 * nodes)
    same_cell, next_cell = (np.tensordot(weights, overlap, 1) for overlap in _overlaps(nodes))
    blocks = np.zeros((len(weights) + 1, nodes, nodes))
    blocks[:-1] += same_cell
    blocks[1:] += next_cell
    return Kernel(first, blocks)


@functools.cache
def _overlaps(nodes: int) -> tuple[Array, Array]:
    """The projection on a cell of a function that is shifted left by the share `s` of a cell.

    It draws on the cell itself and on the next. Each matrix is a polynomial in `s` of degree below
    `2 * nodes`, and is given at that many Gauss nodes.
    """
    basis, s = gauss_basis(nodes), gauss_basis(2 * nodes).nodes[:, None]

    def overlap(start: Array, length: Array, shift: Array) -> Array:
        y = start + length * basis.nodes
        weights, ours, theirs = length * basis.weights, basis.at(y), basis.at(y + shift)
        return np.asarray(np.einsum("sq,sqa,sqb->sab", weights, ours / basis.weights, theirs))

    return overlap(0 * s, 1 - s, s), overlap(1 - s, s, s - 1)


@functools.lru_cache(512)
def normal_kernel(deviation: float, reach: float, nodes: int) -> Kernel:
    """The kernel of a normal move, whose `deviation` is in cell widths."""
    return galerkin_kernel(normal_move(deviation, reach), nodes)


@functools.cache
def halving(nodes: int) -> tuple[Array, Array]:
    """The matrix from a cell's nodes to those of its two halves, and the L² projection back."""
    basis = gauss_basis(nodes)
    split = basis.at(np.concatenate([basis.nodes, 1 + basis.nodes]) / 2)
    return split, split.T * np.tile(basis.weights, 2) / (2 * basis.weights[:, None])
